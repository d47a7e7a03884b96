"""Gradients, integrals over parts, outflows and inner lines, against closed forms and finite differences."""

import math

import meshio
import numpy as np
import pytest
import torch
from common import random, sample_objective, slope

import ouu_torch as ouu

SIDES = ("left", "right", "bottom", "top")
WALLS = {"top": 0.0, "bottom": 0.0}


def values(domain, equation, function, control=0.0, **options):
    """Of a function of the state, in a problem without a random input."""
    task = ouu.Problem(domain, equation=equation, constraints=[ouu.Constraint(function)], **options)
    return ouu.estimate(task, control).constraints[0].value


def outflows(*parts):
    return lambda u, mesh: torch.stack([mesh.outflow(u, part) for part in parts], -1)


def basin(levels=2):
    """1 km² with a river along x = 500."""
    points = np.array([(100.0 * i, 100.0 * j) for i in range(11) for j in range(11)])
    first, line = (11 * np.arange(10)[:, None] + np.arange(10)).ravel(), np.flatnonzero(points[:, 0] == 500)
    blocks = [("quad", np.c_[first, first + 11, first + 12, first + 1]), ("line", np.c_[line[:-1], line[1:]])]
    return ouu.mesh_domain(meshio.Mesh(points, blocks, cell_sets={"river": [np.zeros(0, int), np.arange(10)]}), levels)


def everywhere(x):
    return x[:, 0] > -1


def test_the_discharge_the_energy_and_a_zones_integral():
    """u = x (1 − x) / 2."""

    def goals(u, mesh):
        energy, half = mesh.integrate(mesh.gradient(u).square().sum(-1)), mesh.integrate(u, lambda x: x[:, 0] < 0.5)
        return torch.stack([mesh.outflow(u, "left"), energy, half, mesh.integrate(u, over="top")], -1)

    discharge, *others = values(ouu.unit_box(2, 3), ouu.Equation(flux=WALLS), goals, 1.0).tolist()
    assert discharge == pytest.approx(0.5, abs=1e-12)
    assert others == pytest.approx([1 / 12, 1 / 24, 1 / 12], rel=0.005)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_hand_made_mesh_integrates_nodal_and_cell_values(dim):
    like = torch.zeros(0, dtype=torch.float64)
    mesh = ouu.LevelMesh(problem=ouu.Problem(ouu.unit_box(dim, 2), ouu.Matern(), 0.0), level=1, like=like)
    linear = 1 + mesh.points @ torch.arange(1.0, dim + 1).double()
    on_cells, mean = linear[mesh.cells].mean(-1), 1 + dim * (dim + 1) / 4
    assert len(mesh.points) == 9**dim
    assert torch.allclose(mesh.gradient(linear), torch.arange(1.0, dim + 1).double())
    assert [mesh.integrate(v).item() for v in (linear, on_cells)] == pytest.approx([mean, mean])
    for v in (linear, on_cells):
        assert mesh.integrate(v, over=lambda x: x[:, 0] < 0.5).item() == pytest.approx((mean - 0.25) / 2)
    for part, x in [("right", 1.0), (lambda x: x[:, 0] < 1e-9, 0.0), (lambda x: x[:, 0] == 0.25, 0.25)]:
        assert mesh.integrate(linear, over=part).item() == pytest.approx(mean - 0.5 + x)
        assert mesh.integrate(mesh.gradient(linear)[:, 0], over=part).item() == pytest.approx(1)
    assert mesh.probe(mesh.gradient(linear).T, [[0.3] * dim]).flatten().tolist() == pytest.approx(range(1, dim + 1))


def test_matern_has_its_default_on_the_class():
    assert ouu.Matern.nu == 0.5


@pytest.mark.parametrize("domain", [ouu.unit_box(2, 2), ouu.box([(0, 1), (0, 1)], (3, 5), 1)])
def test_each_side_of_a_linear_state_has_its_exact_outflow(domain):
    """a ∇u = (5, 5), so the corners' residuals must be shared by the gradients."""
    equation = ouu.Equation(((3.0, 1.0), (1.0, 2.0)), dirichlet=lambda x: x[:, 0] + 2 * x[:, 1])
    assert values(domain, equation, outflows(*SIDES)).tolist() == pytest.approx([5, -5, 5, -5])


def test_outflows_balance_the_sources_in_every_sample_of_any_equation():
    equation = ouu.Equation(
        diffusion=lambda k, u: k.exp() * (1 + u**2),
        reaction=lambda u: u**3,
        source=lambda control, f: f + control,
        dirichlet={"left": lambda f: f / 4, "bottom": 0.2},
        flux={"right": lambda u, k: k.exp() * (0.5 - u), "top": lambda x: x[:, 0] ** 2},
    )
    halves = [lambda x: (x[:, 1] > 0.999) & (x[:, 0] < 0.3), lambda x: (x[:, 1] > 0.999) & (x[:, 0] > 0.3)]

    def imbalance(u, mesh, f, control):
        out = outflows("left", "bottom", "right", *halves)(u, mesh).sum(-1)
        return (out - mesh.integrate(f + control - u**3)).abs()

    task = ouu.Problem(ouu.unit_box(2, 3), random={"k": ouu.Matern(), "f": ouu.Uniform(1, 2)}, equation=equation)
    assert ouu.Expectation(task, imbalance, samples=2, estimator="qmc")(task.points[:, 0]).item() < 1e-11


