"""What every solver offers, and the one autograd function that stands over them all."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.product import weight_cotangents
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.errors import NumericalError

SINGULAR = (
    "A matrix is singular to rounding. If the coefficient's contrast is too high, lower `variance`, or set "
    "`coefficient_bounds`. Otherwise the equation has no unique solution: change its reaction or boundary conditions."
)
CONTRAST = (
    "A stiffness matrix is singular to rounding: the coefficient's contrast is too high. "
    "Lower `variance`, or set `coefficient_bounds`."
)
_FLOATING = (
    "The state is not unique, but determined only up to a constant. Give a part of the boundary Dirichlet values, "
    "or add a reaction or a flux that changes with u."
)


class Unsolvable(NumericalError):
    """The matrix in column `sample` of a batch is singular, or beyond an iteration."""

    def __init__(self, message: str, sample: int = 0) -> None:
        super().__init__(message)
        self.sample = sample


def raise_for_first(failed: Tensor, message: str) -> None:
    """Raise `Unsolvable` for the first sample with a flag set in `failed` (..., B)."""
    if failed.any():
        by_sample = failed.reshape(-1, failed.shape[-1]).any(0)
        raise Unsolvable(message, int(by_sample.int().argmax()))


class Prepared(Protocol):
    """A batch of matrices, factored or preconditioned."""

    @property
    def nbytes(self) -> int: ...

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        """A_b⁻¹ load[c, :, b], or A_b⁻ᵀ: (C, n, B) or (C, n, 1) ↦ (C, n, B). Not differentiable."""


class Solver(ABC):
    """Holds what all samples on one mesh share. It ignores the rows of fixed nodes, and returns zeros there."""

    accuracy = 1e-12
    """Relative accuracy of a solution in float64."""

    def __init__(self, stiffness: Stiffness) -> None:
        self.stiffness = stiffness

    @abstractmethod
    def prepare(self, matrices: Matrices) -> Prepared:
        """Do the work that all solves share. The tensors have no graph."""

    def bytes_a_sample(self) -> float:
        """At the peak of preparing a nonsymmetric matrix and solving with it, for a solver that runs on GPUs."""
        raise NotImplementedError

    def diffusion_system(self, coefficient: Tensor) -> "System":
        """The matrices K(a) for cell values a (E, B)."""
        return self.system(Matrices.of_diffusion(self.stiffness, coefficient))

    def system(self, matrices: Matrices) -> "System":
        """It, or a later solve, raises `Unsolvable` for a sample that is singular or beyond this solver."""
        detached = matrices.apply(Tensor.detach)
        self._check_not_singular(detached.diagonal)
        return System(self.stiffness, matrices, self.prepare(detached))

    def _check_not_singular(self, diagonal: Tensor | None) -> None:
        """A piece with no fixed node and d = 0 has the constants in its kernel, which rounding could hide."""
        floating = self.stiffness.floating
        if floating is None:
            return
        if diagonal is None:
            raise Unsolvable(_FLOATING)
        raise_for_first(floating(diagonal.abs()) == 0, _FLOATING)


@dataclass(frozen=True, eq=False)
class System:
    """B matrices, ready to solve with. Loads are (..., n, B) or (..., n, 1). Solves differentiate to any order."""

    stiffness: Stiffness
    matrices: Matrices
    prepared: Prepared

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in self.matrices.tensors) + self.prepared.nbytes

    def solve(self, load: Tensor, boundary: Tensor | None = None) -> Tensor:
        """u (..., n, B) with A u = load on the free nodes. On the fixed ones u is zero, or `boundary`."""
        if boundary is not None:
            return boundary + self.solve(load - self.matrices.multiply(self.stiffness, boundary))
        return self._solved(load, transposed=False)

    def solve_transposed(self, load: Tensor) -> Tensor:
        """q with Aᵀ q = load on the free nodes, and zero on the fixed ones."""
        return self._solved(load, transposed=True)

    def _solved(self, load: Tensor, transposed: bool) -> Tensor:
        if torch.is_grad_enabled():
            return _Solve.apply(load, *self.matrices[:3], self.stiffness, self.prepared, transposed)
        return _substituted(self.prepared, load.detach(), transposed)


def _substituted(prepared: Prepared, load: Tensor, transposed: bool) -> Tensor:
    distinct = load[..., :1] if load.stride(-1) == 0 else load  # All samples may share it.
    if load.ndim == 3:
        return prepared.solve(distinct, transposed)
    flat = prepared.solve(distinct.reshape(-1, *distinct.shape[-2:]), transposed)
    return flat.reshape(*load.shape[:-1], flat.shape[-1])


class _Solve(torch.autograd.Function):
    """u = A⁻¹ f. With the adjoint q = A⁻ᵀ ū, the cotangents are f̄ = q and Ā = −q uᵀ. For Aᵀ, u and q swap."""

    @staticmethod
    def forward(
        ctx: Any,
        load: Tensor,
        weights: Tensor,
        skew: Tensor | None,
        diagonal: Tensor | None,
        stiffness: Stiffness,
        prepared: Prepared,
        transposed: bool,
    ) -> Tensor:
        solution = _substituted(prepared, load.detach(), transposed).detach()
        ctx.save_for_backward(weights, skew, diagonal, solution)
        ctx.shared = stiffness, prepared, transposed
        ctx.set_materialize_grads(False)
        return solution

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        if cotangent is None:
            return (None,) * 7
        *entries, solution = ctx.saved_tensors
        stiffness, prepared, transposed = ctx.shared
        adjoint = _Solve.apply(cotangent, *entries, stiffness, prepared, not transposed)
        left, right = (solution, adjoint) if transposed else (adjoint, solution)
        return adjoint, *entry_cotangents(stiffness, left, right, ctx.needs_input_grad[1:4]), None, None, None


def entry_cotangents(
    stiffness: Stiffness, left: Tensor, right: Tensor, are_needed: Sequence[bool]
) -> tuple[Tensor | None, ...]:
    """The derivatives of −leftᵀ A right by w, s and d, as far as they `are_needed`."""
    of_weights, of_skew, of_diagonal = are_needed
    return (
        _by_weights(stiffness, left, right) if of_weights else None,
        -stiffness.ends(left) * stiffness.differences(right) if of_skew else None,
        -left * right if of_diagonal else None,
    )


def _by_weights(stiffness: Stiffness, left: Tensor, right: Tensor) -> Tensor:
    if left.is_cpu and left.shape == right.shape and not torch.is_grad_enabled():
        return weight_cotangents(stiffness.edges, left, right)
    return -stiffness.differences(left) * stiffness.differences(right)
