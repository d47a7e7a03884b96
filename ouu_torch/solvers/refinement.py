"""Iterative refinement, for factors that grew or cancelled too much to be trusted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.solvers.base import SINGULAR, Prepared, raise_for_first

_MAX_STEPS = 10
_GOAL = 1e-12  # For the last correction, relative to the solution.
_LARGEST_CORRECTION = 1e-8  # An ill-conditioned matrix stalls above the goal.
_LARGEST_BACKWARD_ERROR = 1e-13
_FAILURE = (
    f"Elimination without pivoting failed. Use `solver`=klu, which pivots, on the CPU. If that fails too: {SINGULAR}"
)


@dataclass(frozen=True, eq=False)
class Refined:
    """Returns a solution only if both its residual and its last correction are small."""

    stiffness: Stiffness
    matrices: Matrices
    factors: Prepared

    @property
    def nbytes(self) -> int:
        return self.factors.nbytes

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        free = upload(~self.stiffness.fixed, load.device)[:, None]
        matrices = self.matrices.apply(Tensor.double)
        if transposed:
            matrices = matrices.transposed(self.stiffness)
        side = torch.where(free, load.double(), 0.0)
        overflowed = ~_size(side).isfinite()  # The caller reports that.
        solution = self.factors.solve(side, transposed)
        residual = (side - matrices.multiply(self.stiffness, solution)) * free
        for _ in range(_MAX_STEPS):
            correction = self.factors.solve(residual, transposed)
            solution += correction
            residual = (side - matrices.multiply(self.stiffness, solution)) * free
            if not (_size(correction) > _GOAL * _size(solution)).any():
                break
        settled = _size(correction) <= _LARGEST_CORRECTION * _size(solution)
        solves = _size(residual) <= _LARGEST_BACKWARD_ERROR * self._norm(matrices) * _size(solution)
        raise_for_first(~(settled & solves) & ~overflowed, _FAILURE)
        return solution.to(load.dtype)

    def _norm(self, matrices: Matrices) -> Tensor:
        """A bound on ‖A‖∞: (B,)."""
        weights, skew, diagonal, _ = matrices.apply(Tensor.abs)
        row_sums = 2 * self.stiffness.ends.T(weights if skew is None else weights + skew)
        return _size(row_sums if diagonal is None else row_sums + diagonal)


def _size(x: Tensor) -> Tensor:
    return x.abs().amax(-2)