def test_the_outflows_density_converges_at_second_order_and_integrates_to_the_outflow():
    """u = sin πx sinh π(1 − y) / sinh π."""
    equation = ouu.Equation(dirichlet={"bottom": lambda x: torch.sin(torch.pi * x[:, 0])})

    def error(u, mesh):
        density = mesh.outflow(u, "bottom", nodal=True)
        exact = -math.pi / math.tanh(math.pi) * torch.sin(torch.pi * mesh.points[:, 0])
        gap = mesh.integrate(density, "bottom") - mesh.outflow(u, "bottom")
        return torch.stack([mesh.integrate((density - exact) ** 2, "bottom").sqrt(), gap.abs()], -1)

    errors = torch.stack([values(ouu.unit_box(2, levels), equation, error) for levels in (3, 4, 5)])
    assert slope([1, 2, 4], errors[:, 0].numpy()) < -1.8
    assert errors[:, 1].max() < 1e-12


LEAKS = {
    "flux": lambda river: {"flux": {everywhere: 0.0, river: lambda u: 10 - u}},
    "reaction": lambda river: {"flux": {everywhere: 0.0}, "reaction": {river: lambda u: u - 10}},
    "source": lambda river: {"flux": {everywhere: 0.0}, "source": {everywhere: 1e-3, river: lambda u: 10 - u}},
    "both": lambda river: {"flux": {everywhere: 0.0, river: 10.0}, "reaction": {river: lambda u: u}},
}


@pytest.mark.parametrize("river", ["river", lambda x: (x[:, 0] - 500).abs() < 1e-6], ids=["name", "predicate"])
@pytest.mark.parametrize("name", LEAKS)
def test_a_leaky_river_on_a_line(name, river):
    """It takes all of the recharge, so u = 11 there, and the mean is 11 + 1e-5 · 500² / 3."""

    def goals(u, mesh):
        return torch.stack([mesh.integrate(u) / 1e6, mesh.integrate(u, river) / 1e3, mesh.outflow(u, river)], -1)

    mean, *others = values(basin(), ouu.Equation(100.0, **LEAKS[name](river)), goals, 1e-3).tolist()
    assert mean == pytest.approx(11 + 2.5 / 3, abs=0.005)
    assert others == pytest.approx([11, 1000])


def test_a_river_of_fixed_head_takes_the_recharge():
    equation = ouu.Equation(100.0, dirichlet={"river": 10.0}, flux={everywhere: 0.0})
    assert values(basin(), equation, outflows("river"), 1e-3).item() == pytest.approx(1000)


def test_a_point_source_in_one_dimension():
    equation = ouu.Equation(source={lambda x: x[:, 0] == 0.25: 2.0})
    assert values(ouu.unit_box(1, 2), equation, outflows("left", "right")).tolist() == pytest.approx([1.5, 0.5])


@pytest.mark.slow
def test_a_line_serves_the_levels_beneath_a_fine_mesh():
    points, cells = basin(3).points.numpy(), basin(3).cells.numpy()
    terms = LEAKS["flux"](lambda x: x[:, 0] == 500)
    equation = ouu.Equation(lambda k: 100 * k.exp(), **terms)
    task = ouu.Problem(
        ouu.mesh_domain((points, cells)),
        random={"k": ouu.Matern(1.5, 0.2, 500.0)},
        equation=equation,
        loss=lambda u, mesh: mesh.integrate(u, lambda x: x[:, 0] == 500) / 1e3,
        alpha=0,
    )
    result = ouu.estimate(task, 1e-3, 1.0)
    assert len(result.levels) > 1
    assert result.objective == pytest.approx(11, rel=1e-9)


FLOWS = {
    "source": (ouu.Equation(lambda k: k.exp(), flux={"top": lambda u: -u}), None),
    "operator": (ouu.Equation(lambda k, control: (k + control / 9).exp(), reaction=lambda u: u**3, source=3.0), None),
    "boundary": (ouu.Equation(lambda k: k.exp(), dirichlet={"left": lambda control: control}), ouu.OnBoundary("left")),
    "wells": (ouu.Equation(lambda k: k.exp(), (1.0, 2.0)), ouu.Wells([(0.05, 0.5), (0.6, 0.9)], 0.1)),
}


