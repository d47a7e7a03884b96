"""Minimize J on one fixed set of samples, so tightly that the minimum can be differentiated."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ouu_torch.errors import NumericalError
from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.model.solution import SampleFailure
from ouu_torch.optimizer.base import Evaluate, Optimizer
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.lbfgs import Lbfgs
from ouu_torch.optimizer.optimality import Optimality
from ouu_torch.optimizer.proximal import ProximalNewton
from ouu_torch.risks.quantile import Quantile

_SHARE = 1e-6  # The default tolerance, of the gradient's size.
_ROUGH_SHARE = 1e-3
_MAX_STEPS, _MAX_STALLS, _MAX_NEWTON_STEPS = 300, 2, 10


class Minimum(NamedTuple):
    objective: SampleObjective  # There, or a few steps of Newton's method before.
    control: Tensor  # (m,)
    is_active: Tensor  # For each component of the constraints.
    reason: str | None  # Why it misses the tolerance, if it does.


def minimize_on_samples(evaluate: Evaluate, default: Tensor, last: Tensor | None, tolerance: float | None) -> Minimum:
    """From the `last` control if there is one, and else from the `default` start, which also scales the tolerance.

    An optimizer's line search ends where rounding hides the decrease of J. Newton's method takes over from there.
    """
    start, size = _start(evaluate, default, last)
    program, share = start.program, max(_SHARE, 10 * start.mean.accuracy)

    def allowed(control: Tensor) -> float:
        of_penalty = program.control_space.norm(program.penalty.smooth_gradient(control[None]))
        return tolerance or share * max(size, of_penalty)

    # The optimizer's gradient of a quantile leaves out that its smoothing follows the spread.
    is_rough = any(isinstance(own, Quantile) for own in program.measures)
    iterate = _descend(start, evaluate, lambda control: max(allowed(control), is_rough * _ROUGH_SHARE * size))
    objective, constraints = iterate.objective, Constraints(iterate.objective) if program.constraints else None
    is_active = objective.losses.weighting.multipliers > 0
    excess, rounding = (constraints.excess, constraints.rounding) if constraints else (is_active.double(),) * 2
    control, norm, wanted = iterate.control, iterate.norm, allowed(iterate.control)
    if constraints and iterate.unmet is not None:
        reason = f"No control was found that meets the constraints. The worst: {constraints.describe(iterate.unmet)}"
        return Minimum(objective, control, is_active, f"{reason} Loosen it or the `bounds`.")

    def shortfall(norm: float, excess: Tensor, is_active: Tensor) -> float:
        misses = excess.abs().where(is_active, excess) / rounding
        return max([norm / wanted if norm else 0.0, *misses.tolist()])

    if shortfall(norm, excess, is_active) > 1 or is_rough:
        best = _polished(
            objective.on_the_same_samples(), control, is_active, lambda x: shortfall(x.norm, x.excess, x.is_active)
        )
        control, norm, excess, is_active = best.control, best.norm, best.excess, best.is_active
    if shortfall(norm, excess, is_active) <= 1:
        return Minimum(objective, control, is_active, None)
    if norm > wanted:
        reason = (
            f"The gradient's norm is {norm:.2g}, and must fall to {wanted:.2g}. Raise `tolerance`. If the control "
            f"grows without end (it has reached {float(control.abs().max()):.2g}), raise `alpha` or set `bounds`."
        )
    else:
        miss = float(excess.abs().where(is_active, excess).max())
        reason = f"A constraint is missed by {miss:.2g}. Loosen it or the `bounds`."
    return Minimum(objective, control, is_active, reason)


def _start(evaluate: Evaluate, default: Tensor, last: Tensor | None) -> tuple[SampleObjective, float]:
    """The objective to start from, and the gradient's norm at the `default`. Either control may have no solution."""
    objectives = []
    if last is not None:
        with contextlib.suppress(SampleFailure):
            objectives.append(evaluate(last))
    with contextlib.suppress(*[SampleFailure] * len(objectives)):
        objectives.append(evaluate(default))
    size = objectives[-1].program.control_space.norm(objectives[-1].gradient)
    return objectives[0] if size or objectives[0].program.constraints else objectives[-1], size


def _descend(start: SampleObjective, evaluate: Evaluate, allowed: Callable[[Tensor], float]) -> Iterate:
    program = start.program
    optimizer: Optimizer[Any] = (Lbfgs if program.is_smooth else ProximalNewton)(program)
    state, stalls = optimizer.init(start), 0
    if not program.is_smooth:  # The constraints are to hold on these very samples, so they need no margin.
        state = replace(state, margins=np.zeros(len(start.at_most)))
    iterate = optimizer.assess(state, start)
    for _ in range(_MAX_STEPS):
        is_done = iterate.distance <= allowed(iterate.control) and iterate.is_feasible
        if is_done or iterate.unmet is not None or stalls == _MAX_STALLS:
            break
        state = state if state.is_descending else optimizer.begin(state, iterate)
        state, iterate, has_progressed = optimizer.step(state, iterate, evaluate)
        stalls = 0 if has_progressed else stalls + 1
        state = state.ended() if stalls and program.is_smooth else state
    return iterate


def _polished(
    evaluate: Callable[[Tensor], SampleObjective],
    control: Tensor,
    is_active: Tensor,
    shortfall: Callable[[Optimality], float],
) -> Optimality:
    """The best of a few Newton steps. One that changes the active set may first get worse."""
    best = last = Optimality(evaluate, control, is_active)
    with contextlib.suppress(NumericalError):
        for _ in range(_MAX_NEWTON_STEPS):
            if shortfall(best) <= 1:
                break
            last = Optimality(evaluate, last.newton_step(), last.is_active)
            best = min(best, last, key=shortfall)
    return best
