"""Constraints on a mean, a risk and a probability, against closed forms."""

import math
from statistics import NormalDist

import numpy as np
import pytest
import scipy.optimize
import torch
from common import problem

import ouu_torch as ouu

SIGMA = 0.4


def head(u, mesh):
    return mesh.probe(u, [[0.5]])[:, 0]


def pump(*constraints, size=1.0, **more):
    """The head at the well is size · (1 − z e^−k / 4), with k ~ N(0, σ²). The least rate is sought."""
    return ouu.Problem(
        ouu.unit_box(1, 3),
        random={"k": ouu.Normal(0, SIGMA)},
        equation=ouu.Equation(lambda k: k.exp(), source=lambda control: -control, dirichlet=size),
        actuator=ouu.Wells([0.5], 1e-9),
        constraints=list(constraints),
        **{"cost": lambda control: control.sum(), "alpha": 0} | more,
    )


def failure(rate):
    """P(head > 0)."""
    return 1 - NormalDist(0, SIGMA).cdf(math.log(rate / 4))


def test_a_constraint_on_the_mean_and_its_multiplier():
    result = ouu.minimize(pump(ouu.Constraint(head)))
    (constraint,), best = result.constraints, 4 * math.exp(-(SIGMA**2) / 2)
    assert result.objective == pytest.approx(best, rel=1e-3)
    assert constraint.multiplier.item() == pytest.approx(best, rel=1e-3)
    assert constraint.holds
    assert abs(constraint.value - (1 - result.objective / best)) < 3 * constraint.rmse


def test_a_constraint_on_cvar():
    tail = math.exp(SIGMA**2 / 2) * NormalDist().cdf(NormalDist().inv_cdf(0.1) - SIGMA) / 0.1  # E[e^−k | the worst]
    result = ouu.minimize(pump(ouu.Constraint(head, risk=ouu.CVaR(0.9, 1e-3))))
    assert result.objective == pytest.approx(4 / tail, rel=5e-3)


@pytest.mark.parametrize("probability", [0.5, 0.95, 0.995])
def test_a_chance_constraint_has_its_closed_form_and_an_honest_error_bar(probability):
    task, misses = pump(ouu.Constraint(head, probability=probability)), []
    for seed in range(6):
        result = ouu.minimize(task, seed=seed)
        (constraint,), true = result.constraints, failure(result.objective)
        assert constraint.value + constraint.rmse >= probability
        assert true < 1 - probability + 2 * constraint.rmse
        assert result.objective == pytest.approx(4 * math.exp(SIGMA * NormalDist().inv_cdf(probability)), rel=0.04)
        assert result.evaluations <= 25
        misses.append((1 - constraint.value.item() - true) / constraint.rmse.item())
    assert np.sqrt(np.mean(np.square(misses))) < 1.5


def test_a_chance_constraint_takes_the_same_steps_in_any_units():
    ones, others = (ouu.minimize(pump(ouu.Constraint(head, probability=0.9), size=x)) for x in (1.0, 1e-7))
    assert others.objective == pytest.approx(1e-7 * ones.objective, rel=1e-6)
    assert others.evaluations == ones.evaluations


def test_without_randomness_it_solves_the_linear_program():
    wells, taps = np.array([0.125, 0.5, 0.75]), np.array([0.25, 0.375, 0.625, 0.875])
    limits, prices = np.array([-0.2, -0.1, -0.3, -0.15]), np.array([1.0, 2.0, 1.5])
    task = ouu.Problem(
        ouu.unit_box(1, 3),
        equation=ouu.Equation(source=lambda control: -control),
        actuator=ouu.Wells(wells, 1e-12),
        cost=lambda control: control @ torch.tensor(prices),
        alpha=0,
        bounds=(0, [9, 9, 1]),
        constraints=[ouu.Constraint(lambda u, mesh: mesh.probe(u, taps[:, None]), limits)],
    )
    green = np.minimum.outer(taps, wells) * (1 - np.maximum.outer(taps, wells))
    best = scipy.optimize.linprog(prices, -green, limits, bounds=[(0, 9), (0, 9), (0, 1)])
    result = ouu.minimize(task)
    assert result.control.numpy() == pytest.approx(best.x, abs=1e-5)
    assert result.constraints[0].multiplier.numpy() == pytest.approx(-best.ineqlin.marginals, abs=1e-2)


