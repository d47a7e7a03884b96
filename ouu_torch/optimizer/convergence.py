"""The test for the end: a small gradient, a smaller RMSE, little promise of a decrease, and constraints that hold."""

import math
import sys
from typing import Any

from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.mean import LEAST_NODES
from ouu_torch.optimizer.base import Optimizer
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.state import TrainingState

_GAP = 1e-3  # The decrease that a Newton step may still promise, relative to J.
_NOISE = 0.6  # Of the guarded variance. Fresh samples add about that much to the gradient's square, and to the gap.
_LEAST_TRUE_SHARE = 0.5
_AIM = 0.01  # The relative error of J and of the control under a default tolerance.
_NOTABLE = 3.0  # Times that aim.
_MAX_TIGHTENINGS, _LEAST_FACTOR, _MAX_FACTOR = 2, 1.5, 4.0
_CHEAP_WORK = 1.5e7  # Samples times nodes, which take a second or two.


def shortfall(optimizer: Optimizer[Any], state: TrainingState) -> str | None:
    """A sentence on what the state's iterate lacks, if anything."""
    iterate = state.iterate
    if sentence := violation(iterate):
        return sentence
    if iterate.norm > state.tolerance:
        return f"The gradient's norm is {iterate.norm:.2g}, and must fall to {state.tolerance:.2g}."
    if iterate.rmse > state.allowed_rmse:
        return f"The gradient is small enough, but its RMSE of {iterate.rmse:.2g} is over a third of the tolerance."
    if not state.has_accurate_value:
        return f"The gradient is small enough, but J's RMSE of {iterate.objective.risk_rmse:.2g} is over its tolerance."
    if (times := excess(optimizer, state, iterate)) > 1:
        return f"The gradient and its RMSE are small enough, but J could still fall by {_GAP * times**2:.2%}."
    return None


def excess(optimizer: Optimizer[Any], state: TrainingState, iterate: Iterate) -> float:
    """How many times too large the gradient is, by its norm or else by the decrease that it promises."""
    by_norm = iterate.norm / state.tolerance
    if by_norm > 1:
        return by_norm
    floor = float(iterate.objective.rounding) or 1e-9 * state.largest_value
    # A loss that can reach 0, as an exact fit does, has no size of its own there.
    floor = max(floor, iterate.objective.mean.accuracy**1.5 * state.largest_value)
    allowed_gap = _GAP * abs(iterate.value) + floor or sys.float_info.min
    gap = state.gap_share * optimizer.gap(state.optimizer, iterate)
    if state.is_fresh and iterate.objective.sampler.options.adapts:
        gap *= max(_LEAST_TRUE_SHARE, 1 - _NOISE * (iterate.rmse / (iterate.norm or math.inf)) ** 2)
    return max(by_norm, math.sqrt(gap / allowed_gap))


def tightening(optimizer: Optimizer[Any], state: TrainingState, budget: Budget) -> float:
    """What a tolerance that is met must be divided by for an optimum to 1 %, as far as that is cheap. Else 1."""
    objective = state.iterate.objective
    has_constraints = bool(objective.program.constraints)
    if state.tightenings == _MAX_TIGHTENINGS:
        return 1.0
    levels = objective.levels()
    sizes = [max(own.size, LEAST_NODES) for own in objective.program.model.description.levels]
    work = sum(own.samples * own.shifts * sizes[own.level] for own in levels)
    most = min(_MAX_FACTOR, math.sqrt(_CHEAP_WORK / work), state.final_rmse / (10 * objective.mean.noise or 1e-300))
    if most < _LEAST_FACTOR:
        return 1.0
    error = _error_from_constraints(state.iterate) if has_constraints else _control_error(optimizer, state)
    factor = min(most, error / _AIM)
    counts = {own.level: math.ceil(own.samples * factor**2) for own in levels}
    is_affordable = not budget.refusal(counts, {level: 8 * count for level, count in counts.items()})
    if factor < _LEAST_FACTOR or not is_affordable:
        return 1.0
    # A constraint's error falls only once the tolerance asks for more samples.
    return round(factor * _spare_accuracy(state) if has_constraints else factor, 1)


def doubt(state: TrainingState) -> str | None:
    """A sentence if a default tolerance is met, but constraints leave J far less certain than that aims at."""
    error = _error_from_constraints(state.iterate)
    if error < _NOTABLE * _AIM:
        return None
    enough = state.tolerance / _spare_accuracy(state) * _AIM / error
    return (
        f"The constraints' sampling errors may leave J about {error:.0%} from its minimum. For 1 %, which takes "
        f"longer, set `tolerance`={enough:.1g}."
    )


def _spare_accuracy(state: TrainingState) -> float:
    """How many times smaller the RMSE is than it need be, as that of the first samples can be."""
    return max(1.0, state.allowed_rmse / (state.iterate.rmse or math.inf))


def _error_from_constraints(iterate: Iterate) -> float:
    """How far the constraints' sampling errors may leave J from its minimum, as a share of J.

    Each costs its multiplier times its error, and times the distance by which it stays inside its bound.
    """
    if not iterate.objective.has_active_constraints or not iterate.value:
        return 0.0
    constraints, multipliers = Constraints(iterate.objective), iterate.objective.losses.weighting.multipliers
    inside = (-constraints.excess - constraints.smoothing_bias - 5 * constraints.rounding).relu()
    errors = inside.hypot(constraints.error - constraints.rounding)
    return float(multipliers.to(errors) @ errors) / abs(iterate.value)


def _control_error(optimizer: Optimizer[Any], state: TrainingState) -> float:
    """A small α leaves the control far less certain than J. On fresh samples, a Newton step tells by what share."""
    iterate, program = state.iterate, state.iterate.objective.program
    size = program.control_space.norm(iterate.control[None])
    if not size or not program.penalty.alpha:
        return 0.0
    return program.control_space.norm(optimizer.newton_step(state.optimizer, iterate)[None]) / size


def violation(iterate: Iterate) -> str | None:
    """A sentence on the worst constraint that does not hold within its error bar."""
    constraints = Constraints(iterate.objective)
    if constraints.holds.all():
        return None
    severity = (constraints.excess / constraints.error).where(~constraints.holds, -math.inf)
    return constraints.describe(int(severity.argmax()))
