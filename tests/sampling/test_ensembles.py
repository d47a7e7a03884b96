"""Ensembles and generated fields, against sums over all members and against quadrature."""

import numpy as np
import pytest
import torch
from common import random
from torch import nn
from torch.testing import assert_close

import ouu_torch as ouu

DOMAIN = ouu.unit_box(2, 3)
X, Y = DOMAIN.points.T
MODES = torch.stack([1 + 0 * X, torch.sin(3 * X), torch.cos(4 * Y), X * Y]) / 3
EQUATION = ouu.Equation(diffusion=lambda k: k.exp())


def task(field, domain=DOMAIN, **options):
    return ouu.Problem(domain, **{"random": {"k": field}, "equation": EQUATION, "target": 0.1} | options)


def brute_force(states, z, weights):
    mesh = ouu.Solve(DOMAIN).mesh
    return weights @ mesh.squared_norm(states - 0.1) / 2 + 1e-4 / 2 * mesh.squared_norm(z)


@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize("count", [1, 5, 8])
def test_enough_points_give_the_exact_mean_over_the_members(count, on_cells):
    members = random(count, 4) @ MODES
    by_cell = members[:, DOMAIN.cells].mean(-1).requires_grad_()
    members, z = by_cell if on_cells else members.requires_grad_(), (3 + X).requires_grad_()
    layer = ouu.ExpectedLoss(task(ouu.Ensemble(members)), samples=8)
    states = ouu.Solve(DOMAIN)((by_cell if on_cells else members[:, DOMAIN.cells].mean(-1)).exp(), z)
    found, right = layer(z), brute_force(states, z, torch.full((count,), 1 / count, dtype=torch.float64))
    assert_close(found, right, rtol=1e-10, atol=0)
    assert_close(*(torch.autograd.grad(x, [z, members]) for x in (found, right)), rtol=1e-8, atol=1e-14)
    assert layer.rmse < 1e-12


def test_an_ensembles_error_bar_holds():
    members, z = random(300, 4) @ MODES, 3 + X
    right = brute_force(ouu.Solve(DOMAIN, equation=EQUATION)(k=members, control=z), z, torch.ones(300).double() / 300)
    layer, errors = ouu.ExpectedLoss(task(ouu.Ensemble(members))), []
    for seed in range(40):
        layer.resample(seed)
        errors.append(float(layer(z) - right) / layer.objective_rmse)
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.3


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.modes = nn.Parameter(MODES[1:3].float())

    def forward(self, latent):
        return (2 * torch.tanh(latent @ self.modes)).reshape(-1, 1, *DOMAIN.shape)


