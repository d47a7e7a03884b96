"""Sums per level and shift, their variances, and the paper's Algorithm 1."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ouu_torch.errors import NumericalError
from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.quantities import COARSE_MOMENTS, MOMENTS
from ouu_torch.nests import mapped

_FEW_POINTS = 16


class Integrand(Protocol):
    """Named quantities Y_ℓ whose expectations add up, over the levels, to the one wanted."""

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> dict[str, Tensor]:
        """Over the points `start:stop`, one sum for each shift: (..., R). The first level is not coupled."""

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

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> "SavedSums":
        """On the host."""
        sums, halves = mapped(Tensor.cpu, (state["sums"], state["halves"]))
        return cls(sums, copy.deepcopy(state["curves"]), halves)


class Estimator:
    """Q = Σ_ℓ (1/R) Σ_r (1/N_ℓ) Σ_i Y_ℓ(point i, shift r), with N_ℓ = `counts[ℓ]`.

    With one level this is QMC, and with random points (multilevel) Monte Carlo.

    Args:
        fastest_decay: if given, variances are guarded: one doubling is believed to divide them by this at most.
        level_decay: if given, the guard believes that a level with few points divides the variance by this at most.
        saved: what an earlier estimator had at these `counts`.
    """

    passes_to_follow = 0
    """How often the caller will go over all samples again once they have grown; a budget of time counts that."""

    def __init__(
        self,
        integrand: Integrand,
        counts: Mapping[int, int],
        fastest_decay: float | None = None,
        saved: SavedSums | None = None,
        level_decay: float | None = None,
    ) -> None:
        self._level_decay = level_decay
        self.integrand, self._fastest_decay = integrand, fastest_decay
        self.counts = dict.fromkeys(counts, 0)
        self.sums: dict[int, dict[str, Tensor]] = {}
        self.curves: dict[int, dict[int, float]] = {level: {} for level in counts}  # N ↦ the plain 𝒱_ℓ
        self.halves: dict[int, dict[str, Tensor]] = {}  # The sums of numbers, (rows, R), before the last doubling.
        if saved is None:
            for level, count in counts.items():
                self.extend(level, count)
        else:
            self.counts, self.sums = dict(counts), dict(saved.sums)
            self.curves, self.halves = copy.deepcopy(saved.curves), dict(saved.halves)

    def state_dict(self) -> dict[str, object]:
        curves = copy.deepcopy(self.curves)
        return {"counts": dict(self.counts), "sums": dict(self.sums), "curves": curves, "halves": dict(self.halves)}

    def inherit(self, earlier: "Estimator") -> None:
        """Keep the guard's evidence from an estimate of much the same quantity, on the same points."""
        self.halves = dict(earlier.halves)
        for level, curve in earlier.curves.items():
            self.curves[level] = {count: variance for count, variance in curve.items() if count < self.counts[level]}

    def extend(self, level: int, count: int) -> None:
        """Bring N_ℓ up to `count`, keeping the samples so far."""
        new = self.integrand.sums(level, self._coupled(level), self.counts[level], count)
        if not all(total.isfinite().all() for total in new.values()):
            raise NumericalError(
                f"The samples on level {level} are not finite: the state or its function overflows. "
                "Rescale the data, or lower `variance`."
            )
        old = self.sums.get(level)
        self.sums[level] = new if old is None else {name: old[name] + new[name] for name in new}
        doubled = old if old is not None and count == 2 * self.counts[level] else {}
        self.halves[level] = {name: x.detach() for name, x in doubled.items() if x.ndim == 2}
        self.counts[level] = count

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
        shifts = next(iter(self.sums[level].values())).shape[-1]
        if count not in curve:
            curve[count] = max(0.0, float(self.squared_deviations(level).mean(-1).max()) / max(1, shifts - 1))
        before = curve.get(count // 2, 0.0) / (self._fastest_decay or math.inf)
        return self.student(shifts) * max(curve[count], before)

    def squared_deviations(self, level: int) -> Tensor:
        """‖Q_r − Q̄‖², (..., R)."""
        means = {
            name: x.detach() / self.counts[level]
            for name, x in self.sums[level].items()
            if name not in MOMENTS and name not in COARSE_MOMENTS.values()
        }
        return self.integrand.squared_error(level, {name: x - x.mean(-1, keepdim=True) for name, x in means.items()})

    @property
    def rmse(self) -> float:
        return math.sqrt(sum(map(self.variance, self.counts)))

    def scalar_rmse(self, name: str) -> Tensor:
        """Of each of the numbers that make up the quantity `name`."""
        first = next(iter(self.sums.values()))[name].detach()
        if first.shape[-1] == 1:  # Nothing is random.
            return torch.zeros_like(first[..., 0])
        variances = [self._seen_scalar_variance(level, name) for level in self.sums]
        for place, level in enumerate(self.sums):
            variances[place] = torch.maximum(variances[place], self._least_share(level) * variances[place - 1])
        return torch.stack(variances).sum(0).sqrt()

    def cost(self, level: int) -> float:
        return self.counts[level] * self.integrand.cost(level, self._coupled(level))

    @property
    def first_level_pays(self) -> bool:
        """Whether it saves work. An RMSE ε takes the work (Σ_ℓ √(𝒱_ℓ · cost))² / ε².

        Without it, the next level would have about its variance, in place of that of a correction.
        """
        if len(self.counts) == 1:
            return True
        first, second = sorted(self.counts)[:2]
        own, of_correction = (math.sqrt(self.variance(level) * self.cost(level)) for level in (first, second))
        dearer = self.integrand.cost(second, False) / self.integrand.cost(first, False)
        return own + of_correction <= 1.1 * own * math.sqrt(dearer)

    def refine(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        """Double N_ℓ where 𝒱_ℓ / (N_ℓ C_ℓ) is largest until the RMSE meets `tolerance`, or say why not."""
        while self.rmse > tolerance:
            level = max(self.counts, key=lambda level: self.variance(level) / self.cost(level))
            counts = {**self.counts, level: 2 * self.counts[level]}
            work = {key: self.passes_to_follow * count for key, count in counts.items()}
            work[level] += self.counts[level]
            if reason := budget.refusal(counts, work):
                return reason
            self.extend(level, counts[level])
            if report:
                report()
        return None

    def student(self, shifts: int) -> float:
        """The guard's factor on a variance."""
        return 1.0 if self._fastest_decay is None else (shifts - 1) / (shifts - 3)

    def _seen_scalar_variance(self, level: int, name: str) -> Tensor:
        """Like `seen_variance`. That of a single number is rougher, so a doubling may at most halve it."""
        sums, count = self.sums[level][name].detach(), self.counts[level]
        shifts = sums.shape[-1]
        variance = (sums / count).var(-1) / shifts
        if self._fastest_decay and (half := self.halves.get(level, {}).get(name)) is not None:
            before = (half / (count // 2)).var(-1) / shifts
            variance = torch.maximum(variance, before / 2)
        return self.student(shifts) * variance

    def _least_share(self, level: int) -> float:
        """Of the variance of the correction below. A few points on a fine level may all have missed the tail."""
        if self._level_decay is None or self.counts[level] >= _FEW_POINTS or not self._coupled(level - 1):
            return 0.0
        return self.counts[level - 1] / self.counts[level] / self._level_decay

    def _coupled(self, level: int) -> bool:
        return level > min(self.counts)
