"""The outer loop: when to descend, when to add samples, and when to believe the end."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

from torch import Tensor

from ouu_torch.estimator.budget import Budget, first_estimate
from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.mean import Level
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.program import Program
from ouu_torch.model.solution import SampleFailure
from ouu_torch.optimizer.base import Optimizer
from ouu_torch.optimizer.convergence import excess, shortfall, tightening, violation
from ouu_torch.optimizer.correction import GradientCorrection, corrected
from ouu_torch.optimizer.lbfgs import Lbfgs
from ouu_torch.optimizer.proximal import ProximalNewton
from ouu_torch.optimizer.state import TrainingState
from ouu_torch.optimizer.training_samples import TrainingSamples
from ouu_torch.optimizer.validation import validate
from ouu_torch.risks.measures import TooFewSamples
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.sampler import Sampler

_FINAL_DESCENT = 1 / 4  # Of the tolerance, and of the allowed gap.
_RMSE_SHARE = 0.1  # Of the gradient's norm, until the final RMSE is near.
_TRAINING_RMSE = 6.0  # Of the final RMSE: that of training samples under a correction, about a twentieth as many.
_LEAST_GAP_SHARE = 0.05
_MAX_STALLS = 3
_MAX_BLOCKED = 5
_BLOCKED = "J falls toward controls at which a sample has no solution. Keep away from those with `bounds`."
_STALLED = (
    "J no longer falls along its gradient. If that is small, rounding hides the decrease: raise `tolerance`, or use "
    "`dtype`=float64. If it is large, look in your functions for .detach(), a jump or random numbers."
)


class Training:
    """Minimizes a program: `init` or `resume` gives a state, and `step` the next one, until `terminate` holds.

    Descents run on a few training samples. Many fresh validation samples then either confirm the control, or give a
    `GradientCorrection` for the next descent.
    """

    def __init__(
        self,
        program: Program,
        sampler: Sampler,
        budget: Budget,
        max_evaluations: int,
        objective_tolerance: float,
        may_tighten: bool,
    ) -> None:
        """If it `may_tighten`, the tolerance is a default, which the optimum may need to be lower."""
        self._objective_tolerance, self._may_tighten = objective_tolerance, may_tighten
        self._program, self._budget, self._max_evaluations = program, budget, max_evaluations
        self._optimizer: Optimizer[Any] = (Lbfgs if program.is_smooth else ProximalNewton)(program)
        self._samples = TrainingSamples(program, sampler, self._optimizer)
        self._corrects = sampler.options.gradient_correction
        self._obstacle: SampleFailure | None = None  # That of a trial of the last step.
        self._steps_blocked = 0  # By a level that may be dropped.

    def init(self, control: Tensor, state: TrainingState) -> TrainingState:
        """The `state`, which need have only a tolerance and counts, with `control` as its iterate."""
        state = replace(state, objective_tolerance=self._objective_tolerance)
        if self._corrects and not state.validation_counts:
            state.validation_counts, state.counts = state.counts, self._samples.coarse_part(state.counts)
        correction, state.correction = state.correction, None
        evaluate = partial(self._samples.assess, state, control)
        state.iterate, state.reason = first_estimate(evaluate, state.counts, self._budget)
        state.is_finished = state.reason is not None
        if state.is_finished:
            state.optimizer = state.optimizer.ended()
            if not self._is_whole(state):
                state.counts = dict(state.iterate.objective.estimator.counts)
                self._complete_levels(state)
        elif correction is not None:
            self._correct(state, correction, state.iterate.objective)
        return state

    def resume(self, control: Tensor, stored: Mapping[str, Any], tolerance: float) -> TrainingState:
        """From what a state has `stored`."""
        state = TrainingState.restored(stored, self._optimizer)
        state.evaluations -= 1  # The first run had counted this control.
        if state.tolerance != tolerance:  # Missing a new tolerance says nothing of the samples.
            state.tolerance, state.is_fresh, state.strictness = tolerance, False, 1.0
        return self.init(control, state)

    def step(self, state: TrainingState) -> TrainingState:
        """After one iteration, or else after adapting the samples and testing for the end."""
        state, budget = state.copy(), self._budget
        if state.evaluations >= self._max_evaluations:
            remedy = "Raise `max_evaluations` or `tolerance`."
            self._give_up(state, f"{state.evaluations} evaluations did not suffice. {remedy}")
        elif not budget.allows({}):
            self._give_up(state, budget.spent)
        else:
            try:
                with budget.until():
                    self._advance(state)
            except OutOfTime:
                state.optimizer = state.optimizer.ended()  # Its line search was broken off.
                self._give_up(state, budget.spent)
        state.curves = state.curves | {level.level: level.variance_by_samples for level in self.levels(state)}
        return state

    def terminate(self, state: TrainingState) -> bool:
        """Whether the state is the last. Its `reason` then says why the tolerance was missed, if it was."""
        return state.is_finished

    def levels(self, state: TrainingState) -> list[Level]:
        """With the variances seen at all sample sizes so far."""
        return [
            replace(level, variance_by_samples=state.curves.get(level.level, {}) | level.variance_by_samples)
            for level in state.iterate.objective.levels()
        ]

    @property
    def passes_to_follow(self) -> float:
        """Over as many samples as the final ones, in a usual run."""
        if self._corrects:
            return 0.6
        return 8 if self._program.has_risks else 4

    def _advance(self, state: TrainingState) -> None:
        try:
            if state.optimizer.is_descending:
                self._descend(state)
            else:
                self._prepare_descent(state)
        except TooFewSamples:
            state.optimizer = state.optimizer.ended()
            self._samples.recover(state, self._budget)

    def _prepare_descent(self, state: TrainingState) -> None:
        """Add the samples that the next descent needs, and end here if fresh ones pass the test."""
        if state.iterate.unmet is not None:
            self._face_infeasibility(state, state.iterate.unmet)
            return
        if state.correction is None:
            needed, last = _RMSE_SHARE * state.iterate.distance, self._last_rmse(state)
            rmse = needed if needed > 3 * last else last
            if state.iterate.rmse > rmse and not (state.is_fresh and state.stream):
                self._samples.reweigh(state, self._budget)
            self._refine(state, rmse)
        state.reason = state.reason or state.iterate.objective.mean.too_fine(state.final_rmse)
        iterate = state.iterate
        if self._may_end(state) and iterate.rmse <= state.final_rmse and violation(iterate) is None:
            times = excess(self._optimizer, state, iterate)
            if times <= 1 and state.correction is None and not state.has_accurate_value:
                self._refine_value(state)
                return
            if times <= 1 and state.has_accurate_value and not self._tighten(state):
                _stop(state, None)
                return
            if times > 1 and state.stream and state.correction is None:
                state.strictness *= self._stricter(state, times)
                self._refine(state, state.final_rmse)
        state.optimizer = self._optimizer.begin(state.optimizer, state.iterate)
        is_measured = state.correction is not None and self._samples.sampler.options.adapts and self._program.is_smooth
        state.promise = (iterate.value, self._optimizer.gap(state.optimizer, iterate)) if is_measured else None

    def _tighten(self, state: TrainingState) -> bool:
        """Whether it has lowered a default tolerance, which the state has met."""
        has_time = self._may_tighten and 2 * state.evaluations < self._max_evaluations
        factor = tightening(self._optimizer, state, self._budget) if has_time else 1.0
        if factor > 1:
            state.tolerance, state.tightenings = state.tolerance / factor, state.tightenings + 1
            state.is_fresh, state.strictness = False, 1.0
        return factor > 1

    def _may_end(self, state: TrainingState) -> bool:
        """On fresh samples of all levels. Training samples alone leave active constraints too wide a margin."""
        is_first = state.correction is not None and state.validations == 1
        return (
            state.is_fresh
            and self._is_whole(state)
            and not (is_first and state.iterate.objective.has_active_constraints)
        )

    def _stricter(self, state: TrainingState, times: float) -> float:
        """Of the final RMSE, after fresh samples have shown a gradient that is some `times` too large.

        Under constraints, that factor jumps when others become active, and so says little of the samples' noise.
        """
        share = min(1.0, state.iterate.rmse / state.final_rmse) if state.iterate.rmse else 1.0
        if not self._program.constraints:
            return share * max(1 / 8, 0.7 / times)
        return 1.0 if state.stream % 2 else 0.7 * share

    def _descend(self, state: TrainingState) -> None:
        progressed = self._take_step(state)
        if not state.optimizer.is_descending:
            return
        iterate = state.iterate
        state.stalls = 0 if progressed else state.stalls + 1
        state.iterations += progressed
        state.is_fresh = False
        if progressed and not self._is_descent_done(state) and iterate.unmet is None:
            return
        self._compare_with_promise(state)
        state.optimizer = state.optimizer.ended()
        if state.stalls >= _MAX_STALLS:
            self._give_up(state, _STALLED if self._obstacle is None else _BLOCKED)
        elif state.reason:
            self._give_up(state, state.reason)
        elif state.correction is None and self._is_accurate(state) and iterate.unmet is None:
            self._samples.redraw(state, self._budget)
        elif state.correction is not None or (self._corrects and iterate.rmse <= 1.5 * self._last_rmse(state)):
            self._validate(state)

    def _compare_with_promise(self, state: TrainingState) -> None:
        """Randomness adds curvature, so a Newton step of the nominal problem can promise far too much."""
        if state.promise is not None and state.promise[1] > 100 * float(state.iterate.objective.rounding):
            value, promised = state.promise
            left = self._optimizer.gap(state.optimizer, state.iterate)
            state.gap_share = min(1.0, max(_LEAST_GAP_SHARE, (value - state.iterate.value + left) / promised))
        state.promise = None

    def _take_step(self, state: TrainingState) -> bool:
        """Whether J has fallen. A step without a solution is shortened, but a built level must not bar the way."""
        start, self._obstacle = state.iterate, None

        def evaluate(control: Tensor) -> SampleObjective:
            try:
                return self._samples.evaluate_step(state, start, control)
            except SampleFailure as failure:
                self._obstacle = failure
                raise

        state.optimizer, state.iterate, progressed = self._optimizer.step(state.optimizer, start, evaluate)
        obstacle = cast(SampleFailure | None, self._obstacle)
        if obstacle is not None and self._program.model.description.may_drop(obstacle.level):
            self._steps_blocked += 1
            if self._steps_blocked >= _MAX_BLOCKED or not progressed:
                raise obstacle
        return progressed

    def _is_descent_done(self, state: TrainingState) -> bool:
        """Whether further steps would be lost in the noise of the samples, or beneath the tolerance."""
        iterate = state.iterate
        if state.correction is not None:
            is_noise = iterate.norm <= iterate.rmse / 4 and iterate.rmse > 4 * state.final_rmse
            return iterate.is_feasible and (excess(self._optimizer, state, iterate) <= _FINAL_DESCENT or is_noise)
        if self._is_accurate(state):
            return iterate.is_feasible and excess(self._optimizer, state, iterate) <= _FINAL_DESCENT
        floor = _FINAL_DESCENT * state.tolerance if self._corrects else 0.0
        return iterate.distance <= max(iterate.rmse, floor)

    def _validate(self, state: TrainingState) -> None:
        """Correct the gradient by fresh samples. They may ask for more training samples, or others."""
        training = state.iterate.objective
        validation = validate(self._optimizer, state, self._budget)
        if max(training.estimator.counts) < training.sampler.finest and validation.missed_quantiles.any():
            self._samples.add_finer_levels(state, training)
            return
        self._correct(state, GradientCorrection.between(training, validation), training)
        importance = state.importance
        if importance is not None and validation.stream.importance is not None:
            importance = importance.reaching(validation.stream.importance)
        if training.estimator.counts != state.counts or importance != state.importance:
            wanted, state.counts = state.counts, dict(training.estimator.counts)  # Until they have been evaluated.
            training = self._samples.evaluate_anew(state, wanted, importance)
            self._correct(state, GradientCorrection.between(training, validation), training)

    def _correct(self, state: TrainingState, correction: GradientCorrection, training: SampleObjective) -> None:
        state.correction = correction
        state.iterate = self._optimizer.assess(state.optimizer, corrected(training, correction))

    def _is_whole(self, state: TrainingState) -> bool:
        """Whether the iterate is an estimate for the finest level."""
        objective = state.iterate.objective
        finest = max(objective.estimator.counts) if state.correction is None else state.correction.levels[-1].level
        return finest == objective.sampler.finest

    def _is_accurate(self, state: TrainingState) -> bool:
        """Whether it has the final RMSE, which drifts a little with the control."""
        return self._is_whole(state) and state.iterate.rmse <= 1.5 * state.final_rmse

    def _last_rmse(self, state: TrainingState) -> float:
        """The least that the training samples need."""
        return state.final_rmse * (_TRAINING_RMSE if self._corrects else 1)

    def _face_infeasibility(self, state: TrainingState, worst: int) -> None:
        """Stop, unless the violation may be an error of sampling that some more samples can settle."""
        constraints = Constraints(state.iterate.objective)
        more = {level: 4 * count for level, count in state.counts.items()}
        is_clear = (
            constraints.excess[worst] > 3 * constraints.error[worst] or self._program.model.description.is_certain
        )
        if is_clear or state.failures >= 3 or self._budget.refusal(more, more):
            _stop(
                state,
                f"No control was found that meets the constraints. The worst: {constraints.describe(worst)} "
                "Loosen it or the `bounds`, or if the problem is not convex, try another `initial` control.",
            )
            return
        state.counts, state.failures, state.correction = more, state.failures + 1, None
        state.iterate = self._samples.assess(state, state.iterate.control)

    def _give_up(self, state: TrainingState, reason: str) -> None:
        """A budget has ended. A control that passes the test on the samples so far still gets its validation."""
        if self._obstacle is not None:
            reason = f"{reason} The last step was shortened: {self._obstacle}"
        if not self._is_whole(state):
            self._complete_levels(state)
        if shortfall(self._optimizer, state) is None and not state.is_fresh:
            try:
                with self._budget.until(1.07):
                    if state.correction is None:
                        self._samples.redraw(state, self._budget)
                    else:
                        self._validate(state)
            except (OutOfTime, TooFewSamples):
                _stop(state, f"{reason} The gradient and its RMSE meet the test; fresh samples have yet to confirm it.")
                return
            state.optimizer = state.optimizer.ended()
        missing = shortfall(self._optimizer, state)
        _stop(state, None if missing is None else f"{reason} {missing}")

    def _complete_levels(self, state: TrainingState) -> None:
        """A result is for the finest level, if only by one point on each level that the training samples lack."""
        state.optimizer = state.optimizer.ended()
        state.counts, state.correction = dict.fromkeys(state.all_counts, 1) | state.counts, None
        with self._budget.until(math.inf):
            state.iterate = self._samples.assess(state, state.iterate.control)

    def _refine(self, state: TrainingState, rmse: float) -> None:
        """More samples change the multipliers, and so what the RMSE is of."""
        objective = state.iterate.objective
        reason = objective.refine(rmse, self._budget)
        if objective.estimator.counts != state.counts:
            state.evaluations += 1
        while objective.estimator.counts != state.counts:
            state.counts = dict(objective.estimator.counts)
            state.iterate = self._optimizer.assess(state.optimizer, objective)
            reason = reason or objective.refine(rmse, self._budget)
        state.reason = reason

    def _refine_value(self, state: TrainingState) -> None:
        """The control passes on these fresh samples, but J needs more of them."""
        objective = state.iterate.objective
        reason = objective.refine_value(state.objective_tolerance, self._budget)
        state.counts, state.evaluations = dict(objective.estimator.counts), state.evaluations + 1
        state.iterate = self._optimizer.assess(state.optimizer, objective)
        if reason:
            self._give_up(state, reason)


def _stop(state: TrainingState, reason: str | None) -> None:
    state.is_finished, state.reason = True, reason
