"""The outer loop: when to descend, when to add samples, and when to believe the end."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.anchor import Anchor
from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.limits import Limits, first_estimate
from ouu_torch.estimator.mean import Level
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.sums import Estimator
from ouu_torch.optimizer.counters import Counters
from ouu_torch.optimizer.ending import Ending, violation
from ouu_torch.optimizer.large_sets import LargeSets
from ouu_torch.optimizer.lbfgs import Lbfgs
from ouu_torch.optimizer.method import Method
from ouu_torch.optimizer.proximal import ProximalNewton
from ouu_torch.optimizer.small_set import SmallSet, coarse_part
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.systems import SystemSampler
from ouu_torch.statement.risk import TooFewSamples

_FINAL_DESCENT = 1 / 4  # Of the tolerance, and of the allowed gap.
_RMSE_SHARE = 0.1  # Of the gradient's norm, until the final RMSE is near.
_STAND_IN_RMSE = 6.0  # Of the final RMSE: that of the small set, which takes about a twentieth of the samples.
_MAX_STALLS = 3


@dataclass(frozen=True)
class Goal:
    tolerance: float
    max_evaluations: int
    limits: Limits


class Training:
    """Call `advance` until `finished`; `reason` then says why the tolerance was missed, if it was.

    Descents run on a small set of samples. Each large set is fresh and is gone over once: it either confirms the
    control, or becomes the `Anchor` for the next descent. Under constraints, whose tails a small set cannot stand in
    for, the one set grows to the final size.
    """

    def __init__(
        self, problem: DiscreteProblem, sampler: SystemSampler, goal: Goal, control: Tensor, counters: Counters
    ) -> None:
        self._problem, self._sampler, self.counters = problem, sampler, counters
        self.tolerance, self._max_evaluations, self._limits = goal.tolerance, goal.max_evaluations, goal.limits
        self._method: Method = (Lbfgs if problem.statement.is_smooth else ProximalNewton)(problem, sampler)
        self._has_stand_in = not sampler.options.is_plain and not problem.statement.limits
        self._ending = Ending(goal.tolerance, self._method, counters)
        self._small = SmallSet(problem, sampler, self._method, counters)
        self._large = LargeSets(self._ending, goal.limits, counters)
        if self._has_stand_in and not counters.checked:
            counters.checked, counters.counts = counters.counts, coarse_part(problem, counters.counts)
        self.iterate, self.reason = first_estimate(partial(self._small.assess, control), counters.counts, goal.limits)
        self.finished = self.reason is not None
        if self.finished and not self._is_whole:
            counters.counts = dict(self.iterate.objective.estimator.counts)
            self._complete_levels()

    @property
    def final_rmse(self) -> float:
        return self._ending.rmse

    @property
    def counts(self) -> dict[int, int]:
        """Of the small set, and of the large ones on any levels that it lacks."""
        small = self.counters.counts
        return small | {level: count for level, count in self.counters.checked.items() if level > max(small)}

    @property
    def largest_estimator(self) -> Estimator:
        return self._large.last or self.iterate.objective.estimator

    @property
    def passes_to_follow(self) -> float:
        """Over as many samples as the final ones, in a usual run."""
        if self._has_stand_in:
            return 0.6
        return 8 if self._problem.statement.has_risks else 4

    def advance(self) -> None:
        """Take one iteration, or else adapt the samples and test for the end."""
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
                self._method.end()  # Its line search was broken off.
                self._give_up(self._limits.spent)
        for level in self.iterate.objective.levels():
            self.counters.curves.setdefault(level.level, {}).update(level.variance_by_samples)

    def levels(self) -> list[Level]:
        """With the variances seen at all sample sizes so far."""
        curves = self.counters.curves
        return [
            replace(level, variance_by_samples={**curves.get(level.level, {}), **level.variance_by_samples})
            for level in self.iterate.objective.levels()
        ]

    def state_dict(self) -> dict[str, object]:
        return {
            "control": self.iterate.control,
            "tolerance": self.tolerance,
            "counters": asdict(self.counters),
            "anchor": None if self._small.anchor is None else self._small.anchor.state_dict(),
            **self._method.state_dict(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` whose control and counters this was made with."""
        counters = self.counters
        counters.evaluations -= 1  # The first run had counted this control.
        if state["tolerance"] != self.tolerance:  # Missing a new tolerance refutes nothing.
            counters.fresh, counters.strictness = False, 1.0
        if not self.finished:
            if state.get("anchor") is not None:
                self._set_anchor(Anchor.restored(state["anchor"]))
            self.iterate = self._method.restore(state, self.iterate)

    def _step(self) -> None:
        try:
            if self._method.is_descending:
                self._descend()
            else:
                self._survey()
        except TooFewSamples:
            self._method.end()
            self.iterate = self._small.recover(self.iterate.control, self._limits)

    def _survey(self) -> None:
        """Add the samples that the next descent needs, and end here if fresh ones pass the test."""
        counters = self.counters
        if self.iterate.unmet is not None:
            self._face_infeasibility(self.iterate.unmet)
            return
        if self._small.anchor is None:
            needed, last = _RMSE_SHARE * self.iterate.distance, self._last_rmse
            self.reason = self._refine(needed if needed > 3 * last else last)
        self.reason = self.reason or self.iterate.objective.mean.too_fine(self.final_rmse)
        iterate = self.iterate
        if counters.fresh and self._is_whole and iterate.rmse <= self.final_rmse and violation(iterate) is None:
            excess = self._ending.excess(iterate)
            if excess <= 1:
                self._stop(None)
                return
            if counters.generation and self._small.anchor is None:
                counters.strictness *= self._tightening(iterate.rmse, excess)
                self.reason = self._refine(self.final_rmse)
        self._method.begin(self.iterate)

    def _tightening(self, rmse: float, excess: float) -> float:
        """Of the final RMSE, after fresh samples have refuted the end.

        Under constraints, `excess` jumps when others become active, and so says little of how noisy the samples are.
        """
        share = min(1.0, rmse / self.final_rmse) if rmse else 1.0
        if not self._problem.statement.limits:
            return share * max(1 / 8, 0.7 / excess)
        return 1.0 if self.counters.generation % 2 else 0.7 * share

    def _descend(self) -> None:
        counters, start = self.counters, self.iterate
        self.iterate, progressed = self._method.step(start, partial(self._small.evaluate_beside, start))
        if not self._method.is_descending:
            return
        iterate = self.iterate
        counters.stalls = 0 if progressed else counters.stalls + 1
        counters.iterations += progressed
        counters.fresh = False
        if progressed and not self._is_descent_done() and iterate.unmet is None:
            return
        self._method.end()
        if counters.stalls >= _MAX_STALLS:
            self._give_up("Rounding hides any further decrease of J. Raise `tolerance`, or use `dtype`=float64.")
        elif self.reason:
            self._give_up(self.reason)
        elif self._small.anchor is None and self._is_accurate and iterate.unmet is None:
            self.iterate = self._small.redraw(iterate.control)
        elif self._small.anchor is not None or (self._has_stand_in and iterate.rmse <= 1.5 * self._last_rmse):
            self._check()

    def _is_descent_done(self) -> bool:
        """Whether further steps would be lost in the noise of the samples, or beneath the tolerance."""
        iterate = self.iterate
        if self._small.anchor is not None:
            is_noise = iterate.norm <= iterate.rmse / 4 and iterate.rmse > 4 * self.final_rmse
            return self._ending.excess(iterate) <= _FINAL_DESCENT or is_noise
        if self._is_accurate:
            return iterate.is_feasible and self._ending.excess(iterate) <= _FINAL_DESCENT
        floor = _FINAL_DESCENT * self.tolerance if self._has_stand_in else 0.0
        return iterate.distance <= max(iterate.rmse, floor)

    def _check(self) -> None:
        """Make a large set the anchor. It may ask for more of the small one."""
        counters, small = self.counters, self.iterate.objective
        large, self.reason = self._large.check(small, self.counts)
        self._set_anchor(large.as_anchor(small), small)
        counters.fresh = True
        if small.estimator.counts != counters.counts:
            wanted, counters.counts = counters.counts, dict(small.estimator.counts)  # Until it has been evaluated.
            small, counters.counts = self._small.evaluate(small.controls[0], wanted), wanted
            self._set_anchor(large.as_anchor(small), small)

    def _set_anchor(self, anchor: Anchor, small: SampleObjective | None = None) -> None:
        self._small.anchor = anchor
        self.iterate = self._method.assess((small or self.iterate.objective).anchored(anchor))

    @property
    def _is_whole(self) -> bool:
        """Whether the iterate is an estimate for the finest mesh."""
        return self._small.anchor is not None or max(self.iterate.objective.estimator.counts) == self._sampler.finest

    @property
    def _is_accurate(self) -> bool:
        """Whether it has the final RMSE, which drifts a little with the control."""
        return self._is_whole and self.iterate.rmse <= 1.5 * self.final_rmse

    @property
    def _last_rmse(self) -> float:
        """The least that the set of the descents needs."""
        return self.final_rmse * (_STAND_IN_RMSE if self._has_stand_in else 1)

    def _face_infeasibility(self, worst: int) -> None:
        """Stop, unless the violation may be an error of sampling that some more samples can settle."""
        counters, constraints = self.counters, Constraints(self.iterate.objective)
        more = {level: 4 * count for level, count in counters.counts.items()}
        is_clear = constraints.excess[worst] > 3 * constraints.bar[worst] or self._problem.statement.is_certain
        if is_clear or counters.failures >= 3 or self._limits.refusal(more, more):
            self._stop(
                f"No control was found that meets the constraints. The worst: {constraints.describe(worst)} "
                "Loosen it or the `bounds`, or if the problem is not convex, try another `initial` control."
            )
            return
        counters.counts, counters.failures = more, counters.failures + 1
        self.iterate = self._small.assess(self.iterate.control)

    def _give_up(self, reason: str) -> None:
        """A budget has ended. A control that passes the test on the samples so far still gets its confirmation."""
        if not self._is_whole:
            self._complete_levels()
        if self._ending.shortfall(self.iterate) is None and not self.counters.fresh:
            try:
                with self._limits.until(1.07):
                    if self._small.anchor is None:
                        self.iterate = self._small.redraw(self.iterate.control)
                    else:
                        self._check()
            except (OutOfTime, TooFewSamples):
                self._stop(f"{reason} The gradient and its RMSE meet the test; fresh samples have yet to confirm it.")
                return
            self._method.end()
        shortfall = self._ending.shortfall(self.iterate)
        self._stop(None if shortfall is None else f"{reason} {shortfall}")

    def _complete_levels(self) -> None:
        """A result is for the finest mesh, if only by one point on each of the levels that the small set lacks."""
        self._method.end()
        self.counters.counts = dict.fromkeys(self.counts, 1) | self.counters.counts
        with self._limits.until(math.inf):
            self.iterate = self._small.assess(self.iterate.control)

    def _refine(self, rmse: float) -> str | None:
        """More samples change the multipliers, and so what the RMSE is of."""
        objective = self.iterate.objective
        reason = objective.refine(rmse, self._limits)
        if objective.estimator.counts != self.counters.counts:
            self.counters.evaluations += 1
        while objective.estimator.counts != self.counters.counts:
            self.counters.counts = dict(objective.estimator.counts)
            self.iterate = self._method.assess(objective)
            reason = reason or objective.refine(rmse, self._limits)
        return reason

    def _stop(self, reason: str | None) -> None:
        self.finished, self.reason = True, reason
