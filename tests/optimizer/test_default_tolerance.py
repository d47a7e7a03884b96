"""The default tolerance gives J, and without constraints the control, to about 1 %."""

import re

import numpy as np
import pytest
import torch
from common import square

import ouu_torch as ouu


def rod(alpha):
    return ouu.Problem(
        ouu.unit_box(1, 4), ouu.Matern(1.5, 0.05, 0.5), lambda x: x[:, 0], alpha=alpha, no_flux=["right"]
    )


def plate(**goal):
    equation = ouu.Equation(diffusion=lambda k: k.exp())
    return ouu.Problem(ouu.unit_box(2, 2), random={"k": ouu.Matern(0.5, 0.5, 0.5)}, equation=equation, **goal)


def wells():
    heads = ouu.Constraint(lambda u, mesh: -mesh.probe(u, [(0.4, 0.6), (0.6, 0.6)]), at_most=-0.8, probability=0.9)
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=8, levels=1),
        random={"k": ouu.Matern(1.5, 0.2, 0.5)},
        equation=ouu.Equation(diffusion=lambda k: k.exp(), source=lambda control: -control, dirichlet=1.0),
        actuator=ouu.Wells([(0.375, 0.5), (0.625, 0.5)], 0.06),
        bounds=(0, 5),
        alpha=0,
        cost=lambda control: -control.sum(),
        constraints=[heads],
    )


PROBLEMS = {
    "tracking": lambda: plate(target=square),
    "loss": lambda: plate(loss=lambda u, mesh: mesh.squared_norm(u - 0.3) / 2),
    "a control that J hardly feels": lambda: rod(1e-4),
    "wells": wells,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_tighter_run_changes_about_a_percent(name):
    task = PROBLEMS[name]()
    optima = [ouu.minimize(task, seed=seed) for seed in range(1, 5)]
    tight = ouu.minimize(task, min(own.tolerance for own in optima) / 4)
    of_value = [own.objective / tight.objective - 1 for own in optima]
    of_control = [float((own.control - tight.control).norm() / tight.control.norm()) for own in optima]
    errors = np.sqrt(np.mean(np.square([of_value, of_control]), axis=1))
    print(f"\n{name}: J is off by {errors[0]:.2%}, and the control by {errors[1]:.2%}")
    assert errors.max() < 0.015


def test_it_is_tightened_for_a_small_alpha_and_a_given_one_is_not():
    steps = []
    optimum = ouu.minimize(rod(1e-4), callback=steps.append)
    assert optimum.gradient_norm <= optimum.tolerance < steps[0].tolerance / 2
    assert ouu.minimize(rod(1e-4), steps[0].tolerance).tolerance == steps[0].tolerance
    for step in (steps[1], steps[-2]):
        assert torch.allclose(ouu.minimize(rod(1e-4), resume=step.state).control, optimum.control)


def forced_decay(rate, alpha):
    """u′ = z − rate · u from u = 1 should end near 1, but below it in 90 % of the cases."""

    def end(control, level, rate):
        steps, u = 8 * 2**level, torch.ones_like(rate)
        for n in range(steps):
            u = u + (control[:, 4 * n // steps] - rate * u) / steps
        return u

    below = ouu.Constraint(lambda u: u, at_most=1.0, probability=0.9)
    goal = {"loss": lambda u: (u - 1) ** 2 / 2, "alpha": alpha, "constraints": [below]}
    return ouu.Problem(ouu.Simulator(end, 4, 3), random={"rate": rate}, **goal)


def shifted_normal():
    """u = z + 0.02 y has its 90 % quantile on 1 at z = 1 − 0.02 · 1.2816. There E (u − 1)²/2 = 2e-4 (1 + 1.2816²)."""
    below = ouu.Constraint(lambda u: u, at_most=1.0, probability=0.9)
    simulator = ouu.Simulator(lambda control, y: control[:, 0] + 0.02 * y, 1)
    goal = {"loss": lambda u: (u - 1) ** 2 / 2, "alpha": 0, "constraints": [below]}
    return ouu.Problem(simulator, random={"y": ouu.Normal()}, **goal), 2e-4 * (1 + 1.2816**2)


def test_it_is_tightened_until_a_binding_probability_leaves_j_to_a_percent_or_two():
    task, least = shifted_normal()
    errors = [ouu.minimize(task, seed=seed).objective / least - 1 for seed in range(5)]
    assert np.sqrt(np.mean(np.square(errors))) < 0.02


def test_if_it_is_not_tightened_a_warning_gives_a_tolerance_that_works():
    task, least = shifted_normal()
    with pytest.warns(ouu.InputWarning, match="from its minimum") as caught:
        assert ouu.minimize(task, max_evaluations=6).converged
    tolerance = float(str(caught[0].message).rpartition("=")[2].rstrip("."))
    errors = [ouu.minimize(task, tolerance, seed=seed).objective / least - 1 for seed in range(5)]
    assert np.sqrt(np.mean(np.square(errors))) < 0.02


@pytest.mark.parametrize(
    ("rate", "alpha", "seed"),
    [(ouu.Uniform(0.5, 2), 1e-3, 9), (ouu.Normal(1, 0.1), 1e-4, 10)],
    ids=["the quantile jumps", "its smoothing hides the last steps"],
)
def test_a_descent_does_not_crawl_under_a_probability(rate, alpha, seed):
    optimum = ouu.minimize(forced_decay(rate, alpha), seed=seed)
    assert optimum.converged
    assert optimum.evaluations < 50


@pytest.mark.parametrize("seed", [7, 29])
def test_the_warning_counts_the_distance_from_the_bound(seed):
    """The least of (z − 20)²/2 with P(z + y ≤ 21.4) ≥ 0.95 has z = 21.4 − 1.64485. J is sensitive there."""
    simulator = ouu.Simulator(
        lambda control, w: torch.stack([control[:, 0], control[:, 0] + w.sum(-1) / 5**0.5], -1), 1
    )
    below = ouu.Constraint(lambda u: u[:, 1], at_most=21.4, probability=0.95)
    goal = {"loss": lambda u: (u[:, 0] - 20) ** 2 / 2, "alpha": 0, "constraints": [below]}
    with pytest.warns(ouu.InputWarning, match="from its minimum") as caught:
        optimum = ouu.minimize(ouu.Problem(simulator, random={"w": ouu.Normal(size=5)}, **goal), seed=seed)
    stated = float(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100
    assert optimum.objective / ((1.4 - 1.64485) ** 2 / 2) - 1 == pytest.approx(stated, rel=0.6)


def test_a_probabilitys_error_falls_although_the_first_level_has_no_variance():
    below = ouu.Constraint(lambda u, mesh: mesh.probe(u, [(0.5, 0.5)]), at_most=0.1, probability=0.95)
    task = ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=1, levels=4),  # The first mesh has no inner node.
        random={"k": ouu.Normal(0, 0.3)},
        equation=ouu.Equation(diffusion=lambda k: k.exp()),
        actuator=ouu.Wells([(0.5, 0.5)], 0.3),
        target=0.2,
        constraints=[below],
    )
    (reached,) = ouu.minimize(task, 1e-5).constraints
    assert reached.multiplier > 0
    assert reached.rmse < 1e-3
