"""A multigrid V-cycle for a batch of matrices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.solvers.coarsening import Coarsening
from ouu_torch.solvers.graph import Graph, Operator


def preconditioner(graph: Graph, steps: Sequence[Coarsening], matrices: Matrices) -> "Multigrid | DenseInverse":
    """For `matrices` on `graph`, which `steps` coarsen."""
    if steps:
        return Multigrid(graph, steps, _upwinded(matrices), nested=True)
    return DenseInverse(graph, matrices, nested=True)


class Multigrid:
    """Vectors are (C, n, B), and zero on the fixed nodes.

    The smoother is a quadratic in L⁻¹A, where the diagonal L bounds A on any mesh, so that no
    eigenvalue has to be estimated.
    """

    def __init__(self, graph: Graph, steps: Sequence[Coarsening], matrices: Matrices, nested: bool) -> None:
        step, *lower = steps
        self._operator = Operator(graph, matrices)
        bounds = self._operator.row_bounds()
        self._inverse_bounds = torch.where(bounds > 0, 1 / bounds, 0.0)
        self._prolongation = step.prolongation
        coarse = _upwinded(step.restrict(matrices))
        nested = nested and step.nested  # In the finest level.
        self._coarser = (
            Multigrid(step.coarse, lower, coarse, nested) if lower else DenseInverse(step.coarse, coarse, nested)
        )
        self.nbytes: int = bounds.nbytes + self._operator.nbytes + self._coarser.nbytes

    def cycle(self, residual: Tensor, transposed: bool) -> Tensor:
        """An approximation of A⁻¹ residual, or the transpose of that approximation."""
        x = self._smooth(residual, transposed)
        coarse = self._prolongation.T(self._operator.defect(residual, x, transposed))
        x += self._prolongation(self._coarser.cycle(coarse, transposed))
        return x.add_(self._smooth(self._operator.defect(residual, x, transposed), transposed))

    def _smooth(self, residual: Tensor, transposed: bool) -> Tensor:
        x = (self._inverse_bounds * residual).mul_(4 / 3)
        defect = self._operator.defect(residual, x, transposed)
        if self._operator.symmetric:  # Chebyshev's polynomial of the fourth kind.
            return x.mul_(6 / 5).addcmul_(self._inverse_bounds, defect, value=12 / 5)
        # That one would amplify some complex eigenvalues, which a second step of Jacobi's method does not.
        return x.addcmul_(self._inverse_bounds, defect, value=4 / 3)


class DenseInverse:
    """The last level."""

    def __init__(self, graph: Graph, matrices: Matrices, nested: bool) -> None:
        self._pick = graph.pick
        self.inverse: Tensor | None = None  # (B, free nodes, free nodes)
        self.nbytes = 0
        if len(graph.free):
            dense = graph.dense(matrices)
            if not nested:
                _regularize(dense)
            self.inverse = torch.linalg.inv_ex(dense).inverse
            self.nbytes = self.inverse.nbytes

    def cycle(self, residual: Tensor, transposed: bool) -> Tensor:
        if self.inverse is None:
            return torch.zeros_like(residual)
        inverse = self.inverse.mT if transposed else self.inverse
        return self._pick.T((inverse @ self._pick(residual).permute(2, 1, 0)).permute(2, 1, 0))


def _upwinded(matrices: Matrices) -> Matrices:
    """With the diffusion that keeps s from turning a coupling negative. Each coarsening doubles the Péclet number."""
    weights, skew, diagonal, _ = matrices
    if skew is None:
        return matrices
    lacking = (skew.abs() - weights.relu()).relu()
    return Matrices(weights + lacking, skew, diagonal)


def _regularize(dense: Tensor) -> None:
    """Without nesting, the columns of P can be dependent or zero. P then removes what this shift lets through."""
    row_sums = dense.abs().sum(-1)
    shift = torch.finfo(dense.dtype).eps ** 0.5 * row_sums
    dense.diagonal(dim1=-2, dim2=-1).add_(torch.where(row_sums > 0, shift, 1.0))
