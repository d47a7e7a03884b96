"""What goes into one solve of a model, and what comes out."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from ouu_torch.errors import NumericalError
from ouu_torch.model.inputs import Draw

Partials = dict[str, Tensor]
"""A functional's partial derivatives, (rows, ..., B): by the `state`, and by whatever else its `Arguments` track."""


class SampleFailure(NumericalError):
    """One sample has no solution under this control. It is never dropped, since that would bias the mean."""

    def __init__(self, message: str, level: int | None = None) -> None:
        super().__init__(message)
        self.level = level


class Factors(Protocol):
    @property
    def nbytes(self) -> int: ...


@dataclass(eq=False)
class SolveCache:
    """What a model may leave for the next solve of the same samples on the same level."""

    factors: Factors | None = None  # Work that serves every control.
    state: Tensor | None = None  # A start for an iteration.

    @property
    def nbytes(self) -> int:
        return sum(kept.nbytes for kept in (self.factors, self.state) if kept is not None)


@dataclass(frozen=True, eq=False)
class Samples:
    """One batch of samples on one level, ready to be solved.

    Attributes:
        parameters, forcing: what the model's methods of these names gave for the level, or tensors in their place.
        needs_adjoint: whether `Solution.gradient` will be called.
        below: the cache of the same samples on the level below, if that has just been solved.
    """

    level: int
    draw: Draw
    parameters: Any
    forcing: Any
    needs_adjoint: bool = True
    cache: SolveCache = field(default_factory=SolveCache)
    below: SolveCache | None = None


class Arguments(ABC):
    """Hands a solution to one call of a functional, and notes the tensors by which that can be differentiated.

    Attributes:
        state: (C, n, B).
        nodes: n, unless the state holds several fields.
        tracked: those tensors by name, each (C, ..., B). It stays empty unless derivatives are wanted.
    """

    def __init__(self, state: Tensor, wants_derivatives: bool) -> None:
        self.tracked: dict[str, Tensor] = {}
        self._wants_derivatives, self._keeps_graph = wants_derivatives, torch.is_grad_enabled()
        self.state, self.nodes = self.track("state", state), state.shape[1]

    @abstractmethod
    def named(self, names: Collection[str], leading: torch.Size) -> dict[str, Any]:
        """`u`, `mesh`, `control` and random inputs as users' functions get them. The `leading` axes are C·B in all."""

    def track(self, name: str, values: Tensor) -> Tensor:
        """`values` (C, ..., B), as a tensor of its own to differentiate by."""
        if not self._wants_derivatives:
            return values
        if name not in self.tracked:
            with torch.enable_grad():
                has_graph = self._keeps_graph and values.requires_grad
                self.tracked[name] = values.clone() if has_graph else values.detach().clone().requires_grad_()
        return self.tracked[name]

    def by_sample(self, values: Tensor, leading: torch.Size) -> Tensor:
        """(C or 1, k, B or 1) ↦ (*leading, k)."""
        controls, _, samples = self.state.shape
        return values.expand(controls, -1, samples).mT.reshape(*leading, -1)

    def each_control(self, values: Tensor, leading: torch.Size) -> Tensor:
        """A copy of an input (B, ...) for each control: (*leading, ...)."""
        return torch.cat([values] * len(self.state)).reshape(*leading, *values.shape[1:])


class Solution(ABC):
    """The states of one batch under C controls, and the adjoint that turns partial derivatives into a gradient."""

    state: Tensor  # (C, n, B). It has a graph to the samples' tensors if gradients are enabled.

    @abstractmethod
    def gradient(self, partials: Partials) -> Tensor:
        """Of functionals with these partial derivatives, in the level's control space: (rows, k, B).

        The rows are the C controls, once for each component of a functional.
        """

    def at_state(self, state: Tensor) -> "Solution":
        """One with another `state`, for the `parts` of functionals to be evaluated at."""
        other = copy.copy(self)
        other.state = state
        return other

    def that_count(self, name: str, flags: Tensor) -> Tensor:
        """Of `flags` on the partial derivatives by `name`, those that `gradient` does not ignore."""
        return flags

    @abstractmethod
    def arguments(self, wants_derivatives: bool) -> Arguments: ...

    @abstractmethod
    def failure(self, what: str, sample: int, remedy: str) -> SampleFailure:
        """An error that says `what` went wrong, and adds the level and the inputs of the batch's column `sample`."""
