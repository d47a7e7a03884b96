"""Manufactured solutions: with each term and boundary condition, the state converges at second order."""

import pytest
import torch
from commands import ROOT
from common import l2_error, slope

import ouu_torch as ouu

LEVELS = {1: (4, 5), 2: (3, 4), 3: (2, 3)}


def exact(x):
    return 1 + 0.5 * torch.sin(1 + 2 * x[..., 0] + x[..., 1:].sum(-1)) + 0.3 * x[..., -1] ** 2


def axes(x, values):
    return tuple(values(k) for k in range(x.shape[-1]))


TERMS = {
    "diffusion": {"diffusion": lambda x, u: 2 + x.sum(-1).sin()},
    "by axis": {"diffusion": lambda x, u: axes(x, lambda k: 1 + k + x[..., 0])},
    "diffusion of u": {"diffusion": lambda x, u: u**2 + x[..., 0]},
    "by axis of u": {"diffusion": lambda x, u: axes(x, lambda k: u + k)},
    "velocity": {"velocity": lambda x, u: axes(x, lambda k: 3 - 2 * k + x[..., -1])},
    "velocity of u": {"velocity": lambda x, u: axes(x, lambda k: (3 - k) * u)},
    "linear reaction": {"reaction": lambda x, u: (5 + x[..., 0]) * u},
    "negative reaction": {"reaction": lambda x, u: -3 * u},
    "cubic reaction": {"reaction": lambda x, u: 4 * u**3},
}
FLUXES = {"neumann": lambda u: 0, "robin": lambda u: -3 * u, "radiation": lambda u: -(u**4)}


def fluxes(x, diffusion):
    """a ∇u, one an axis, with a graph to x."""
    u = exact(x)
    (gradient,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    a = diffusion(x, u)
    return [(a[k] if isinstance(a, tuple) else a) * gradient[..., k] for k in range(x.shape[-1])], gradient


def source_of(diffusion=lambda x, u: 1.0, velocity=lambda x, u: (), reaction=lambda x, u: 0):
    @torch.enable_grad()
    def source(x):
        x = x.detach().clone().requires_grad_()
        flux, gradient = fluxes(x, diffusion)
        divergence = sum(torch.autograd.grad(f.sum(), x, retain_graph=True)[0][..., k] for k, f in enumerate(flux))
        advection = sum(v * gradient[..., k] for k, v in enumerate(velocity(x, exact(x))))
        return (advection + reaction(x, exact(x)) - divergence).detach()

    return source


def rate(domains, equation):
    errors = []
    for domain in domains:
        state = ouu.Solve(domain, equation=equation)()
        errors.append(l2_error(domain, state, exact))
    return slope([2.0**-domain.levels for domain in domains], errors)


def boxes(dim):
    return [ouu.unit_box(dim, levels) for levels in LEVELS[dim]]


def as_stated(name, function):
    """Without u among the parameters where it is not used, so that the linear path is tested too."""
    return function if "u" in name.split() or "reaction" in name else lambda x: function(x, None)


@pytest.mark.parametrize("dim", LEVELS)
@pytest.mark.parametrize("name", TERMS)
def test_each_term(name, dim):
    terms = {key: as_stated(name, function) for key, function in TERMS[name].items()}
    assert 1.85 < rate(boxes(dim), ouu.Equation(**terms, source=source_of(**TERMS[name]), dirichlet=exact)) < 2.3


def flux_of(law, axis, sign):
    """It depends on u as `law` does, and has the exact solution's value."""

    def data(x):
        with torch.enable_grad():
            flux, _ = fluxes(x.detach().clone().requires_grad_(), lambda x, u: 1.0)
        return sign * flux[axis].detach() - law(exact(x))

    return data if law is FLUXES["neumann"] else lambda x, u: law(u) + data(x)


@pytest.mark.parametrize("dim", LEVELS)
@pytest.mark.parametrize("name", FLUXES)
def test_each_flux(name, dim):
    equation = ouu.Equation(source=source_of(), dirichlet=exact, flux={"right": flux_of(FLUXES[name], 0, 1)})
    assert 1.85 < rate(boxes(dim), equation) < 2.3


@pytest.mark.parametrize("dim", LEVELS)
@pytest.mark.parametrize("anchor", ["robin", "radiation", "reaction"])
def test_no_dirichlet_part(anchor, dim):
    sides = ["left", "right", *["front", "back"] * (dim == 3), *["bottom", "top"] * (dim > 1)]
    law = FLUXES.get(anchor, FLUXES["neumann"])
    flux = {side: flux_of(law, k // 2, 2 * (k % 2) - 1) for k, side in enumerate(sides)}
    terms = {"reaction": lambda x, u: 2 * u} if anchor == "reaction" else {}
    assert 1.8 < rate(boxes(dim), ouu.Equation(source=source_of(**terms), flux=flux, **terms)) < 2.3


def test_all_terms_at_once_on_unstructured_triangles():
    terms = TERMS["by axis of u"] | TERMS["velocity of u"] | TERMS["cubic reaction"]
    domains = [ouu.mesh_domain(ROOT / "conf/meshes/lshape.msh", levels) for levels in (2, 3)]
    assert 1.85 < rate(domains, ouu.Equation(**terms, source=source_of(**terms), dirichlet=exact)) < 2.3


@pytest.mark.parametrize("dim", LEVELS)
def test_terms_that_take_inputs_and_the_control(dim):
    """The field is k = x, the control is the exact state, and the number is 2."""
    source = source_of(lambda x, u: x[..., 0].exp() + u, reaction=lambda x, u: 2 * u**2)
    equation = ouu.Equation(
        diffusion=lambda k, control: k.exp() + control,
        reaction=lambda u, control, c: c * control * u,
        source=lambda x, c: c / 2 * source(x),
        dirichlet=lambda control, c: control + c - 2,
    )
    errors = []
    for domain in boxes(dim):
        x = domain.points
        state = ouu.Solve(domain, equation=equation)(control=exact(x), k=x[:, 0], c=torch.tensor(2.0))
        errors.append(l2_error(domain, state, exact))
    assert 1.85 < slope([2, 1], errors) < 2.3


@pytest.mark.parametrize("levels", [1, 2, 3])
@pytest.mark.parametrize("speed", [1e2, 1e4, 1e7])
def test_coarse_meshes_keep_the_maximum_principle_under_strong_advection(levels, speed):
    equation = ouu.Equation(velocity=(speed, -0.4 * speed), source=0.0, dirichlet={"left": 1.0})
    state = ouu.Solve(ouu.unit_box(2, levels), equation=equation)()
    assert state.min() > -0.03
    assert state.max() < 1.03