def fields_and_weights(decoder):
    """By Gauss quadrature over two uniform numbers."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(8))
    fields = 2 * torch.tanh(torch.cartesian_prod(nodes, nodes) @ decoder.modes.double())
    return fields, torch.outer(weights, weights).flatten() / 4


def test_a_generators_parameters_get_gradients():
    decoder, z = Decoder(), 3 + X
    layer = ouu.ExpectedLoss(task(ouu.Generated(decoder, ouu.Uniform(-1, 1, size=2))), samples=[512, 128, 64])
    fields, weights = fields_and_weights(decoder)
    found, right = layer(z), brute_force(ouu.Solve(DOMAIN, equation=EQUATION)(k=fields, control=z), z, weights)
    assert abs(found - right) < 3 * layer.objective_rmse < 1e-3 * right
    ours, theirs = (torch.autograd.grad(x, decoder.modes)[0] for x in (found, right))
    assert (ours - theirs).norm() < 0.01 * theirs.norm()


@pytest.mark.parametrize("kind", ["Ensemble", "Generated", "short form"])
def test_minimize_finds_the_optimum_on_all_levels(kind):
    fields, weights = random(21, 4) @ MODES, torch.ones(21).double() / 21
    problem = (
        ouu.Problem(DOMAIN, ouu.Ensemble(fields.numpy()), 0.1) if kind == "short form" else task(ouu.Ensemble(fields))
    )
    if kind == "Generated":
        problem, (fields, weights) = (
            task(ouu.Generated(Decoder(), ouu.Uniform(-1, 1, size=2))),
            fields_and_weights(Decoder()),
        )
    result, solve = ouu.minimize(problem), ouu.Solve(DOMAIN, equation=EQUATION)
    z = result.control.clone().requires_grad_()
    right = brute_force(solve(k=fields.detach(), control=z), z, weights)
    assert result.objective == pytest.approx(float(right.detach()), abs=3 * result.objective_rmse + 1e-12)
    assert torch.autograd.grad(right, z)[0].norm() * 16 < 1.5 * result.tolerance
    assert len(result.levels) == 3
    comparison = ouu.compare(problem, result, 200)
    assert comparison.deterministic.mean > comparison.given.mean


@pytest.mark.parametrize("kind", ["Ensemble", "Generated"])
def test_they_serve_finer_levels_time_and_simulators(kind):
    """The field is a constant c, uniform on (0, 1) or one of three with the same mean."""
    line = ouu.box([(0, 1)], 2, 2)
    members = [0.0, lambda x: 0.25 + 0 * x[:, 0], torch.full((5,), 1.25)]
    field = ouu.Ensemble(members) if kind == "Ensemble" else ouu.Generated(lambda c: c.expand(-1, 5), ouu.Uniform(0, 1))
    goal = {"target": None, "loss": lambda u, mesh: mesh.integrate(u)}
    steady = task(field, line, equation=ouu.Equation(source=lambda k, control: k + control), **goal)
    assert ouu.estimate(steady, 0.0, 1e-5, max_levels=8, objective_tolerance=1e-4).objective == pytest.approx(
        0.5 / 12, abs=3e-4
    )
    growing = ouu.Equation(storage=1.0, source=lambda k: k, flux={"left": 0.0, "right": 0.0})
    layer = ouu.ExpectedState(task(field, line, equation=growing, time=ouu.Time(2.0, 2)), samples=256)
    assert_close(layer(torch.zeros(5).double()), torch.ones(5).double(), atol=3e-3, rtol=0)
    simulator = ouu.Simulator(lambda control, k, mesh: mesh.integrate(k) + control[:, 0], 1, levels=2, domain=line)
    layer = ouu.ExpectedState(ouu.Problem(simulator, random={"k": field}), samples=256)
    assert float(layer(torch.zeros(1).double())) == pytest.approx(0.5, abs=2e-3)


def test_an_ensemble_from_files(tmp_path):
    members, z = random(3, 4) @ MODES, 3 + X
    for k, member in enumerate(members):
        np.save(tmp_path / f"{k}.npy", member.reshape(DOMAIN.shape).numpy())
    read = ouu.Ensemble([ouu.read_data(path, DOMAIN) for path in tmp_path.glob("*.npy")])
    assert_close(*(ouu.ExpectedLoss(task(own))(z) for own in (read, ouu.Ensemble(members))))


NETWORK = nn.Linear(2, len(X))
REFUSALS = {
    "read_data": lambda: ouu.Ensemble(["a.npy"]),
    "is empty": lambda: ouu.Ensemble([]),
    r"members.reshape\(M, -1\)": lambda: ouu.Ensemble(torch.zeros(3, 17, 17)),
    "289 nodes": lambda: task(ouu.Ensemble(torch.zeros(3, 200))),
    "Member 1 .* not finite": lambda: task(ouu.Ensemble(torch.stack([X, X.log()]))),
    "gives each sample 2": lambda: task(ouu.Generated(lambda y: y, ouu.Normal(size=2))),
    r"call .eval\(\)": lambda: task(ouu.Generated(nn.Sequential(NETWORK, nn.BatchNorm1d(len(X))), ouu.Normal(size=2))),
    "Give the network itself": lambda: ouu.ExpectedLoss(task(ouu.Generated(lambda y: NETWORK(y), ouu.Normal(size=2))))(
        X
    ),
    "`latent`": lambda: ouu.Generated(NETWORK, 2),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_fields_are_refused(message):
    with pytest.raises(ouu.InputError, match=message):
        REFUSALS[message]()


def uniform_members(logs):
    """The problem, and each member's loss at the control 5."""
    members = logs[:, None].expand(-1, len(X))
    solve = ouu.Solve(DOMAIN, equation=EQUATION)
    return ouu.Ensemble(members), solve.mesh.squared_norm(solve(k=members, control=5.0) - 0.1).numpy() / 2


@pytest.mark.parametrize("count", [3, 20, 100])
def test_a_comparison_counts_all_members_alike(count):
    field, losses = uniform_members(torch.linspace(-1, 1, count).double())
    spread = ouu.compare(task(field), 5.0, 1000).given
    assert abs(spread.mean - losses.mean()) < 3 * spread.mean_rmse < 0.03 * losses.mean()
    assert spread.std == pytest.approx(losses.std(), rel=0.03)


def test_an_outlier_among_the_members_is_no_reason_for_importance_sampling():
    field, losses = uniform_members(torch.cat([0.1 * random(49), torch.tensor([-3.0])]))
    result = ouu.estimate(task(field, alpha=0.0), 5.0, objective_tolerance=1e-8)
    assert result.objective == pytest.approx(losses.mean(), rel=1e-6)


@pytest.mark.parametrize("quantile", [0.75, 0.8])
def test_a_sharp_cvar_is_the_mean_of_the_worst_members(quantile):
    field, losses = uniform_members(torch.linspace(-1, 1, 20).double())
    problem = task(field, alpha=0.0, risk=ouu.CVaR(quantile, 1e-5))
    right = np.sort(losses)[round(20 * quantile) :].mean()
    assert ouu.ExpectedLoss(problem, samples=32)(5 + 0 * X).item() == pytest.approx(right, abs=3.5e-5)
    assert ouu.estimate(problem, 5.0).objective == pytest.approx(right, abs=3.5e-5)


def test_a_probability_is_a_count_of_members():
    members = random(25, 4) @ MODES
    limit = ouu.Constraint(lambda u, mesh: mesh.probe(u, [[0.5, 0.5]]), at_most=0.15, probability=0.9)
    result = ouu.minimize(task(ouu.Ensemble(members), constraints=[limit]))
    solve = ouu.Solve(DOMAIN, equation=EQUATION)
    share = (solve.mesh.probe(solve(k=members, control=result.control), [[0.5, 0.5]]) <= 0.15).double().mean()
    assert share > 0.9
    assert result.constraints[0].value.item() == pytest.approx(share.item(), abs=1e-12)
