"""Validation: judge a control on many fresh samples, which are gone over only once."""

import math
from typing import Any

from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.optimizer.base import Optimizer
from ouu_torch.optimizer.convergence import excess
from ouu_torch.optimizer.correction import GradientCorrection
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.state import TrainingState

_FIRST_STREAM = 2**20
_CORRECTION_RMSE = 1.8  # Of the final RMSE: enough for samples that serve only as a gradient correction.


def validate(optimizer: Optimizer[Any], state: TrainingState, budget: Budget) -> SampleObjective:
    """At the state's control. The samples grow to their final number only if the control may pass on them.

    The state gets the `reason` if the budget cut them short, and larger `counts` if the training samples are too few.
    """
    training, earlier = state.iterate.objective, state.correction
    counts = {level: max(count, state.validation_counts.get(level, 0)) for level, count in state.all_counts.items()}
    stream = _FIRST_STREAM + state.validations
    validation = SampleObjective(training.program, training.sampler, training.controls, counts, stream, beside=training)
    state.validations += 1
    state.evaluations += 1
    while True:  # Each halving of the RMSE tells more of the gradient, and so of what is needed.
        reason = validation.refine(max(_needed_rmse(state, validation), validation.rmse / 2), budget)
        if reason or validation.rmse <= _needed_rmse(state, validation):
            break
    if earlier is not None and not reason:
        reason = _learn(optimizer, state, optimizer.assess(state.optimizer, validation), earlier, budget)
    state.validation_counts, state.last_validation = dict(validation.estimator.counts), validation.estimator
    state.reason = reason
    return validation


def _needed_rmse(state: TrainingState, validation: SampleObjective) -> float:
    """By its gradient so far."""
    norm = Iterate(validation).norm
    if norm <= (state.tolerance if state.correction is None else 2 * state.tolerance):
        return state.final_rmse
    return max(_CORRECTION_RMSE * state.final_rmse, norm / 8)


def _learn(
    optimizer: Optimizer[Any], state: TrainingState, judged: Iterate, earlier: GradientCorrection, budget: Budget
) -> str | None:
    """If validation has failed by more than noise explains, the training samples grow. Else the final RMSE shrinks."""
    times, noise = excess(optimizer, state, judged), math.hypot(judged.rmse, earlier.rmse)
    if times <= 1:
        return None
    if judged.norm > 2 * noise:
        state.counts = _enlarged(state.counts, most=judged.objective.estimator.counts)
    elif judged.norm <= state.tolerance or earlier.rmse <= state.final_rmse:  # More than bad luck.
        bearable = noise * max(1 / 8, 0.8 / times)
        state.strictness *= min(1.0, bearable / math.hypot(1, _CORRECTION_RMSE) / state.final_rmse)
        return judged.objective.refine(_CORRECTION_RMSE * state.final_rmse, budget)
    return None


def _enlarged(counts: dict[int, int], most: dict[int, int]) -> dict[int, int]:
    counts = {level: min(4 * count, most[level]) for level, count in counts.items()}
    if (finer := max(counts) + 1) in most:
        counts[finer] = max(1, min(most[finer], counts[finer - 1] // 4))
    return counts
