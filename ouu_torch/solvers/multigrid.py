"""A symmetric multigrid V-cycle for a batch of stiffness matrices."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.sparse import SparseMap

_DIRECT_NODES = 130  # A mesh with at most this many free nodes is inverted as a dense matrix.
_SMOOTHING_DEGREE = 2


class Transfers:
    """The maps of one level that do not depend on the coefficient, and those of the levels below."""

    def __init__(self, stiffness: Stiffness) -> None:
        self.stiffness = stiffness
        differences = stiffness.free_differences
        self.row_sums = SparseMap(2 * abs(differences.T.matrix))
        self.free = np.flatnonzero(~stiffness.fixed)
        self.coarser = None
        if len(self.free) <= _DIRECT_NODES:
            rows, columns, entries = stiffness.pattern.rows, stiffness.pattern.columns, stiffness.pattern.of_weights
            size = len(self.free)
            self.dense = SparseMap(
                SparseMap.from_rows((rows * size + columns)[:, None], 1.0, size**2).T.matrix @ entries.matrix
            )
            self.pick = SparseMap(scipy.sparse.eye_array(len(stiffness.fixed), format="csr")[self.free])
        elif stiffness.coarser is not None and stiffness.transfer is not None:
            free_rows = scipy.sparse.diags_array(1.0 * ~stiffness.fixed)
            self.prolongation = SparseMap(free_rows @ stiffness.transfer.prolongation.matrix)
            self.cell_mean = stiffness.transfer.cell_mean
            self.coarser = Transfers(stiffness.coarser)


class Multigrid:
    """Vectors are (C, n, B), and zero on the fixed nodes.

    Under refinement, averaging the coefficient gives exactly the Galerkin matrix PᵀKP. The
    smoother is a Chebyshev polynomial of the fourth kind in L⁻¹K, where the diagonal L = 2 Σ|w| bounds
    K on any mesh, so that no eigenvalue has to be estimated.
    """

    def __init__(self, transfers: Transfers, coefficient: Tensor, weights: Tensor) -> None:
        self._transfers, self._weights = transfers, weights
        bound = transfers.row_sums(weights.abs())
        self.inverse_diagonal = torch.where(bound > 0, 1 / bound, 0.0)
        self.nbytes = bound.nbytes
        self._inverse = self._coarser = None
        size = len(transfers.free)
        if 0 < size <= _DIRECT_NODES:
            matrices = transfers.dense(weights).T.reshape(-1, size, size)
            self._inverse = torch.linalg.inv_ex(matrices).inverse
            self.nbytes += self._inverse.nbytes
        elif transfers.coarser is not None:
            coefficient = transfers.cell_mean(coefficient)
            weights = transfers.coarser.stiffness.weights(coefficient)
            self._coarser = Multigrid(transfers.coarser, coefficient, weights)
            self.nbytes += weights.nbytes + self._coarser.nbytes

    def multiply(self, x: Tensor) -> Tensor:
        """K x."""
        differences = self._transfers.stiffness.free_differences
        return differences.T(differences(x).mul_(self._weights))

    def cycle(self, residual: Tensor) -> Tensor:
        """An approximation of K⁻¹ residual."""
        if self._inverse is not None:
            pick = self._transfers.pick
            return pick.T((self._inverse @ pick(residual).permute(2, 1, 0)).permute(2, 1, 0))
        x = self._smooth(residual)
        if self._coarser is not None:
            prolongation = self._transfers.prolongation
            x += prolongation(self._coarser.cycle(prolongation.T(self._defect(residual, x))))
        return x.add_(self._smooth(self._defect(residual, x)))

    def _defect(self, residual: Tensor, x: Tensor) -> Tensor:
        image = self.multiply(x)
        return torch.sub(residual, image, out=image)

    def _smooth(self, residual: Tensor) -> Tensor:
        x = step = (self.inverse_diagonal * residual).mul_(4 / 3)
        for k in range(1, _SMOOTHING_DEGREE):
            residual = self._defect(residual, step)
            step = step * ((2 * k - 1) / (2 * k + 3))
            step.addcmul_(self.inverse_diagonal, residual, value=(8 * k + 4) / (2 * k + 3))
            x += step
        return x
