"""Risk measures of the tracking error Q.

Each is an optimized certainty equivalent, ρ(Q) = min_t t + E v(Q − t), so one multilevel estimator
serves all: by the envelope theorem, ∇ρ = E v′(Q − t*) ∇Q.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ouu_torch.errors import InputError, NumericalError, check_number


class Losses(Protocol):
    """Samples of Q for C controls."""

    def average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The multilevel estimate of E f(Q), for an f that maps (C, B) to (..., C, B): (..., C)."""

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest sample, (C,)."""


class TooFewSamples(NumericalError):
    """The multilevel sample objective is not a valid one: its level differences outweigh the rest."""


class Risk(ABC):
    @abstractmethod
    def _regret(self, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """v, v′ and v″ at Q − t."""

    @abstractmethod
    def _threshold(self, losses: Losses) -> Tensor:
        """The minimizing t, (C,)."""


@dataclass(frozen=True)
class MeanVariance(Risk):
    """E Q + weight · Var Q."""

    weight: float

    def __post_init__(self) -> None:
        check_number("weight", self.weight, 0, or_equal=True)

    def _regret(self, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slope = 1 + 2 * self.weight * excess
        return excess * (1 + slope) / 2, slope, torch.full_like(excess, 2 * self.weight)

    def _threshold(self, losses: Losses) -> Tensor:
        return losses.average(lambda q: q)


@dataclass(frozen=True)
class Entropic(Risk):
    """log E exp(aversion · Q) / aversion. It is finite only for a bounded coefficient."""

    aversion: float

    def __post_init__(self) -> None:
        check_number("aversion", self.aversion, 0)

    def _regret(self, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        growth = torch.expm1(self.aversion * excess)
        return growth / self.aversion, 1 + growth, self.aversion * (1 + growth)

    def _threshold(self, losses: Losses) -> Tensor:
        _, top = losses.bounds()
        moment = losses.average(lambda q: torch.exp(self.aversion * (q - top[:, None])))
        if not (moment > 0).all():
            raise TooFewSamples(
                "The multilevel estimate of E exp(aversion · Q) is not positive. Lower `aversion`, start "
                "from a finer coarsest mesh, or use `estimator`=qmc."
            )
        return top + moment.log() / self.aversion


@dataclass(frozen=True)
class CVaR(Risk):
    """The mean of Q beyond its `quantile`, with max(x, 0) smoothed to ε log(1 + exp(x/ε)).

    ε = `smoothing` has the units of Q. It raises the value by at most ε log 2 / (1 − quantile).
    """

    quantile: float = 0.9
    smoothing: float = 1e-3

    def __post_init__(self) -> None:
        if check_number("quantile", self.quantile, 0) >= 1:
            raise InputError(f"`quantile` must lie between 0 and 1, not {self.quantile}.")
        check_number("smoothing", self.smoothing, 0)

    def _regret(self, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, tail = excess / self.smoothing, 1 - self.quantile
        share = torch.sigmoid(x)
        value = self.smoothing * torch.nn.functional.softplus(x, threshold=40)
        return value / tail, share / tail, share * (1 - share) / (self.smoothing * tail)

    def _threshold(self, losses: Losses) -> Tensor:
        low, high = losses.bounds()
        margin = 40 * self.smoothing
        # Level differences can leave several local minima, so scan before bisecting.
        grid = torch.lerp(low - margin, high + margin, torch.linspace(0, 1, 65).to(low)[:, None])
        best = (grid + losses.average(lambda q: self._regret(q - grid[..., None])[0])).argmin(0)
        ends = grid.gather(0, torch.stack([best - 1, best + 1]).clamp(0, len(grid) - 1))
        for _ in range(44):
            middle = ends.mean(0)
            rising = losses.average(lambda q, t=middle: self._regret(q - t[:, None])[1]) < 1  # type: ignore[misc]
            ends = torch.where(rising, torch.stack([ends[0], middle]), torch.stack([middle, ends[1]]))
        return ends.mean(0)
