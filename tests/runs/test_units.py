"""No default depends on the units, and no wait comes unannounced."""

import contextlib
import io
import math
import time

import numpy as np
import pytest
import scipy.stats
import torch
from commands import SMALL, call
from common import bump, problem, square

import ouu_torch as ouu
from ouu_torch.sampling import clock

SCALES = [
    (1e-6, 1, 1),
    (1e6, 1, 1),
    (1, 1e-6, 1),
    (1, 1e6, 1),
    (1, 1, 1e-6),
    (1, 1, 1e6),
    (1e6, 1e-6, 1e6),
    (1e-6, 1e6, 1e-6),
]
VARIANTS = {
    "plain": lambda z, g: {},
    "bounded": lambda z, g: {"bounds": (0, 20 * z)},
    "flow": lambda z, g: {"dirichlet": {"left": 0.2 * g}, "no_flux": "right"},
    "cvar": lambda z, g: {"risk": ouu.CVaR(0.5)},
}


def scaled(variant, length, coefficient, target):
    """u = target · u₁(x / length), so J is target² · length times that of the unit problem."""
    control = target * coefficient / length**2
    field = ouu.Matern(1.5, 0.02, length, math.log(coefficient))
    more = VARIANTS[variant](control, target)
    domain, alpha = ouu.box([(0, length)], 8, 2), 1e-3 * (target / control) ** 2
    return ouu.Problem(domain, field, lambda x: target * square(x / length), alpha, **more)


@pytest.mark.parametrize("variant", VARIANTS)
def test_training_does_the_same_work_in_any_units(variant):
    unit = ouu.minimize(scaled(variant, 1, 1, 1))
    for length, coefficient, target in SCALES:
        result = ouu.minimize(scaled(variant, length, coefficient, target))
        assert result.objective / (target**2 * length) == pytest.approx(unit.objective, rel=1e-6)
        assert [level.samples for level in result.levels] == [level.samples for level in unit.levels]
        assert result.evaluations == unit.evaluations


def test_the_default_tolerance_of_the_papers_problem_is_the_same_under_every_seed():
    first, second = (ouu.minimize(problem(3), seed=seed).tolerance for seed in (0, 1))
    assert first == second == pytest.approx(1e-5, rel=0.15)
    assert ouu.estimate(problem(3), bump).tolerance == pytest.approx(first)
    assert ouu.estimate(problem(3), bump, 1e-3).tolerance == 1e-3


def test_problems_without_a_gradient_at_no_control_have_a_scale_too():
    assert 1e-8 < ouu.estimate(problem(2, target=0.0), bump).tolerance < 1e-5
    assert ouu.minimize(problem(2, target=0.0), initial=1.0).control_norm < 1e-2
    assert ouu.minimize(problem(2, target=300.0, dirichlet=300.0)).iterations == 0


def test_an_offset_in_the_heads_costs_no_samples_where_a_part_cuts_a_coarse_facet():
    def samples(offset):
        task = problem(3, target=offset + 0.1, dirichlet=offset, no_flux=lambda x: x[:, 0] > 0.3)
        return [level.samples for level in ouu.estimate(task, 1.0, 1e-3).levels]

    assert samples(301.0) == samples(1.0)


@pytest.mark.parametrize("quantile", [0.1, 0.9, 0.99])
def test_the_default_smoothing_is_close_to_the_exact_cvar(quantile):
    """A constant field gives Q = Q₀ exp(−2Z), which is lognormal."""
    constant = problem(1, dim=1, target=0.0, field={"variance": 0.04, "correlation_length": 1e9})
    nominal = ouu.estimate(problem(1, dim=1, target=0.0, field={"variance": 0}), 1.0).tracking
    constant.risk = ouu.CVaR(quantile)
    exact = nominal * math.exp(0.08) * scipy.stats.norm.cdf(0.4 - scipy.stats.norm.ppf(quantile)) / (1 - quantile)
    value = ouu.ExpectedLoss(constant, samples=4096)(torch.ones(5).double(), alpha=0.0).item()
    assert 0.98 * exact < value < exact


def test_the_default_smoothing_keeps_the_gradient_exact():
    loss = ouu.ExpectedLoss(problem(2, dim=1, risk=ouu.CVaR(0.8)), samples=32)
    assert torch.autograd.gradcheck(loss, bump(loss.problem.points).repeat(2, 1).requires_grad_(), atol=1e-9, rtol=1e-5)


