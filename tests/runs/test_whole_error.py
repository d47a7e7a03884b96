"""The reported errors cover the mesh and the field grid. With `-s`, the tests over seeds print their ratios."""

import math

import numpy as np
import pytest
import torch
from commands import SMALL, call, result
from common import bump, l2, matern, problem, square

import ouu_torch as ouu
from ouu_torch.board import scalars_of

MIDPOINTS = (np.arange(1024) + 0.5) / 1024
MEASURED = [[0.2], [0.55], [0.9]], [1.0, -0.5, 0.3]


def rod(levels, nu=0.5, variance=1.0, length=0.1, diffusion=lambda k: k.exp(), **field):
    """−(a u′)′ = z with u(0) = 0, no flux at 1, and the target 0."""
    return ouu.Problem(
        ouu.box([(0, 1)], cells=4, levels=levels),
        random={"k": ouu.Matern(nu, variance, length, **field)},
        equation=ouu.Equation(diffusion=diffusion, flux={"right": 0.0}),
        target=0.0,
    )


def rod_errors(estimate, nu=0.5, variance=1.0, length=0.1, measurements=None, **_):
    """The true errors of the gradient and of J at z = 1. There u′ = (1 − x) / a, and both need only E 1/(a(s) a(t))."""
    s = MIDPOINTS
    places = np.concatenate([s[:, None], measurements[0]]) if measurements else s[:, None]
    covariance, mean = variance * matern(places, nu, length), np.zeros(len(s))
    if measurements:
        gains = np.linalg.solve(covariance[len(s) :, len(s) :], covariance[len(s) :, : len(s)])
        mean = gains.T @ measurements[1]
        covariance = covariance[: len(s), : len(s)] - covariance[: len(s), len(s) :] @ gains
    exponent = covariance.diagonal() / 2 - mean
    resistances = np.exp(exponent[:, None] + exponent + covariance)
    slope = (resistances * (1 - np.maximum.outer(s, s))) @ (1 - s) / len(s)
    adjoint = (slope.cumsum() - slope / 2) / len(s)
    ours = np.interp(s, estimate.points[:, 0].numpy(), estimate.mean_adjoint.numpy())
    return math.sqrt(np.mean((ours - adjoint) ** 2)), estimate.tracking - np.mean((1 - s) * slope) / 2


def reported(estimate):
    return math.hypot(estimate.rmse, estimate.bias), math.hypot(estimate.objective_rmse, estimate.objective_bias)


def check_ratios(name, true, bars):
    ratios = np.sqrt(np.square(true).sum(0) / np.square(bars).sum(0))
    print(f"\n{name}: true / reported is {ratios[0]:.2f} for the gradient, and {ratios[1]:.2f} for J")
    assert 0.1 < ratios.min() <= ratios.max() < 3


RODS = {
    "default grid": (8, {}),
    "coarse mesh": (4, {}),
    "mesh coarser than the correlation length": (3, {"length": 0.03}),
    "coarse grid": (7, {"cells": 16}),
    "grid coarser than the correlation length": (7, {"cells": 8}),
    "smooth": (4, {"nu": 2.5, "length": 0.2}),
    "smooth on a coarse grid": (6, {"nu": 1.5, "length": 0.2, "cells": 8}),
    "conditioned on a coarse grid": (6, {"length": 0.3, "measurements": MEASURED, "cells": 16}),
}


