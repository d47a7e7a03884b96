"""A network that maps a target to its optimal control, trained through the expected loss alone."""

import torch
from matplotlib.figure import Figure
from torch import nn

import ouu_torch as ouu


def hills(points, centres):
    """One target for each centre: (batch, nodes)."""
    return torch.exp(-(points - centres[:, None]).square().sum(-1) / 0.04)


def main(levels=3, steps=600, picture="amortized_control.png"):
    torch.manual_seed(0)
    domain, field = ouu.unit_box(2, levels), ouu.Matern(variance=0.1)
    loss = ouu.ExpectedLoss(ouu.Problem(domain, field, target=0.0, alpha=1e-4))
    points, nodes = domain.points.float(), len(domain.points)
    network = nn.Sequential(nn.Linear(nodes, 128), nn.GELU(), nn.Linear(128, nodes))
    optimizer = torch.optim.Adam(network.parameters(), 3e-3, eps=1e-12)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        targets = hills(points, 0.25 + 0.5 * torch.rand(8, 2))
        loss.resample()
        optimizer.zero_grad()
        loss(10 * network(targets), target=targets).mean().backward()
        optimizer.step()
        schedule.step()

    target = hills(points, torch.tensor([[0.35, 0.6]]))[0]
    control = 10 * network(target).detach()
    problem = ouu.Problem(domain, field, target, alpha=1e-4)
    learnt, best = ouu.estimate(problem, control), ouu.minimize(problem)
    print(f"J of an unseen target: {learnt.objective:.5f} by the network, {best.objective:.5f} at the optimum")

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = {"unseen target": target, "the network's control": control, "optimal control": best.control}
    for panel, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        figure.colorbar(panel.tripcolor(*points.T, values.cpu(), triangles=domain.cells, shading="gouraud"))
        panel.set(title=title, aspect="equal")
    figure.savefig(picture)
    return learnt.objective, best.objective


if __name__ == "__main__":
    main()
