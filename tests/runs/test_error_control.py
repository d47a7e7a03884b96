"""Error bars, bias, continuation, and the ways in which a loop ends."""

import math

import pytest
import torch
from commands import SMALL, call, result
from common import bump, l2, problem

import ouu_torch as ouu
from ouu_torch.sampling.random_inputs import InputSampler
from ouu_torch.study.error_bars import coverage

ESTIMATORS = ["mlqmc", "mlmc", "qmc", "mc"]


@pytest.mark.parametrize(("variance", "tolerance"), [(0.1, 1e-4), (1.0, 2e-3)])
@pytest.mark.slow
def test_the_true_rmse_meets_the_requested_one(variance, tolerance):
    tolerances = {name: [tolerance] for name in ESTIMATORS}
    for row in coverage(problem(2, field={"variance": variance}), bump, tolerances, 100, {}):
        assert row["true_over_requested"] <= 1.25
        assert 0.6 <= row["true_over_reported"] <= 1.25


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_trains(estimator):
    optimum = ouu.minimize(problem(2), 3e-5, estimator=estimator)
    assert len(optimum.levels) == (2 if estimator.startswith("ml") else 1)
    reference = ouu.minimize(problem(2), 5e-6, variance_reduction=False, gradient_correction=False)
    assert optimum.objective == pytest.approx(reference.objective, rel=2e-3)  # Each may stop 0.1 % short.


@pytest.mark.parametrize("estimator", ["mlqmc", "qmc"])
def test_the_bias_estimate_is_near_the_true_bias(estimator):
    field = {"nu": 2.5, "cells": 8}
    coarse = ouu.estimate(problem(4, field=field), bump, 1e-5, estimator=estimator)
    fine = ouu.estimate(problem(6, field=field), bump, 3e-6)
    assert coarse.bias == pytest.approx(
        l2(fine, coarse.interpolate("mean_adjoint")(fine.points) - fine.mean_adjoint), rel=0.3
    )


@pytest.mark.parametrize("estimator", ["mlqmc", "qmc"])
def test_levels_are_added_until_the_total_error_is_met(estimator):
    field = {"cells": 8}
    adaptive = ouu.estimate(problem(1, field=field), bump, 6e-5, max_levels=6, estimator=estimator)
    assert adaptive.levels[-1].level == 4
    assert math.hypot(adaptive.bias, adaptive.rmse) <= 6e-5
    fine = ouu.estimate(problem(6, field=field), bump, 5e-6)
    assert l2(fine, adaptive.interpolate("gradient")(fine.points) - fine.gradient) < 2 * 6e-5


def test_training_adds_levels_too():
    optimum = ouu.minimize(problem(2, target=bump(ouu.unit_box(2, 2).points) / 20), 1e-4, max_levels=6)
    assert 2 < len(optimum.levels) < 6
    assert math.hypot(optimum.bias, optimum.rmse) <= 1e-4


def test_a_run_resumed_under_a_lower_max_levels_adds_no_more():
    progress = []
    with pytest.warns(ouu.ConvergenceWarning, match="With 3 levels"):
        ouu.minimize(problem(2), 1e-4, max_levels=3, callback=progress.append)
    with pytest.warns(ouu.ConvergenceWarning, match="With 3 levels"):
        ouu.minimize(problem(2), 1e-4, max_levels=2, resume=progress[-1].state)


def test_meshes_without_a_free_node_do_not_pass_for_converged():
    triangle = ouu.mesh_domain(([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]), levels=2)
    task = ouu.Problem(triangle, ouu.Matern(mean=torch.zeros(6)), target=[1.0] * 6)
    estimate = ouu.estimate(task, 0.0, 1e-4, max_levels=7)
    assert 0 < estimate.bias < 1e-4 < estimate.gradient_norm


