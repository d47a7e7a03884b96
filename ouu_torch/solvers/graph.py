"""Matrices on the edges of a graph, applied to vectors in torch operations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Pattern
from ouu_torch.sparse import SparseMap


@dataclass(frozen=True, eq=False)
class Graph:
    """The edges (i, j), i < j, of one multigrid level. Below the finest they need not be a mesh's."""

    edges: np.ndarray
    fixed: np.ndarray

    @cached_property
    def free(self) -> np.ndarray:
        return np.flatnonzero(~self.fixed)

    @cached_property
    def differences(self) -> SparseMap:
        """D, with the columns of fixed nodes set to zero."""
        return SparseMap.from_rows(self.edges, ~self.fixed[self.edges] * [1.0, -1.0], len(self.fixed))

    @cached_property
    def halves(self) -> SparseMap:
        """The two terms of D apart: u ↦ u_i on all edges, and then −u_j on all edges."""
        ends = self.edges.T
        signs = ~self.fixed[ends] * [[1.0], [-1.0]]
        return SparseMap.from_rows(ends.reshape(-1, 1), signs.reshape(-1, 1), len(self.fixed))

    @cached_property
    def edge_sums(self) -> SparseMap:
        """|D|ᵀ."""
        return SparseMap(abs(self.differences.T.matrix))

    @cached_property
    def half_sums(self) -> SparseMap:
        """The same for `halves`."""
        return SparseMap(abs(self.halves.T.matrix))

    @cached_property
    def pick(self) -> SparseMap:
        """Nodes ↦ free nodes."""
        return SparseMap(scipy.sparse.eye_array(len(self.fixed), format="csr")[self.free])

    @cached_property
    def mask(self) -> SparseMap:
        """Sets the fixed nodes to zero."""
        return SparseMap(self.pick.T.matrix @ self.pick.matrix)

    def dense(self, matrices: Matrices) -> Tensor:
        """(B, free nodes, free nodes)."""
        size = len(self.free)
        return self._scatter(matrices.entries(self._pattern)).T.reshape(-1, size, size)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.differences, self.free)

    @cached_property
    def _scatter(self) -> SparseMap:
        size = len(self.free)
        places = self._pattern.rows * size + self._pattern.columns
        return SparseMap.from_rows(places[:, None], 1.0, size**2).T


class Operator:
    """B matrices among a graph's free nodes. Vectors are (C, n, B), and zero on the fixed nodes."""

    def __init__(self, graph: Graph, matrices: Matrices) -> None:
        weights, skew, diagonal, _ = matrices
        self.graph, self.symmetric = graph, skew is None
        self._diagonal = None if diagonal is None else graph.mask(diagonal)
        # Either w, or c_ij on all edges and then c_ji.
        self._couplings = weights if skew is None else torch.cat([weights + skew, weights - skew])

    @property
    def nbytes(self) -> int:
        return self._couplings.nbytes + (0 if self._diagonal is None else self._diagonal.nbytes)

    def row_bounds(self) -> Tensor:
        """L_i = 2 Σ_j |c_ij| + |d_i| ≥ Σ_j |A_ij|: (n, B)."""
        sums = self.graph.edge_sums if self.symmetric else self.graph.half_sums
        bounds = 2 * sums(self._couplings.abs())
        return bounds if self._diagonal is None else bounds + self._diagonal.abs()

    def multiply(self, x: Tensor, transposed: bool = False) -> Tensor:
        """A x, or Aᵀ x."""
        differences, halves = self.graph.differences, self.graph.halves
        if self.symmetric:
            image = differences.T(differences(x).mul_(self._couplings))
        elif transposed:
            first, second = halves(x).mul_(self._couplings).chunk(2, -2)
            image = differences.T(first + second)
        else:
            fluxes = differences(x).unsqueeze(-3) * self._couplings.unflatten(0, (2, -1))
            image = halves.T(fluxes.flatten(-3, -2))
        return image if self._diagonal is None else image.addcmul_(self._diagonal, x)

    def defect(self, load: Tensor, x: Tensor, transposed: bool = False) -> Tensor:
        """load − A x, or load − Aᵀ x."""
        image = self.multiply(x, transposed)
        return torch.sub(load, image, out=image)
