"""A random field drives a solver that is not ours: jacks straighten a beam of uncertain stiffness.

The beam rests on both ends, and obeys (E w″)″ = q. SciPy solves its finite differences, and knows no autograd. The
numbers are made up.
"""

import numpy as np
import scipy.linalg
import torch
from matplotlib.figure import Figure

import ouu_torch as ouu

JACKS = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
GAUGES = torch.linspace(0, 1, 17, dtype=torch.float64)[:, None]


class SolveBanded(torch.autograd.Function):
    """x = K⁻¹ b for K = tridiag(−1, 2, −1), along the last axis. K is symmetric, so the adjoint is the same solve."""

    @staticmethod
    def forward(ctx, load):
        bands = np.repeat([[-1.0], [2.0]], load.shape[-1], axis=1)
        return load.new_tensor(scipy.linalg.solveh_banded(bands, load.detach().cpu().numpy().T).T)

    @staticmethod
    def backward(ctx, cotangent):
        return SolveBanded.apply(cotangent)


def deflection(control, mesh, log_stiffness):
    """At the gauges, (samples, 17), under the beam's weight and the jacks' forces. The field is (samples, nodes)."""
    x = mesh.points[1:-1, 0]
    width = 1 / (len(x) + 1)
    hats = (1 - (x - JACKS.to(x)[:, None]).abs() / width).relu() / width
    moment = width**2 * SolveBanded.apply(control @ hats - 1.0)
    inner = width**2 * SolveBanded.apply(moment * torch.exp(-log_stiffness[:, 1:-1]))
    return mesh.probe(torch.nn.functional.pad(inner, (1, 1)), GAUGES)


def problem(levels=5, variance=0.3):
    domain = ouu.box([(0, 1)], cells=8, levels=levels)
    return ouu.Problem(
        ouu.Simulator(deflection, control_size=len(JACKS), domain=domain),
        random={"log_stiffness": ouu.Matern(nu=1.5, variance=variance, correlation_length=0.2, mean=-4.0)},
        target=0.0,
        risk=ouu.CVaR(0.9),
        alpha=1.0,
    )


def main(levels=5, picture="beam.png"):
    result = ouu.minimize(problem(levels))
    print(result, "with the forces", result.control.tolist())

    x, mean, std = GAUGES[:, 0], result.mean_state.cpu(), result.std_state.cpu()
    figure = Figure(figsize=(5, 3.1), layout="constrained")
    panel = figure.subplots()
    panel.fill_between(x, mean - std, mean + std, alpha=0.3, label="± standard deviation")
    panel.plot(x, mean, label="mean")
    for place, force in zip(JACKS, result.control.tolist(), strict=True):
        panel.annotate(
            f"{force:.2f}",
            (place, 0),
            (0, -28),
            textcoords="offset points",
            ha="center",
            arrowprops={"arrowstyle": "->"},
        )
    panel.set(title="deflection, and the jacks' forces", xlabel="x")
    panel.legend(loc="upper center", ncols=2)
    panel.margins(y=0.25)
    figure.savefig(picture)
    return result


if __name__ == "__main__":
    main()