def test_refining_keeps_the_samples(monkeypatch):
    loose, direct = (ouu.estimate(problem(3), bump, tolerance) for tolerance in (5e-5, 1e-5))
    drawn, sample = [], InputSampler.draw

    def draw(self, batch, stream, tensors):
        if not stream.is_injected:  # Those few are the bias's own.
            drawn.append(batch)
        return sample(self, batch, stream, tensors)

    monkeypatch.setattr(InputSampler, "draw", draw)
    tight = loose.refine(1e-5)
    assert torch.equal(tight.gradient, direct.gradient)
    assert all(batch.start >= 10 * loose.levels[batch.level].samples for batch in drawn)
    assert loose.rmse > 1e-5 >= tight.rmse


ENDINGS = {
    "budget of 2000 samples": {"tolerance": 1e-7, "max_samples": 2000},
    r"budget of 0\.01 s": {"tolerance": 1e-9, "max_seconds": 0.01},
    "accuracy of the solver in float64": {"tolerance": 1e-20},
    "accuracy of the solver in float32": {"tolerance": 1e-9, "dtype": "float32"},
    "accuracy of the solver": {"tolerance": 1e-13, "solver": "cg"},
    "With 3 levels the bias": {"tolerance": 1e-4, "max_levels": 3},
}


@pytest.mark.parametrize("train", [False, True], ids=["estimate", "minimize"])
@pytest.mark.parametrize("reason", ENDINGS)
def test_every_loop_ends_with_its_reason(reason, train):
    with pytest.warns(ouu.ConvergenceWarning, match=reason):
        ended = (
            ouu.minimize(problem(2), **ENDINGS[reason]) if train else ouu.estimate(problem(2), bump, **ENDINGS[reason])
        )
    assert not ended.converged
    assert 0.03 < ended.objective <= (0.125 if "max_seconds" in ENDINGS[reason] else 0.06)


def test_the_end_of_the_lattice(tmp_path):
    (tmp_path / "z.txt").write_text("2\n64\n1\n19\n")
    with pytest.warns(ouu.ConvergenceWarning, match="ends at 64 points"):
        ended = ouu.estimate(problem(2), bump, 1e-7, points="lattice", generating_vector=tmp_path / "z.txt")
    assert max(level.samples for level in ended.levels) == 64


def test_the_limit_on_evaluations():
    with pytest.warns(ouu.ConvergenceWarning, match="max_evaluations"):
        assert ouu.minimize(problem(2), max_evaluations=2).iterations == 1


def test_a_spent_budget_can_be_raised():
    with pytest.warns(ouu.ConvergenceWarning):
        ended = ouu.estimate(problem(2), bump, 5e-6, max_samples=400)
    assert ended.refine(5e-6, max_samples=10**6).converged


def test_an_unconverged_command_writes_its_result_and_fails(tmp_path, capsys):
    arguments = ["estimator.tolerance=1e-7", "estimator.max_samples=500", f"hydra.run.dir={tmp_path}"]
    assert call("gradient", *SMALL, *arguments) == 3
    assert result(tmp_path)["converged"] is False
    assert "Raise estimator.max_samples" in result(tmp_path)["reason"]
    assert "NOT CONVERGED" in capsys.readouterr().out


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_zero_variance(estimator):
    estimate = ouu.estimate(problem(3, field={"variance": 0}), bump, 1e-12, estimator=estimator)
    assert estimate.rmse < 1e-16
    assert estimate.objective == pytest.approx(ouu.estimate(problem(3, field={"variance": 1e-12}), bump).objective)


def test_training_from_a_nodal_control_resumes_after_two_added_levels():
    task, states = problem(1), []
    arguments = {"initial": torch.zeros(len(task.points)), "max_levels": 3}
    with pytest.warns(ouu.ConvergenceWarning, match="bias"):
        first = ouu.minimize(task, 3e-5, callback=lambda progress: states.append(progress.state), **arguments)
    assert states[-1]["levels"] == 3
    with pytest.warns(ouu.ConvergenceWarning, match="bias"):
        assert ouu.minimize(task, 3e-5, resume=states[-1], **arguments).objective == pytest.approx(first.objective)


def test_an_estimate_under_a_barrier_can_be_refined():
    task = problem(2, cost=lambda control: -1e-4 * (1 - control**2).log().mean())
    assert ouu.estimate(task, 0.0, 1e-3).refine(1e-4).rmse <= 1e-4
