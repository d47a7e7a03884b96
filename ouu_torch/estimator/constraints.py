"""What the samples say of the constraints, and how surely."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.risks.quantile import LEAST_WIDTH, Quantile

_ROUNDING = 1e-8  # Of a constraint's size: what counts as on `at_most` if nothing is random.


@dataclass(frozen=True, eq=False)
class ConstraintValue:
    """How a `Constraint` fares at one control. Each tensor has the shape of its function's value for one sample.

    Attributes:
        name: that of its function, or its place in the list.
        probability: the one asked for, if any.
        at_most: its bound.
        value: the mean or the risk or, under a `probability`, the chance of being at most the bound.
        rmse: the sampling error of `value`.
        bias: its error from the discretization. It is None where the result's `bias` is.
        holds: whether `value` is on the right side, or within `rmse` of it.
        multiplier: how far the optimal J would fall for each unit that `at_most` rose. It is 0 in an estimate.
        times: the constraint's, over which the first axis then runs.

    Example:
        >>> total = ouu.Constraint(lambda control, mesh: mesh.integrate(control), at_most=1.0)
        >>> result = ouu.minimize(ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), 0.1, constraints=[total]))
        >>> bool(result.constraints[0].holds), bool(result.constraints[0].multiplier > 0)
        (True, True)
    """

    name: str
    probability: float | None
    at_most: Tensor = field(repr=False)
    value: Tensor
    rmse: Tensor
    multiplier: Tensor
    holds: Tensor
    bias: Tensor | None = None
    times: Tensor | None = None

    def __str__(self) -> str:
        return "\n".join(map(self.describe, range(self.value.numel())))

    def describe(self, index: int) -> str:
        """A sentence on one component, counted in the flattened shape."""
        value, rmse, at_most = (float(x.flatten()[index]) for x in (self.value, self.rmse, self.at_most))
        name = self.label(index)
        if self.probability is None:
            return f"{name} is {value:.6g} +- {rmse:.1g}, and must be at most {at_most:.6g}."
        chance = f"{value:.3g} +- {rmse:.1g}"
        return f"{name} is at most {at_most:.6g} with a probability of {chance}, and needs {self.probability:g}."

    def label(self, index: int) -> str:
        """The name of that component, with its index and its time."""
        place = [f"[{k}]" for k in np.unravel_index(index, self.value.shape)]
        if self.times is None:
            return self.name + "".join(place)
        return f"{self.name}{''.join(place[1:])} at t = {float(self.times[index // self.value[0].numel()]):g}"


class Constraints:
    """The K components of all constraints of an `objective`, as tensors (K,).

    Attributes:
        excess: the smooth measure, less its `at_most`. A probability's is its smoothed quantile.
        is_chance: whether it is on a probability.
    """

    def __init__(self, objective: SampleObjective) -> None:
        self._objective, self._statistics = objective, objective.constraint_statistics()
        self.excess = self._statistics.measure - objective.at_most
        measures = objective.program.measures[1:]
        asked = [own.probability if isinstance(own, Quantile) else math.nan for own in measures]
        self._probability = self.excess.new_tensor(np.repeat(asked, objective.program.sizes[1:]))
        self.is_chance = self._probability.isfinite()

    @cached_property
    def rounding(self) -> Tensor:
        objective = self._objective
        size = objective.at_most.abs() + self.excess.abs()
        if objective.losses.adjoints:
            slopes = objective.program.control_space.gram.vector(objective.adjoints[1:])
            size = size + slopes.abs() @ objective.controls[0].abs()
        return max(_ROUNDING, 10 * objective.mean.accuracy) * size + 100 * LEAST_WIDTH

    @cached_property
    def error(self) -> Tensor:
        """The error of `excess`. A probability is judged by counting, so its error is that of the count."""
        return self._statistics.quantile_rmse.where(self.is_chance, self._statistics.rmse) + self.rounding

    @property
    def smoothing_bias(self) -> Tensor:
        """How far a quantile by counting lies above the smoothed one, to first order."""
        return self._statistics.smoothing_bias.where(self.is_chance, 0.0)

    @property
    def holds(self) -> Tensor:
        value, rmse = self._judged
        return torch.where(self.is_chance, value + rmse >= self._probability, self.excess <= rmse + self.rounding)

    def values(self, bias: Tensor | None = None) -> list[ConstraintValue]:
        """With the `bias` (K,) of the measures, if that is known."""
        objective, sizes = self._objective, self._objective.program.sizes[1:]
        value, rmse = self._judged
        columns = {"at_most": objective.at_most, "value": value, "rmse": rmse, "holds": self.holds}
        columns["multiplier"] = objective.losses.weighting.multipliers
        if bias is not None:
            of_chance = (bias / self._statistics.jump).clamp(max=1)
            is_far = (value == 1) & (self.excess < -10 * bias)  # The density at the quantile says nothing of the limit.
            columns["bias"] = of_chance.minimum(rmse).where(is_far, of_chance).where(self.is_chance, bias)
        return [
            ConstraintValue(
                name=own.functional.name,
                probability=own.measure.probability if isinstance(own.measure, Quantile) else None,
                times=None if own.times is None else torch.tensor(own.times, device="cpu"),
                **{key: x.detach().split(sizes)[k].reshape(own.functional.shape) for key, x in columns.items()},
            )
            for k, own in enumerate(objective.program.constraints)
        ]

    def check_slopes(self, is_active: Tensor) -> None:
        """Refuse to aim at a quantile that lies where a function is flat, since no gradient tells how far off it is."""
        if not self.is_chance.any():
            return
        over, on = self._statistics.surplus + (1 - self._probability), self._statistics.on_bound
        is_flat = is_active & (over > _ROUNDING) & (on > 0.01) & (1 - over - on < self._probability)
        for component in is_flat.nonzero()[:1, 0].tolist():
            label = [own.label(k) for own in self.values() for k in range(own.value.numel())][component]
            raise InputError(
                f"{label} equals its `at_most` in {float(on[component]):.0%} of the samples, so it does not tell how "
                "safe those are, and its `probability` has no gradient. Do not cut it off at the limit: constrain "
                "the maximum itself, as with u.amax(-1) and at_most=limit."
            )

    def describe(self, component: int) -> str:
        return [own.describe(k) for own in self.values() for k in range(own.value.numel())][component]

    @cached_property
    def _judged(self) -> tuple[Tensor, Tensor]:
        """The values that users are told, with no smoothing of a probability, and their RMSE."""
        own, is_chance = self._statistics, self.is_chance
        chance = (self._probability - own.surplus).clamp(0, 1).round(decimals=14)  # So that a sure one is 1.
        return chance.where(is_chance, own.measure), own.surplus_rmse.where(is_chance, own.rmse)