@pytest.mark.parametrize("name", FLOWS)
def test_the_gradient_of_a_loss_of_fluxes_is_its_derivative(name):
    def loss(u, mesh):
        density = mesh.outflow(u, ["left", "top"], nodal=True)
        return mesh.integrate((density - 1) ** 2, ["left", "top"]) + mesh.squared_norm(mesh.gradient(u)[..., 0])

    equation, actuator = FLOWS[name]
    task = ouu.Problem(ouu.unit_box(2, 2), random={"k": ouu.Matern()}, equation=equation, actuator=actuator, loss=loss)
    control, direction = 1 + random(len(task.points)) / 4, random(len(task.points), seed=1)
    here, plus, minus = (sample_objective(task, control + t * direction, {0: 2, 1: 1}) for t in (0, 1e-4, -1e-4))
    derivative = here.program.control_space.gram.vector(here.gradient[0])
    assert float(derivative @ direction) == pytest.approx(float(plus.value - minus.value) / 2e-4, rel=1e-6)
    layer, z = ouu.ExpectedLoss(task, samples=[2, 1]), control.clone().requires_grad_()
    assert torch.allclose(torch.autograd.grad(layer(z), z)[0], derivative)


def test_an_expected_outflow_has_gradients_for_a_learnt_flux():
    inflow = torch.nn.Parameter(torch.tensor(2.0).double())
    equation = ouu.Equation(lambda k: k.exp(), flux=WALLS | {"left": inflow})
    task = ouu.Problem(ouu.unit_box(2, 2), random={"k": ouu.Matern()}, equation=equation)
    flows = ouu.Expectation(task, outflows("left", "right"), samples=1)(torch.ones(3, len(task.points)).double())
    assert torch.allclose(flows, torch.tensor([-2.0, 3.0]).double())
    assert [torch.autograd.grad(flow, inflow, retain_graph=True)[0].item() for flow in flows[0]] == pytest.approx(
        [-1, 1]
    )


def test_a_loss_of_the_gradient_converges_in_few_evaluations():
    """With u = c sin πx sin πy, J = (c − 1)² π² / 4 + α c² π⁴ / 2."""

    def loss(u, mesh):
        wave = torch.sin(torch.pi * mesh.points).prod(-1)
        return mesh.integrate(mesh.gradient(u - wave).square().sum(-1)) / 2

    result = ouu.minimize(ouu.Problem(ouu.unit_box(2, 4), loss=loss, alpha=1e-3))
    share = 1 / (1 + 2e-3 * math.pi**2)
    assert result.objective == pytest.approx((1 - share) * math.pi**2 / 4, rel=0.01)
    assert result.evaluations < 15


def _by_hand():
    mesh = ouu.LevelMesh(ouu.Problem(ouu.unit_box(2, 1), target=0.0), 0, torch.zeros(0))
    return mesh.outflow(mesh.points[:, 0], "left")


def _of(function, domain=None, **terms):
    return values(domain or ouu.unit_box(2, 2), ouu.Equation(**terms), function)


FAULTS = {
    "just as a loss": lambda: _of(lambda u, mesh: mesh.outflow(2 * u, "left")),
    "needs the equation that u solves": _by_hand,
    "There is none at .500": lambda: _of(outflows("river"), basin(1)),
    "names the part 'west'": lambda: _of(outflows("west")),
    "`over` holds at the centre of no cell": lambda: _of(lambda u, mesh: mesh.integrate(u, lambda x: x[:, 0] < 0.01)),
    "Take a component": lambda: _of(lambda u, mesh: mesh.integrate(mesh.gradient(u))),
    "cannot be told apart": lambda: _of(
        lambda u, mesh: mesh.integrate(mesh.gradient(u)[..., 0]), ouu.box([(0, 1), (0, 1)], (2, 3), 1)
    ),
    "`source` has no effect on 'left'": lambda: _of(outflows("left"), source={"left": 1.0}),
    "`flux` has no effect on 'river'": lambda: _of(outflows(), basin(1), flux={"river": 1.0}, dirichlet={"river": 0}),
    "a zone and a line": lambda: _of(outflows(), basin(1), source={("river", everywhere): 1.0}),
    "`source` names the part 'rivr'": lambda: _of(outflows(), basin(1), source={"rivr": 1.0}),
    "`values` must be something like": lambda: _of(lambda u, mesh: mesh.integrate(1.0)),
    "cut a slit": lambda: _of(outflows(), basin(1), flux={"river": 0.0}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_errors_name_their_cause(message):
    with pytest.raises(ouu.InputError, match=message):
        FAULTS[message]()


def test_a_line_through_cells_is_not_taken_for_a_zone_silently():
    through_centres = lambda x: (x[:, 0] - 1 / 12).abs() < 1e-9  # noqa: E731
    with pytest.warns(ouu.InputWarning, match="If it means a line"):
        ouu.Problem(ouu.unit_box(2, 1), equation=ouu.Equation(source={through_centres: 1.0}), target=0.0)
