"""Validation: judge a control on many fresh samples, which are gone over only once."""

import math
from typing import Any

from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.mean import warm_up
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.optimizer.base import Optimizer
from ouu_torch.optimizer.convergence import excess, violation
from ouu_torch.optimizer.correction import GradientCorrection
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.state import TrainingState
from ouu_torch.optimizer.training_samples import chosen_importance
from ouu_torch.sampling.importance import Importance

_FIRST_STREAM = 2**20
_RISK_RATIO = 8  # The most validation samples for each training sample.
_NEGLIGIBLE = 1.3  # Of the tolerance: a correction whose successor, about a quarter of it, hardly moves the optimum.
_AMPLE = 1.4  # Of the final RMSE. Samples that reach less are sure to be doubled on most levels.
_CORRECTION_RMSE = 1.8  # Of the final RMSE: enough for samples that serve only as a gradient correction.


def validate(optimizer: Optimizer[Any], state: TrainingState, budget: Budget) -> SampleObjective:
    """At the state's control. The samples grow to their final number only if the control may pass on them.

    The state gets the `reason` if the budget cut them short, and larger `counts` if the training samples are too few.
    """
    training, earlier = state.iterate.objective, state.correction
    program, sampler = training.program, training.sampler
    importance, counts = _plan(state, budget)
    # The first validation seldom passes. If it only corrects the gradient, the finest level may not matter to it.
    can_wait = sampler.options.adapts and earlier is None and len(counts) > 2 and not training.has_active_constraints
    postponed = counts.pop(sampler.finest) if can_wait and sampler.finest not in state.counts else 0
    stream = _FIRST_STREAM + state.validations
    validation = SampleObjective(
        program, sampler, training.controls, counts, stream, beside=training, importance=importance
    )
    state.validations += 1
    state.evaluations += 1
    if postponed and validation.levels()[-1].correction > _NEGLIGIBLE * state.tolerance:
        validation.estimator.add_level(postponed)
        postponed = 0
    reason = _refine(optimizer, state, validation, budget)
    if postponed and (reason or Iterate(validation).norm <= state.tolerance):
        with budget.until(math.inf):
            validation.estimator.add_level(postponed)
        reason, postponed = reason or _refine(optimizer, state, validation, budget), 0
    state.is_fresh, judged = True, optimizer.assess(state.optimizer, validation)
    needs_more = validation.risk_rmse > state.objective_tolerance and judged.rmse <= state.final_rmse and not reason
    if needs_more and violation(judged) is None and excess(optimizer, state, judged) <= 1:
        reason = validation.refine_value(state.objective_tolerance, budget)
        judged = optimizer.assess(state.optimizer, validation)
    if earlier is not None and not reason:
        reason = _learn(optimizer, state, judged, earlier, budget)
    if program.risk is not None and sampler.options.adapts:  # A descent would fit the few samples in a risk's tail.
        most = validation.estimator.counts
        state.counts = {level: max(count, most.get(level, 0) // _RISK_RATIO) for level, count in state.counts.items()}
    state.validation_counts = validation.estimator.counts | ({sampler.finest: postponed} if postponed else {})
    state.last_validation, state.reason = validation.estimator, reason
    return validation


def _plan(state: TrainingState, budget: Budget) -> tuple[Importance | None, dict[int, int]]:
    """The importance sampling, and the counts to begin with. Levels that either set has dropped stay dropped."""
    training = state.iterate.objective
    counts = {level: max(count, state.validation_counts.get(level, 0)) for level, count in state.all_counts.items()}
    if not training.sampler.options.adapts:
        return None, counts
    importance = chosen_importance(state, budget)
    least = warm_up(training.sampler, training.program, importance)
    if state.correction is not None:  # If the last had enough, this control may need fewer.
        fewer = 2 if state.correction.rmse <= _AMPLE * state.final_rmse else 1
        counts = {level: count // fewer for level, count in state.validation_counts.items() if level in counts}
    return importance, {level: max(least[level], count) for level, count in counts.items()}


def _refine(optimizer: Optimizer[Any], state: TrainingState, validation: SampleObjective, budget: Budget) -> str | None:
    """Each fall of the RMSE tells more of the gradient and the multipliers, and so of what is needed."""
    fall = 4 if validation.sampler.looks_ahead and not validation.has_active_constraints else 2
    while True:
        reason = validation.refine(max(_needed_rmse(state, validation), validation.rmse / fall), budget)
        if not reason and validation.program.constraints and validation.rmse <= state.final_rmse:
            optimizer.assess(state.optimizer, validation)
        if reason or validation.rmse <= _needed_rmse(state, validation):
            return reason


def _needed_rmse(state: TrainingState, validation: SampleObjective) -> float:
    """By its gradient so far. Constraints are aimed an error bar inside their bounds, so that must be the final one."""
    if validation.has_active_constraints:
        return state.final_rmse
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
    adapts = judged.objective.sampler.options.adapts
    if judged.norm > (1.5 if adapts else 2) * noise:
        state.counts = _enlarged(state.counts, most=judged.objective.estimator.counts)
    elif judged.norm <= state.tolerance or earlier.rmse <= state.final_rmse:  # More than bad luck.
        bearable = (max(noise, judged.norm) if adapts else noise) * max(1 / 8, 0.8 / times)
        if adapts:  # Two sets of equal size cost least.
            state.strictness *= min(1.0, bearable / math.sqrt(2) / state.final_rmse)
            return judged.objective.refine(state.final_rmse, budget)
        state.strictness *= min(1.0, bearable / math.hypot(1, _CORRECTION_RMSE) / state.final_rmse)
        return judged.objective.refine(_CORRECTION_RMSE * state.final_rmse, budget)
    return None


def _enlarged(counts: dict[int, int], most: dict[int, int]) -> dict[int, int]:
    """Levels that validation has dropped go too, since their noise would otherwise stay for good."""
    if min(most) in counts:
        counts = {level: count for level, count in counts.items() if level >= min(most)}
    counts = {level: max(count, min(4 * count, most.get(level, 0))) for level, count in counts.items()}
    if (finer := max(counts) + 1) in most:
        counts[finer] = max(1, min(most[finer], counts[finer - 1] // 4))
    return counts
