"""Risk measures of a random loss Q.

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
from ouu_torch.risks.roots import rising_root

_ENTROPY_SHARE = 0.15  # The entropy of CVaR's default weights, as a share of that of constant ones.

Regret = Callable[[Tensor], Tensor]
"""v: the excesses Q − t, (..., C, B) for C controls and B samples, ↦ the same shape."""


class Losses(Protocol):
    """Samples of Q for C controls. Under importance sampling, their weights add up to 1 only roughly."""

    def average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The multilevel estimate of E f(Q), for an f that maps (C, B) to (..., C, B): (..., C)."""

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest sample, (C,)."""


class TooFewSamples(NumericalError):
    """The multilevel sample objective is not a valid one: its level differences outweigh the rest."""


class Risk(ABC):
    r"""The base class of risk measures, which make one number of a random loss Q.

    For a risk of your own, subclass it and give v as `regret`. The threshold t and all derivatives are found for you.

    .. math:: \text{risk}(Q) = \min_t \; t + \mathbb{E}\, v(Q - t)

    Example:
        >>> class Overshoot(ouu.Risk):
        ...     def regret(self, excess):
        ...         return excess + 50 * excess.relu() ** 2 + 5 * (-excess).relu() ** 2
        >>> ouu.minimize(ouu.Problem(ouu.unit_box(1, 3), ouu.Matern(), target=0.1, risk=Overshoot())).converged
        True
    """

    @abstractmethod
    def regret(self, excess: Tensor) -> Tensor:
        """v(Q − t), elementwise in torch operations. It must be convex and smooth, and its slope must pass 1."""

    def fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        """Return the minimizing t (C,) and the regret that goes with it. Override it if t has a closed form.

        `losses.average(f)` is the estimate of E f(Q) for C controls, and `losses.bounds()` the range of the samples.
        """
        return best_threshold(self.regret, losses), self.regret

    def __repr__(self) -> str:
        """A resumed run compares it with the first run's."""
        return f"{type(self).__name__}({', '.join(f'{name}={builtin(x)!r}' for name, x in vars(self).items())})"


@dataclass(frozen=True, repr=False)
class MeanVariance(Risk):
    r"""A risk that penalizes the spread of the loss. It need not be convex.

    .. math:: \mathbb{E}\, Q + w \operatorname{Var} Q

    Args:
        weight: w, in the units of 1/Q.

    Raises:
        InputError: if the weight is negative.

    Example:
        >>> simulator = ouu.Simulator(lambda control, q: q + control[:, 0], 1)
        >>> random = {"q": ouu.Normal(1.0, 2.0)}
        >>> problem = ouu.Problem(simulator, random=random, loss=lambda u: u, risk=ouu.MeanVariance(0.5))
        >>> round(float(ouu.ExpectedLoss(problem, samples=1024)(torch.zeros(1))), 1)  # 1 + 0.5 · 2²
        3.0
    """

    weight: float

    def __post_init__(self) -> None:
        check_number("weight", self.weight, 0, or_equal=True)

    def regret(self, excess: Tensor) -> Tensor:
        return excess + self.weight * excess**2

    def fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        return losses.average(lambda q: q) / losses.average(torch.ones_like), self.regret


@dataclass(frozen=True, repr=False)
class Entropic(Risk):
    r"""A risk that weighs high losses exponentially.

    .. math:: \frac{1}{\theta} \log \mathbb{E}\, e^{\theta Q}

    Under a lognormal diffusion it is infinite, unless that has a lower bound.

    Args:
        aversion: θ, in the units of 1/Q.

    Raises:
        InputError: if θ is not positive or, when a `Problem` is made, if the risk is known to be infinite.

    Example:
        >>> simulator = ouu.Simulator(lambda control, q: q + control[:, 0], 1)
        >>> problem = ouu.Problem(simulator, random={"q": ouu.Normal()}, loss=lambda u: u, risk=ouu.Entropic(1.0))
        >>> round(float(ouu.ExpectedLoss(problem, samples=1024)(torch.zeros(1))), 2)  # θ / 2
        0.5
    """

    aversion: float

    def __post_init__(self) -> None:
        check_number("aversion", self.aversion, 0)

    def regret(self, excess: Tensor) -> Tensor:
        return torch.expm1(self.aversion * excess) / self.aversion

    def fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        _, top = losses.bounds()
        moment = losses.average(lambda q: torch.exp(self.aversion * (q - top[:, None])))
        if not (moment > 0).all():
            raise TooFewSamples(
                "The multilevel estimate of E exp(aversion · Q) is not positive. Lower `aversion`, start "
                "from a finer coarsest mesh, or use `estimator`=qmc."
            )
        return top + moment.log() / self.aversion, self.regret


