"""Sums per level and shift, their variances, and the paper's Algorithm 1."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ouu_torch.errors import NumericalError
from ouu_torch.estimator import forecast
from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.level_choice import LevelChoice
from ouu_torch.estimator.quantities import COARSE_MOMENTS, MOMENTS
from ouu_torch.native.workers import side_by_side
from ouu_torch.nests import mapped

_FEW_POINTS = 16
_MAX_TURNS = 2  # Of one level in one round.
_BEST_GAIN = 4.0  # The most that a doubling divides a variance by.


class Sums(NamedTuple):
    """By name, one sum for each shift: (..., R)."""

    corrections: dict[str, Tensor]
    alone: dict[str, Tensor]  # Without the level below.


class Rules(NamedTuple):
    """How an estimator judges its variances.

    Attributes:
        fastest_decay: if given, variances are guarded: one doubling is believed to divide them by this at most.
        level_decay: if given, the guard believes that a level with few points divides the variance by this at most.
        drops_levels_from: the cost from which on it drops coarse levels whose corrections cost more than they save.
        looks_ahead: whether it doubles all levels at once that are sure to have their turn. That is faster, but its
            path then depends on the tolerance.
        workers: how many levels may be summed at once.
    """

    fastest_decay: float | None = None
    level_decay: float | None = None
    quasi_random: bool = True
    drops_levels_from: float = math.inf
    looks_ahead: bool = False
    workers: int = 1


_UNGUARDED = Rules()


class Integrand(Protocol):
    """Named quantities Y_ℓ whose expectations add up, over the levels, to the one wanted."""

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> Sums:
        """Over the points `start:stop`. The first level is not coupled."""

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        """The squared norm (..., R) in which errors count."""

    def cost(self, level: int, coupled: bool) -> float:
        """Of one point under all shifts."""


@dataclass(frozen=True)
class SavedSums:
    """What an estimator's `state_dict` holds beside the counts."""

    sums: dict[int, dict[str, Tensor]]
    curves: dict[int, dict[int, float]]
    halves: dict[int, dict[str, Tensor]]
    alone: dict[int, dict[int, float]]

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> "SavedSums":
        """On the host."""
        sums, halves = mapped(Tensor.cpu, (state["sums"], state["halves"]))
        return cls(sums, copy.deepcopy(state["curves"]), halves, copy.deepcopy(state["alone"]))