@pytest.mark.parametrize("seeds", [2, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", RODS)
def test_the_reported_error_is_near_the_closed_forms(name, seeds):
    levels, field = RODS[name]
    estimates = [ouu.estimate(rod(levels, **field), 1.0, 4e-3, seed=seed) for seed in range(seeds)]
    check_ratios(name, [rod_errors(own, **field) for own in estimates], list(map(reported, estimates)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dim", "levels", "field", "finer"),
    [
        ("square", 2, 3, {"nu": 0.5}, {}),
        ("square on a coarse grid", 2, 5, {"nu": 0.5, "cells": 8}, {"cells": 128}),
        ("cube", 3, 2, {"nu": 1.5}, {"cells": 16}),
    ],
)
def test_the_reported_error_is_near_that_against_finer_levels(name, dim, levels, field, finer):
    field = {"variance": 1.0, "correlation_length": 0.3, **field}
    reference = ouu.estimate(problem(6 if dim == 2 else 4, dim=dim, field=field | finer), bump, 1e-4)
    estimates = [ouu.estimate(problem(levels, dim=dim, field=field), bump, 2e-4, seed=seed) for seed in range(1, 7)]

    def errors(own):
        difference = own.interpolate("mean_adjoint")(reference.points) - reference.mean_adjoint
        return l2(reference, difference), own.tracking - reference.tracking

    check_ratios(name, list(map(errors, estimates)), list(map(reported, estimates)))


def test_the_spelling_of_a_term_changes_no_sample():
    spellings = [lambda k: k.exp(), lambda k: 10 ** (k / math.log(10)), lambda k: (k.exp(),)]
    options = {"samples": 2, "integrate_constant": False, "variance_reduction": False}
    first, *others = (
        ouu.ExpectedLoss(rod(4, diffusion=own, cells=8), **options)(1.0 * torch.ones(33)) for own in spellings
    )
    assert [float(own) for own in others] == pytest.approx([float(first)] * 2, rel=1e-6)


def test_solve_gives_the_states_that_an_expectation_averages():
    domain, field = ouu.unit_box(2, 1), ouu.Matern(0.5, 2.0, 0.3)
    equation, control = ouu.Equation(diffusion=lambda k: k.exp()), torch.ones(25, dtype=torch.float64)
    task, solve = ouu.Problem(domain, random={"k": field}, equation=equation), ouu.Solve(domain, equation=equation)
    differences = []

    def compared(u, mesh, k):
        differences.append(float((solve(control=control, k=k) - u).detach().abs().max()))
        return u.sum(-1)

    ouu.Expectation(task, compared, samples=4)(control)
    assert differences[-1] < 1e-12


def test_max_levels_refines_the_field_grid_if_that_is_what_limits():
    steps = []
    estimate = ouu.estimate(rod(7, cells=8), 1.0, 2e-2, max_levels=7, callback=steps.append)
    assert rod_errors(ouu.estimate(rod(7, cells=8), 1.0, 2e-2))[0] > 6e-2
    assert rod_errors(estimate)[0] < 3e-2
    resumed = ouu.estimate(rod(7, cells=8), 1.0, 2e-2, max_levels=7, resume=steps[-1].state)
    assert torch.allclose(resumed.gradient, estimate.gradient)


@pytest.mark.parametrize("risk", [None, ouu.CVaR(0.8)], ids=["mean", "cvar"])
@pytest.mark.parametrize("run", [ouu.minimize, lambda task, *a, **k: ouu.estimate(task, bump, *a, **k)])
def test_the_objective_tolerance_is_met(run, risk):
    loose = run(problem(2, risk=risk), 1e-3)
    tight = run(problem(2, risk=risk), 1e-3, objective_tolerance=loose.objective_rmse / 8)
    assert tight.objective_rmse <= tight.objective_tolerance == loose.objective_rmse / 8


def test_max_levels_refines_for_the_objective_tolerance():
    estimate = ouu.estimate(rod(2, nu=2.5, length=0.5), 1.0, 1.0, objective_tolerance=1e-3, max_levels=8)
    assert reported(estimate)[1] <= 1e-3
    assert abs(rod_errors(estimate, nu=2.5, length=0.5)[1]) < 3e-3


def test_max_levels_does_not_stop_on_meshes_that_all_miss_the_field():
    estimate = ouu.estimate(rod(3, length=0.03), 1.0, 1.0, objective_tolerance=0.01, max_levels=9)
    assert abs(rod_errors(estimate, length=0.03)[1]) < 0.025


def test_an_estimate_continues_to_an_objective_tolerance():
    first = ouu.estimate(problem(2), bump, 1e-3)
    assert first.refine(objective_tolerance=first.objective_rmse / 4).objective_rmse <= first.objective_rmse / 4


def test_a_layer_meets_the_objective_tolerance_or_refuses_it():
    task = problem(2)
    loss, state = (kind(task, objective_tolerance=1e-5) for kind in (ouu.ExpectedLoss, ouu.ExpectedState))
    assert loss.adapt(square(task.points), tolerance=1.0)
    assert loss.objective_rmse <= 1e-5
    with pytest.raises(ouu.InputError, match="has no J"):
        state.adapt(square(task.points), tolerance=1.0)


def test_summaries_and_the_board_show_the_errors_of_j(tmp_path, capsys):
    assert call("gradient", *SMALL, "estimator.objective_tolerance=1e-5", f"hydra.run.dir={tmp_path}") == 0
    assert f"(tolerance 1.0e-05, bias {result(tmp_path)['objective_bias']:.1e}," in capsys.readouterr().out
    steps = []
    estimate = ouu.estimate(problem(2), bump, 1e-4, objective_tolerance=1e-5, callback=steps.append)
    shown = scalars_of(steps[-1])["."]
    assert (shown["progress/objective_bias"], shown["progress/objective_tolerance"]) == (estimate.objective_bias, 1e-5)
