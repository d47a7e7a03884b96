"""A decoder as the prior of a field.

A variational autoencoder learns made-up pictures of a winding channel of sand in clay, which no Gaussian field
resembles. Its decoder is then the random input. The control that is best under it is judged on new channels.
"""

import torch
from matplotlib.figure import Figure
from torch import nn

import ouu_torch as ouu

LATENT = 6


def channels(points, count):
    """The logarithm of the conductivity, (count, nodes): 2.5 in the channel and 0 beside it."""
    height, swing, phase = torch.rand(3, count, 1)
    middle = 0.35 + 0.3 * height + 0.2 * swing * torch.sin(2 * torch.pi * (points[:, 0] + phase))
    return 2.5 * torch.sigmoid((0.12 - (points[:, 1] - middle).abs()) / 0.02)


class Decoder(nn.Module):
    def __init__(self, nodes):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(LATENT, 96), nn.GELU(), nn.Linear(96, 96), nn.GELU(), nn.Linear(96, nodes)
        )

    def forward(self, latent):
        return 2.5 * self.layers(latent).sigmoid()


def trained_decoder(points, steps):
    encoder, decoder = (
        nn.Sequential(nn.Linear(len(points), 96), nn.GELU(), nn.Linear(96, 2 * LATENT)),
        Decoder(len(points)),
    )
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 2e-3)
    for _ in range(steps):
        fields = channels(points, 64)
        mean, log_variance = encoder(fields / 2.5).chunk(2, dim=-1)
        latent = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum(-1) / 2
        optimizer.zero_grad()
        (100 * (decoder(latent) - fields).square().mean(-1) + divergence).mean().backward()
        optimizer.step()
    return decoder.eval()


def main(levels=4, steps=4000, picture="decoder_prior.png"):
    torch.manual_seed(0)
    domain = ouu.unit_box(2, levels)
    points = domain.points.float()
    decoder, unseen = trained_decoder(points, steps), channels(points, 256)

    def problem(field):
        equation = ouu.Equation(diffusion=lambda k: k.exp())
        return ouu.Problem(domain, random={"k": field}, equation=equation, target=0.1, alpha=1e-4)

    priors = {
        "decoder": ouu.Generated(decoder, ouu.Normal(size=LATENT)),
        "Gaussian field": ouu.Matern(1.5, float(unseen.var()), 0.2, mean=float(unseen.mean())),
        "new channels": ouu.Ensemble(unseen),
    }
    controls = {name: ouu.minimize(problem(prior), 2e-5).control.cpu() for name, prior in priors.items()}
    judge = ouu.ExpectedLoss(problem(priors["new channels"]), samples=256, estimator="qmc", shifts=4)
    values = {name: float(judge(control)) for name, control in controls.items()}
    for name, value in values.items():
        print(f"J on new channels, of the control for the {name}: {value:.3e}")

    draws = decoder(torch.randn(2, LATENT)).detach()
    panels = {"a channel": unseen[0], "a draw of the decoder": draws[0], "another draw": draws[1]}
    panels |= {f"control for the {name}\nJ = {values[name]:.3e}": control for name, control in controls.items()}
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    for panel, (title, field) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
        colours = "viridis" if title.startswith("control") else "cividis"
        image = panel.imshow(field.reshape(domain.shape).T, colours, origin="lower", extent=(0, 1, 0, 1))
        figure.colorbar(image)
        panel.set_title(title, fontsize="medium")
    figure.savefig(picture)
    return values


if __name__ == "__main__":
    main()