class Estimator:
    """Q = Σ_ℓ (1/R) Σ_r (1/N_ℓ) Σ_i Y_ℓ(point i, shift r), with N_ℓ = `counts[ℓ]`.

    With one level this is QMC, and with random points (multilevel) Monte Carlo. `saved` is what an earlier estimator
    had at these `counts`.
    """

    passes_to_follow = 0
    """How often the caller will go over all samples again once they have grown; a budget of time counts that."""

    def __init__(
        self, integrand: Integrand, counts: Mapping[int, int], rules: Rules = _UNGUARDED, saved: SavedSums | None = None
    ) -> None:
        self.integrand, self._rules = integrand, rules
        self.counts = dict.fromkeys(counts, 0)
        self.sums: dict[int, dict[str, Tensor]] = {}
        self.curves: dict[int, dict[int, float]] = {level: {} for level in counts}  # N ↦ the plain 𝒱_ℓ
        self.halves: dict[int, dict[str, Tensor]] = {}  # The sums of numbers, (rows, R), before the last doubling.
        self.alone: dict[int, dict[int, float]] = {}  # Like the curves, had each correction been the first level.
        if saved is None:
            self._extend_all(counts)
        else:
            self.counts, self.sums = dict(counts), dict(saved.sums)
            self.curves, self.halves = copy.deepcopy(saved.curves), dict(saved.halves)
            self.alone = copy.deepcopy(saved.alone)

    def state_dict(self) -> dict[str, object]:
        numbers = copy.deepcopy({"counts": self.counts, "curves": self.curves, "alone": self.alone})
        return numbers | {"sums": dict(self.sums), "halves": dict(self.halves)}

    @property
    def shifts(self) -> int:
        return next(iter(self.sums[max(self.sums)].values())).shape[-1]

    def forget_variances(self) -> None:
        """After the norm has changed."""
        self.curves, self.alone = {level: {} for level in self.counts}, {}

    def inherit(self, earlier: "Estimator") -> None:
        """Keep the guard's evidence from an estimate of much the same quantity, on the same points."""
        self.halves = dict(earlier.halves)
        for level, curve in earlier.curves.items():
            self.curves[level] = {count: variance for count, variance in curve.items() if count < self.counts[level]}

    def extend(self, level: int, count: int) -> None:
        """Bring N_ℓ up to `count`, keeping the samples so far."""
        self._extend_all({level: count})

    def _extend_all(self, counts: Mapping[int, int]) -> None:
        def further(level: int) -> tuple[int, int, Sums]:
            sums = self.integrand.sums(level, self._coupled(level), self.counts[level], counts[level])
            return level, counts[level], sums

        side_by_side(further, counts, lambda outcome: self._add(*outcome), self._rules.workers)

    def _add(self, level: int, count: int, further: Sums) -> None:
        new, alone = further
        if not all(math.isfinite(total.detach().sum()) for total in new.values()):
            raise NumericalError(
                f"The samples on level {level} are not finite: the state or its function overflows. "
                "Rescale the data, or lower `variance`."
            )
        old = self.sums.get(level)
        self.sums[level] = new if old is None else {name: old[name] + new[name] for name in new}
        self._note_half(level, old or {}, count // 2)
        if self._rules.drops_levels_from < math.inf and self._coupled(level):
            added = count - self.counts[level]
            self.alone.setdefault(level, {})[added] = self._plain_variance(self._deviations(level, alone, added))
        self.counts[level] = count

    def _note_half(self, level: int, old: Mapping[str, Tensor], half: int) -> None:
        """For the guard. If the level has skipped that count, its variance there is the least that is believed."""
        skipped, curve = half / (self.counts[level] or math.inf), self.curves[level]
        is_doubled = skipped == 1 or (skipped > 1 and self._rules.looks_ahead)
        self.halves[level] = {name: x.detach() * skipped**0.5 for name, x in old.items() if is_doubled and x.ndim == 2}
        if is_doubled and skipped > 1 and self.counts[level] in curve:
            curve[half] = curve[self.counts[level]] / (self._rules.fastest_decay or _BEST_GAIN) ** math.log2(skipped)

    def add_level(self, count: int) -> None:
        """The next finer one."""
        level = max(self.counts) + 1
        self.counts[level], self.curves[level] = 0, {}
        try:
            self.extend(level, count)
        finally:
            if not self.counts[level]:
                del self.counts[level], self.curves[level]

    def mean(self, name: str) -> dict[int, Tensor]:
        """Each level's estimate of E Y_ℓ."""
        return {level: sums[name].mean(-1) / self.counts[level] for level, sums in self.sums.items()}

    def variance(self, level: int) -> float:
        """The level's `seen_variance`, or more if its few points are not to be believed."""
        seen, share = self.seen_variance(level), self._least_share(level)
        return max(seen, share * self.variance(level - 1)) if share else seen

    def seen_variance(self, level: int) -> float:
        """𝒱_ℓ = Σ_r ‖Q_r − Q̄‖² / (R (R−1)) from the shifts' means Q_r; the largest, for a batch.

        Stopping as soon as that is small selects the cases in which it is small by chance. The guard
        asks the estimate before the last doubling to agree, and applies Student's (R−1) / (R−3).
        """
        count, curve = self.counts[level], self.curves[level]
        if count not in curve:
            curve[count] = self._plain_variance(self.squared_deviations(level))
        before = curve.get(count // 2, 0.0) / (self._rules.fastest_decay or math.inf)
        return self.student(self.shifts) * max(curve[count], before)

    def squared_deviations(self, level: int) -> Tensor:
        """‖Q_r − Q̄‖², (..., R)."""
        return self._deviations(level, self.sums[level], self.counts[level])

    @property
    def rmse(self) -> float:
        return math.sqrt(sum(map(self.variance, self.counts)))

    def scalar_rmse(self, name: str) -> Tensor:
        """Of each of the numbers that make up the quantity `name`."""
        return torch.stack(list(self.scalar_variances(name).values())).sum(0).sqrt()

    def scalar_variances(self, name: str) -> dict[int, Tensor]:
        """Each level's part in the square of that."""
        if self.shifts == 1:  # Nothing is random.
            return {level: torch.zeros_like(sums[name].detach()[..., 0]) for level, sums in self.sums.items()}
        variances = {level: self._seen_scalar_variance(level, name) for level in sorted(self.sums)}
        for level in variances:
            if share := self._least_share(level):
                variances[level] = torch.maximum(variances[level], share * variances[level - 1])
        return variances

    def cost(self, level: int) -> float:
        return self.counts[level] * self.integrand.cost(level, self._coupled(level))

    def outlooks(self) -> dict[int, forecast.Outlook]:
        return {
            level: forecast.Outlook(count, self.seen_variance(level), self.cost(level), self._decay(self.curves[level]))
            for level, count in self.counts.items()
        }

    def refine(
        self,
        tolerance: float,
        budget: Budget,
        report: Callable[[], None] | None = None,
        variances: Callable[[], dict[int, float]] | None = None,
    ) -> str | None:
        """Double N_ℓ where 𝒱_ℓ / (N_ℓ C_ℓ) is largest until the RMSE meets `tolerance`, or say why not.

        `variances` gives others in place of the 𝒱_ℓ.
        """
        while True:
            present = variances() if variances else {level: self.variance(level) for level in self.counts}
            if math.sqrt(sum(present.values())) <= tolerance:
                return None
            turns = self._turns(present, tolerance if self._rules.looks_ahead else math.inf)
            doubled = {level: 2 ** turns.count(level) * self.counts[level] for level in sorted(turns)}
            if self.refusal(doubled, budget):
                doubled = {turns[0]: 2 * self.counts[turns[0]]}
            if reason := self.refusal(doubled, budget):
                return reason
            if variances or not self._drop_levels(budget):
                self._extend_all(doubled)
            if report:
                report()

    def student(self, shifts: int) -> float:
        """The guard's factor on a variance."""
        return 1.0 if self._rules.fastest_decay is None else (shifts - 1) / (shifts - 3)

    def _turns(self, variances: Mapping[int, float], tolerance: float) -> list[int]:
        """The levels that Algorithm 1 would double next, until one has had its turns or `tolerance` may be met."""
        gain, left, turns = self._rules.fastest_decay or _BEST_GAIN, dict(variances), list[int]()
        costs = {level: self.cost(level) for level in self.counts}
        while not turns or sum(left.values()) > tolerance**2:
            level = max(costs, key=lambda level: left[level] / costs[level])
            if turns.count(level) == _MAX_TURNS:
                break
            turns.append(level)
            left[level], costs[level] = left[level] / gain, 2 * costs[level]
        return turns

    def refusal(self, wanted: Mapping[int, int], budget: Budget) -> str | None:
        """Why the `budget` cannot afford to bring these levels up to the `wanted` counts; None if it can."""
        counts = {**self.counts, **wanted}
        work = {level: (1 + self.passes_to_follow) * count - self.counts[level] for level, count in counts.items()}
        return budget.refusal(counts, work)

    def _drop_levels(self, budget: Budget) -> bool:
        """Whether it has dropped any. A level that promises to be the better first one must prove it on a trial."""
        if not self.alone or sum(map(self.cost, self.counts)) < self._rules.drops_levels_from:
            return False
        choice, alone = LevelChoice(self.outlooks()), {level: self._outlook_alone(level) for level in self.alone}
        if (first := choice.best(alone)) is None:
            return False
        points = choice.trial_points(self.integrand.cost(first, False))
        if budget.refusal(self.counts, {first: points}):
            return False
        trial = Estimator(self.integrand, {first: points // 2}, self._rules)
        trial.variance(first)  # For the guard.
        trial.extend(first, points)
        tried = trial.outlooks()[first]._replace(decay=alone[first].decay)
        if choice.best({level: own for level, own in alone.items() if level < first} | {first: tried}) != first:
            self.alone[first][points] = trial.variance(first) / self.student(self.shifts)
            return False
        for name in ("counts", "sums", "curves", "halves", "alone"):
            finer = {level: own for level, own in getattr(self, name).items() if level > first}
            setattr(self, name, getattr(trial, name) | finer)
        return True

    def _outlook_alone(self, level: int) -> forecast.Outlook:
        """Had it been the first level. On a finer level, the variance falls no faster."""
        curve, coarser = self.alone[level], [own for other, own in self.alone.items() if other <= level]
        decay = forecast.decay_of(*coarser, usual=1.0) if self._rules.quasi_random else 1.0
        count = max(curve)
        variance = self.student(self.shifts) * max(curve[count], curve.get(count // 2, 0.0) / 2**decay)
        return forecast.Outlook(count, variance, count * self.integrand.cost(level, False), decay)

    def _deviations(self, level: int, sums: Mapping[str, Tensor], count: int) -> Tensor:
        moments = {*MOMENTS, *COARSE_MOMENTS.values()}
        means = {name: x.detach() / count for name, x in sums.items() if name not in moments}
        return self.integrand.squared_error(level, {name: x - x.mean(-1, keepdim=True) for name, x in means.items()})

    def _plain_variance(self, squared_deviations: Tensor) -> float:
        return max(0.0, float(squared_deviations.mean(-1).max()) / max(1, squared_deviations.shape[-1] - 1))

    def _decay(self, curve: Mapping[int, float]) -> float:
        return forecast.decay_of(curve) if self._rules.quasi_random else 1.0

    def _seen_scalar_variance(self, level: int, name: str) -> Tensor:
        """Like `seen_variance`. That of a single number is rougher, so a doubling may at most halve it."""
        sums, count = self.sums[level][name].detach(), self.counts[level]
        shifts = sums.shape[-1]
        variance = (sums / count).var(-1) / shifts
        if self._rules.fastest_decay and (half := self.halves.get(level, {}).get(name)) is not None:
            before = (half / (count // 2)).var(-1) / shifts
            variance = torch.maximum(variance, before / 2)
        return self.student(shifts) * variance

    def _least_share(self, level: int) -> float:
        """Of the variance of the correction below. A few points on a fine level may all have missed the tail."""
        if self._rules.level_decay is None or self.counts[level] >= _FEW_POINTS or not self._coupled(level - 1):
            return 0.0
        return self.counts[level - 1] / self.counts[level] / self._rules.level_decay

    def _coupled(self, level: int) -> bool:
        return level > min(self.counts)
