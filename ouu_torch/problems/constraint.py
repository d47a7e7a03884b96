"""Constraints on the mean, a risk or the probability of a function of the state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_number, check_type
from ouu_torch.nests import as_float64
from ouu_torch.risks.measures import Risk
from ouu_torch.statement.integral import Integral
from ouu_torch.statement.time import Time, Times, checked_times


@dataclass(frozen=True, eq=False)
class Constraint:
    r"""A condition on the state or the control, which must hold in the mean, under a risk or with a probability.

    Each component f of the function must meet one of these, for c = `at_most`:

    .. math:: \mathbb{E}\, f \le c, \qquad \text{risk}(f) \le c, \qquad P(f \le c) \ge p

    Args:
        function: like a problem's `loss`, it maps states u (samples, nodes) and their `mesh` to (samples, ...). It may
            name `control`, `coefficients`, random inputs and given data too. For a lower bound, negate it.
        at_most: c, one number or one for each component.
        risk: a `Risk`, in place of the mean.
        probability: p, between 0 and 1. It holds for each component on its own.
        times: under a `Time`, those at which it must hold. They become the first axis of its components. Without any,
            it may not take the state, and gets a whole schedule as (samples, periods, ...).

    Raises:
        InputError: if it has both a `risk` and a `probability`.

    Example:
        >>> cool = ouu.Constraint(lambda u, mesh: mesh.probe(u, [[0.5]]), at_most=0.1, probability=0.9)
        >>> result = ouu.minimize(ouu.Problem(ouu.unit_box(1, 3), ouu.Matern(), target=0.2, constraints=[cool]))
        >>> round(float(result.constraints[0].value), 1)
        0.9
    """

    function: Callable[..., Tensor]
    at_most: float | Sequence[float] | Tensor = 0.0
    risk: Risk | None = None
    probability: float | None = None
    times: Times | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) and not isinstance(self.function, Integral):
            raise InputError(f"A constraint's `function` must be one of (u, mesh), not {self.function!r:.60}.")
        check_type("risk", self.risk, Risk | None, "CVaR(), or None for the mean")
        if self.probability is not None and check_number("probability", self.probability, 0) >= 1:
            raise InputError(f"`probability` must lie between 0 and 1, as 0.95 does, not {self.probability}.")
        if self.probability is not None and self.risk is not None:
            raise InputError("A constraint takes a risk or a `probability`, not both. Drop one of them.")
        checked_bound(self.at_most)
        if self.times is not None:
            checked_times("times", self.times)


def times_of(constraints: object, time: Time) -> np.ndarray:
    """All of some constraints. Whatever is no constraint is refused elsewhere."""
    listed = constraints if isinstance(constraints, Sequence) else [constraints]
    given = [own.times for own in listed if isinstance(own, Constraint) and own.times is not None]
    return np.concatenate([[], *(checked_times("times", own, time.end) for own in given)])


def checked_bound(at_most: object) -> Tensor:
    try:
        values = as_float64(at_most)
    except (TypeError, ValueError, RuntimeError):
        values = torch.tensor(torch.nan)
    if not values.isfinite().all():
        raise InputError(f"`at_most` must be a finite number, or one for each component, not {at_most!r:.60}.")
    return values
