"""Risk measures of the tracking error Q.

Each is an optimized certainty equivalent, ρ(Q) = min_t t + E v(Q − t), so one multilevel estimator
serves all: by the envelope theorem, ∇ρ = E v′(Q − t*) ∇Q.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ouu_torch.errors import InputError, NumericalError, builtin, check_number

_BLUR = 0.15  # The entropy of CVaR's default weights, as a share of that of constant ones.


class Losses(Protocol):
    """Samples of Q for C controls."""

    def average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The multilevel estimate of E f(Q), for an f that maps (C, B) to (..., C, B): (..., C)."""

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest sample, (C,)."""


class TooFewSamples(NumericalError):
    """The multilevel sample objective is not a valid one: its level differences outweigh the rest."""


Regret = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""v, v′ and v″ at Q − t, (C, B)."""


class Risk(ABC):
    @abstractmethod
    def _fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        """The minimizing t (C,), and v."""


@dataclass(frozen=True)
class MeanVariance(Risk):
    """E Q + weight · Var Q."""

    weight: float

    def __post_init__(self) -> None:
        check_number("weight", self.weight, 0, or_equal=True)
        _use_builtins(self)

    def _regret(self, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slope = 1 + 2 * self.weight * excess
        return excess * (1 + slope) / 2, slope, torch.full_like(excess, 2 * self.weight)

    def _fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        return losses.average(lambda q: q), self._regret


@dataclass(frozen=True)
class Entropic(Risk):
    """log E exp(aversion · Q) / aversion. It is finite only for a bounded coefficient."""

    aversion: float

    def __post_init__(self) -> None:
        check_number("aversion", self.aversion, 0)
        _use_builtins(self)

    def _regret(self, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        growth = torch.expm1(self.aversion * excess)
        return growth / self.aversion, 1 + growth, self.aversion * (1 + growth)

    def _fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        _, top = losses.bounds()
        moment = losses.average(lambda q: torch.exp(self.aversion * (q - top[:, None])))
        if not (moment > 0).all():
            raise TooFewSamples(
                "The multilevel estimate of E exp(aversion · Q) is not positive. Lower `aversion`, start "
                "from a finer coarsest mesh, or use `estimator`=qmc."
            )
        return top + moment.log() / self.aversion, self._regret


@dataclass(frozen=True)
class CVaR(Risk):
    """The mean of Q beyond its `quantile`, with max(x, 0) smoothed to ε log(1 + exp(x/ε)).

    A given ε = `smoothing` has the units of Q, and raises the value by at most ε log 2 / (1 − quantile).

    By default ε follows the spread of Q. With p = σ((Q − t)/ε), the value is E p Q / (1 − quantile), and ε is
    such that p has a fixed mean entropy. That is the minimum over t and ε of t + E v(Q − t) − cε, so the risk
    stays convex, scales with Q, and has the same formula for its gradient.
    """

    quantile: float = 0.9
    smoothing: float | None = None

    def __post_init__(self) -> None:
        if check_number("quantile", self.quantile, 0) >= 1:
            raise InputError(f"`quantile` must lie between 0 and 1, not {self.quantile}.")
        if self.smoothing is not None:
            check_number("smoothing", self.smoothing, 0)
        _use_builtins(self)

    def _fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        low, high = losses.bounds()
        tail = 1 - self.quantile
        if self.smoothing is None:
            entropy = -_BLUR * (tail * math.log(tail) + self.quantile * math.log(self.quantile))
            threshold, width = self._blur(losses, low, high, entropy)
        else:
            entropy, width = 0.0, torch.full_like(low, self.smoothing)
            threshold = self._balance(losses, width, *self._scan(losses, width, low, high))

        def regret(excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            x = excess / width[:, None]
            share = torch.sigmoid(x)
            value = width[:, None] * (_softplus(x) - entropy)
            return value / tail, share / tail, share * (1 - share) / (width[:, None] * tail)

        return threshold, regret

    def _scan(self, losses: Losses, width: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Level differences can leave several local minima in t. Returns the best of a grid between its neighbours."""
        grid = torch.lerp(low - 40 * width, high + 40 * width, torch.linspace(0, 1, 65).to(low)[:, None])
        excess = width * losses.average(lambda q: _softplus((q - grid[..., None]) / width[:, None]))
        best = (grid + excess / (1 - self.quantile)).argmin(0)
        below, middle, above = grid.gather(0, torch.stack([best - 1, best, best + 1]).clamp(0, len(grid) - 1))
        return below, middle, above

    def _balance(self, losses: Losses, width: Tensor, low: Tensor, start: Tensor, high: Tensor) -> Tensor:
        """The t at which E p = 1 − quantile."""

        def shortfall(t: Tensor) -> tuple[Tensor, Tensor]:
            def terms(q: Tensor) -> Tensor:
                share = torch.sigmoid((q - t[:, None]) / width[:, None])
                return torch.stack([share, share * (1 - share)])

            share, density = losses.average(terms)
            return 1 - self.quantile - share, density / width

        return rising_root(shortfall, low, start, high, 1e-11 * width)

    def _blur(self, losses: Losses, low: Tensor, high: Tensor, entropy: float) -> tuple[Tensor, Tensor]:
        """The t and ε at which p has this mean `entropy`. Equal losses would have ε = 0, hence a least one."""
        least = (1e-7 * torch.maximum(low.abs(), high.abs())).clamp(min=1e-300)
        most = torch.maximum(high - low, least)
        start = torch.maximum(most / 50, least)
        _, threshold, _ = self._scan(losses, start, low, high)

        def surplus(log_width: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal threshold
            width = log_width.exp()
            threshold = self._balance(losses, width, low - 40 * width, threshold, high + 40 * width)

            def terms(q: Tensor) -> Tensor:
                x = (q - threshold[:, None]) / width[:, None]
                share = torch.sigmoid(x)
                density = share * (1 - share)
                return torch.stack([_softplus(x) - x * share, density, density * x, density * x**2])

            mean, zeroth, first, second = losses.average(terms)
            return mean - entropy, second - first**2 / zeroth

        width = rising_root(surplus, least.log(), start.log(), most.log(), 1e-9).exp()
        return self._balance(losses, width, low - 40 * width, threshold, high + 40 * width), width


def rising_root(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    low: Tensor,
    start: Tensor,
    high: Tensor,
    accuracy: Tensor | float,
) -> Tensor:
    """Where a `function` that returns its value and slope (C,) rises through zero, or else an end of the bracket.

    Newton's steps, or bisection where they would leave the bracket or shrink too slowly.
    """
    x, last_step = start.clamp(low, high), high - low
    for _ in range(200):
        value, slope = function(x)
        low, high = torch.where(value < 0, x, low), torch.where(value < 0, high, x)
        newton = x - value / slope
        trusted = (low <= newton) & (newton <= high) & (2 * (newton - x).abs() <= last_step)
        moved = torch.where(trusted, newton, (low + high) / 2)
        settled = last_step <= accuracy
        x, last_step = torch.where(settled, x, moved), torch.where(settled, 0.0, (moved - x).abs())
        if (last_step <= accuracy).all():
            break
    return x


def _softplus(x: Tensor) -> Tensor:
    return torch.nn.functional.softplus(x, threshold=40)


def _use_builtins(risk: Risk) -> None:
    """A risk's repr is stored, and NumPy's scalars have another."""
    vars(risk).update(builtin(dict(vars(risk))))
