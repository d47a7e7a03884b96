"""Whether a tail is too heavy for ten shifts to tell the error."""

from ouu_torch.estimator.log_variance import log_variance
from ouu_torch.estimator.mean import MultilevelMean
from ouu_torch.quantities.losses import LossInputs

# The largest variance of a lognormal diffusion at which the error bars have held in the study.
_UNTILTED, _PARTLY_TAMED, _TAMED = 0.25, 1.0, 4.0
_MANY_POINTS = 16
_OUTLIER_SHARE = 0.9  # Of the most that one shift can have of the squared deviations. By chance: 1 in 3,000.


def has_heavy_tail(mean: MultilevelMean[LossInputs]) -> bool:
    return _is_beyond_the_study(mean) or _has_outlier(mean)


def _is_beyond_the_study(mean: MultilevelMean[LossInputs]) -> bool:
    """Samples that have all missed the tail cannot show it, so the law has to."""
    generation = mean.corrections.generation
    statement, variance = generation.problem.statement, log_variance(generation.problem)
    if not generation.tilts:
        return variance > _UNTILTED
    is_tamed = bool(generation.constants) and not statement.has_boundary_values
    return variance > (_TAMED if is_tamed else _PARTLY_TAMED)


def _has_outlier(mean: MultilevelMean[LossInputs]) -> bool:
    """Whether one shift of one level has most of the whole variance, although each averages many points."""
    estimator = mean.estimator
    level = max(estimator.counts, key=estimator.variance)
    if estimator.counts[level] < _MANY_POINTS or estimator.variance(level) <= estimator.rmse**2 / 2:
        return False
    squares = estimator.squared_deviations(level)
    shifts = squares.shape[-1]
    return shifts >= 10 and bool((squares.amax(-1) > _OUTLIER_SHARE * (1 - 1 / shifts) * squares.sum(-1)).any())
