"""Find the coarse levels whose corrections cost more than they save."""

import math
from collections.abc import Mapping

from ouu_torch.estimator.forecast import Outlook, cost_to_reach

_FORESIGHT = 4.0  # Levels are judged by the cost of an RMSE that many times smaller.
_LEAST_SAVING = 0.3  # The forecast is rough, and a level that is dropped stays so.
_LEAST_POINTS = 16  # Of a first level.
_MOST_MISSED = 4.0  # The factor on a variance for a tail that only the level below has met.


class LevelChoice:
    """Compares an estimator's present `levels` with those from a finer first level on."""

    def __init__(self, levels: Mapping[int, Outlook]) -> None:
        self._levels = levels
        self._aim = math.sqrt(sum(own.variance for own in levels.values())) / _FORESIGHT

    def best(self, alone: Mapping[int, Outlook]) -> int | None:
        """Of the candidates, given how each would do as the first level. None if the present levels are as good."""
        doubted: dict[int, Outlook] = {}
        for level in sorted(alone):
            doubted[level] = _doubted(alone[level], doubted.get(level - 1))
        costs = {level: self._cost_from(level, own) for level, own in doubted.items()}
        level = min(costs, key=costs.__getitem__)
        return level if costs[level] < (1 - _LEAST_SAVING) * cost_to_reach(self._aim, self._levels) else None

    def trial_points(self, cost: float) -> int:
        """A power of two that costs up to half as much as all samples so far, if one point has this `cost`."""
        affordable = sum(own.cost for own in self._levels.values()) / 2 / cost
        return 2 ** int(math.log2(max(_LEAST_POINTS, affordable)))

    def _cost_from(self, first: int, alone: Outlook) -> float:
        """With the samples that it would waste."""
        while alone.points < _LEAST_POINTS:
            alone = alone.doubled()
        finer = {level: own for level, own in self._levels.items() if level > first}
        wasted = sum(own.cost for level, own in self._levels.items() if level <= first)
        return cost_to_reach(self._aim, {first: alone} | finer) + wasted


def _doubted(alone: Outlook, below: Outlook | None) -> Outlook:
    """The level `below` has more samples, which may have met a tail that these have missed."""
    if below is None or below.points < alone.points:
        return alone
    like_below = below.variance * below.points / alone.points
    return alone._replace(variance=max(alone.variance, min(like_below, _MOST_MISSED * alone.variance)))