@dataclass(frozen=True, repr=False)
class CVaR(Risk):
    r"""The conditional value at risk: the mean of the worst losses, those beyond a quantile β.

    .. math:: \min_t \; t + \frac{\mathbb{E} \max(Q - t, 0)}{1 - \beta}

    To give it a gradient, max(x, 0) is smoothed to ε log(1 + exp(x/ε)).

    Args:
        quantile: β. 0.9 averages the worst tenth.
        smoothing: ε, in the units of Q. It raises the value by at most ε log 2 / (1 − β), so choose it well below the
            spread of Q. By default it follows that spread, which lowers the value by up to about 2 %.

    Raises:
        InputError: if β is not between 0 and 1.

    Example:
        >>> simulator = ouu.Simulator(lambda control, q: q + control[:, 0], 1)
        >>> problem = ouu.Problem(simulator, random={"q": ouu.Uniform(0, 1)}, loss=lambda u: u, risk=ouu.CVaR(0.8))
        >>> round(float(ouu.ExpectedLoss(problem, samples=1024)(torch.zeros(1))), 2)
        0.9
    """

    quantile: float = 0.9
    smoothing: float | None = None

    def __post_init__(self) -> None:
        if check_number("quantile", self.quantile, 0) >= 1:
            raise InputError(f"`quantile` must lie between 0 and 1, not {self.quantile}.")
        if self.smoothing is not None:
            check_number("smoothing", self.smoothing, 0)

    def regret(self, excess: Tensor) -> Tensor:
        """Under the default smoothing, which needs samples, this is the limit ε = 0."""
        ramp = excess.relu() if self.smoothing is None else self.smoothing * _softplus(excess / self.smoothing)
        return ramp / (1 - self.quantile)

    def fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        low, high = losses.bounds()
        tail = 1 - self.quantile
        if self.smoothing is not None:
            width = torch.full_like(low, self.smoothing)
            below, best, above = scan(self.regret, losses, low - 40 * width, high + 40 * width)
            return self._balance(losses, width, below, best, above), self.regret
        entropy = -_ENTROPY_SHARE * (tail * math.log(tail) + self.quantile * math.log(self.quantile))
        threshold, width = self._threshold_and_width(losses, low, high, entropy)
        return threshold, self._smoothed(width, entropy)

    def _smoothed(self, width: Tensor, entropy: float) -> Regret:
        return lambda excess: width[:, None] * (_softplus(excess / width[:, None]) - entropy) / (1 - self.quantile)

    def _balance(self, losses: Losses, width: Tensor, low: Tensor, start: Tensor, high: Tensor) -> Tensor:
        """The t at which E p = 1 − quantile."""

        def shortfall(t: Tensor) -> tuple[Tensor, Tensor]:
            def terms(q: Tensor) -> Tensor:
                share = torch.sigmoid((q - t[:, None]) / width[:, None])
                return torch.stack([share, share * (1 - share)])

            share, density = losses.average(terms)
            return 1 - self.quantile - share, density / width

        return rising_root(shortfall, low, start, high, 1e-11 * width)

    def _threshold_and_width(self, losses: Losses, low: Tensor, high: Tensor, entropy: float) -> tuple[Tensor, Tensor]:
        """The t and ε at which p has this mean `entropy`. Equal losses would have ε = 0, hence a least one."""
        least = (1e-7 * torch.maximum(low.abs(), high.abs())).clamp(min=1e-300)
        most = torch.maximum(high - low, least)
        start = torch.maximum(most / 50, least)
        _, threshold, _ = scan(self._smoothed(start, 0.0), losses, low - 40 * start, high + 40 * start)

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


def derivatives(regret: Regret, excess: Tensor) -> tuple[Tensor, Tensor]:
    """v′ and v″, without a graph."""
    with torch.inference_mode(False), torch.enable_grad():
        x = excess.detach().clone().requires_grad_()
        (slope,) = torch.autograd.grad(regret(x).sum(), x, create_graph=True)
        if not slope.requires_grad:
            return slope, torch.zeros_like(slope)
        return slope.detach(), torch.autograd.grad(slope.sum(), x, materialize_grads=True)[0]


def best_threshold(regret: Regret, losses: Losses) -> Tensor:
    """The t (C,) at which E v′(Q − t) = 1."""

    def descent(t: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = losses.average(lambda q: torch.stack(derivatives(regret, q - t[:, None])))
        return 1 - slope, curvature

    low, high = losses.bounds()
    margin = 1e-3 * (high - low) + 1e-6 * high.abs() + 1e-30
    for _ in range(40):
        if ((descent(low - margin)[0] <= 0) & (descent(high + margin)[0] >= 0)).all():
            return rising_root(descent, *scan(regret, losses, low - margin, high + margin), 1e-10 * margin)
        margin = 10 * margin
    raise InputError("The `risk` has no minimum over t. The slope of its regret must rise from below 1 to above 1.")


def scan(regret: Regret, losses: Losses, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Level differences can leave several local minima in t. Returns the best of a grid, between its neighbours."""
    grid = torch.lerp(low, high, torch.linspace(0, 1, 65).to(low)[:, None])
    values = grid + losses.average(lambda q: regret(q - grid[..., None]))
    best = values.nan_to_num(math.inf).argmin(0)
    below, middle, above = grid.gather(0, torch.stack([best - 1, best, best + 1]).clamp(0, len(grid) - 1))
    return below, middle, above


def _softplus(x: Tensor) -> Tensor:
    return torch.nn.functional.softplus(x, threshold=40)
