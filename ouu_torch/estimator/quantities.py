"""What the estimator averages: named values that it takes from the outcomes of a batch."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.estimator.program import Program
from ouu_torch.model.functional import Functional
from ouu_torch.model.outcomes import Outcomes
from ouu_torch.model.space import Space

Values = dict[str, Tensor]
"""By name, (C, ..., B) for C controls and B samples."""

MOMENTS = ("state", "square", "unit")
COARSE_MOMENTS = {name: f"{name} below" for name in MOMENTS}
"""These values are not subtracted. Their sums on a correction's coarser level stand beside them, under these names."""


class Quantity(ABC):
    """Says which values are summed over the samples, and how their error is measured.

    The graph of its sums refers to this object, so it must never refer to them: such a cycle is not collected.
    """

    measured = "value"
    """The name of the value whose error counts, if there is one."""

    spaces: Mapping[str, Space] = MappingProxyType({})
    """By name, the spaces of the values that differ from level to level, as fields do."""

    functionals: Sequence[Functional] = ()
    """Those whose outcomes it needs."""

    adjoints = 0
    """How many it needs for each sample, under one control."""

    @property
    def counts_losses(self) -> bool:
        """Whether the error of the value `loss` counts."""
        return self.measured == "loss"

    @abstractmethod
    def evaluate(self, outcomes: Outcomes) -> Values: ...

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        """(C, R), from the deviations of R shifts from their mean."""
        return self.squared_norm(level, deviations[self.measured])

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        """Of values like the measured ones, (C, ..., R) ↦ (C, R). In the norm of their space, or else Euclidean."""
        if self.measured in self.spaces:
            return self.spaces[self.measured].squared_norm(level, values)
        return values.square().reshape(len(values), -1, values.shape[-1]).sum(1)


class State(Quantity):
    """The state as the `value`, or else its `moments`."""

    def __init__(self, space: Space, moments: bool = False) -> None:
        self.spaces, self._moments = {"value": space}, moments
        self.measured = "" if moments else "value"

    def evaluate(self, outcomes: Outcomes) -> Values:
        return moments_in(outcomes) if self._moments else {"value": outcomes.state()}


class FunctionalValue(Quantity):
    """One functional as the `value`. With a `space`, its last axis is a vector of that."""

    def __init__(self, functional: Functional, space: Space | None) -> None:
        self.functionals, self.spaces = [functional], {} if space is None else {"value": space}

    def evaluate(self, outcomes: Outcomes) -> Values:
        ((functional, tensors),) = outcomes.functionals
        return {"value": functional.values(outcomes.solution, tensors)}


class Weighting(NamedTuple):
    """How the errors of K constraints count.

    An error of the gradient does not move the optimum if active bounds and constraints balance it. What is left of it
    is the part in the numbers that are `free` (m,), less that along the orthonormal `normals` (r, m).
    """

    multipliers: Tensor  # (K,), of their gradients.
    weights: Tensor  # (K,), of their values.
    free: Tensor | None = None
    normals: Tensor | None = None

    def unbalanced(self, errors: Tensor) -> Tensor:
        """Of `errors` (C, m, R)."""
        if self.free is None or self.normals is None:
            return errors
        errors = errors * self.free[:, None]
        return errors - self.normals.T @ (self.normals @ errors)


class Losses(Quantity):
    """A program's functionals as the `loss`, and unless they are not wanted their gradients as the `adjoint`.

    The first axis has a row for each control, or under one control the loss and then each component of each
    constraint. The error that counts is then that of the Lagrangian's gradient, and of the constraints' values.

    Attributes:
        moments: whether the state's moments come with them.
    """

    def __init__(self, program: Program, gradients: bool = True, moments: bool = False) -> None:
        self.functionals, self.moments, sizes = program.functionals, moments, program.sizes
        for part in program.loss_parts if gradients else ():
            if part.shape.numel() > 1:
                shape = tuple(part.shape)
                raise InputError(
                    f"`{part.name}` must return one number for each sample, not the shape {shape}. Sum it."
                )
        self.measured, self.adjoints = ("adjoint", sum(sizes)) if gradients else ("loss", 0)
        self.spaces = dict.fromkeys(("adjoint", "curved adjoint"), program.control_space)
        unweighted = torch.zeros(sum(sizes[1:]), dtype=torch.float64, device="cpu")
        self.weighting = Weighting(unweighted, unweighted)

    @property
    def counts_losses(self) -> bool:
        return super().counts_losses or bool(self.weighting.weights.any())

    def evaluate(self, outcomes: Outcomes) -> Values:
        if not self.adjoints:
            return {"loss": outcomes.values()}
        values = dict(zip(("loss", "adjoint"), outcomes.values_and_gradients(), strict=True))
        return values | moments_in(outcomes) if self.moments else values

    def lagrangian(self, rows: Tensor) -> Tensor:
        """The loss's row plus the multipliers times the others: (rows, ...) ↦ (C, ...)."""
        multipliers = self.weighting.multipliers
        return rows[:1] + torch.tensordot(multipliers, rows[1:], 1) if len(multipliers) else rows

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        return super().squared_norm(level, self.lagrangian(values))

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        errors, weights = self.lagrangian(deviations[self.measured]), self.weighting.weights
        squares = super().squared_norm(level, self.weighting.unbalanced(errors))
        return squares + weights**2 @ deviations["loss"][1:] ** 2 if len(weights) else squares


def moments_in(outcomes: Outcomes) -> Values:
    """u as `state`, u² as `square`, and 1 as `unit`, whose mean under importance sampling is 1 only roughly."""
    state, square = outcomes.state_moments()
    return {"state": state, "square": square, "unit": torch.ones_like(state[:, :1])}
