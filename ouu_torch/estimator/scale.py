"""The default tolerance: a fixed share of the size of J's gradient."""

import math
import sys

import torch
from torch import Tensor

from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.quantities import Losses
from ouu_torch.model.solution import SampleFailure
from ouu_torch.sampling.importance import Importance
from ouu_torch.sampling.sampler import Sampler, Solved
from ouu_torch.sampling.stream import PILOT

_SHARE = 4.5e-4  # It gives 1e-5 on the paper's problem.
_TAIL_SHARE = 5e-3  # If a constraint is on a risk or a probability, for which few of the samples count.
_COST_SHARE = 1e-2  # If there is no loss beside such a constraint. J's relative error is then about a third of it.
_DENSITY_SHARE = 4e-3  # J is then within about 0.3 % of a minimum, and the rest would take hundreds of steps.
_POINTS = 2


def default_tolerances(program: Program, sampler: Sampler, zero: Tensor, given: Tensor) -> list[float]:
    """At no control, `zero`, and at the `given` one. There may be no solution at the first."""
    try:
        at_zero = _tolerance(program, sampler, zero)
    except SampleFailure:
        return [_tolerance(program, sampler, given)] * 2
    return [at_zero, at_zero if torch.equal(zero, given) else _tolerance(program, sampler, given)]


def _tolerance(program: Program, sampler: Sampler, control: Tensor) -> float:
    """A share of √E‖q‖², from a few samples on one level, or of the penalty's gradient if that is larger."""
    model, space, tracking = program.model, program.control_space, program.tracking
    level, losses = model.description.pilot_level, Losses(program)
    pilot = Corrections.of(losses, sampler, sampler.stream(model, PILOT, level, Importance()), control[None])

    def sums(solved: Solved) -> Tensor:
        """Of each row's loss, of its adjoint's squared norm, and of the same for the target's own adjoint."""
        values, gradients = solved.outcomes.values_and_gradients()
        squares = space.squared_norm(level, gradients.double())
        of_target = torch.zeros_like(squares[:1])
        if tracking is not None:
            solution = solved.outcomes.solution
            load = tracking.whole_target(level).load.to(solution.state).expand_as(solution.state)
            of_target = space.squared_norm(level, solution.gradient({"state": load}).double())
        return solved.batch.weight(_POINTS) * torch.cat([values, squares, of_target]).sum(-1)

    (totals,) = sampler.processes.sum(
        [torch.stack(list(pilot.walk(sums, level, False, _POINTS, adjoints=True))).sum(0)]
    )
    means, squares, of_target = totals.to(control.device).split(losses.adjoints)
    distances = (means[1:] - program.at_most.to(means)).abs() / squares[1:].sqrt()
    share = _TAIL_SHARE if any(own.measure is not None for own in program.constraints) else _SHARE
    of_penalty = _COST_SHARE if share == _TAIL_SHARE and not program.loss_parts else share
    share = max(share, _DENSITY_SHARE * program.has_densities)
    wanted = max(share * math.sqrt(squares[0]), of_penalty * _penalty_size(program, control, distances))
    # Where the state meets the target unaided, q is what rounding leaves of two equal terms.
    rounding = 10 * model.accuracy() * math.sqrt(of_target)
    return max(wanted, rounding, sys.float_info.min**0.5)


def _penalty_size(program: Program, control: Tensor, distances: Tensor) -> float:
    """Of the cost's gradient. If constraints alone drive the control, of the penalty at their `distances`."""
    penalty, space = program.penalty, program.control_space
    if program.loss_parts:
        of_cost = penalty.smooth_gradient(control[None]) - penalty.alpha * control
        return space.norm(of_cost) if penalty.has_cost else 0.0
    ones = space.controlled.to(control)[None]
    distance = max(distances[distances.isfinite()].tolist(), default=0.0)
    further = program.within_bounds(control + distance / space.norm(ones) * ones)
    return max(space.norm(penalty.smooth_gradient(further)), penalty.sparsity * space.norm(ones))
