"""Functions of the state, with their derivatives: a tracking error, a loss, a constraint or an expectation's."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.model.solution import Arguments, Partials, Solution


class Derivatives(NamedTuple):
    """Of K components under C controls. These share the first axis, with the controls varying fastest."""

    values: Tensor  # (K·C, B)
    partials: Partials


class Functional(ABC):
    """Gives each sample a value of the same `shape` on every level. Messages call it `name`.

    It must take all that may need a gradient from `tensors`, since a layer's backward pass substitutes those.
    """

    name: str

    @property
    def shape(self) -> torch.Size:
        return torch.Size()

    def tensors(self, level: int) -> Any:
        """Its own on that level, in tuples and dicts. The two other methods get them back."""
        return None

    def parts_with(self, tensors: Any) -> list[tuple["Functional", Any]]:
        """Those that it is the sum of, each with its share of the `tensors`."""
        return [(self, tensors)]

    @abstractmethod
    def values(self, solution: Solution, tensors: Any) -> Tensor:
        """(C, *shape, B), in float64."""

    @abstractmethod
    def derivatives(self, solution: Solution, tensors: Any) -> Derivatives:
        """They have a graph if gradients are enabled."""


class AutogradFunctional(Functional):
    """One that is written in torch operations, so that autograd gives its derivatives."""

    @abstractmethod
    def evaluate(self, arguments: Arguments, tensors: Any) -> Tensor:
        """(C, *shape, B)."""

    def values(self, solution: Solution, tensors: Any) -> Tensor:
        return self._checked(solution, self.evaluate(solution.arguments(wants_derivatives=False), tensors))

    def derivatives(self, solution: Solution, tensors: Any) -> Derivatives:
        keeps_graph, arguments = torch.is_grad_enabled(), solution.arguments(wants_derivatives=True)
        with torch.enable_grad():
            values = as_rows(self._checked(solution, self.evaluate(arguments, tensors)))
            variables = list(arguments.tracked.values())
            by_component = [_partials(own, variables, keeps_graph) for own in values.split(len(solution.state))]
        partials = dict(zip(arguments.tracked, map(torch.cat, zip(*by_component, strict=True)), strict=True))
        self._check_partials(solution, partials)
        return Derivatives(values if keeps_graph else values.detach(), partials)

    def _check_partials(self, solution: Solution, partials: Partials) -> None:
        if sum(x.detach().sum() for x in partials.values()).isfinite():  # type: ignore[union-attr]
            return
        for name, values in partials.items():
            if (bad := solution.that_count(name, ~values.isfinite())).any():
                what = f"The derivative of `{self.name}` by the {name} is not finite"
                remedy = (
                    "Keep roots and powers away from 0, as with (v + 1e-12).sqrt(), and in both branches of a where."
                )
                raise solution.failure(what, int(bad.nonzero()[0, -1]), remedy)

    def _checked(self, solution: Solution, values: Tensor) -> Tensor:
        values = values.double()
        if not (is_finite := values.detach().isfinite()).all():
            what = f"`{self.name}` is {float(values.detach()[~is_finite][0])}"
            raise solution.failure(what, int((~is_finite).nonzero()[0, -1]), "Keep it finite for all states.")
        return values


class Sum(Functional):
    """Of functionals that are one number each. The sum of none is 0."""

    def __init__(self, name: str, parts: Sequence[Functional]) -> None:
        self.name, self.parts = name, parts

    def tensors(self, level: int) -> list[Any]:
        return [part.tensors(level) for part in self.parts]

    def parts_with(self, tensors: list[Any]) -> list[tuple[Functional, Any]]:
        return list(zip(self.parts, tensors, strict=True))

    def values(self, solution: Solution, tensors: list[Any]) -> Tensor:
        values = [as_rows(part.values(solution, own)) for part, own in zip(self.parts, tensors, strict=True)]
        return sum(values[1:], values[0]) if values else torch.zeros_like(solution.state[:, 0], dtype=torch.float64)

    def derivatives(self, solution: Solution, tensors: list[Any]) -> Derivatives:
        if not self.parts:
            return Derivatives(self.values(solution, tensors), {"state": torch.zeros_like(solution.state)})
        (values, partials), *others = (x.derivatives(solution, y) for x, y in zip(self.parts, tensors, strict=True))
        for other in others:
            values = values + other.values
            partials = partials | {
                key: x + partials[key] if key in partials else x for key, x in other.partials.items()
            }
        return Derivatives(values, partials)


def as_rows(values: Tensor) -> Tensor:
    """(C, *shape, B) ↦ (K·C, B)."""
    return values.movedim(0, -2).flatten(0, -2)


def _partials(values: Tensor, variables: list[Tensor], keeps_graph: bool) -> tuple[Tensor, ...]:
    """No sample's value depends on another sample, so the derivatives of the sum are those of each."""
    if not values.requires_grad:
        return tuple(torch.zeros_like(variable) for variable in variables)
    total = values.sum()
    return torch.autograd.grad(total, variables, retain_graph=True, create_graph=keeps_graph, materialize_grads=True)
