"""Stiffness matrices of P1 elements."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.mesh import Mesh, vertex_pairs
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.sparse import SparseMap


@dataclass(frozen=True, eq=False)
class Stiffness:
    """K(a)_ij = ∫ a ∇φ_i·∇φ_j for a coefficient a that is constant on cells, as a graph Laplacian.

    The rows of K sum to zero, so K(a) = Dᵀ diag(W a) D, where D takes differences along the edges and
    W weighs the cells around each edge. Solvers take the weights w = W a. They ignore the rows of
    the `fixed` (Dirichlet) nodes, and return zeros there.
    """

    mesh: Mesh
    fixed: np.ndarray
    coarser: "Stiffness | None" = None
    transfer: Transfer | None = None  # From `coarser`.
    all_edges: bool = False  # Whether nodes are coupled across right angles too, as by diffusion they are not.

    @property
    def points(self) -> np.ndarray:
        """Where the unknowns are."""
        return self.mesh.points

    @property
    def edges(self) -> np.ndarray:
        """The mesh's edges whose weight is not zero, or `all_edges`: (edges, 2)."""
        return self._graph[0]

    @property
    def weights(self) -> SparseMap:
        """W: cells ↦ edges."""
        return self._graph[1]

    @cached_property
    def cell_edges(self) -> np.ndarray:
        """Where in `edges` each cell's stand, or −1: (E, P)."""
        numbers = np.full(len(self.mesh.edges), -1)
        numbers[self._graph[2]] = np.arange(len(self.edges))
        return numbers[self.mesh.cell_edges]

    @cached_property
    def differences(self) -> SparseMap:
        """D: nodes ↦ edges."""
        return SparseMap.from_rows(self.edges, np.array([1.0, -1.0]), len(self.fixed))

    @cached_property
    def ends(self) -> SparseMap:
        """|D|: nodes ↦ the sum over each edge's two ends."""
        return SparseMap.from_rows(self.edges, 1.0, len(self.fixed))

    @cached_property
    def floating(self) -> SparseMap | None:
        """Nodes ↦ the sum over each connected piece that has no fixed node, if there is such a piece."""
        size = len(self.fixed)
        graph = scipy.sparse.coo_array((np.ones(len(self.edges)), tuple(self.edges.T)), (size, size))
        count, pieces = scipy.sparse.csgraph.connected_components(graph, directed=False)
        floating = np.setdiff1d(np.arange(count), pieces[self.fixed])
        if len(floating) == 0:
            return None
        return SparseMap(SparseMap.from_rows(pieces[:, None], 1.0, count).T.matrix[floating])

    def matrix(self, coefficient: np.ndarray) -> scipy.sparse.csc_array:
        """K(a) on the free nodes for one coefficient (E,)."""
        rows, columns = self.pattern.rows, self.pattern.columns
        size = np.count_nonzero(~self.fixed)
        values = self.pattern.of_weights.matrix @ (self.weights.matrix @ coefficient)
        return scipy.sparse.csc_array(
            (values, columns, np.searchsorted(rows, np.arange(size + 1)).astype(columns.dtype)), (size, size)
        )

    @cached_property
    def pattern(self) -> "Pattern":
        return Pattern(self.differences, np.flatnonzero(~self.fixed))

    @cached_property
    def _graph(self) -> tuple[np.ndarray, SparseMap, np.ndarray]:
        mesh = self.mesh
        by_edge = SparseMap.from_rows(mesh.cell_edges, couplings(mesh).T, len(mesh.edges)).T.matrix
        kept = np.flatnonzero((np.diff(by_edge.indptr) > 0) | self.all_edges)
        return mesh.edges[kept], SparseMap(by_edge[kept]), kept


def couplings(mesh: Mesh) -> np.ndarray:
    """−∫ ∇φ_i·∇φ_j for each cell's edges, (P, E). Right angles give exactly 0, which keeps the 5-point stencil."""
    gradients = mesh.gradients
    local = np.stack([(gradients[i] * gradients[j]).sum(0) for i, j in vertex_pairs(mesh.dim + 1)])
    local[np.abs(local) < 1e-12 * np.abs(local).max(axis=0)] = 0
    return -mesh.volumes * local


def is_grid(mesh: Mesh) -> bool:
    """Whether every cell couples its nodes along d edges at right angles only, as those of a box do."""
    return bool((np.count_nonzero(couplings(mesh), axis=0) == mesh.dim).all())


def _is_along_the_axes(mesh: Mesh) -> bool:
    """Whether nodes that an isotropic diffusion does not couple are not coupled along any one axis either."""
    gradients = mesh.gradients
    by_axis = np.stack([np.abs(gradients[i] * gradients[j]).sum(0) for i, j in vertex_pairs(mesh.dim + 1)])
    return bool((by_axis < 1e-12 * by_axis.max(axis=0))[couplings(mesh) == 0].all())


class Pattern:
    """The sorted `rows` and `columns` of a matrix's entries among the free nodes, and the maps to their values."""

    def __init__(self, differences: SparseMap, free: np.ndarray) -> None:
        self.free = free
        self._incidence = differences.T.matrix[free]
        self._nodes = differences.matrix.shape[1]
        entries = scipy.sparse.coo_array(abs(self._incidence) @ abs(self._incidence).T)
        entries.sum_duplicates()
        self.rows, self.columns = entries.row, entries.col

    @cached_property
    def of_weights(self) -> SparseMap:
        """w ↦ the entries of Dᵀ diag(w) D."""
        return SparseMap(self._incidence[self.rows] * self._incidence[self.columns])

    @cached_property
    def of_skew(self) -> SparseMap:
        """s ↦ the entries of |D|ᵀ diag(s) D."""
        return SparseMap(abs(self._incidence[self.rows]) * self._incidence[self.columns])

    @cached_property
    def of_diagonal(self) -> SparseMap:
        """d ↦ the entries of diag(d)."""
        on_diagonal = 1.0 * (self.rows == self.columns)
        return SparseMap.from_rows(self.free[self.rows, None], on_diagonal[:, None], self._nodes)


def coarser_fixed(transfer: Transfer, fine: np.ndarray) -> np.ndarray:
    """Each fixed node fixes the coarse nodes that weigh most in it. Under refinement the spaces are then nested."""
    weights = transfer.prolongation.matrix[np.flatnonzero(fine)].tocoo()
    largest = np.zeros(weights.shape[0])
    np.maximum.at(largest, weights.row, weights.data)
    heaviest = weights.col[weights.data >= largest[weights.row]]
    return np.bincount(heaviest, minlength=weights.shape[1]) > 0


def stiffness_matrices(
    hierarchy: Hierarchy, fixed: np.ndarray, all_edges: bool = False, advects: bool = False, by_axis: bool = False
) -> list[Stiffness]:
    """The stiffness on every level, given the finest mesh's fixed nodes."""
    meshes, masks = hierarchy.meshes, hierarchy.descend(fixed, coarser_fixed)
    levels: list[Stiffness] = []
    for mesh, mask, transfer in zip(meshes, masks, (None, *hierarchy.transfers), strict=True):
        coarser = levels[-1] if levels else None
        needs_all = all_edges or (advects and not is_grid(mesh)) or (by_axis and not _is_along_the_axes(mesh))
        levels.append(Stiffness(mesh, mask, coarser, transfer, needs_all))
    return levels
