"""What the estimator learns from one solved batch: the functionals' values and gradients, and the state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ouu_torch.model.functional import Functional, as_rows
from ouu_torch.model.solution import Samples, Solution


class Rule(NamedTuple):
    """A quadrature rule for each sample's E f(Q) and E f(Q) ∇Q. It has one node, unless an input is preintegrated.

    Attributes:
        values: Q at its N nodes, (N, rows, B).
        weights: (N, 1, B).
        gradients: takes factors f (N, rows, B) to Σ weights · f ∇Q (rows, k, B), each on its own.
    """

    values: Tensor
    weights: Tensor | float
    gradients: Callable[[list[Tensor]], Sequence[Tensor]]

    def mean(self, values: Tensor) -> Tensor:
        """(N, rows, B) ↦ (rows, B)."""
        return (self.weights * values).sum(0)


class Spread(Protocol):
    """The distribution of each sample's Q, in a form so compact that all samples' can be held."""

    def nodes(self) -> tuple[Tensor, Tensor]:
        """The values and weights of its `Rule`."""

    def typical(self) -> tuple[Tensor, Tensor]:
        """About its mean and its variance, (rows, B)."""


class Outcomes:
    """Of `functionals`, with their `tensors`, on the `solution` of some `samples`.

    The rows are the components of all functionals in turn, each under all C controls. Here a sample has one outcome. A
    model that integrates over an input itself has a subclass, which gives means over that input.
    """

    def __init__(
        self, samples: Samples, solution: Solution, functionals: Sequence[Functional], tensors: Sequence[Any]
    ) -> None:
        self.samples, self.solution = samples, solution
        self.functionals = list(zip(functionals, tensors, strict=True))

    def values(self) -> Tensor:
        """(rows, B)."""
        return _joined([as_rows(own.values(self.solution, tensors)) for own, tensors in self.functionals])

    def values_and_gradients(self) -> tuple[Tensor, Tensor]:
        """(rows, B), and (rows, k, B)."""
        derivatives = [own.derivatives(self.solution, tensors) for own, tensors in self.functionals]
        found = [self.solution.gradient(own.partials) if own.partials else None for own in derivatives]
        like = next((own for own in found if own is not None), None)
        if like is None:
            like = self.solution.gradient({"state": torch.zeros_like(self.solution.state)})
        gradients = [
            like.new_zeros(()).expand(len(own.values), *like.shape[1:]) if gradient is None else gradient
            for own, gradient in zip(derivatives, found, strict=True)
        ]
        return _joined([own.values for own in derivatives]), _joined(gradients)

    def rule(self) -> Rule:
        """For a risk, which needs more than the mean."""
        if not self.samples.needs_adjoint:
            return Rule(self.values()[None], 1.0, lambda _: ())
        values, gradients = self.values_and_gradients()
        return Rule(values[None], 1.0, lambda factors: [x[0, :, None].to(gradients) * gradients for x in factors])

    def distribution(self) -> Tensor | Spread:
        """For finding a risk's threshold: the `values`, or their spread if a sample has more than one."""
        return self.values()

    def state(self) -> Tensor:
        """u, (C, n, B)."""
        return self.solution.state

    def state_moments(self) -> tuple[Tensor, Tensor]:
        """u and u², in float64."""
        state = self.state().double()
        return state, state * state


def _joined(rows: list[Tensor]) -> Tensor:
    return rows[0] if len(rows) == 1 else torch.cat(rows)
