"""Constraints on the mean, a risk or the probability of a function of the state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_number, check_type
from ouu_torch.nests import as_float64
from ouu_torch.risks.measures import Risk
from ouu_torch.statement.integral import Integral


@dataclass(frozen=True, eq=False)
class Constraint:
    """For each component of `function`, its mean or `risk` is at most `at_most`, or it is so with `probability`.

    `function(u, mesh)` maps states (samples, nodes) to (samples, ...), as a problem's `loss` does, and may name
    `control`, `coefficients` and random inputs too. `at_most` is one number, or one for each component.
    """

    function: Callable[..., Tensor]
    at_most: float | Sequence[float] | Tensor = 0.0
    risk: Risk | None = None
    probability: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) and not isinstance(self.function, Integral):
            raise InputError(f"A constraint's `function` must be one of (u, mesh), not {self.function!r:.60}.")
        check_type("risk", self.risk, Risk | None, "CVaR(), or None for the mean")
        if self.probability is not None and check_number("probability", self.probability, 0) >= 1:
            raise InputError(f"`probability` must lie between 0 and 1, as 0.95 does, not {self.probability}.")
        if self.probability is not None and self.risk is not None:
            raise InputError("A constraint takes a risk or a `probability`, not both. Drop one of them.")
        checked_bound(self.at_most)


def checked_bound(at_most: object) -> Tensor:
    try:
        values = as_float64(at_most)
    except (TypeError, ValueError, RuntimeError):
        values = torch.tensor(torch.nan)
    if not values.isfinite().all():
        raise InputError(f"`at_most` must be a finite number, or one for each component, not {at_most!r:.60}.")
    return values
