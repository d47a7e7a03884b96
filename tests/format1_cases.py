"""The problems behind the samples of format 1. This file runs under release 0.1.0 too, which wrote them."""

import torch

import ouu_torch as ouu


def square(points):
    return ((points - 0.5).abs() <= 0.25).all(-1).double()


def one_fine_mesh(**options):
    """Flat cells and a short correlation length: later releases choose other grids, and build levels beneath."""
    box = ouu.box([(0, 1), (0, 1)], (6, 90), 1)
    domain = ouu.mesh_domain((box.points.numpy(), box.cells.numpy()))
    return ouu.Problem(domain, ouu.Matern(1.5, 0.1, (1.0, 0.04)), square, **options)


def layers():
    box, fine = ouu.unit_box(2, 2), one_fine_mesh()
    flow = {"dirichlet": {"left": 1.0, "bottom": 0.5}, "no_flux": lambda x: x[:, 0] > 0.4}
    return torch.nn.ModuleDict(
        {
            "cvar": ouu.ExpectedLoss(ouu.Problem(box, ouu.Matern(), square, risk=ouu.CVaR(0.8)), samples=8, seed=3),
            "dirichlet": ouu.ExpectedLoss(ouu.Problem(box, ouu.Matern(), square, **flow)),
            "state": ouu.ExpectedState(ouu.Problem(box, ouu.Matern(), square, **flow)),
            "one_fine_mesh": ouu.ExpectedLoss(fine),
            "field": ouu.RandomField(fine.domain, fine.field),
        }
    )


def outputs(layers):
    """Each layer's value and gradient."""
    results = {}
    for name, layer in layers.items():
        size = layer.dimension if name == "field" else len(layer.problem.points)
        argument = (1 + torch.arange(size, dtype=torch.float64).sin()).requires_grad_()
        value = layer(argument).sum()
        results[name] = torch.cat([value.detach()[None], torch.autograd.grad(value, argument)[0]])
    return results


RUNS = {
    "train": lambda **options: ouu.minimize(one_fine_mesh(risk=ouu.CVaR(0.5)), 1e-3, **options),
    "gradient": lambda **options: ouu.estimate(one_fine_mesh(), 5.0, 5e-5, **options),
}
