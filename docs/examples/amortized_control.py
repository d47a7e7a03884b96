"""A network that learns the optimal controls of a family of problems, through the expected loss alone.

Each problem has a warm spot to reach and a heat leak to make up for, each at its own place.
"""

import torch
from matplotlib.figure import Figure
from torch import nn

import ouu_torch as ouu


def hill(points, centres, width):
    """One for each centre: (batch, nodes)."""
    return torch.exp(-(points - centres[..., None, :]).square().sum(-1) / width**2)


def target_and_source(points, places):
    return hill(points, places[..., :2], 0.2), -30 * hill(points, places[..., 2:], 0.15)


def main(levels=3, steps=3000, picture="amortized_control.png"):
    torch.manual_seed(0)
    domain, field = ouu.unit_box(2, levels), ouu.Matern(variance=0.1)
    loss = ouu.ExpectedLoss(ouu.Problem(domain, field, target=0.0, alpha=1e-4))
    points = domain.points.float()
    network = nn.Sequential(nn.Linear(4, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU(), nn.Linear(128, len(points)))

    def policy(places):
        return 10 * network(8 * (places - 0.5))

    optimizer = torch.optim.Adam(network.parameters(), 5e-3, eps=1e-12)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        places = 0.25 + 0.5 * torch.rand(16, 4)
        target, source = target_and_source(points, places)
        loss.resample()
        optimizer.zero_grad()
        loss(policy(places), target=target, source=source).mean().backward()
        optimizer.step()
        schedule.step()

    unseen = torch.tensor([0.35, 0.6, 0.7, 0.3])
    (target, source), control = target_and_source(points, unseen), policy(unseen).detach()
    optimal = ouu.minimize(ouu.Problem(domain, field, target, alpha=1e-4, source=source)).control.cpu()
    loss.samples = 256
    learnt, best = loss(torch.stack([control.double(), optimal]), target=target, source=source).tolist()
    print(f"J of an unseen problem: {learnt:.6f} by the network, {best:.6f} at the optimum")

    figure = Figure(figsize=(11, 2.6), layout="constrained")
    panels = {"target": target, "source": source, "the network's control": control, "optimal control": optimal}
    for panel, (title, values) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        figure.colorbar(panel.tripcolor(*points.T, values, triangles=domain.cells, shading="gouraud"))
        panel.set(title=title, aspect="equal")
    figure.savefig(picture)
    return learnt, best


if __name__ == "__main__":
    main()
