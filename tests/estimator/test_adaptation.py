"""What the samples choose: the importance sampling for any model, and the levels that pay."""

import math

import numpy as np
import pytest
import torch
from common import bump, square
from scipy.stats import norm

import ouu_torch as ouu
from ouu_torch.benchmark.problems import control
from ouu_torch.study.error_bars import coverage


def growth(levels=1, std=1.0):
    """u = z exp(y₁ + y₂) for normals, so at z = 1 the gradient of u²/2 is exp(4 std²)."""
    simulator = ouu.Simulator(lambda control, y: control[:, 0] * y.sum(-1).exp(), control_size=1, levels=levels)
    return ouu.Problem(simulator, random={"y": ouu.Normal(0.0, std, size=2)}, loss=lambda u: u**2 / 2, alpha=0)


def test_a_simulators_tail_is_sampled_more_often():
    exact = math.exp(4)
    for seed in range(3):
        estimate = ouu.estimate(growth(), 1.0, 2e-3 * exact, seed=seed)
        assert float(estimate.gradient) == pytest.approx(exact, rel=6e-3)
        assert estimate.levels[0].samples <= 1024  # Independent samples would need 10⁸.
        assert not estimate.heavy_tail


@pytest.mark.parametrize(("std", "is_heavy"), [(0.1, False), (1.0, True)])
def test_without_importance_sampling_its_tail_is_judged_by_the_samples(std, is_heavy):
    assert ouu.estimate(growth(std=std), 1.0, 1e9, variance_reduction=False).heavy_tail == is_heavy


def simulated(function, size=1, loss=lambda u: u):
    simulator = ouu.Simulator(function, control_size=1)
    return ouu.Problem(simulator, random={"y": ouu.Normal(0.0, 1.0, size=size)}, loss=loss, alpha=0)


def mean_excess(b):
    """E (y − b)₊"""
    return norm.pdf(b) - b * norm.sf(b)


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("bound", [1.5, 2.3, 2.9, 3.4])
def test_no_tail_is_left_out(bound, sides, size):
    def excess(control, y):
        return control[:, 0] * ((y.abs() if sides == 2 else y) - bound).relu().sum(-1)

    exact = size * sides * mean_excess(bound)
    for seed in range(2):
        estimate = ouu.estimate(simulated(excess, size), 1.0, 0.03 * exact, seed=seed)
        assert estimate.objective == pytest.approx(exact, rel=0.1)


def test_training_keeps_both_tails_in_view():
    task = simulated(lambda control, y: ((y[:, 0] - control[:, 0]).abs() - 2.5).relu(), loss=lambda u: u**2)
    optimum = ouu.minimize(task, 2e-4, initial=1.0)
    assert abs(optimum.control.item()) < 0.02
    assert optimum.objective == pytest.approx(2 * (norm.sf(2.5) - 2.5 * mean_excess(2.5)), rel=0.05)


def test_a_tail_of_j_alone_is_reported_and_under_its_tolerance_sampled():
    task = simulated(lambda control, y: control[:, 0] * (1 + y[:, 0] / 10) + (3 * y[:, 0]).exp())
    assert ouu.estimate(task, 1.0, 1e-3).heavy_tail
    for seed in range(4):
        estimate = ouu.estimate(task, 1.0, 0.1, objective_tolerance=2.0, seed=seed)
        assert estimate.objective == pytest.approx(1 + math.exp(4.5), abs=6)


def variable(levels=2, goal=None, **terms):
    equation = ouu.Equation(**{"diffusion": lambda k: k.exp(), **terms})
    random = {"k": ouu.Matern(0.5, 2.0, 0.5)}
    return ouu.Problem(ouu.unit_box(2, levels), random=random, equation=equation, **goal or {"target": square})


CHANCE = ouu.Constraint(lambda u, mesh: mesh.integrate(u), at_most=0.5, probability=0.9)
KINDS = {
    "loss": {"goal": {"loss": lambda u, mesh: mesh.squared_norm(u - 0.3) / 2}},
    "advection": {"velocity": (2.0, 1.0)},
    "reaction": {"reaction": lambda u: u + u**3},
    "constraint": {"goal": {"target": square, "constraints": [CHANCE]}},
}


@pytest.mark.parametrize("name", ["loss", "constraint"])
def test_a_goal_does_not_switch_importance_sampling_off(name):
    task = variable(**KINDS[name])
    assert 3 * ouu.estimate(task, bump, 3e-3).cost < ouu.estimate(task, bump, 3e-3, variance_reduction=False).cost


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_the_true_rmse_meets_the_requested_one_at_a_variance_of_2(name):
    task = variable(**KINDS[name])
    (row,) = coverage(task, bump, {"mlqmc": [ouu.estimate(task, bump, 1e9).rmse / 3]}, 100, {})
    print(f"\n{name}: {row}")
    assert row["true_over_requested"] <= 1.1
    assert row["heavy_tail"] < 0.2


def wave(coarse_is_useless):
    def state(control, level, y):
        return control[:, 0] * (y.flip(-1) if coarse_is_useless and level < 2 else y)[:, :8].sum(-1).sin()

    simulator = ouu.Simulator(state, control_size=1, levels=3)
    return ouu.Problem(simulator, random={"y": ouu.Normal(0.0, 1.0, size=16)}, loss=lambda u: u**2 / 2, alpha=0)


def test_levels_that_do_not_pay_are_dropped():
    multilevel, single = (ouu.estimate(wave(True), 1.0, 1e-3, estimator=name) for name in ("mlqmc", "qmc"))
    assert [level.level for level in multilevel.levels] == [2]
    assert float(multilevel.gradient) == pytest.approx((1 - math.exp(-16)) / 2, abs=3e-3)
    assert multilevel.cost <= 2 * single.cost  # Either may have needed one more doubling.


