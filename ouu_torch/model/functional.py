"""Functions of the state, with their derivatives: a tracking error, a loss, a constraint or an expectation's."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.model.solution import Arguments, Partials, Solution

_MANY_COMPONENTS = 3


class Derivatives(NamedTuple):
    """Of K components under C controls. These share the first axis, with the controls varying fastest."""

    values: Tensor  # (K·C, B)
    partials: Partials  # Without any, the gradient is zero and needs no adjoint.


class Functional(ABC):
    """Gives each sample a value of the same `shape` on every level. Messages call it `name`.

    It must take all that may need a gradient from `tensors`, since a layer's backward pass substitutes those.
    """

    name: str
    is_nodal = False
    """Whether the last axis of its shape runs over the nodes of the level at hand instead."""

    @property
    def shape(self) -> torch.Size:
        return torch.Size()

    def tensors(self, level: int) -> Any:
        """Its own on that level, in tuples and dicts. The two other methods get them back."""
        return None

    @property
    def parts(self) -> Sequence["Functional"]:
        """Those that it is the sum of."""
        return [self]

    def parts_with(self, tensors: Any) -> list[tuple["Functional", Any]]:
        """Its `parts`, each with its share of the `tensors`."""
        return [(self, tensors)]

    @abstractmethod
    def values(self, solution: Solution, tensors: Any) -> Tensor:
        """(C, *shape, B), in float64."""

    @abstractmethod
    def derivatives(self, solution: Solution, tensors: Any) -> Derivatives:
        """They have a graph if gradients are enabled."""


class AutogradFunctional(Functional):
    """One that is written in torch operations, so that autograd gives its derivatives."""

    @cached_property
    def _known_partials(self) -> dict[tuple[object, ...], list[Tensor]]:
        """The last that all samples of a batch have shared, by their shapes."""
        return {}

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
            rows = None if keeps_graph else self._shared_partials(values, variables, len(solution.state))
            if rows is None:
                by_component = [_partials(own, variables, keeps_graph) for own in values.split(len(solution.state))]
                rows = list(map(torch.cat, zip(*by_component, strict=True)))
        partials = dict(zip(arguments.tracked, rows, strict=True))
        self._check_partials(solution, partials)
        partials = {name: own.expand(*own.shape[:-1], values.shape[-1]) for name, own in partials.items()}
        return Derivatives(values if keeps_graph else values.detach(), partials)

    def _shared_partials(self, values: Tensor, variables: list[Tensor], controls: int) -> list[Tensor] | None:
        """Of many components (K, B), as (K, ..., 1), if all samples have the same, as under a linear function.

        One backward pass of a mixture of the components tells that, and whether an earlier batch's still hold.
        """
        count, samples = values.shape
        if controls > 1 or count < _MANY_COMPONENTS or samples == 1 or not values.requires_grad:
            return None
        mixture = 2 + torch.arange(count, device=values.device, dtype=values.dtype).sin()
        mixed = _pulled_back(values, variables, mixture[:, None].expand_as(values))
        if not all(torch.equal(own, own[..., :1].expand_as(own)) for own in mixed):
            return None
        key, firsts = (count, *((x.shape[:-1], x.device, x.dtype) for x in mixed)), [x[..., :1].clone() for x in mixed]
        known = self._known_partials.get(key)
        if known is None or not all(map(torch.equal, firsts, known)):
            known = self._known_partials[key] = [*firsts, *_side_by_side(values, variables)]
        return known[len(firsts) :]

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
        self.name, self._parts = name, parts

    @property
    def parts(self) -> Sequence[Functional]:
        return self._parts

    def tensors(self, level: int) -> list[Any]:
        return [part.tensors(level) for part in self.parts]

    def parts_with(self, tensors: list[Any]) -> list[tuple[Functional, Any]]:
        return list(zip(self.parts, tensors, strict=True))

    def values(self, solution: Solution, tensors: list[Any]) -> Tensor:
        values = [as_rows(part.values(solution, own)) for part, own in zip(self.parts, tensors, strict=True)]
        return sum(values[1:], values[0]) if values else torch.zeros_like(solution.state[:, 0], dtype=torch.float64)

    def derivatives(self, solution: Solution, tensors: list[Any]) -> Derivatives:
        if not self.parts:
            return Derivatives(self.values(solution, tensors), {})
        (values, partials), *others = (x.derivatives(solution, y) for x, y in zip(self.parts, tensors, strict=True))
        for other in others:
            values = values + other.values
            partials = partials | {
                key: x + partials[key] if key in partials else x for key, x in other.partials.items()
            }
        return Derivatives(values, partials)


class WithoutGradient(Functional):
    """The values of a `functional` whose gradient is not needed."""

    def __init__(self, functional: Functional) -> None:
        self.name, self._functional = functional.name, functional

    @property
    def shape(self) -> torch.Size:
        return self._functional.shape

    def tensors(self, level: int) -> Any:
        return self._functional.tensors(level)

    def values(self, solution: Solution, tensors: Any) -> Tensor:
        return self._functional.values(solution, tensors)

    def derivatives(self, solution: Solution, tensors: Any) -> Derivatives:
        return Derivatives(as_rows(self.values(solution, tensors)), {})


def as_rows(values: Tensor) -> Tensor:
    """(C, *shape, B) ↦ (K·C, B)."""
    return values.movedim(0, -2).flatten(0, -2)


def _partials(values: Tensor, variables: list[Tensor], keeps_graph: bool) -> tuple[Tensor, ...]:
    """No sample's value depends on another sample, so the derivatives of the sum are those of each."""
    if not values.requires_grad:
        return tuple(torch.zeros_like(variable) for variable in variables)
    total = values.sum()
    return torch.autograd.grad(total, variables, retain_graph=True, create_graph=keeps_graph, materialize_grads=True)


def _pulled_back(values: Tensor, variables: list[Tensor], cotangent: Tensor) -> tuple[Tensor, ...]:
    """Given a cotangent itself, autograd would import SymPy, which takes a second."""
    return _partials(values * cotangent, variables, keeps_graph=False)


def _side_by_side(values: Tensor, variables: list[Tensor]) -> list[Tensor]:
    """The partials that all samples share. Each stands in for another component, so a backward pass gives B of them."""
    count, samples = values.shape
    components, columns = (torch.arange(size, device=values.device) for size in values.shape)
    cotangents = ((components[:, None] == columns + first).to(values.dtype) for first in range(0, count, samples))
    blocks = [_pulled_back(values, variables, own) for own in cotangents]
    return [torch.cat(own, -1)[0, ..., :count].movedim(-1, 0)[..., None] for own in zip(*blocks, strict=True)]
