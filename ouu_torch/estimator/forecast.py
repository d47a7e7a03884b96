"""Foresee the samples that Algorithm 1 will take, from the variances so far."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

_USUAL_DECAY = 1.5  # Of QMC: 𝒱 ∝ N^−1.5, until a level has shown its own.


class Outlook(NamedTuple):
    """One level now. Its variance falls as N^−`decay`."""

    points: int
    variance: float
    cost: float  # Of all its points.
    decay: float

    def doubled(self) -> "Outlook":
        return Outlook(2 * self.points, self.variance / 2**self.decay, 2 * self.cost, self.decay)


def path(levels: Mapping[int, Outlook]) -> Iterator[tuple[float, dict[int, Outlook]]]:
    """The RMSE and the levels, now and after each further doubling."""
    levels = dict(levels)
    while max(own.points for own in levels.values()) < 2**200:
        yield math.sqrt(sum(own.variance for own in levels.values())), levels
        level = max(levels, key=lambda level: levels[level].variance / levels[level].cost)
        levels = levels | {level: levels[level].doubled()}


def cost_to_reach(rmse: float, levels: Mapping[int, Outlook]) -> float:
    """With the samples so far."""
    ends = (later for reached, later in path(levels) if reached <= rmse)
    return sum(own.cost for own in next(ends, levels).values())


def decay_of(*curves: Mapping[int, float], usual: float = _USUAL_DECAY) -> float:
    """The exponent p in 𝒱 ∝ N^−p under QMC that the `curves` share. The `usual` one counts as four doublings."""
    fall, doublings = 4 * usual, 4.0
    for curve in curves:
        first, last = min(curve), max(curve)
        if curve[first] > 0 and curve[last] > 0:
            fall += math.log2(curve[first] / curve[last])
            doublings += math.log2(last / first)
    return min(2.0, max(1.0, fall / doublings))
