"""Manufactured solutions: the L² error of the state falls as h²."""

import pytest
import torch
from commands import ROOT
from common import l2_error, slope

import ouu_torch as ouu


def log_coefficient(x):
    return 0.5 * torch.sin(2 * x.sum(-1))


def source_of(solution):
    """−∇·(a ∇u), by automatic differentiation."""

    @torch.enable_grad()
    def source(x):
        x = x.clone().requires_grad_()
        flux = log_coefficient(x).exp()[:, None] * torch.autograd.grad(solution(x).sum(), x, create_graph=True)[0]
        return -sum(torch.autograd.grad(f.sum(), x, retain_graph=True)[0][:, k] for k, f in enumerate(flux.T))

    return source


def error(domain, solution, **conditions):
    field = ouu.Matern(variance=0, mean=log_coefficient, cells=1)
    task = ouu.Problem(domain, field, 0.0, source=source_of(solution), **conditions)
    state = ouu.ExpectedState(task, shifts=4, cautious=False)(0 * domain.points[:, 0])
    return l2_error(domain, state, solution)


def rate(domains, solution, **conditions):
    return slope([2.0**-domain.levels for domain in domains], [error(x, solution, **conditions) for x in domains])


@pytest.mark.parametrize(("dim", "levels"), [(1, (3, 4, 5)), (2, (2, 3, 4)), (3, (2, 3))])
def test_second_order_on_boxes(dim, levels):
    domains = [ouu.unit_box(dim, count) for count in levels]
    assert rate(domains, lambda x: torch.sin(torch.pi * x).prod(-1)) == pytest.approx(2, abs=0.1)


def smooth(x):
    return torch.exp(x[..., 0]) * torch.cos(torch.pi * x[..., -1]) + x[..., 0] ** 2


def test_second_order_with_boundary_values_and_no_flux_on_a_stretched_box():
    domains = [ouu.box([(-1, 2), (0, 1)], (5, 3), levels) for levels in (2, 3, 4)]
    assert rate(domains, smooth, dirichlet=smooth, no_flux=["bottom", lambda x: x[:, 1] == 1]) == pytest.approx(
        2, abs=0.1
    )


def test_second_order_on_unstructured_triangles():
    domains = [ouu.mesh_domain(ROOT / "conf/meshes/lshape.msh", levels) for levels in (1, 2, 3)]
    assert rate(domains, smooth, dirichlet=smooth, no_flux="inlet") == pytest.approx(2, abs=0.1)


def test_second_order_on_unstructured_tetrahedra():
    import skfem

    domains = [ouu.mesh_domain(skfem.MeshTet.init_ball(0).scaled(0.5), levels) for levels in (4, 5)]
    assert rate(domains, smooth, dirichlet=smooth) == pytest.approx(2, abs=0.1)
