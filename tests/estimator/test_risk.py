"""Risk measures against brute-force Monte Carlo that shares no code with the package."""

import numpy as np
import pytest
import scipy.optimize
import torch
from common import bump, discretization, l2, matern, problem, random, square

import ouu_torch as ouu

CELLS, SAMPLES, CLAMP = 16, 200_000, (0.6, 3.0)
RISKS = {
    "mean": (None, lambda q: q.mean()),
    "variance": (ouu.MeanVariance(20), lambda q: q.mean() + 20 * q.var()),
    "entropic": (ouu.Entropic(15), lambda q: (15 * q).exp().mean().log() / 15),
    "cvar": (ouu.CVaR(0.8, 0.005), lambda q: _smoothed_cvar(q, 0.8, 0.005)),
}


def _smoothed_cvar(q, quantile, smoothing):
    def value(t, losses):
        return t + torch.nn.functional.softplus(losses - t, beta=1 / smoothing).mean() / (1 - quantile)

    best = scipy.optimize.minimize_scalar(lambda t: value(t, q.detach()).item(), bounds=(0, 1), options={"xatol": 1e-9})
    return value(best.x, q)


def task(risk):
    return problem(3, dim=1, field={"correlation_length": 0.5}, risk=risk, coefficient_bounds=CLAMP)


@pytest.fixture(scope="module")
def brute_force():
    """Tracking errors in 1-D, where the flux is a running sum of the load."""
    x, h = torch.linspace(0, 1, CELLS + 1).double()[:, None], 1 / CELLS
    field = random(SAMPLES, CELLS + 1) @ torch.tensor(np.linalg.cholesky(0.1 * matern(x.numpy(), 0.5, 0.5))).T
    a = ((field[:, 1:] + field[:, :-1]) / 2).exp().clamp(*CLAMP)
    control = bump(x).requires_grad_()
    load = h / 6 * (control[:-2] + 4 * control[1:-1] + control[2:])
    spent = torch.nn.functional.pad(load.cumsum(0), (1, 0))
    slopes = ((spent / a).sum(1, keepdim=True) / (1 / a).sum(1, keepdim=True) - spent) / a
    state, target = torch.nn.functional.pad(h * slopes.cumsum(1), (1, 0)), square((x[1:] + x[:-1]) / 2)
    left, right = state[:, :-1] - target, state[:, 1:] - target
    return control, h / 6 * (left**2 + left * right + right**2).sum(1)


@pytest.mark.parametrize("name", RISKS)
def test_value_and_gradient(name, brute_force):
    (control, losses), (risk, reference) = brute_force, RISKS[name]
    values = torch.stack([reference(part) for part in losses.chunk(10)])
    (derivative,) = torch.autograd.grad(values.mean(), control, retain_graph=True)
    estimate = ouu.estimate(task(risk), bump, 5e-5)
    error = (values.var().item() / 10 + estimate.objective_rmse**2) ** 0.5
    assert abs(estimate.tracking - values.mean().item()) < 4 * error < 0.02 * estimate.tracking
    ours = discretization(task(risk)).finest.mass.vector(estimate.mean_adjoint)
    assert (ours - derivative).norm() < 0.03 * derivative.norm()


@pytest.mark.parametrize("name", ["variance", "entropic", "cvar"])
@pytest.mark.slow
def test_the_rmse_covers_the_error_of_the_threshold_too(name):
    reference = ouu.estimate(task(RISKS[name][0]), bump, 4e-5, seed=99)
    runs = [ouu.estimate(task(RISKS[name][0]), bump, 4e-4, seed=seed) for seed in range(25)]
    true = np.sqrt(np.mean([l2(run, run.gradient - reference.gradient) ** 2 for run in runs]))
    assert 0.5 < true / np.sqrt(np.mean([run.rmse**2 for run in runs])) < 1.3


@pytest.mark.parametrize("name", ["variance", "entropic", "cvar"])
def test_training_lowers_its_own_risk_below_that_of_the_means_optimum(name):
    risk = RISKS[name][0]
    averse, neutral = (ouu.minimize(task(x), 5e-4) for x in (risk, None))
    loss = ouu.ExpectedLoss(task(risk), samples=1024, seed=7)
    assert loss(averse.control) < loss(neutral.control) < loss(0.5 * averse.control)


def test_comparison(brute_force):
    comparison, losses = ouu.compare(task(None), bump, 20_000), brute_force[1].detach()
    assert comparison.given.mean == pytest.approx(losses.mean().item(), rel=0.003)
    assert comparison.given.std == pytest.approx(losses.std().item(), rel=0.03)
    for level, value in comparison.given.quantiles.items():
        assert value == pytest.approx(losses.quantile(level).item(), rel=0.03)
    certain = ouu.minimize(problem(3, dim=1, field={"variance": 0}))
    assert torch.allclose(comparison.deterministic.control, certain.control, atol=1e-6)
    best = ouu.compare(task(None), ouu.minimize(task(None), 1e-4), 5000)
    assert best.given.mean + best.given.control_cost < best.deterministic.mean + best.deterministic.control_cost
