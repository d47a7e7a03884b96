"""A bilevel problem: a price for water, learnt through the farmers' optimum.

Farmers pump from six wells to earn the most, after paying for the water and for lifting it. An authority wants the
lowest prices under which the water table at a wetland falls by no more than 0.25 on average. The data is made up.
"""

import torch
from matplotlib.figure import Figure

import ouu_torch as ouu

WELLS = torch.tensor([[0.25, 0.25], [0.5, 0.2], [0.8, 0.25], [0.25, 0.6], [0.55, 0.55], [0.8, 0.8]]).double()
WETLAND, LIMIT = [(0.4, 0.75)], 0.25


def cost_to_farmers(u, mesh, coefficients, price):
    """u is the drawdown, and the coefficients are the pumping rates. A unit of water earns 1."""
    return (coefficients * (price - 1 + 0.2 * mesh.probe(u, WELLS))).sum(-1)


def main(levels=3, steps=80, picture="water_price.png"):
    domain = ouu.unit_box(2, levels)
    farmers = ouu.Problem(
        domain,
        random={"k": ouu.Matern(1.5, variance=0.3, correlation_length=0.4)},
        given={"price": torch.zeros(len(WELLS))},
        equation=ouu.Equation(diffusion=lambda k: k.exp()),
        actuator=ouu.Wells(WELLS, radius=0.08),
        loss=cost_to_farmers,
        alpha=0.5,
        bounds=(0.0, 1.2),
    )
    response, drawdown = ouu.OptimalControl(farmers), ouu.ExpectedState(farmers, samples=64)
    mesh, price = ouu.Solve(domain).mesh, torch.full((len(WELLS),), 0.2, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([price], 0.05, betas=(0.6, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        at_wetland = mesh.probe(drawdown(response(price=price)), WETLAND)[0]
        optimizer.zero_grad()
        (price.square().sum() + 1000 * (at_wetland - LIMIT).relu() ** 2).backward()
        optimizer.step()
        schedule.step()

    prices = torch.stack([0 * price, price]).detach()
    rates = response(price=prices)
    states = drawdown(rates)
    before, after = mesh.probe(states, WETLAND)[:, 0].tolist()
    print(f"The drawdown at the wetland falls from {before:.3f} to {after:.3f}. Prices: {prices[1].numpy().round(2)}")

    figure = Figure(figsize=(8.5, 3.8), layout="constrained")
    for panel, title, state, own, rate in zip(
        figure.subplots(1, 2), ("free water", "learnt prices"), states, prices, rates, strict=True
    ):
        image = panel.tripcolor(
            *domain.points.T, state, triangles=domain.cells, shading="gouraud", cmap="Blues", vmax=states.max()
        )
        panel.scatter(*WELLS.T, s=120 * rate, color="tab:orange")
        panel.scatter(*WETLAND[0], marker="*", s=200, color="tab:green")
        for (x, y), value in zip(WELLS.tolist(), own.tolist(), strict=True):
            panel.text(x, y + 0.05, f"{value:.2f}", ha="center", bbox={"color": "white", "alpha": 0.7, "pad": 1})
        panel.set(title=title, aspect="equal")
    figure.colorbar(image, label="mean drawdown")
    figure.supxlabel(
        "Circles: wells, sized by their rates and labelled with their prices. Star: the wetland.", fontsize="medium"
    )
    figure.savefig(picture)
    return before, after


if __name__ == "__main__":
    main()
