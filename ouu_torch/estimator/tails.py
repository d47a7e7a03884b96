"""Whether a tail is too heavy for ten shifts to tell the error."""

from ouu_torch.estimator.mean import MultilevelMean

# The largest `Model.log_variance` at which the error bars have held in the study.
_PLAIN_VARIANCE = 0.25
_WEIGHTED_VARIANCE = 1.0  # Under importance sampling.
_PREINTEGRATED_VARIANCE = 4.0  # With preintegration too, if the state has no offset.
_MANY_POINTS = 16
_OUTLIER_SHARE = 0.9  # Of the most that one shift can have of the squared deviations. By chance: 1 in 3,000.


def has_heavy_tail(mean: MultilevelMean) -> bool:
    return _is_beyond_the_study(mean) or _has_outlier(mean)


def _is_beyond_the_study(mean: MultilevelMean) -> bool:
    """Samples that have all missed the tail cannot show it, so the distribution has to."""
    stream, model = mean.corrections.stream, mean.corrections.model
    variance, scaling = model.log_variance(), model.description.scaling
    if not stream.proposals or scaling is None:
        return variance > _PLAIN_VARIANCE
    if stream.constant_variances and not scaling.has_offset:
        return variance > _PREINTEGRATED_VARIANCE
    return variance > _WEIGHTED_VARIANCE


def _has_outlier(mean: MultilevelMean) -> bool:
    """Whether one shift of one level has most of the whole variance, although each averages many points."""
    estimator = mean.estimator
    level = max(estimator.counts, key=estimator.variance)
    if estimator.counts[level] < _MANY_POINTS or estimator.variance(level) <= estimator.rmse**2 / 2:
        return False
    squares = estimator.squared_deviations(level)
    shifts = squares.shape[-1]
    return shifts >= 10 and bool((squares.amax(-1) > _OUTLIER_SHARE * (1 - 1 / shifts) * squares.sum(-1)).any())
