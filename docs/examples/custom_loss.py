"""A loss of one's own in a plain torch.optim loop: overshooting the target costs ten times more."""

import torch
from matplotlib.figure import Figure

import ouu_torch as ouu


def lopsided_error(state, mesh, penalty):
    error = state - torch.sin(torch.pi * mesh.points[:, 0]) ** 2
    return mesh.integrate(error.square() * torch.where(error > 0, penalty, 1.0)) / 2


def main(levels=5, steps=300, picture="custom_loss.png"):
    problem = ouu.Problem(ouu.unit_box(1, levels), ouu.Matern(variance=0.1), target=0.0)
    loss, mean_state = ouu.Expectation(problem, lopsided_error), ouu.ExpectedState(problem, samples=64)
    x, states = problem.points[:, 0], {}
    for penalty in (1.0, 10.0):
        control = torch.full_like(x, 5.0, requires_grad=True)
        loss.adapt(control, penalty, tolerance=1e-3)
        optimizer = torch.optim.Adam([control], lr=0.3, eps=1e-12)
        for _ in range(steps):
            optimizer.zero_grad()
            value = loss(control, penalty) + 1e-5 / 2 * control.square().mean()
            value.backward()
            optimizer.step()
        print(f"penalty {penalty:g}: loss {value.item():.4f} +- {loss.rmse:.0e} with N = {loss.samples}")
        states[penalty] = mean_state(control.detach())

    figure = Figure(figsize=(5, 3.4), layout="constrained")
    panel = figure.subplots()
    panel.plot(x, torch.sin(torch.pi * x) ** 2, "k:", label="target")
    for penalty, state in states.items():
        panel.plot(x, state, label=f"mean state, penalty {penalty:g}")
    panel.legend(loc="lower center")
    figure.savefig(picture)
    return [state.max().item() for state in states.values()]


if __name__ == "__main__":
    main()
