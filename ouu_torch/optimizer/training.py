"""The outer loop: when to descend, when to add samples, and when to believe the end."""

import math
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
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
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.lbfgs import Lbfgs
from ouu_torch.optimizer.method import Method
from ouu_torch.optimizer.proximal import ProximalNewton
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.systems import SystemSampler
from ouu_torch.statement.risk import TooFewSamples

# Fresh samples see the errors of both sets, √2 RMSE, on top of the gradient that the descent left.
_FINAL_RMSE = 1 / 3  # Of the tolerance.
_FINAL_DESCENT = 1 / 4  # Of the tolerance, and of the allowed gap.
_RMSE_SHARE = 0.1  # Of the gradient's norm, until then.
_GAP = 1e-3  # The decrease that a Newton step may still promise, relative to J.
_MAX_STALLS = 3
_FIRST_CHECK = 2**20  # The generation of the first large set.
_STAND_IN_RMSE = 6.0  # Of the final RMSE: that of the small set, which takes about a twentieth of the samples.
_STAND_IN_NODES = 5000  # Of its finest mesh, until that proves too coarse.
_ANCHOR_RMSE = 1.8  # Likewise, of a large set that is only to be fitted to.


@dataclass
class Counters:
    """All that training remembers, but for the control and what its method keeps."""

    counts: dict[int, int]
    generation: int = 0
    iterations: int = 0
    evaluations: int = 0
    fresh: bool = True  # No step has been fitted to these samples.
    strictness: float = 1.0  # Shrinks the final RMSE whenever fresh samples refute the end.
    failures: int = 0  # Of the sample objective.
    largest_value: float = 0.0  # Of J. If its minimum is zero, nothing else says what a small decrease is.
    stalls: int = 0  # Of the line search, in a row.
    curves: dict[int, dict[int, float]] = field(default_factory=dict)
    checks: int = 0  # Large sets so far.
    checked: dict[int, int] = field(default_factory=dict)  # The counts of the last, or of the first to come.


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
        self._anchor: Anchor | None = None
        self._large: Estimator | None = None
        if self._has_stand_in and not counters.checked:
            counters.checked, counters.counts = counters.counts, self._coarse_part(counters.counts)
        self.iterate, self.reason = first_estimate(
            partial(self._evaluate_safely, control), counters.counts, goal.limits
        )
        self.finished = self.reason is not None
        if self.finished and not self._is_whole:
            counters.counts = dict(self.iterate.objective.estimator.counts)
            self._complete_levels()

    @property
    def final_rmse(self) -> float:
        return _FINAL_RMSE * self.tolerance * self.counters.strictness

    @property
    def counts(self) -> dict[int, int]:
        """Of the small set, and of the large ones on any levels that it lacks."""
        small = self.counters.counts
        return small | {level: count for level, count in self.counters.checked.items() if level > max(small)}

    @property
    def largest_estimator(self) -> Estimator:
        return self._large or self.iterate.objective.estimator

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
            "anchor": None if self._anchor is None else self._anchor.state_dict(),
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
            self._recover()

    def _survey(self) -> None:
        """Add the samples that the next descent needs, and end here if fresh ones pass the test."""
        counters = self.counters
        if self.iterate.unmet is not None:
            self._face_infeasibility(self.iterate.unmet)
            return
        if self._anchor is None:
            needed, last = _RMSE_SHARE * self.iterate.distance, self._last_rmse
            self.reason = self._refine(needed if needed > 3 * last else last)
        self.reason = self.reason or self.iterate.objective.mean.too_fine(self.final_rmse)
        iterate = self.iterate
        if counters.fresh and self._is_whole and iterate.rmse <= self.final_rmse and self._violation(iterate) is None:
            excess = self._excess(iterate)
            if excess <= 1:
                self._stop(None)
                return
            if counters.generation and self._anchor is None:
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
        self.iterate, progressed = self._method.step(start, partial(self._evaluate_beside, start))
        if not self._method.is_descending:
            return
        iterate = self.iterate
        counters.stalls = 0 if progressed else counters.stalls + 1
        counters.iterations += progressed
        counters.fresh = False
        accurate = self._is_whole and iterate.rmse <= 1.5 * self.final_rmse  # It drifts a little with the control.
        if self._anchor is not None:
            done = self._excess(iterate) <= _FINAL_DESCENT or iterate.norm <= iterate.rmse / 4 > self.final_rmse
        elif accurate:
            done = iterate.is_feasible and self._excess(iterate) <= _FINAL_DESCENT
        else:
            done = iterate.distance <= max(iterate.rmse, _FINAL_DESCENT * self.tolerance * self._has_stand_in)
        if progressed and not done and iterate.unmet is None:
            return
        self._method.end()
        if counters.stalls >= _MAX_STALLS:
            self._give_up("Rounding hides any further decrease of J. Raise `tolerance`, or use `dtype`=float64.")
        elif self.reason:
            self._give_up(self.reason)
        elif self._anchor is None and accurate and iterate.unmet is None:
            self._draw_fresh_samples()
        elif self._anchor is not None or (self._has_stand_in and iterate.rmse <= 1.5 * self._last_rmse):
            self._check()

    def _check(self) -> None:
        """Go over a large set of fresh samples, of the final size if the control may pass on it."""
        counters, small, earlier = self.counters, self.iterate.objective, self._anchor
        counts = {level: max(count, counters.checked.get(level, 0)) for level, count in self.counts.items()}
        generation = _FIRST_CHECK + counters.checks
        large = SampleObjective(self._problem, self._sampler, small.controls, counts, generation, beside=small)
        counters.checks, counters.evaluations = counters.checks + 1, counters.evaluations + 1
        while True:  # Each halving of the RMSE tells more of the gradient, and so of what is needed.
            self.reason = large.refine(max(self._aim(Iterate(large)), large.rmse / 2), self._limits)
            if self.reason or large.rmse <= self._aim(Iterate(large)):
                break
        if earlier is not None and not self.reason:
            self._learn_from_check(self._method.assess(large), earlier)
        counters.checked, self._large = dict(large.estimator.counts), large.estimator
        self._set_anchor(large.as_anchor(small), small)
        counters.fresh = True
        if small.estimator.counts != counters.counts:
            wanted, counters.counts = counters.counts, dict(small.estimator.counts)  # Until it has been evaluated.
            small, counters.counts = self._evaluate(small.controls[0], wanted), wanted
            self._set_anchor(large.as_anchor(small), small)

    def _aim(self, large: Iterate) -> float:
        """The RMSE that a large set needs, by its gradient so far."""
        if large.norm <= self.tolerance or (self._anchor is not None and large.norm <= 2 * self.tolerance):
            return self.final_rmse
        return max(_ANCHOR_RMSE * self.final_rmse, large.norm / 8)

    def _learn_from_check(self, large: Iterate, earlier: Anchor) -> None:
        """If it refutes the end, blame the small set where noise cannot explain that, or else the final RMSE."""
        counters, excess, noise = self.counters, self._excess(large), math.hypot(large.rmse, earlier.rmse)
        if excess <= 1:
            return
        if large.norm > 2 * noise:
            most = large.objective.estimator.counts
            counters.counts = {level: min(4 * count, most[level]) for level, count in counters.counts.items()}
            if (finer := max(counters.counts) + 1) in most:
                counters.counts[finer] = max(1, min(most[finer], counters.counts[finer - 1] // 4))
        elif large.norm <= self.tolerance or earlier.rmse <= self.final_rmse:  # More than bad luck.
            bearable = noise * max(1 / 8, 0.8 / excess)
            counters.strictness *= min(1.0, bearable / math.hypot(1, _ANCHOR_RMSE) / self.final_rmse)
            self.reason = large.objective.refine(_ANCHOR_RMSE * self.final_rmse, self._limits)

    def _set_anchor(self, anchor: Anchor, small: SampleObjective | None = None) -> None:
        self._anchor = anchor
        self.iterate = self._method.assess((small or self.iterate.objective).anchored(anchor))

    def _coarse_part(self, counts: dict[int, int]) -> dict[int, int]:
        """An anchor also makes up for the finest meshes, provided that α outweighs what only they resolve."""
        statement, levels = self._problem.statement, self._problem.discretization.levels
        if not statement.alpha or not statement.is_smooth:
            return counts
        last = max(min(counts) + 1, *(own.number for own in levels if len(own.mesh.points) <= _STAND_IN_NODES), 0)
        return {level: count for level, count in counts.items() if level <= last}

    @property
    def _is_whole(self) -> bool:
        """Whether the iterate is an estimate for the finest mesh."""
        return self._anchor is not None or max(self.iterate.objective.estimator.counts) == self._sampler.finest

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
        self.iterate = self._evaluate_safely(self.iterate.control, more)

    def _give_up(self, reason: str) -> None:
        """A budget has ended. A control that passes the test on the samples so far still gets its confirmation."""
        if not self._is_whole:
            self._complete_levels()
        if self._shortfall(self.iterate) is None and not self.counters.fresh:
            try:
                with self._limits.until(1.07):
                    self._draw_fresh_samples() if self._anchor is None else self._check()
            except (OutOfTime, TooFewSamples):
                self._stop(f"{reason} The gradient and its RMSE meet the test; fresh samples have yet to confirm it.")
                return
            self._method.end()
        shortfall = self._shortfall(self.iterate)
        self._stop(None if shortfall is None else f"{reason} {shortfall}")

    def _complete_levels(self) -> None:
        """A result is for the finest mesh, if only by one point on each of the levels that the small set lacks."""
        self._method.end()
        self.counters.counts = dict.fromkeys(self.counts, 1) | self.counters.counts
        with self._limits.until(math.inf):
            self.iterate = self._evaluate_safely(self.iterate.control, self.counters.counts)

    def _shortfall(self, iterate: Iterate) -> str | None:
        """What is missing of the test for the end."""
        if violation := self._violation(iterate):
            return violation
        if iterate.norm > self.tolerance:
            return f"The gradient's norm is {iterate.norm:.2g}, and must fall to {self.tolerance:.2g}."
        if iterate.rmse > _FINAL_RMSE * self.tolerance:
            return f"The gradient is small enough, but its RMSE of {iterate.rmse:.2g} is over a third of the tolerance."
        if (excess := self._excess(iterate)) > 1:
            return f"The gradient and its RMSE are small enough, but J could still fall by {_GAP * excess**2:.2%}."
        return None

    def _violation(self, iterate: Iterate) -> str | None:
        """A sentence on the worst constraint that does not hold within its error bar."""
        constraints = Constraints(iterate.objective)
        if constraints.holds.all():
            return None
        severity = (constraints.excess / constraints.bar).where(~constraints.holds, -math.inf)
        return constraints.describe(int(severity.argmax()))

    def _excess(self, iterate: Iterate) -> float:
        """How many times too large the gradient is, by its norm or else by the decrease that it promises."""
        by_norm = iterate.norm / self.tolerance
        if by_norm > 1:
            return by_norm
        gap = self._method.gap(iterate)
        floor = float(iterate.objective.rounding) or 1e-9 * self.counters.largest_value
        return max(by_norm, math.sqrt(gap / (_GAP * abs(iterate.value) + floor or sys.float_info.min)))

    def _draw_fresh_samples(self) -> None:
        counters = self.counters
        counters.generation += 1
        try:
            self.iterate = self._evaluate_safely(self.iterate.control, counters.counts)
        except OutOfTime:
            counters.generation -= 1
            raise
        counters.fresh = True

    def _evaluate(self, control: Tensor, counts: Mapping[int, int]) -> SampleObjective:
        counters = self.counters
        counters.evaluations += 1
        objective = SampleObjective(self._problem, self._sampler, control[None], counts, counters.generation)
        counters.largest_value = max(counters.largest_value, abs(float(objective.value)))
        return objective.anchored(self._anchor)

    def _evaluate_beside(self, neighbour: Iterate, control: Tensor) -> SampleObjective:
        """Raises if the sample objective shows itself to be unbounded below, as level differences allow."""
        statement, space = self._problem.statement, self._problem.control_space
        objective = self._evaluate(control, self.counters.counts)
        if len(self.counters.counts) > 1 and statement.loss is None:
            step = control - neighbour.control
            length = space.norm(step[None])
            curvature = float(space.gram.vector(objective.gradient - neighbour.objective.gradient)[0] @ step)
            # A tracking error is never negative, and for its mean in a linear problem J's curvature is at least α.
            least = length * (statement.alpha / 2 * length - objective.mean.noise)
            flat = statement.risk is None and statement.is_quadratic and curvature < least
            negative = float(objective.risk) < -1e-6 * abs(neighbour.value)
            if flat or negative:
                raise TooFewSamples
        return objective

    def _evaluate_safely(self, control: Tensor, counts: Mapping[int, int]) -> Iterate:
        """Drops the coarsest level until the risk is valid, as it always is on one level alone."""
        while True:
            try:
                return self._method.assess(self._evaluate(control, {x: counts[x] for x in self.counters.counts}))
            except TooFewSamples:
                self._drop_level()

    def _recover(self) -> None:
        """From the last good iterate: first with more samples, and every other time with a level less."""
        counters, finest = self.counters, self._sampler.finest
        counters.failures += 1
        self._method.end()
        counters.fresh, self._anchor = counters.fresh and self._anchor is None, None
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
