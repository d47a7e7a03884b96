"""The training samples: those that descents run on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.program import Program
from ouu_torch.optimizer.base import Optimizer
from ouu_torch.optimizer.correction import corrected
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.state import TrainingState
from ouu_torch.risks.measures import TooFewSamples
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.sampler import Sampler

_DECIDING_RMSE = 5.0  # Of the one to be reached.
_MAX_NODES = 5000  # Of their finest level, until that proves too coarse.


@dataclass(frozen=True)
class TrainingSamples:
    """Evaluates controls on the `counts` and the `stream` of a state, and notes in that state what it did."""

    program: Program
    sampler: Sampler
    optimizer: Optimizer[Any]

    def evaluate(self, state: TrainingState, control: Tensor, counts: Mapping[int, int]) -> SampleObjective:
        state.evaluations += 1
        objective = SampleObjective(self.program, self.sampler, control[None], counts, state.stream)
        state.largest_value = max(state.largest_value, abs(float(objective.value)))
        return corrected(objective, state.correction)

    def evaluate_step(self, state: TrainingState, start: Iterate, control: Tensor) -> SampleObjective:
        """Raises if the sample objective shows itself to be unbounded below, as level differences allow."""
        program, objective = self.program, self.evaluate(state, control, state.counts)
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

    def redraw(self, state: TrainingState) -> None:
        """Go on to the next stream."""
        state.stream += 1
        try:
            state.iterate = self.assess(state, state.iterate.control)
        except OutOfTime:
            state.stream -= 1
            raise
        state.is_fresh = True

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

    def drop_idle_levels(self, state: TrainingState, rmse: float, budget: Budget) -> None:
        """On the way to an `rmse`, drop coarse levels that save no work, as is usual under a probability.

        It is decided on a small share of the samples that will be needed, but not on the first few.
        """
        if state.iterate.rmse <= 3 * rmse:  # There is little left to save.
            return
        while len(state.counts) > 1:
            objective = state.iterate.objective
            reason = objective.refine(_DECIDING_RMSE * rmse, budget)
            state.counts = dict(objective.estimator.counts)
            state.iterate = self.optimizer.assess(state.optimizer, objective)
            if reason or objective.estimator.first_level_pays:
                return
            _drop_level(state)
            state.iterate = self.assess(state, state.iterate.control)

    def coarse_part(self, counts: dict[int, int]) -> dict[int, int]:
        """A gradient correction also makes up for the finest levels, if α outweighs what only they resolve."""
        program, levels = self.program, self.program.model.description.levels
        if not (program.penalty.alpha and program.is_smooth and program.curvature and program.curvature.is_smoothing):
            return counts
        last = max([min(counts) + 1, *(level for level, own in enumerate(levels) if own.nodes <= _MAX_NODES)])
        return {level: count for level, count in counts.items() if level <= last}


def _drop_level(state: TrainingState) -> None:
    state.counts = {level: count for level, count in state.counts.items() if level > min(state.counts)}
