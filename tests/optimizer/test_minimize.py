import math

import numpy as np
import pytest
import torch
from common import problem, program, random, skfem_matrices

import ouu_torch as ouu


@pytest.mark.parametrize(("nu", "objective", "norm"), [(0.5, 0.040154, 12.47), (2.5, 0.041389, 12.31)])
@pytest.mark.slow
def test_reference_optimum_at_full_size(nu, objective, norm):
    result = ouu.minimize(problem(7, field={"nu": nu}))
    assert result.objective == pytest.approx(objective, rel=0.005)
    assert result.control_norm == pytest.approx(norm, rel=0.005)
    assert result.evaluations <= 30


@pytest.mark.parametrize("alpha", [1e-2, 1e-4, 1e-6, 1e-8])
def test_few_evaluations_for_any_alpha(alpha):
    result = ouu.minimize(problem(4, alpha=alpha))
    assert result.gradient_norm <= 1e-5
    assert result.evaluations <= 30


@pytest.mark.parametrize("alpha", [1e-3, 1e-8])
def test_without_variance_the_optimum_solves_the_normal_equations(alpha):
    domain = ouu.unit_box(2, 3)
    target = (domain.points[:, 0] < 0.4).double()
    result = ouu.minimize(ouu.Problem(domain, ouu.Matern(variance=0), target, alpha), 1e-10)
    stiffness, mass, boundary = skfem_matrices(domain.points.numpy(), domain.cells.numpy())
    free, mass = np.setdiff1d(np.arange(len(target)), boundary), mass.toarray()
    solve = np.zeros_like(mass)
    solve[free] = np.linalg.solve(stiffness[free][:, free].toarray(), mass[free])
    expected = np.linalg.solve(solve.T @ mass @ solve + alpha * mass, solve.T @ mass @ target.numpy())
    assert np.abs(result.control.numpy() - expected).max() < 1e-4 * np.abs(expected).max()
    assert np.abs(result.mean_state.numpy() - solve @ result.control.numpy()).max() < 1e-10
    assert result.std_state.max() < 1e-6


def test_state_moments_for_a_field_that_is_constant_in_space():
    result = ouu.minimize(problem(4, dim=1, field={"variance": 0.2, "correlation_length": 1e9}))
    assert torch.allclose(result.std_state, math.expm1(0.2) ** 0.5 * result.mean_state.abs(), atol=1e-4)


def test_the_end_holds_on_independent_samples():
    result = ouu.minimize(problem(3), 2e-5)
    assert ouu.estimate(problem(3), result, 1e-6, seed=5).gradient_norm < 2e-5


@pytest.mark.slow
def test_a_rough_field_with_a_small_alpha_converges():
    task = problem(4, field={"variance": 1, "correlation_length": 0.3}, alpha=1e-6)
    assert ouu.minimize(task, 1e-4).gradient_norm <= 1e-4


def test_recovery_from_an_unbounded_sample_objective():
    task, states = problem(3, field={"variance": 2, "correlation_length": 0.3}, alpha=1e-8), []
    result = ouu.minimize(task, 1e-2, cautious=False, shifts=4, callback=states.append)  # Too few samples.
    failures = states[-1].state["training"]["failures"]
    assert failures > 1
    assert len(result.levels) == max(1, 3 - failures // 2)
    reference = ouu.minimize(task, 1e-2, estimator="qmc")  # One level is always convex.
    assert result.objective == pytest.approx(reference.objective, rel=0.02)


def test_the_same_seed_gives_the_same_result():
    first, second, other = (ouu.minimize(problem(3), 1e-4, seed=seed).control for seed in (1, 1, 2))
    assert torch.equal(first, second)
    assert not torch.equal(first, other)


def test_solvers_agree(solver):
    ours, reference = (ouu.minimize(problem(3), 1e-4, solver=name) for name in (solver, "auto"))
    assert torch.allclose(ours.control, reference.control, atol=1e-6)


def test_a_zero_target_needs_no_step():
    result = ouu.minimize(problem(2, target=0.0))
    assert (result.iterations, result.objective, result.control_norm) == (0, 0, 0)


def test_the_preconditioners_transpose_is_its_transpose():
    task = problem(5, alpha=1e-2, control_region=lambda x: x[:, 0] < 0.7)
    preconditioner = program(task).curvature.preconditioner(1e-2)
    w, d = random(len(task.points), 2), random(len(task.points), seed=1)
    assert float(preconditioner.apply(w) @ d) == pytest.approx(float((w * preconditioner.transposed(d)).sum()))
