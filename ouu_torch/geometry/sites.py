"""Fixed places on a mesh at which data is taken."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ouu_torch.geometry.named import NamedMesh
from ouu_torch.sparse import SparseMap

_INSET = 1e-6  # Of a cell's size. It exceeds the rounding of UTM coordinates.


@dataclass(frozen=True, eq=False)
class Sites:
    """The same `weights` (q, k), which are barycentric coordinates, in each of the `simplices` (m, k).

    Site j·m + i is point j of simplex i. If the simplices are cells, `cells` (m,) says which.
    """

    named: NamedMesh
    simplices: np.ndarray
    weights: np.ndarray
    cells: np.ndarray | None = None

    @classmethod
    def nodes(cls, named: NamedMesh, nodes: np.ndarray | None = None) -> "Sites":
        nodes = np.arange(len(named.mesh.points)) if nodes is None else nodes
        return cls(named, nodes[:, None], np.ones((1, 1)))

    @classmethod
    def midpoints(cls, named: NamedMesh, simplices: np.ndarray) -> "Sites":
        vertices = simplices.shape[1]
        return cls(named, simplices, np.full((1, vertices), 1 / vertices))

    @classmethod
    def centroids(cls, named: NamedMesh) -> "Sites":
        cells, vertices = named.mesh.cells, named.mesh.dim + 1
        return cls(named, cells, np.full((1, vertices), 1 / vertices), np.arange(len(cells)))

    @classmethod
    def quadrature(cls, named: NamedMesh, inside: np.ndarray | None = None) -> "Sites":
        """The rule of degree 2 with d+1 equal weights, in the cells `inside` (E,), by default all."""
        mesh = named.mesh
        sites = cls(named, mesh.cells, degree_two_rule(mesh.dim + 1), np.arange(len(mesh.cells)))
        return sites if inside is None else sites.subset(inside)

    @classmethod
    def corners(cls, named: NamedMesh, inside: np.ndarray) -> "Sites":
        """Just within each corner of the cells `inside` (E,), where data that jumps has that cell's value."""
        vertices = named.mesh.dim + 1
        weights = (1 - _INSET) * np.eye(vertices) + _INSET / vertices
        return cls(named, named.mesh.cells[inside], weights, np.flatnonzero(inside))

    def __len__(self) -> int:
        return len(self.weights) * len(self.simplices)

    @property
    def points(self) -> np.ndarray:
        """(sites, d)."""
        corners = self.named.mesh.points.take(self.simplices.T, axis=0)
        return (self.weights @ corners.reshape(len(corners), -1)).reshape(len(self), corners.shape[-1])

    @property
    def interpolation(self) -> SparseMap:
        """Nodal values ↦ values at the sites."""
        columns = np.tile(self.simplices, (len(self.weights), 1))
        return SparseMap.from_rows(columns, self.weights.repeat(len(self.simplices), 0), len(self.named.mesh.points))

    @property
    def from_cells(self) -> SparseMap:
        """Cell values ↦ their mean over the cells that hold each simplex."""
        mesh = self.named.mesh
        own, of_cells = (SparseMap.from_rows(x, 1.0, len(mesh.points)).matrix for x in (self.simplices, mesh.cells))
        holders = 1.0 * (own @ of_cells.T == self.simplices.shape[1])
        return SparseMap(scipy.sparse.diags_array(1 / holders.sum(axis=1).clip(min=1)) @ holders)

    def subset(self, chosen: np.ndarray) -> "Sites":
        """In the simplices where the mask `chosen` (m,) holds."""
        cells = None if self.cells is None else self.cells[chosen]
        return Sites(self.named, self.simplices[chosen], self.weights, cells)

    def within(self, zone: np.ndarray) -> np.ndarray:
        """Which simplices (m,) belong to the cells `zone` (E,), or to their closure."""
        if self.cells is not None:
            return zone[self.cells]
        touched = np.zeros(len(self.named.mesh.points), bool)
        touched[self.named.mesh.cells[zone]] = True
        return np.asarray(touched[self.simplices].all(axis=1))


def degree_two_rule(vertices: int) -> np.ndarray:
    """The barycentric coordinates (k, k) of k points of equal weight in a simplex with k vertices."""
    small = (vertices + 1 - np.sqrt(vertices + 1)) / (vertices * (vertices + 1))
    return small + (1 - vertices * small) * np.eye(vertices)
