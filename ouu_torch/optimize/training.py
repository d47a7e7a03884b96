"""The outer loop: when to descend, when to add samples, and when to believe the end."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.model.budget import Budget
from ouu_torch.model.ensemble import Ensemble
from ouu_torch.model.objective import Objective, first_estimate
from ouu_torch.multilevel.clock import OutOfTime
from ouu_torch.optimize.descent import Descent
from ouu_torch.optimize.point import Point
from ouu_torch.optimize.preconditioner import Preconditioner
from ouu_torch.results import Level
from ouu_torch.risk import TooFewSamples

# Fresh samples see the errors of both sets, √2 RMSE, on top of the gradient that the descent left.
_FINAL_RMSE = 1 / 3  # Of the tolerance.
_FINAL_DESCENT = 1 / 4  # Of the tolerance, and of the allowed gap.
_RMSE_SHARE = 0.1  # Of the gradient's norm, until then.
_GAP = 1e-3  # The decrease that a Newton step may still promise, relative to J.
_MAX_STALLS = 3
_FINAL_PASSES = 4  # Over the final samples once they are drawn, in a usual run.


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


class Training:
    """Call `advance` until `finished`; `reason` then says why the tolerance was missed, if it was."""

    def __init__(
        self,
        ensemble: Ensemble,
        control: Tensor,
        tolerance: float,
        max_evaluations: int,
        budget: Budget,
        counters: Counters,
    ) -> None:
        self._ensemble, self.tolerance, self._budget = ensemble, tolerance, budget
        self._max_evaluations, self.counters = max_evaluations, counters
        self._descent: Descent | None = None
        self._preconditioner: Preconditioner | None = None
        self.point, self.reason = first_estimate(
            lambda counts: self._evaluate_safely(control, counts), counters.counts, budget
        )
        self.finished = self.reason is not None

    def advance(self) -> None:
        """Take one L-BFGS iteration, or else adapt the samples and test for the end."""
        counters = self.counters
        if counters.evaluations >= self._max_evaluations:
            self._give_up(
                f"{counters.evaluations} evaluations did not suffice. Raise `max_evaluations` or `tolerance`."
            )
        elif not self._budget.allows({}):
            self._give_up(self._budget.spent)
        else:
            try:
                with self._budget.until():
                    self._step()
            except OutOfTime:
                self._descent = None  # Its line search was broken off.
                self._give_up(self._budget.spent)
        for level in self.point.objective.levels():
            counters.curves.setdefault(level.level, {}).update(level.variance_by_samples)

    def expected_seconds(self) -> float:
        """Until the tolerance is met."""
        if self.finished and self.reason is None:
            return 0.0
        estimator = self.point.objective.estimator
        passes = _FINAL_PASSES * (1 if self._ensemble.problem.risk is None else 2)
        share = self._final_rmse / self.tolerance
        return self._budget.expected_seconds(estimator, self.tolerance, share, passes, self.finished)

    def levels(self) -> list[Level]:
        """With the variances seen at all sample sizes so far."""
        curves = self.counters.curves
        return [
            replace(level, variance_by_samples={**curves.get(level.level, {}), **level.variance_by_samples})
            for level in self.point.objective.levels()
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "control": self.point.control,
            "tolerance": self.tolerance,
            "counters": asdict(self.counters),
            "descent": self._descent and self._descent.state_dict(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` whose control and counters this was made with."""
        counters, descent = self.counters, state["descent"]
        counters.evaluations -= 1  # The first run had counted this point.
        if state["tolerance"] != self.tolerance:  # Missing a new tolerance refutes nothing.
            counters.fresh, counters.strictness = False, 1.0
        if descent is not None and not self.finished:
            preconditioner = self._precondition(descent["free"].to(self.point.free.device), descent["damping"])
            self._descent = Descent(self.point, preconditioner, descent)

    @property
    def _final_rmse(self) -> float:
        return _FINAL_RMSE * self.tolerance * self.counters.strictness

    def _step(self) -> None:
        try:
            self._survey() if self._descent is None else self._descend(self._descent)
        except TooFewSamples:
            self._recover()

    def _give_up(self, reason: str) -> None:
        """A budget has ended. A control that passes the test on the samples so far still gets its confirmation."""
        counters, point = self.counters, self.point
        if self._shortfall(point) is None and not counters.fresh:
            try:
                with self._budget.until(1.07):
                    self._draw_fresh_samples()
            except OutOfTime:
                self._stop(f"{reason} The gradient and its RMSE meet the test; fresh samples have yet to confirm it.")
                return
            self._descent = None
        shortfall = self._shortfall(self.point)
        self._stop(shortfall and f"{reason} {shortfall}")

    def _shortfall(self, point: Point) -> str | None:
        """What is missing of the test for the end."""
        if point.norm > self.tolerance:
            return f"The gradient's norm is {point.norm:.2g}, and must fall to {self.tolerance:.2g}."
        if point.rmse > _FINAL_RMSE * self.tolerance:
            return f"The gradient is small enough, but its RMSE of {point.rmse:.2g} is above a third of the tolerance."
        if (excess := self._excess(point)) > 1:
            return f"The gradient and its RMSE are small enough, but J could still fall by {_GAP * excess**2:.2%}."
        return None

    def _draw_fresh_samples(self) -> None:
        counters = self.counters
        counters.generation += 1
        try:
            self.point = self._evaluate_safely(self.point.control)
        except OutOfTime:
            counters.generation -= 1
            raise
        counters.fresh = True

    def _survey(self) -> None:
        counters = self.counters
        goal = _RMSE_SHARE * self.point.norm
        self.reason = self._refine(goal if goal > 3 * self._final_rmse else self._final_rmse)
        if self.reason is None and self._final_rmse < (noise := self.point.objective.noise):
            self.reason = self._budget.too_fine(noise)
        point = self.point
        if counters.fresh and point.rmse <= self._final_rmse:
            excess = self._excess(point)
            if excess <= 1:
                self._stop(None)
                return
            if counters.generation:
                share = min(1.0, point.rmse / self._final_rmse) if point.rmse else 1.0
                counters.strictness *= share * max(1 / 8, 0.7 / excess)
                self.reason = self._refine(self._final_rmse)
        self._descent = Descent(self.point, self._precondition(self.point.free, counters.damping))

    def _descend(self, descent: Descent) -> None:
        counters, start, before = self.counters, self.point, self.counters.evaluations
        self.point = point = descent.step(start, lambda control: self._evaluate(control, start))
        stalled = point.value >= start.value
        counters.stalls = counters.stalls + 1 if stalled else 0
        counters.iterations += not stalled
        counters.fresh = False
        accurate = point.rmse <= 1.5 * self._final_rmse  # It drifts a little with the control.
        done = stalled or (self._excess(point) <= _FINAL_DESCENT if accurate else point.norm <= point.rmse)
        outdated = descent.is_outdated(point)
        if outdated and counters.evaluations > before + 1:  # The bounds cut the full step short.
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

    def _excess(self, point: Point) -> float:
        """How many times too large the gradient is, by its norm or else by the decrease that it promises."""
        if point.norm > self.tolerance:
            return point.norm / self.tolerance
        free = point.free if self._descent is None else self._descent.preconditioner.free
        gap = float(self._precondition(free).transposed(point.derivative * point.free).square().sum()) / 2
        gap = min(gap, point.room)
        floor = self._ensemble.accuracy * float(point.objective.inputs["target norm", max(self.counters.counts)])
        floor = floor or 1e-9 * self.counters.largest_value
        return max(point.norm / self.tolerance, (gap / (_GAP * abs(point.value) + floor)) ** 0.5 if gap else 0.0)

    def _evaluate(
        self, control: Tensor, neighbour: Point | None = None, counts: Mapping[int, int] | None = None
    ) -> Point:
        """Raises if the sample objective shows itself to be unbounded below, as level differences allow."""
        counters, problem = self.counters, self._ensemble.problem
        counters.evaluations += 1
        point = Point(Objective(self._ensemble, control[None], counts or counters.counts, counters.generation))
        if neighbour is not None and len(counters.counts) > 1:
            step = point.objective.norm((control - neighbour.control)[None])
            curvature = float((point.derivative - neighbour.derivative) @ (control - neighbour.control))
            # The true J is never negative, and for the mean its curvature is at least α.
            flat = problem.risk is None and curvature < step * (problem._alpha_value / 2 * step - point.objective.noise)
            if flat or float(point.objective.tracking) < -1e-6 * abs(neighbour.value):
                raise TooFewSamples
        counters.largest_value = max(counters.largest_value, point.value)
        return point

    def _evaluate_safely(self, control: Tensor, counts: Mapping[int, int] | None = None) -> Point:
        while True:
            try:
                return self._evaluate(
                    control, counts=counts and {level: counts[level] for level in self.counters.counts}
                )
            except TooFewSamples:  # One level alone never raises it.
                self._drop_level()

    def _recover(self) -> None:
        """From the last good iterate: first with more samples, and every other time with a level less."""
        counters, control = self.counters, self.point.control
        counters.failures += 1
        self._descent = None
        if counters.failures % 2 == 0 and len(counters.counts) > 1:
            self._drop_level()
        else:
            more = {
                level: count * (4 if level < max(counters.counts) else 2) for level, count in counters.counts.items()
            }
            if self._budget.refusal(more, {}) is None:
                counters.counts = more
        self.point = self._evaluate_safely(control)

    def _drop_level(self) -> None:
        del self.counters.counts[min(self.counters.counts)]

    def _refine(self, goal: float) -> str | None:
        objective = self.point.objective
        reason = objective.refine(goal, self._budget)
        if objective.estimator.counts != self.counters.counts:
            self.counters.counts = dict(objective.estimator.counts)
            self.counters.evaluations += 1
            self.point = Point(objective)
        return reason

    def _precondition(self, free: Tensor, damping: float = 1.0) -> Preconditioner:
        if (
            self._preconditioner is None
            or self._preconditioner.damping != damping
            or not torch.equal(free, self._preconditioner.free)
        ):
            self._preconditioner = Preconditioner(
                self._ensemble.problem, free, damping, self._ensemble.coefficients.coarsest
            )
        return self._preconditioner

    def _stop(self, reason: str | None) -> None:
        self.finished, self.reason = True, reason
