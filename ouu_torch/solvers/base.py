"""What every solver offers, and the one autograd function that stands over them all."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ouu_torch.discretization.stiffness import Stiffness


class Prepared(Protocol):
    """A batch of matrices, factored or preconditioned."""

    @property
    def nbytes(self) -> int: ...

    def solve(self, load: Tensor) -> Tensor:
        """K_b⁻¹ load[c, :, b]: (C, n, B) or (C, n, 1) ↦ (C, n, B). Not differentiable."""


class Solver(ABC):
    """Holds what all samples on one mesh share."""

    accuracy = 1e-12
    """Relative accuracy of a solution in float64."""

    def __init__(self, stiffness: Stiffness) -> None:
        self.stiffness = stiffness

    @abstractmethod
    def prepare(self, coefficient: Tensor, weights: Tensor) -> Prepared:
        """Do the work that all solves share, given cell values a (E, B) and edge weights W a."""

    def system(self, coefficient: Tensor) -> "System":
        """The matrices K(a) for cell values a (E, B)."""
        weights = self.stiffness.weights(coefficient)
        return System(self.stiffness, weights, self.prepare(coefficient.detach(), weights.detach()))


@dataclass(frozen=True, eq=False)
class System:
    """B stiffness matrices, ready to solve with."""

    stiffness: Stiffness
    weights: Tensor
    prepared: Prepared

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes + self.prepared.nbytes

    def solve(self, load: Tensor, boundary: Tensor | None = None) -> Tensor:
        """u (..., n, B) with K u = load on the free nodes, differentiable to any order.

        `load` is (..., n, B) or (..., n, 1). On the fixed nodes u is zero, or `boundary` (n, 1).
        """
        if boundary is None:
            return _Solve.apply(self.weights, load, self.stiffness, self.prepared)
        differences = self.stiffness.differences
        return boundary + self.solve(load - differences.T(self.weights * differences(boundary)))


class _Solve(torch.autograd.Function):
    """u = K(w)⁻¹ f. With the adjoint q = K⁻¹ ū, the cotangents are f̄ = q and w̄ = −(Dq)(Du)."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, load: Tensor, stiffness: Stiffness, prepared: Prepared) -> Tensor:
        flat = prepared.solve(load.detach().reshape(-1, *load.shape[-2:]))
        state = flat.reshape(*load.shape[:-1], weights.shape[-1]).detach()
        ctx.save_for_backward(weights, state)
        ctx.shared = stiffness, prepared
        return state

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        weights, state = ctx.saved_tensors
        adjoint = _Solve.apply(weights, cotangent, *ctx.shared)
        if not ctx.needs_input_grad[0]:
            return None, adjoint, None, None
        differences = ctx.shared[0].differences
        return -differences(adjoint) * differences(state), adjoint, None, None