def test_a_nonlinear_constraint_on_a_field_has_the_multiplier_of_its_penalty():
    def energy(u, mesh):
        return mesh.squared_norm(u)

    result = ouu.minimize(problem(3, constraints=[ouu.Constraint(energy, 0.02)]), 2e-5)
    (constraint,) = result.constraints
    weight = constraint.multiplier.item()
    penalized = ouu.minimize(problem(3, loss=lambda u, mesh: weight * energy(u, mesh)), 2e-5)
    assert constraint.value.item() == pytest.approx(0.02, rel=3e-3)
    assert torch.allclose(result.control, penalized.control, atol=0.01 * penalized.control.max())
    assert result.evaluations <= 25


def test_a_constraint_that_is_slack_changes_nothing():
    slack = ouu.Constraint(lambda u, mesh: mesh.probe(u, [(0.5, 0.5)]), 100.0, probability=0.9)
    result = ouu.minimize(problem(2, constraints=[slack]), 2e-5)
    assert result.objective == pytest.approx(ouu.minimize(problem(2), 2e-5).objective, rel=3e-3)
    assert (result.constraints[0].value.item(), result.constraints[0].multiplier.item()) == (1, 0)


def test_two_constraints_can_pin_a_mean():
    result = ouu.minimize(pump(ouu.Constraint(head, 0.2), ouu.Constraint(lambda u, mesh: -head(u, mesh), -0.2)))
    assert result.objective == pytest.approx(0.8 * 4 * math.exp(-(SIGMA**2) / 2), rel=1e-3)


@pytest.mark.parametrize("measure", [{}, {"probability": 0.95}], ids=["mean", "chance"])
def test_if_no_control_meets_them_the_result_names_the_worst(measure):
    def heads(u, mesh):
        return mesh.probe(u, [[0.5], [0.125], [0.25]])

    with pytest.warns(ouu.ConvergenceWarning, match=r"No control was found .* The worst: heads\[1\] is"):
        result = ouu.minimize(pump(ouu.Constraint(heads, 0.5, **measure), bounds=(0, 3.5)))
    assert not result.converged
    assert result.control.item() == 3.5
    assert not result.constraints[0].holds[1]
    assert result.evaluations <= 10


def test_estimate_and_compare_give_the_probabilities_of_any_control():
    task = pump(ouu.Constraint(head, probability=0.95))
    comparison = ouu.compare(task, 6.0, 4000)
    for (constraint,) in (ouu.estimate(task, 6.0).constraints, comparison.given.constraints):
        assert abs(1 - constraint.value - failure(6.0)) < 3 * constraint.rmse
        assert not constraint.holds
    assert comparison.deterministic.control.item() == pytest.approx(4)
    assert comparison.deterministic.constraints[0].value.item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("measure", "factor"),
    [({}, math.exp(SIGMA**2 / 2)), ({"probability": 0.9}, math.exp(SIGMA * NormalDist().inv_cdf(0.1)))],
    ids=["mean", "chance"],
)
def test_as_a_layer_a_constraint_gives_its_excess(measure, factor):
    layer = ouu.Expectation(pump(), ouu.Constraint(head, 0.25, **measure), samples=256)
    rates = torch.tensor([[2.0], [5.0]], dtype=torch.float64, requires_grad=True)
    excess = layer(rates)
    assert torch.allclose(excess, 0.75 - factor * rates[:, 0] / 4, atol=0.01)
    assert torch.allclose(torch.autograd.grad(excess.sum(), rates)[0], torch.tensor(-factor / 4).double(), rtol=0.02)
    assert 0 < layer.rmse < 0.01


def test_a_run_resumes_from_any_step_to_the_same_end():
    task, steps = pump(ouu.Constraint(head, probability=0.9), bounds=(0, 50)), []
    whole = ouu.minimize(task, callback=steps.append)
    for step in steps:
        resumed = ouu.minimize(task, resume=step.state)
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-9)
    with pytest.raises(ouu.InputError, match="`at_most` has changed"):
        ouu.minimize(pump(ouu.Constraint(head, 0.1, probability=0.9), bounds=(0, 50)), resume=steps[0].state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"probability": 95}, "between 0 and 1"),
        ({"probability": 0.9, "risk": ouu.CVaR()}, "not both"),
        ({"at_most": "low"}, "`at_most` must be a finite number"),
    ],
)
def test_errors_name_their_cause(arguments, message):
    with pytest.raises(ouu.InputError, match=message):
        ouu.Constraint(head, **arguments)


def test_a_probability_of_what_never_varies_has_the_bias_of_its_mean():
    def optimum(**kind):
        limit = ouu.Constraint(lambda u, mesh: mesh.probe(u, [(0.5, 0.5)]), 0.3, **kind)
        return ouu.minimize(problem(3, field={"variance": 0}, constraints=[limit]), 1e-5, estimator="qmc")

    assert optimum(probability=0.9).bias == pytest.approx(optimum().bias, rel=0.02)
