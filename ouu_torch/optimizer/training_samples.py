"""The training samples: those that descents run on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.mean import warm_up
from ouu_torch.estimator.objective import SampleObjective, importance_at
from ouu_torch.estimator.program import Program
from ouu_torch.optimizer.base import Optimizer
from ouu_torch.optimizer.correction import corrected
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.state import TrainingState
from ouu_torch.risks.measures import TooFewSamples
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.importance import Importance
from ouu_torch.sampling.sampler import Sampler

_NEAR, _SHORT = 0.3, 0.01  # Of the control's norm.
_MAX_NODES = 5000  # Of their finest level, until that proves too coarse.
_MAX_NODES_FOR_NUMBERS = 1500


@dataclass(frozen=True)
class TrainingSamples:
    """Evaluates controls on the `counts` and the `stream` of a state, and notes in that state what it did."""

    program: Program
    sampler: Sampler
    optimizer: Optimizer[Any]

    def evaluate(self, state: TrainingState, control: Tensor, counts: Mapping[int, int]) -> SampleObjective:
        state.evaluations += 1
        objective = SampleObjective(
            self.program, self.sampler, control[None], counts, state.stream, importance=state.importance
        )
        state.largest_value = max(state.largest_value, abs(float(objective.value)))
        return corrected(objective, state.correction)

    def evaluate_anew(
        self, state: TrainingState, counts: dict[int, int], importance: Importance | None
    ) -> SampleObjective:
        """At the same control. The state gets these samples, unless their evaluation is broken off."""
        before, state.importance = state.importance, importance
        try:
            objective = self.evaluate(state, state.iterate.control, counts)
        except (OutOfTime, TooFewSamples):
            state.importance = before
            raise
        state.counts = counts
        return objective

    def evaluate_step(self, state: TrainingState, start: Iterate, control: Tensor) -> SampleObjective:
        """Raises if the sample objective shows itself to be unbounded below, or to jump, as level differences allow."""
        program, objective = self.program, self.evaluate(state, control, state.counts)
        if len(state.counts) > 1 and start.objective.has_active_constraints and _has_jumped(start.objective, objective):
            raise TooFewSamples
        if len(state.counts) > 1 and program.only_tracks:
            step = control - start.control
            length = program.control_space.norm(step[None])
            curvature = float(
                program.control_space.gram.vector(objective.gradient - start.objective.gradient)[0] @ step
            )
            # A tracking error is never negative, and for its mean in a linear problem J's curvature is at least α.
            least = length * (program.penalty.alpha / 2 * length - objective.mean.noise)
            flat = program.risk is None and program.is_quadratic and curvature < least
            negative = float(objective.risk) < -1e-6 * abs(start.value)
            if flat or negative:
                raise TooFewSamples
        return objective

    def assess(self, state: TrainingState, control: Tensor, counts: Mapping[int, int] | None = None) -> Iterate:
        """Drops the coarsest level until the risk is valid, as it always is on one level alone."""
        counts = counts or state.counts
        while True:
            try:
                objective = self.evaluate(state, control, {level: counts[level] for level in state.counts})
            except TooFewSamples:
                _drop_level(state)
            else:
                state.optimizer = state.optimizer or self.optimizer.init(objective)
                return self.optimizer.assess(state.optimizer, objective)

    def redraw(self, state: TrainingState, budget: Budget) -> None:
        """Go on to the next stream."""
        self._replace(state, state.stream + 1, chosen_importance(state, budget))
        state.is_fresh = True

    def reweigh(self, state: TrainingState, budget: Budget) -> None:
        """Before the samples grow, draw them as suits the present control."""
        if (importance := chosen_importance(state, budget)) != state.importance:
            self._replace(state, state.stream, importance)

    def recover(self, state: TrainingState, budget: Budget) -> None:
        """From `TooFewSamples`: first with more samples, and every other time with a level less."""
        state.failures += 1
        if state.correction is not None:
            state.is_fresh, state.correction = False, None
        if state.failures % 2 == 0 and len(state.counts) > 1:
            _drop_level(state)
        else:
            more = {level: count * (4 if level < self.sampler.finest else 2) for level, count in state.counts.items()}
            if budget.refusal(more, {}) is None:
                state.counts = more
        state.iterate = self.assess(state, state.iterate.control)

    def add_finer_levels(self, state: TrainingState, training: SampleObjective) -> None:
        """They move a quantile by more than its spread, which no gradient correction makes up for."""
        least, own = warm_up(self.sampler, self.program, state.importance), dict(training.estimator.counts)
        state.counts = own | {level: count for level, count in least.items() if level > max(own)}
        state.is_fresh, state.correction = False, None
        state.iterate = self.assess(state, state.iterate.control)

    def coarse_part(self, counts: dict[int, int]) -> dict[int, int]:
        """A gradient correction also makes up for the finest levels, if α outweighs what only they resolve, or if
        the control is a few numbers.
        """
        program, levels = self.program, self.program.model.description.levels
        is_free = program.box is None and not program.penalty.sparsity
        is_few = self.sampler.options.adapts and program.control_space.is_plain
        is_resolved = is_few or (program.penalty.alpha and is_free)
        if not (is_resolved and program.curvature and program.curvature.is_smoothing):
            return counts
        most = _MAX_NODES_FOR_NUMBERS if is_few else _MAX_NODES
        last = max([min(counts) + 1, *(level for level, own in enumerate(levels) if own.nodes <= most)])
        return {level: count for level, count in counts.items() if level <= last}

    def _replace(self, state: TrainingState, stream: int, importance: Importance | None) -> None:
        before = state.stream, state.importance, state.counts
        if importance != state.importance:
            least = warm_up(self.sampler, self.program, importance)
            state.counts = {level: max(count, least[level]) for level, count in state.counts.items()}
        state.stream, state.importance = stream, importance
        try:
            state.iterate = self.assess(state, state.iterate.control)
        except OutOfTime:
            state.stream, state.importance, state.counts = before
            raise


def chosen_importance(state: TrainingState, budget: Budget) -> Importance | None:
    """For the state's control. The last choice serves while that is near."""
    objective, control = state.iterate.objective, state.iterate.control
    norm = objective.program.control_space.norm
    if state.chosen is None or norm((control - state.chosen[0])[None]) > _NEAR * norm(control[None]):
        importance = importance_at(objective.program, objective.sampler, objective.controls, budget, like=objective)
        state.chosen = None if importance is None else (control, importance)
    return state.chosen and state.chosen[1]


def _has_jumped(start: SampleObjective, end: SampleObjective) -> bool:
    """Whether a quantile that binds has moved much further than its slopes explain, in a short step.

    Corrections can be negative. So on few samples a distribution function can reach its probability at several places.
    """
    space = start.program.control_space
    if space.norm(end.controls - start.controls) > _SHORT * space.norm(start.controls):
        return False
    before, after = Constraints(start), Constraints(end)
    (step,) = space.gram.vector(end.controls - start.controls)
    explained = (start.adjoints[1:] @ step).abs() + (end.adjoints[1:] @ step).abs()
    is_far = (after.excess - before.excess).abs() > 4 * explained + before.error / 4
    return bool((is_far & before.is_chance & (start.losses.weighting.multipliers > 0)).any())


def _drop_level(state: TrainingState) -> None:
    state.counts = {level: count for level, count in state.counts.items() if level > min(state.counts)}
