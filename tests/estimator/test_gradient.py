import math

import pytest
import torch
from common import bump, discretization, l2, problem, random, sample_objective

import ouu_torch as ouu
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.sums import Estimator, Sums
from ouu_torch.sampling.batches import Processes

COUNTS = {0: 8, 1: 4, 2: 2}


def objective(task, control, **options):
    return sample_objective(task, control, COUNTS, **options)


@pytest.mark.parametrize("options", [{}, ouu.PAPER, {"estimator": "mlmc"}], ids=["default", "paper", "mlmc"])
def test_gradient_is_the_derivative_of_the_sample_objective(options):
    task = problem(3, field={"variance": 0.5})
    control, direction = bump(task.points), random(len(task.points))
    plus, minus = (objective(task, control + step * direction, **options).value for step in (0.1, -0.1))
    derivative = discretization(task).finest.mass.vector(objective(task, control, **options).gradient[0])
    assert float(derivative @ direction) == pytest.approx(float(plus - minus) / 0.2, rel=1e-8)


def test_telescoping_sum_equals_a_single_level_estimate():
    multi = ouu.estimate(problem(3), bump, 3e-6)
    single = ouu.estimate(problem(3), bump, 1e-5, estimator="qmc", seed=1, integrate_constant=False)
    assert l2(multi, multi.gradient - single.gradient) < 3 * math.hypot(multi.rmse, single.rmse)
    assert abs(multi.objective - single.objective) < 4 * math.hypot(multi.objective_rmse, single.objective_rmse)


@pytest.mark.parametrize("integrate_constant", [False, True])
def test_closed_form_for_a_field_that_is_constant_in_space(integrate_constant):
    """With a = e^c and z = sin πx, u = e^−c z / π², so J and E q need only E e^−c and E e^−2c."""
    variance, sine = 0.3, lambda x: torch.sin(torch.pi * x[:, 0])
    task = problem(7, dim=1, target=sine, field={"nu": 2.5, "variance": variance, "correlation_length": 1e4})
    result = ouu.estimate(task, sine, 5e-6, integrate_constant=integrate_constant)
    first, second = math.exp(variance / 2) / math.pi**2, math.exp(2 * variance) / math.pi**4
    assert result.tracking == pytest.approx((second - 2 * first + 1) / 4, rel=3e-4)
    assert torch.allclose(result.mean_adjoint, (second - first) * sine(result.points), atol=3e-5)


@pytest.mark.parametrize(("nu", "tracking", "norm"), [(0.5, 0.044054, 1.862e-3), (2.5, 0.045426, 1.895e-3)])
def test_reference_values_at_full_size(nu, tracking, norm):
    result = ouu.estimate(problem(7, field={"nu": nu}), bump, 3e-6)
    assert result.tracking == pytest.approx(tracking, rel=0.005)
    assert l2(result, result.mean_adjoint) == pytest.approx(norm, rel=0.005)
    assert result.rmse**2 == pytest.approx(sum(level.variance for level in result.levels))


def test_solvers_agree(solver):
    ours, reference = (ouu.estimate(problem(4), bump, 1e-4, solver=name) for name in (solver, "auto"))
    assert torch.allclose(ours.gradient, reference.gradient, rtol=0, atol=1e-11)


def test_the_result_does_not_depend_on_batches_or_kept_factors(monkeypatch):
    task = problem(3)
    control = bump(task.points)
    whole = objective(task, control)
    first, again = whole.gradient, SampleObjective(whole.program, whole.sampler, control[None], COUNTS).gradient
    batches = Processes.batches
    monkeypatch.setattr(Processes, "batches", lambda processes, span, _: batches(processes, span, 7))
    assert torch.equal(first, again)
    assert torch.allclose(first, objective(task, control, memory=0).gradient, rtol=0, atol=1e-16)


class _KnownVariances:
    """Two shifts whose means are ±√(v/N), so that 𝒱_ℓ = v_ℓ / N_ℓ."""

    variances, costs = (1.0, 1 / 16), (1.0, 4.0)

    def sums(self, level, coupled, start, stop):
        return Sums({"y": torch.tensor([1.0, -1.0]) * self.variances[level] ** 0.5 * (stop**0.5 - start**0.5)}, {})

    def squared_error(self, level, deviations):
        return deviations["y"] ** 2

    def cost(self, level, coupled):
        return self.costs[level]

    def refusal(self, counts, seconds):
        return None


def test_algorithm_1_finds_the_optimal_allocation():
    integrand = _KnownVariances()
    estimator = Estimator(integrand, {0: 1, 1: 1})
    assert estimator.refine((1.5001 / 1024) ** 0.5, integrand) is None
    assert estimator.counts == {0: 1024, 1: 128}  # N_ℓ ∝ √(v_ℓ / C_ℓ)


def test_global_state_is_left_alone():
    def state():
        return torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads()

    before = state()
    ouu.minimize(problem(2), 1e-4)
    assert state() == before
