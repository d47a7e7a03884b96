"""Bounds, the L1 term and α = 0."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from common import problem, skfem_matrices, square

import ouu_torch as ouu
from ouu_torch.model.curvature import DenseSensitivity
from ouu_torch.optimizer.subproblem import QuadraticModel, Subproblem


@pytest.mark.parametrize("seed", range(12))
def test_the_subproblem_has_scipys_minimum(seed):
    random = np.random.default_rng(seed)
    root, secants, jacobian = random.normal(size=(3, 8)), random.normal(size=(2, 8)), random.normal(size=(4, 8))
    start, slope, stiffness = random.uniform(0, 1, 8), random.normal(size=8), 10.0 ** random.uniform(-5, 0, 8)
    excess = -jacobian @ (random.uniform(0, 1, 8) - start) - 0.1
    ones, metric = np.ones(8), scipy.sparse.csr_array(np.eye(3))
    model = QuadraticModel(
        start,
        slope,
        stiffness,
        DenseSensitivity(root),
        metric,
        secants,
        ones / 5,
        0 * ones,
        ones,
        excess,
        jacobian,
        np.full(4, 1e6),
    )

    def value(z):
        return slope @ (z - start) + model.curvature(z - start) / 2 + z.sum() / 5

    limits = scipy.optimize.LinearConstraint(jacobian, ub=jacobian @ start - excess)
    best = scipy.optimize.minimize(value, start, bounds=[(0, 1)] * 8, constraints=limits, tol=1e-14)
    found = Subproblem(model).solve(slope)
    assert value(found) == pytest.approx(best.fun, abs=1e-5)
    assert (excess + jacobian @ (found - start)).max() < 1e-5


def test_the_l1_optimum_is_the_shrunk_adjoint():
    """For J = −∫ u + (α/2)‖z‖² + β‖z‖₁, the adjoint is q = x (1 − x) / 2, and z = (q − β)₊ / α up to its bound."""
    task = ouu.Problem(
        ouu.unit_box(1, 5),
        actuator=ouu.PerCell(),
        loss=lambda u, mesh: -mesh.integrate(u),
        alpha=0.01,
        sparsity=0.05,
        bounds=(None, 6),
    )
    x, result = task.points[:, 0], ouu.minimize(task, 1e-9)
    expected = ((x * (1 - x) / 2 - 1 / 8 / 64**2 - 0.05) / 0.01).clamp(0, 6)  # A cell's mean of the nodal adjoint.
    assert torch.allclose(result.control, expected, atol=1e-7)
    assert torch.equal(result.control == 0, expected == 0)
    assert torch.equal(result.control == 6, expected == 6)


@pytest.mark.parametrize("alpha", [1e-4, 1e-8, 0])
def test_the_l1_optimality_conditions_hold_under_matrices_of_scikit_fem(alpha):
    domain, beta = ouu.unit_box(2, 3), 2e-3
    target = square(domain.points) - 0.5
    result = ouu.minimize(ouu.Problem(domain, target=target, alpha=alpha, sparsity=beta, bounds=(-40, 40)), 1e-9)
    stiffness, mass, boundary = skfem_matrices(domain.points.numpy(), domain.cells.numpy())
    free, mass, z = np.setdiff1d(np.arange(len(target)), boundary), mass.toarray(), result.control.numpy()
    solve = np.zeros_like(mass)
    solve[free] = np.linalg.solve(stiffness[free][:, free].toarray(), mass[free])
    force = -(solve.T @ mass @ (solve @ z - target.numpy()) + alpha * mass @ z) / mass.sum(axis=1)
    is_zero, is_held = z == 0, np.abs(z) == 40
    assert is_zero.sum() > 50
    assert is_held.any() or alpha > 1e-6
    assert np.abs(force[is_zero]).max() <= beta + 1e-7
    assert (force * np.sign(z) >= beta - 1e-7)[is_held].all()
    assert np.abs(force - beta * np.sign(z))[~is_zero & ~is_held].max() < 1e-7
    assert result.evaluations <= 25


APART = {"control_region": lambda x: x[:, 0] < 0.3, "observed_region": lambda x: x[:, 0] > 0.5}
HARD = {
    "bounds at 1e-7": {"alpha": 1e-7, "bounds": (-100, 100)},
    "bounds at 1e-8": {"alpha": 1e-8, "bounds": (-100, 100)},
    "bounds without alpha": {"alpha": 0, "bounds": (0, 50)},
    "regions apart": {"alpha": 1e-6, **APART},
    "regions apart, with bounds": {"alpha": 1e-8, "bounds": (-300, 300), **APART},
}


@pytest.mark.parametrize("levels", [3, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", HARD)
def test_the_work_depends_neither_on_the_mesh_nor_on_alpha(name, levels):
    assert ouu.minimize(problem(levels, **HARD[name])).evaluations <= 25


def test_a_step_to_controls_without_a_solution_is_shortened():
    equation = ouu.Equation(lambda control: 1 + control, source=1.0)
    task = ouu.Problem(
        ouu.unit_box(1, 3),
        equation=equation,
        actuator=ouu.Basis([1.0]),
        alpha=0,
        bounds=(-9, 9),
        target=lambda x: 5 * x[:, 0] * (1 - x[:, 0]),
    )
    assert ouu.minimize(task, 1e-6).control.item() == pytest.approx(-0.9, abs=1e-3)
