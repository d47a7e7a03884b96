"""Limits on the mean, a risk or the probability of a function of the state."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_number, check_type
from ouu_torch.statement.functional import Functional
from ouu_torch.statement.risk import Losses, Regret, Risk, TooFewSamples
from ouu_torch.statement.roots import rising_root
from ouu_torch.text import plain

_BLUR = 0.08  # The logistic's scale over the deviation of the samples. It widens their law by 1 %.


@dataclass(frozen=True, eq=False)
class Constraint:
    """For each component of `function`, its mean or `risk` is at most `at_most`, or it is so with `probability`.

    `function(u, mesh)` maps states (samples, nodes) to (samples, ...), as a problem's `loss` does, and may name
    `control` and random inputs too. `at_most` is one number, or one for each component.
    """

    function: Callable[..., Tensor]
    at_most: float | Sequence[float] | Tensor = 0.0
    risk: Risk | None = None
    probability: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A constraint's `function` must be one of (u, mesh), not {self.function!r:.60}.")
        check_type("risk", self.risk, Risk | None, "CVaR(), or None for the mean")
        if self.probability is not None and check_number("probability", self.probability, 0) >= 1:
            raise InputError(f"`probability` must lie between 0 and 1, as 0.95 does, not {self.probability}.")
        if self.probability is not None and self.risk is not None:
            raise InputError("A constraint takes a risk or a `probability`, not both. Drop one of them.")
        _limits(self.at_most)


@dataclass(frozen=True)
class Quantile:
    """The t with P(Q ≤ t) = `probability`, where the step is smoothed to σ((Q − t)/ε) and ε follows the spread.

    With the density f at t, the regret v = (σ − (1 − probability)) / f has E v = 0 and E v′ = 1. So t has the
    gradient E v′ ∇Q, as a risk has, and the error of E v.
    """

    probability: float

    def fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        low, high = losses.bounds()
        mean = losses.average(lambda q: q)
        deviation = losses.average(lambda q: (q - mean[:, None]) ** 2).abs().sqrt()
        least = (1e-9 * torch.maximum(low.abs(), high.abs())).clamp(min=1e-150)
        width, tail = torch.maximum(_BLUR * deviation, least), 1 - self.probability

        def shortfall(t: Tensor) -> tuple[Tensor, Tensor]:
            def terms(q: Tensor) -> Tensor:
                share = torch.sigmoid((q - t[:, None]) / width[:, None])
                return torch.stack([share, share * (1 - share)])

            share, density = losses.average(terms)
            return tail - share, density / width

        start = mean + deviation * torch.special.ndtri(torch.tensor(self.probability)).item()
        threshold = rising_root(shortfall, low - 40 * width, start, high + 40 * width, 1e-10 * width)
        _, density = shortfall(threshold)
        if not (density > 0).all():
            raise TooFewSamples("The multilevel estimate of a constraint's density is not positive. Add samples.")
        return threshold, lambda excess: (torch.sigmoid(excess / width[:, None]) - tail) / density[:, None]


Measure = Risk | Quantile | None
"""What makes one number of a random one. None is the mean."""


@dataclass(frozen=True, eq=False)
class Limit:
    """A constraint in the package's form: measure(functional) ≤ at_most."""

    functional: Functional
    at_most: Tensor
    measure: Measure


def as_limits(constraints: object, inputs: Collection[str]) -> tuple[Limit, ...]:
    constraints = [constraints] if isinstance(constraints, Constraint) else constraints or []
    check_type("constraints", constraints, Sequence, "[Constraint(function, at_most=1.0)]")
    assert isinstance(constraints, Sequence)
    return tuple(as_limit(constraint, f"constraints[{k}]", inputs) for k, constraint in enumerate(constraints))


def as_limit(constraint: Constraint, place: str, inputs: Collection[str]) -> Limit:
    """It has the name of its function, or else that of its `place`."""
    check_type("constraints", constraint, Constraint, "[Constraint(function, at_most=1.0)]")
    name = getattr(constraint.function, "__name__", "<lambda>")
    name = place if name == "<lambda>" else plain(name)
    functional = Functional.parse(name, constraint.function, ("u", "mesh"), ["control", *inputs])
    measure = constraint.risk if constraint.probability is None else Quantile(float(constraint.probability))
    return Limit(functional, _limits(constraint.at_most), measure)


def _limits(at_most: object) -> Tensor:
    try:
        values = torch.as_tensor(at_most, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        values = torch.tensor(torch.nan)
    if not values.isfinite().all():
        raise InputError(f"`at_most` must be a finite number, or one for each component, not {at_most!r:.60}.")
    return values
