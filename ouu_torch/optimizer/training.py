"""The outer loop: when to descend, when to add samples, and when to believe the end."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.limits import Limits, first_estimate
from ouu_torch.estimator.mean import Level
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.optimizer.descent import Descent
from ouu_torch.optimizer.gauss_newton import GaussNewton
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.preconditioner import Preconditioner
from ouu_torch.optimizer.shifted_laplacian import ShiftedLaplacian
from ouu_torch.quantities.linearization import NominalEquation
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.equation import SampleFailure
from ouu_torch.sampling.systems import SystemSampler
from ouu_torch.statement.risk import TooFewSamples

# Fresh samples see the errors of both sets, √2 RMSE, on top of the gradient that the descent left.
_FINAL_RMSE = 1 / 3  # Of the tolerance.
_FINAL_DESCENT = 1 / 4  # Of the tolerance, and of the allowed gap.
_RMSE_SHARE = 0.1  # Of the gradient's norm, until then.
_GAP = 1e-3  # The decrease that a Newton step may still promise, relative to J.
_MAX_STALLS = 3
_MAX_DAMPING = 1e12


@dataclass
class Counters:
    """All that training remembers, but for the control and a descent under way."""

    counts: dict[int, int]
    generation: int = 0
    iterations: int = 0
    evaluations: int = 0
    fresh: bool = True  # No step has been fitted to these samples.
    strictness: float = 1.0  # Shrinks the final RMSE whenever fresh samples refute the end.
    damping: float = 1.0  # Of the preconditioner, while bounds cut its steps short.
    failures: int = 0  # Of the sample objective.
    largest_value: float = 0.0  # Of J. If its minimum is zero, nothing else says what a small decrease is.
    stalls: int = 0  # Of the line search, in a row.
    curves: dict[int, dict[int, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Goal:
    tolerance: float
    max_evaluations: int
    limits: Limits


class Training:
    """Call `advance` until `finished`; `reason` then says why the tolerance was missed, if it was."""

    def __init__(
        self, problem: DiscreteProblem, sampler: SystemSampler, goal: Goal, control: Tensor, counters: Counters
    ) -> None:
        self._problem, self._sampler, self.counters = problem, sampler, counters
        self.tolerance, self._max_evaluations, self._limits = goal.tolerance, goal.max_evaluations, goal.limits
        self._descent: Descent | None = None
        self._preconditioner: Preconditioner | None = None
        self._linearized_at: Tensor | None = None
        self.iterate, self.reason = first_estimate(
            partial(self._evaluate_safely, control), counters.counts, goal.limits
        )
        self.finished = self.reason is not None

    @property
    def final_rmse(self) -> float:
        return _FINAL_RMSE * self.tolerance * self.counters.strictness

    def advance(self) -> None:
        """Take one L-BFGS iteration, or else adapt the samples and test for the end."""
        evaluations = self.counters.evaluations
        if evaluations >= self._max_evaluations:
            self._give_up(f"{evaluations} evaluations did not suffice. Raise `max_evaluations` or `tolerance`.")
        elif not self._limits.allows({}):
            self._give_up(self._limits.spent)
        else:
            try:
                with self._limits.until():
                    self._step()
            except OutOfTime:
                self._descent = None  # Its line search was broken off.
                self._give_up(self._limits.spent)
        for level in self.iterate.objective.mean.levels():
            self.counters.curves.setdefault(level.level, {}).update(level.variance_by_samples)

    def levels(self) -> list[Level]:
        """With the variances seen at all sample sizes so far."""
        curves = self.counters.curves
        return [
            replace(level, variance_by_samples={**curves.get(level.level, {}), **level.variance_by_samples})
            for level in self.iterate.objective.mean.levels()
        ]

    def state_dict(self) -> dict[str, object]:
        return {
            "control": self.iterate.control,
            "tolerance": self.tolerance,
            "counters": asdict(self.counters),
            "descent": None if self._descent is None else self._descent.state_dict(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` whose control and counters this was made with."""
        counters, descent = self.counters, state["descent"]
        counters.evaluations -= 1  # The first run had counted this control.
        if state["tolerance"] != self.tolerance:  # Missing a new tolerance refutes nothing.
            counters.fresh, counters.strictness = False, 1.0
        if descent is not None and not self.finished:
            device = self.iterate.free.device
            preconditioner = self._precondition(
                descent["free"].to(device), descent["damping"], descent["origin"].to(device)
            )
            self._descent = Descent(self.iterate, preconditioner, descent)

    def _step(self) -> None:
        try:
            if self._descent is None:
                self._survey()
            else:
                self._descend(self._descent)
        except TooFewSamples:
            self._recover()

    def _survey(self) -> None:
        """Add the samples that the next descent needs, and end here if fresh ones pass the test."""
        counters = self.counters
        needed = _RMSE_SHARE * self.iterate.norm
        self.reason = self._refine(needed if needed > 3 * self.final_rmse else self.final_rmse)
        self.reason = self.reason or self.iterate.objective.mean.too_fine(self.final_rmse)
        iterate = self.iterate
        if counters.fresh and iterate.rmse <= self.final_rmse:
            excess = self._excess(iterate)
            if excess <= 1:
                self._stop(None)
                return
            if counters.generation:
                share = min(1.0, iterate.rmse / self.final_rmse) if iterate.rmse else 1.0
                counters.strictness *= share * max(1 / 8, 0.7 / excess)
                self.reason = self._refine(self.final_rmse)
        self._descent = Descent(
            self.iterate, self._precondition(self.iterate.free, counters.damping, self.iterate.control)
        )

    def _descend(self, descent: Descent) -> None:
        counters, start = self.counters, self.iterate
        evaluations_before = counters.evaluations
        try:
            self.iterate = iterate = descent.step(start, partial(self._evaluate_beside, start))
        except SampleFailure:  # The step left the controls for which the equation has a solution.
            counters.damping, self._descent = 10 * descent.preconditioner.damping, None
            if counters.damping > _MAX_DAMPING:
                raise
            return
        stalled = iterate.value >= start.value
        counters.stalls = counters.stalls + 1 if stalled else 0
        counters.iterations += not stalled
        counters.fresh = False
        accurate = iterate.rmse <= 1.5 * self.final_rmse  # It drifts a little with the control.
        done = stalled or (self._excess(iterate) <= _FINAL_DESCENT if accurate else iterate.norm <= iterate.rmse)
        outdated = descent.is_outdated(iterate)
        if outdated and counters.evaluations > evaluations_before + 1:  # The bounds cut the full step short.
            counters.damping = 10 * descent.preconditioner.damping
        else:
            counters.damping = max(1.0, counters.damping / 2)
        if done or outdated:
            self._descent = None
        if counters.stalls >= _MAX_STALLS:
            self._stop("Rounding hides any further decrease of J. Raise `tolerance`, or use `dtype`=float64.")
        elif done and self.reason:
            self._give_up(self.reason)
        elif done and accurate:
            self._draw_fresh_samples()

    def _give_up(self, reason: str) -> None:
        """A budget has ended. A control that passes the test on the samples so far still gets its confirmation."""
        if self._shortfall(self.iterate) is None and not self.counters.fresh:
            try:
                with self._limits.until(1.07):
                    self._draw_fresh_samples()
            except OutOfTime:
                self._stop(f"{reason} The gradient and its RMSE meet the test; fresh samples have yet to confirm it.")
                return
            self._descent = None
        shortfall = self._shortfall(self.iterate)
        self._stop(None if shortfall is None else f"{reason} {shortfall}")

    def _shortfall(self, iterate: Iterate) -> str | None:
        """What is missing of the test for the end."""
        if iterate.norm > self.tolerance:
            return f"The gradient's norm is {iterate.norm:.2g}, and must fall to {self.tolerance:.2g}."
        if iterate.rmse > _FINAL_RMSE * self.tolerance:
            return f"The gradient is small enough, but its RMSE of {iterate.rmse:.2g} is over a third of the tolerance."
        if (excess := self._excess(iterate)) > 1:
            return f"The gradient and its RMSE are small enough, but J could still fall by {_GAP * excess**2:.2%}."
        return None

    def _excess(self, iterate: Iterate) -> float:
        """How many times too large the gradient is, by its norm or else by the decrease that it promises."""
        by_norm = iterate.norm / self.tolerance
        if by_norm > 1:
            return by_norm
        if self._descent is None:
            preconditioner = self._precondition(iterate.free, 1.0, iterate.control)
        else:
            preconditioner = self._precondition(self._descent.preconditioner.free, 1.0, self._descent.origin)
        newton_decrease = float(preconditioner.transposed(iterate.derivative * iterate.free).square().sum()) / 2
        gap = min(newton_decrease, iterate.room)
        floor = float(iterate.objective.rounding) or 1e-9 * self.counters.largest_value
        by_gap = math.sqrt(gap / (_GAP * abs(iterate.value) + floor)) if gap else 0.0
        return max(by_norm, by_gap)

    def _draw_fresh_samples(self) -> None:
        counters = self.counters
        counters.generation += 1
        try:
            self.iterate = self._evaluate_safely(self.iterate.control, counters.counts)
        except OutOfTime:
            counters.generation -= 1
            raise
        counters.fresh = True

    def _evaluate(self, control: Tensor, counts: Mapping[int, int]) -> Iterate:
        counters = self.counters
        counters.evaluations += 1
        iterate = Iterate(SampleObjective(self._problem, self._sampler, control[None], counts, counters.generation))
        counters.largest_value = max(counters.largest_value, iterate.value)
        return iterate

    def _evaluate_beside(self, neighbour: Iterate, control: Tensor) -> Iterate:
        """Raises if the sample objective shows itself to be unbounded below, as level differences allow."""
        statement, iterate = self._problem.statement, self._evaluate(control, self.counters.counts)
        if len(self.counters.counts) > 1:
            step, mean = control - neighbour.control, iterate.objective.mean
            length = mean.norm(step[None])
            curvature = float((iterate.derivative - neighbour.derivative) @ step)
            # The true J is never negative, and for the mean of a linear problem its curvature is at least α.
            flat = (
                statement.risk is None
                and statement.terms.is_affine_in_control
                and curvature < length * (statement.alpha / 2 * length - mean.noise)
            )
            negative = float(iterate.objective.risk) < -1e-6 * abs(neighbour.value)
            if flat or negative:
                raise TooFewSamples
        return iterate

    def _evaluate_safely(self, control: Tensor, counts: Mapping[int, int]) -> Iterate:
        """Drops the coarsest level until the risk is valid, as it always is on one level alone."""
        while True:
            try:
                return self._evaluate(control, {level: counts[level] for level in self.counters.counts})
            except TooFewSamples:
                self._drop_level()

    def _recover(self) -> None:
        """From the last good iterate: first with more samples, and every other time with a level less."""
        counters, finest = self.counters, self._sampler.finest
        counters.failures += 1
        self._descent = None
        if counters.failures % 2 == 0 and len(counters.counts) > 1:
            self._drop_level()
        else:
            more = {level: count * (4 if level < finest else 2) for level, count in counters.counts.items()}
            if self._limits.refusal(more, {}) is None:
                counters.counts = more
        self.iterate = self._evaluate_safely(self.iterate.control, counters.counts)

    def _drop_level(self) -> None:
        del self.counters.counts[min(self.counters.counts)]

    def _refine(self, rmse: float) -> str | None:
        objective = self.iterate.objective
        reason = objective.refine(rmse, self._limits)
        if objective.estimator.counts != self.counters.counts:
            self.counters.counts = dict(objective.estimator.counts)
            self.counters.evaluations += 1
            self.iterate = Iterate(objective)
        return reason

    def _precondition(self, free: Tensor, damping: float, control: Tensor) -> Preconditioner:
        """Linearized at `control`. The last one serves again if nothing that it depends on has changed."""
        statement, kept = self._problem.statement, self._preconditioner
        same_place = statement.terms.is_affine_in_control or control is self._linearized_at
        if kept is not None and same_place and kept.damping == damping and torch.equal(free, kept.free):
            return kept
        observes_all = statement.setting.observed_cells is None or self._sampler.options.edition == 1
        if (
            statement.terms.lognormal
            and statement.terms.is_affine_in_control
            and abs(statement.terms.gain) == 1
            and observes_all
        ):
            self._preconditioner = ShiftedLaplacian(self._problem, free, damping, self._sampler.inputs.coarsest)
        else:
            self._preconditioner = GaussNewton(self._nominal, control, free, damping)
        self._linearized_at = control
        return self._preconditioner

    @cached_property
    def _nominal(self) -> NominalEquation:
        return NominalEquation(self._problem.statement)

    def _stop(self, reason: str | None) -> None:
        self.finished, self.reason = True, reason
