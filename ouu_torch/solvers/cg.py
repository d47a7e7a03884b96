"""Conjugate gradients on a whole batch at once, in torch operations, for any device."""

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.errors import NumericalError
from ouu_torch.solvers.base import Solver
from ouu_torch.solvers.multigrid import Multigrid, Transfers

_MAX_ITERATIONS = 1000


class ConjugateGradients(Solver):
    """Preconditioned by a multigrid V-cycle on the mesh hierarchy."""

    accuracy = 1e-9
    _transfers: Transfers | None = None

    def prepare(self, matrices: Matrices) -> "Iteration":
        coefficient, weights = matrices.diffusion, matrices.weights
        assert coefficient is not None
        self._transfers = self._transfers or Transfers(self.stiffness)
        tolerance = max(self.accuracy / 10, 10 * torch.finfo(weights.dtype).eps)
        return Iteration(Multigrid(self._transfers, coefficient, weights), tolerance)


class Iteration:
    """Solves until every column has ‖residual‖ ≤ `tolerance` ‖load‖."""

    def __init__(self, multigrid: Multigrid, tolerance: float) -> None:
        self.multigrid = multigrid
        self.tolerance = tolerance
        self.iterations = 0  # Of the last solve.

    @property
    def nbytes(self) -> int:
        return self.multigrid.nbytes

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        grid = self.multigrid
        residual = load * (grid.inverse_diagonal > 0)
        # Columns of size one keep the dot products clear of underflow.
        scale = residual.abs().amax(-2, keepdim=True)
        residual *= _ratio(torch.ones_like(scale), scale)
        goal = self.tolerance**2 * _dot(residual, residual)
        solution, direction = torch.zeros_like(residual), torch.zeros_like(residual)
        previous = torch.zeros_like(scale)
        for iteration in range(_MAX_ITERATIONS):
            active = _dot(residual, residual) > goal
            if not active.any():  # The one transfer to the host in an iteration.
                self.iterations = iteration
                return solution * scale + 0 * residual  # A breakdown shows as NaN.
            smoothed = grid.cycle(residual)
            energy = _dot(residual, smoothed)
            direction = smoothed.addcmul_(_ratio(energy, previous), direction)
            image = grid.multiply(direction)
            step = _ratio(energy, _dot(direction, image)) * active
            solution.addcmul_(step, direction)
            residual.addcmul_(step, image, value=-1)
            previous = energy
        raise NumericalError(
            f"Conjugate gradients did not converge in {_MAX_ITERATIONS} iterations: the coefficient's "
            "contrast is too high or the cells too flat. Use `solver`=cholesky, or lower `variance`."
        )


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-2, keepdim=True)


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Zero where the denominator is, as for a zero load."""
    return torch.where(denominator == 0, 0.0, numerator / denominator)