def test_numpy_scalars_do_not_reach_stored_states():
    field = ouu.Matern(
        np.float64(1.5), np.float32(0.1), np.array([1.0, 2]), cells=np.int64(8), clip_eigenvalues=np.False_
    )
    domain = ouu.box([(0, 1)] * 2, np.array([4, 4]), np.int64(2))
    task = ouu.Problem(domain, field, 1.0, np.float64(1e-3), risk=ouu.MeanVariance(np.float64(1)))
    options = {"seed": np.int64(1), "shifts": np.int32(8), "cautious": np.True_, "estimator": np.str_("mlqmc")}
    steps = []
    ouu.minimize(task, np.float64(1e-3), callback=steps.append, **options)
    ouu.estimate(task, 1.0, np.float64(1e-3), callback=steps.append, **options)
    layers = ouu.ExpectedLoss(task, samples=np.array([2, 1]), **options), ouu.RandomField(domain, field)
    for state in (*(step.state for step in steps), *(layer.state_dict() for layer in layers)):
        torch.save(state, buffer := io.BytesIO())
        assert torch.load(io.BytesIO(buffer.getvalue()), weights_only=True).keys() == state.keys()
    assert repr(task.risk) == "MeanVariance(weight=1.0)"


@pytest.fixture
def ticks(monkeypatch):
    """A clock on which each sample takes a millisecond, and nothing else any time. It holds [now, longest batch]."""
    state, timed = [0.0, 0.0], clock.Clock.timed

    @contextlib.contextmanager
    def slow(self, batch):
        with timed(self, batch):
            yield
            state[0] += (batch.stop - batch.start) / 1000
            state[1] = max(state[1], (batch.stop - batch.start) / 1000)

    monkeypatch.setattr(time, "perf_counter", lambda: state[0])
    monkeypatch.setattr(clock.Clock, "timed", slow)
    return state


@pytest.mark.filterwarnings("ignore::ouu_torch.InputWarning")
@pytest.mark.parametrize("limit", [0.5, 3, 10, 30])
@pytest.mark.parametrize("risk", [None, ouu.CVaR(0.9)], ids=["mean", "cvar"])
@pytest.mark.parametrize(
    "run", [ouu.minimize, lambda task, *a, **k: ouu.estimate(task, bump, *a, **k)], ids=["train", "gradient"]
)
def test_the_time_budget_holds(ticks, run, risk, limit):
    with pytest.warns(ouu.ConvergenceWarning, match="budget of"):
        result = run(problem(3, field={"variance": 1}, risk=risk), 1e-7, max_seconds=limit, memory=0)
    assert result.seconds <= 1.1 * limit + ticks[1]
    assert math.isfinite(result.objective)


def test_the_forecast_is_within_a_small_factor(ticks):
    steps = []
    result = ouu.estimate(problem(3), bump, 2e-6, callback=lambda step: steps.append(ticks[0] + step.expected_seconds))
    assert 1 / 3 < min(steps) / result.seconds <= max(steps) / result.seconds < 3


def test_hours_are_announced_at_once_with_what_a_minute_gives(ticks):
    class Announced(Exception):
        pass

    def stop(step):
        if step.step > 0 and ticks[0] > 3:
            raise Announced

    with pytest.warns(ouu.InputWarning, match="expected to take .* (days|years)") as caught, pytest.raises(Announced):
        ouu.estimate(problem(3), bump, 1e-9, callback=stop)
    (warning,) = caught
    advice = float(str(warning.message).split()[-1].rstrip("."))
    assert 15 < ouu.estimate(problem(3), bump, advice).seconds < 200


def test_a_command_shows_the_expected_time(tmp_path, capsys):
    assert (
        call("train", *SMALL, "optimizer.tolerance=1e-11", "estimator.max_samples=3000", f"hydra.run.dir={tmp_path}")
        == 3
    )
    output = capsys.readouterr()
    assert " to go" in output.out
    assert "warning: Reaching optimizer.tolerance=1e-11 is expected to take" in output.err


def test_a_run_that_meets_the_test_as_its_budget_ends_is_confirmed():
    whole = ouu.minimize(problem(3), 1e-4)
    assert ouu.minimize(problem(3), 1e-4, max_evaluations=whole.evaluations - 1).converged


def test_an_unfinished_run_says_what_is_missing():
    with pytest.warns(ouu.ConvergenceWarning, match="The gradient's norm is .* and must fall to 1e-05"):
        ouu.minimize(problem(2), 1e-5, max_evaluations=2)


@pytest.mark.filterwarnings("ignore::ouu_torch.InputWarning", "ignore::ouu_torch.ConvergenceWarning")
@pytest.mark.slow
def test_a_budget_may_end_at_any_moment_of_training(ticks, monkeypatch):
    """The small set lacks the finest mesh, as it does on a large one."""
    monkeypatch.setattr("ouu_torch.optimizer.training_samples._MAX_NODES", 100)
    task = problem(3, field={"variance": 0.5}, alpha=1e-5)
    whole = ouu.minimize(task, 2e-4, memory=0)
    for limit in np.geomspace(0.1, whole.seconds, 25):
        result = ouu.minimize(task, 2e-4, max_seconds=limit, memory=0)
        assert result.levels[-1].nodes == 289
        assert not result.converged or result.gradient_norm <= 2e-4
        assert result.mean_state.isfinite().all()
