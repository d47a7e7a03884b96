"""Foresee the samples that Algorithm 1 will take, from the variances so far."""

import math
from collections.abc import Iterator, Mapping

from ouu_torch.estimator.sums import Estimator

_USUAL_DECAY = 1.4  # Of QMC: 𝒱 ∝ N^−1.4, until a level has shown its own.


def path(estimator: Estimator, quasi_random: bool) -> Iterator[tuple[float, dict[int, int]]]:
    """The RMSE and the counts N_ℓ, now and after each further doubling."""
    counts = dict(estimator.counts)
    variances = {level: estimator.seen_variance(level) for level in counts}
    costs = {level: estimator.cost(level) for level in counts}
    decays = {level: _decay(estimator.curves[level]) if quasi_random else 1.0 for level in counts}
    while max(counts.values()) < 2**200:
        yield math.sqrt(sum(variances.values())), dict(counts)
        level = max(counts, key=lambda level: variances[level] / costs[level])
        counts[level] *= 2
        costs[level] *= 2
        variances[level] /= 2 ** decays[level]


def _decay(curve: Mapping[int, float]) -> float:
    """The exponent p in 𝒱 ∝ N^−p. The usual one weighs as much as four doublings."""
    first, last = min(curve), max(curve)
    if not curve[first] > 0 or not curve[last] > 0:
        return _USUAL_DECAY
    fall, doublings = math.log2(curve[first] / curve[last]), math.log2(last / first)
    return min(2.0, max(1.0, (fall + 4 * _USUAL_DECAY) / (doublings + 4)))
