"""Mass and stiffness matrices of P1 elements."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from torch import Tensor

from ouu_torch.fem.domain import Domain
from ouu_torch.geometry.mesh import Mesh, vertex_pairs
from ouu_torch.sparse import SparseMap


def mass_matrix(mesh: Mesh, inside: np.ndarray | None = None) -> SparseMap:
    """M_ij = ∫ φ_i φ_j over the cells where the mask `inside` (E,) holds; by default over all."""
    count, vertices = len(mesh.points), mesh.dim + 1
    share = mesh.volumes * (1.0 if inside is None else inside) / (vertices * (vertices + 1))
    couplings = np.bincount(mesh.cell_edges.ravel(), share.repeat(mesh.cell_edges.shape[1]))
    diagonal = np.bincount(mesh.cells.ravel(), share.repeat(vertices), count)
    starts = np.searchsorted(mesh.edges[:, 0], np.arange(count + 1)).astype(np.int32)
    upper = scipy.sparse.csr_array((couplings, mesh.edges[:, 1].astype(np.int32), starts), (count, count))
    upper = upper + scipy.sparse.diags_array(diagonal)
    return SparseMap(upper + upper.T)


def mass_matrices(domain: Domain, inside: np.ndarray | None = None) -> list[SparseMap]:
    """The mass matrix on every level, over the finest cells `inside`, which coarse cells may cut."""
    if inside is None:
        return [mass_matrix(mesh) for mesh in domain._meshes]

    def coarsen(level: int, fine: SparseMap) -> SparseMap:
        prolongation = domain._prolongations[level].matrix
        return SparseMap(prolongation.T @ fine.matrix @ prolongation)

    return domain._descend(mass_matrix(domain._meshes[-1], inside), coarsen)


def squared_norm(mass: SparseMap, values: Tensor) -> Tensor:
    """∫ v² = vᵀMv for nodal values (..., n)."""
    return (values * mass.vector(values)).sum(-1)


def cell_average(mesh: Mesh) -> SparseMap:
    """Nodal values ↦ their mean over each cell."""
    return SparseMap.from_rows(mesh.cells, 1 / (mesh.dim + 1), len(mesh.points))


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
    prolongation: SparseMap | None = None  # From `coarser`.

    @property
    def edges(self) -> np.ndarray:
        """The mesh's edges whose weight is not zero, (edges, 2)."""
        return self._graph[0]

    @property
    def weights(self) -> SparseMap:
        """W: cells ↦ edges."""
        return self._graph[1]

    @cached_property
    def differences(self) -> SparseMap:
        """D: nodes ↦ edges."""
        return SparseMap.from_rows(self.edges, np.array([1.0, -1.0]), len(self.fixed))

    @cached_property
    def free_differences(self) -> SparseMap:
        """D with the columns of fixed nodes set to zero."""
        return SparseMap.from_rows(self.edges, ~self.fixed[self.edges] * [1.0, -1.0], len(self.fixed))

    def matrix(self, coefficient: np.ndarray) -> scipy.sparse.csc_array:
        """K(a) on the free nodes for one coefficient (E,)."""
        rows, columns, entries = self.pattern
        size = np.count_nonzero(~self.fixed)
        values = entries.matrix @ (self.weights.matrix @ coefficient)
        return scipy.sparse.csc_array(
            (values, columns, np.searchsorted(rows, np.arange(size + 1)).astype(columns.dtype)), (size, size)
        )

    @cached_property
    def pattern(self) -> tuple[np.ndarray, np.ndarray, SparseMap]:
        """Rows and columns of K's entries among the free nodes, sorted, and the map from w to their values."""
        at_nodes = self.differences.T.matrix[np.flatnonzero(~self.fixed)]
        entries = scipy.sparse.coo_array(abs(at_nodes) @ abs(at_nodes).T)
        entries.sum_duplicates()
        return entries.row, entries.col, SparseMap(at_nodes[entries.row] * at_nodes[entries.col])

    @cached_property
    def _graph(self) -> tuple[np.ndarray, SparseMap]:
        mesh = self.mesh
        gradients = mesh.gradients
        local = np.stack([(gradients[i] * gradients[j]).sum(0) for i, j in vertex_pairs(mesh.dim + 1)])
        # Right angles give no coupling. Dropping those edges keeps the 5-point stencil on boxes.
        local[np.abs(local) < 1e-12 * np.abs(local).max(axis=0)] = 0
        by_edge = SparseMap.from_rows(mesh.cell_edges, (-mesh.volumes * local).T, len(mesh.edges)).T.matrix
        kept = np.flatnonzero(np.diff(by_edge.indptr))
        return mesh.edges[kept], SparseMap(by_edge[kept])


def stiffness_matrices(domain: Domain, fixed: np.ndarray) -> list[Stiffness]:
    """The stiffness on every level, given the finest mesh's fixed nodes.

    A coarse node is fixed if its basis function touches a fixed fine node, so the spaces are nested.
    """
    masks = domain._descend(fixed, lambda level, fine: domain._prolongations[level].T.matrix @ fine > 0)
    levels = [Stiffness(domain._meshes[0], masks[0])]
    for mesh, mask, prolongation in zip(domain._meshes[1:], masks[1:], domain._prolongations, strict=True):
        levels.append(Stiffness(mesh, mask, levels[-1], prolongation))
    return levels


def coarsen_cells(values: Tensor, dim: int) -> Tensor:
    """The mean of cell values (E, B) over the 2^d children of each coarse cell."""
    return values.unflatten(0, (-1, 2**dim)).mean(1)