def test_levels_that_pay_are_kept():
    assert len(ouu.estimate(wave(False), 1.0, 1e-3).levels) == 3


def test_an_estimate_that_drops_levels_resumes_to_the_same_end():
    steps = []
    whole = ouu.estimate(wave(True), 1.0, 2e-3, callback=steps.append)
    for step in steps[2::4]:
        assert torch.equal(ouu.estimate(wave(True), 1.0, 2e-3, resume=step.state).gradient, whole.gradient)


def pumping(constraint, upper=5, diffusion=lambda k: k.exp(), levels=2, variance=0.2):
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=8, levels=levels),
        random={"k": ouu.Matern(1.5, variance, 0.5)},
        equation=ouu.Equation(diffusion=diffusion, source=lambda control: -control, dirichlet=1.0),
        actuator=ouu.Wells([(0.375, 0.5), (0.625, 0.5)], 0.06),
        bounds=(0, upper),
        alpha=0,
        cost=lambda control: -control.sum(),
        constraints=[constraint],
    )


def test_many_components_of_a_linear_constraint_share_their_backward_passes(monkeypatch):
    passes, grad = [], torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *a, **k: passes.append(None) or grad(*a, **k))

    def counted(components):
        places = np.random.default_rng(0).uniform(0.2, 0.8, (components, 2))
        task = pumping(ouu.Constraint(lambda u, mesh: -mesh.probe(u, places), at_most=-0.8))
        passes.clear()
        ouu.estimate(task, 1.0, 1e9)
        return len(passes)

    assert counted(200) < counted(20) + 180  # One pass for each would add that many in every batch.


def test_only_the_tightest_of_many_constraints_matters():
    def heads(places):
        return pumping(ouu.Constraint(lambda u, mesh: -mesh.probe(u, places), at_most=-0.8))

    near = [(0.375, 0.5), (0.625, 0.5)]
    far = np.random.default_rng(0).uniform((0.1, 0.6), (0.9, 0.9), (100, 2))
    few, many = (ouu.minimize(heads(own), 0.1, initial=0.2) for own in (near, [*far, *near]))
    assert many.control.numpy() == pytest.approx(few.control.numpy(), rel=0.03)
    assert many.constraints[0].multiplier.nonzero()[:, 0].tolist() == [100, 101]


@pytest.mark.parametrize("variance", [0.0, 1e-8, 1e-5])
def test_a_spread_below_the_meshs_effect_gives_the_optimum_of_the_mean(variance):
    def optimum(**measure):
        heads = ouu.Constraint(lambda u, mesh: -mesh.probe(u, [(0.375, 0.5), (0.625, 0.5)]), at_most=-0.8, **measure)
        return ouu.minimize(pumping(heads, levels=4, variance=variance), 0.05)

    assert optimum(probability=0.9).objective == pytest.approx(optimum().objective, rel=0.01)


@pytest.mark.slow
def test_a_bound_that_is_not_reached_changes_little():
    heads = ouu.Constraint(lambda u, mesh: -mesh.probe(u, [(0.4, 0.6), (0.6, 0.6)]), at_most=-0.8, probability=0.9)
    free, bounded = (
        ouu.minimize(pumping(heads, upper, lambda u, k: k.exp() * u.clamp(min=1e-3)), 0.2) for upper in (None, 2)
    )
    assert bounded.objective == pytest.approx(free.objective, rel=0.05)
    assert bounded.evaluations <= 2 * free.evaluations


def test_a_rough_field_gets_spots_although_the_pilots_level_hardly_feels_them():
    task, steps = ouu.Problem(ouu.unit_box(2, 5), ouu.Matern(0.5, 4.0, 0.1), square), []
    ouu.estimate(task, lambda x: 10 * bump(x), 1e9, callback=steps.append)
    _, power = steps[0].state["importance"]["corrections"]["spots"]
    assert power > 1  # They lower the field.


class Overshoot(ouu.Risk):
    def regret(self, excess):
        return excess + 1e-6 * (excess**2 + excess.relu() ** 2)


@pytest.mark.parametrize(
    "risk",
    [ouu.MeanVariance(1e-9), ouu.Entropic(1e-9), ouu.CVaR(1e-4, 1e-3), Overshoot()],
    ids=lambda x: type(x).__name__,
)
def test_a_risk_that_is_nearly_the_mean_gives_the_mean_under_importance_sampling(risk):
    simulator = ouu.Simulator(lambda control, y: control[:, 0] * y.clamp(max=8).exp(), control_size=1)
    task = ouu.Problem(simulator, random={"y": ouu.Normal()}, loss=lambda u: u, alpha=0, risk=risk)
    estimate = ouu.estimate(task, 1.0, 1e-2)
    assert estimate.objective == pytest.approx(math.exp(0.5), abs=0.03)
    assert estimate.objective_rmse < 0.03


def test_training_goes_on_when_added_levels_give_the_pilots_more_normals():
    optimum = ouu.minimize(ouu.Problem(ouu.unit_box(1, 3), ouu.Matern(), 0.1), max_levels=6)
    assert optimum.converged
    assert len(optimum.points) > 17


@pytest.mark.slow
def test_cvars_smoothing_adds_no_error_at_a_tight_tolerance():
    task = ouu.Problem(ouu.unit_box(2, 3), ouu.Matern(0.5, 0.5, 1.0), square, risk=ouu.CVaR(0.9))
    (row,) = coverage(task, control, {"mlqmc": [3.3e-4]}, 40, {})
    assert row["true_over_requested"] <= 1.1
