"""Whether a tail is too heavy for ten shifts to tell the error."""

from ouu_torch.estimator.sums import Estimator
from ouu_torch.sampling.importance import Importance

_LIGHT_KURTOSIS = 10.0  # An exponential distribution has 6.
_MANY_POINTS = 16
_OUTLIER_SHARE = 0.9  # Of the most that one shift can have of the squared deviations. By chance: 1 in 3,000.


def has_heavy_tail(estimator: Estimator, importance: Importance) -> bool:
    """Of the gradient or of J, given what pilot samples have shown in the `importance`."""
    of_gradient = {level: estimator.variance(level) for level in estimator.counts}
    of_loss = {level: float(own[0]) for level, own in estimator.scalar_variances("loss").items()}
    return (
        _has_too_few_samples(estimator, of_gradient, importance.kurtosis)
        or _has_too_few_samples(estimator, of_loss, importance.loss_kurtosis)
        or _has_outlier(estimator)
    )


def _has_too_few_samples(estimator: Estimator, variances: dict[int, float], kurtosis: tuple[float, float]) -> bool:
    """Whether most of the variance is on levels whose samples are likely to have missed the tail."""
    doubtful = 0.0
    for level, count in estimator.counts.items():
        own = kurtosis[level > min(estimator.counts)]
        if own > _LIGHT_KURTOSIS and count * estimator.shifts < own**2:
            doubtful += variances[level]
    return doubtful > sum(variances.values()) / 2


def _has_outlier(estimator: Estimator) -> bool:
    """Whether one shift of one level has most of the whole variance, although each averages many points."""
    level, shifts = max(estimator.counts, key=estimator.variance), estimator.shifts
    if estimator.counts[level] < _MANY_POINTS or estimator.variance(level) <= estimator.rmse**2 / 2:
        return False
    squares = estimator.squared_deviations(level)
    return shifts >= 10 and bool((squares.amax(-1) > _OUTLIER_SHARE * (1 - 1 / shifts) * squares.sum(-1)).any())
