"""The default tolerance: a fixed share of the size of J's gradient."""

import math
import sys

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.objective import constraint_limits
from ouu_torch.estimator.penalty import smooth_gradient
from ouu_torch.quantities.losses import Losses, LossInputs
from ouu_torch.quantities.state import control_gradient, solve
from ouu_torch.sampling.equation import SampleFailure
from ouu_torch.sampling.generation import PILOT
from ouu_torch.sampling.systems import BatchOnMesh, SystemSampler

_SHARE = 4.5e-4  # It gives 1e-5 on the paper's problem.
_TAIL_SHARE = 5e-3  # If a constraint is on a risk or a probability, for which few of the samples count.
_NODES = 1500  # Of a mesh that is fine enough to tell a size.
_POINTS = 2


def default_tolerances(problem: DiscreteProblem, sampler: SystemSampler, idle: Tensor, given: Tensor) -> list[float]:
    """At no control, `idle`, and at the `given` one. There may be no solution at the first."""
    if sampler.options.edition == 1:
        return [1e-5, 1e-5]
    try:
        at_idle = _tolerance(problem, sampler, idle)
    except SampleFailure:
        return [_tolerance(problem, sampler, given)] * 2
    return [at_idle, at_idle if torch.equal(idle, given) else _tolerance(problem, sampler, given)]


def _tolerance(problem: DiscreteProblem, sampler: SystemSampler, control: Tensor) -> float:
    """A share of √E‖q‖², from a few samples on a coarse level, or of the penalty's gradient if that is larger."""
    statement, ladder = problem.statement, problem.control_space.ladder
    level = max((own.number for own in sampler.discretization.levels if len(own.mesh.points) <= _NODES), default=0)
    losses = Losses(problem, sampler.options)
    pilot = Corrections.of(losses, sampler, sampler.generation(problem, PILOT, level), control[None])

    def sums(samples: BatchOnMesh, own: LossInputs) -> Tensor:
        """Of each row's loss, of its adjoint's squared norm, and of the same for the target's own adjoint."""
        values = losses.evaluate(samples, own)
        squares = ladder.squared_norm(level, values["adjoint"].double())
        of_target = torch.zeros_like(squares[:1])
        if own.target is not None:
            solution = solve(samples)
            load = own.target.load.to(solution.state).expand_as(solution.state)
            of_target = ladder.squared_norm(level, control_gradient(samples.equation, solution, load).double())
        return samples.batch.weight(_POINTS) * torch.cat([values["loss"], squares, of_target]).sum(-1)

    (totals,) = sampler.processes.sum([torch.stack(list(pilot.walk(sums, level, False, _POINTS))).sum(0)])
    means, squares, of_target = totals.to(control.device).split(losses.rows)
    distances = (means[1:] - constraint_limits(losses, problem).to(means)).abs() / squares[1:].sqrt()
    size = max(math.sqrt(squares[0]), _penalty_size(problem, control, distances))
    has_tails = any(limit.measure is not None for limit in statement.limits)
    # Where the state meets the target unaided, q is what rounding leaves of two equal terms.
    rounding = 10 * sampler.solver(sampler.finest).accuracy * math.sqrt(of_target)
    return max((_TAIL_SHARE if has_tails else _SHARE) * size, rounding, sys.float_info.min**0.5)


def _penalty_size(problem: DiscreteProblem, control: Tensor, distances: Tensor) -> float:
    """Of the cost's gradient. If constraints alone drive the control, of the penalty at their `distances`."""
    statement, space = problem.statement, problem.control_space
    if statement.target is not None or statement.loss is not None:
        return (
            0.0
            if statement.cost is None
            else space.norm(smooth_gradient(problem, control[None]) - statement.alpha * control)
        )
    ones = statement.setting.controlled.to(control)[None]
    distance = max(distances[distances.isfinite()].tolist(), default=0.0)
    further = statement.setting.within_bounds(control + distance / space.norm(ones) * ones)
    return max(space.norm(smooth_gradient(problem, further)), statement.sparsity * space.norm(ones))
