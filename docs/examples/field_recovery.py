"""Recover a field's variance and correlation length from the covariances of the state at nine sensors."""

import torch
from matplotlib.figure import Figure
from torch import nn

import ouu_torch as ouu

SENSORS = torch.cartesian_prod(*[torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)] * 2)


def moments(state, mesh):
    """1, the log-readings, and all their products: (samples, 10, 10)."""
    readings = nn.functional.pad(mesh.probe(state, SENSORS).log(), (1, 0), value=1.0)
    return readings[..., :, None] * readings[..., None, :]


def covariance(layer):
    products = layer(torch.ones_like(layer.problem.points[:, 0]))
    return products[1:, 1:] - torch.outer(products[0, 1:], products[0, 1:])


def main(levels=3, samples=(1024, 256, 64), picture="field_recovery.png"):
    domain = ouu.unit_box(2, levels)
    truth = ouu.Matern(1.5, variance=0.4, correlation_length=0.3)
    measured = covariance(ouu.Expectation(ouu.Problem(domain, truth, 0.0), moments, samples=samples, seed=1))

    field = ouu.Matern(1.5, nn.Parameter(torch.tensor(0.1)), nn.Parameter(torch.tensor(0.8))).double()
    for name in ("variance", "correlation_length"):  # Keep both positive.
        nn.utils.parametrize.register_parametrization(field, name, Positive())
    layer = ouu.Expectation(ouu.Problem(domain, field, 0.0), moments, samples=samples, seed=2)
    optimizer, path = torch.optim.LBFGS(layer.parameters(), max_iter=15, line_search_fn="strong_wolfe"), []

    def closure():
        path.append((field.variance.item(), field.correlation_length.item()))
        optimizer.zero_grad()
        misfit = (covariance(layer) - measured).square().sum() / measured.square().sum()
        misfit.backward()
        return misfit

    optimizer.step(closure)
    found = field.variance.item(), field.correlation_length.item()
    print("variance {:.3f} (true 0.4), correlation length {:.3f} (true 0.3)".format(*found))

    figure = Figure(figsize=(5, 3.4), layout="constrained")
    panel = figure.subplots()
    panel.plot(*zip(*path, strict=True), "o-", ms=4, label="L-BFGS")
    panel.plot(0.4, 0.3, "r+", ms=16, label="truth")
    panel.set(xlabel="variance", ylabel="correlation length")
    panel.legend()
    figure.savefig(picture)
    return found


class Positive(nn.Module):
    def forward(self, logarithm):
        return logarithm.exp()

    def right_inverse(self, value):
        return value.log()


if __name__ == "__main__":
    main()
