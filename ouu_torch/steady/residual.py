"""The residual F of a batch's equation as a function of the state, with its Jacobian."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.jacobian import added, density_derivative, reaction_slopes, transport_derivative


class Root(NamedTuple):
    """A state with F = 0."""

    state: Tensor  # (C, n, B)
    jacobian: Factored
    slopes: Tensor  # The densities' share of its diagonal, (C, n, B).


class Residual:
    """F(u), (C, n, B). It keeps what does not depend on u. If that is the `transport`, it may be given.

    The densities are local: at a fixed ∇u, each node's depends on that node's u alone. The rest couples the nodes.
    """

    def __init__(self, equation: BatchEquation, transport: Matrices | None = None) -> None:
        self.equation, self._load = equation, equation.load()
        self._is_quasilinear = any(term.takes_state for term in equation.terms.transport)
        self._transport = None if self._is_quasilinear else transport or equation.transport()

    def __call__(self, u: Tensor, checked: bool = True) -> Tensor:
        return self.under(self.transport(u, checked), u, checked)

    def under(self, transport: Matrices, u: Tensor, checked: bool = True) -> Tensor:
        """F(u), given the `transport` at u."""
        total = transport.multiply(self.equation.level.stiffness, u) - self._load
        reactions = self.equation.reactions(u, checked)
        return total if reactions is None else total + reactions

    @cached_property
    def free(self) -> Tensor:
        """The nodes without a Dirichlet value, (n, 1)."""
        return upload(~self.equation.level.stiffness.fixed[:, None], self._load.device)

    @property
    def tolerance(self) -> float:
        """Of a Newton step, relative to u. The step after it would be at rounding."""
        return torch.finfo(self._load.dtype).eps ** 0.5

    def transport(self, u: Tensor, checked: bool = True) -> Matrices:
        return self._transport or self.equation.transport(u, checked)

    def conductances(self, coupling: Matrices, u: Tensor) -> Tensor:
        """How much each node's residual changes with its u, as far as that cannot be nearly infinite."""
        return self.equation.level.stiffness.ends.T(coupling.weights.abs())

    def local(self, u: Tensor, gradient_of: Tensor) -> Tensor:
        """The densities that take the state, at the gradient of another. They are NaN where a term is invalid."""
        reactions = self.equation.reactions(u, checked=False, gradient_of=gradient_of)
        return torch.zeros_like(u) if reactions is None else reactions

    def slopes(self, u: Tensor) -> Tensor:
        """The derivative of the local part, which is diagonal."""
        slopes = reaction_slopes(self.equation, u)
        return torch.zeros_like(u) if slopes is None else slopes

    def coupling(self, u: Tensor) -> Matrices:
        """The derivative of the rest."""
        matrices = self.transport(u)
        if (through_gradient := density_derivative(self.equation, u)) is not None:
            matrices = added(matrices, through_gradient)
        return added(matrices, transport_derivative(self.equation, u)) if self._is_quasilinear else matrices


def with_diagonal(matrices: Matrices, diagonal: Tensor) -> Matrices:
    return matrices._replace(diagonal=diagonal if matrices.diagonal is None else matrices.diagonal + diagonal)


def largest(values: Tensor) -> Tensor:
    """The maximum norm: (C, n, B) ↦ (C, 1, B)."""
    return values.abs().amax(-2, keepdim=True)
