"""One simplicial mesh in one to three dimensions: its geometry and its uniform refinement."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# The children of a simplex with k vertices, as indices into its vertices followed by its edges'
# midpoints. Tetrahedra follow Bey's rule, under which shapes do not degenerate.
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 4, 5]],
    4: [
        [0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3],
        [4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9],
    ],
}  # fmt: skip


def vertex_pairs(vertices: int) -> np.ndarray:
    """The local edges (k(k−1)/2, 2) of a simplex with k vertices."""
    return np.array(list(itertools.combinations(range(vertices), 2)), dtype=np.int64).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes `points` (n, d), simplices `cells` (E, d+1), and the boundary's simplices `facets` (F, d)."""

    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray

    @classmethod
    def from_cells(cls, points: np.ndarray, cells: np.ndarray) -> "Mesh":
        """Find the boundary: the faces that belong to one cell only."""
        corners = list(itertools.combinations(range(cells.shape[1]), cells.shape[1] - 1))
        faces = np.sort(cells[:, corners].reshape(-1, cells.shape[1] - 1), axis=1)
        faces, counts = np.unique(faces, axis=0, return_counts=True)
        return cls(points, cells, faces[counts == 1])

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def centroids(self) -> np.ndarray:
        """(E, d)."""
        return self.points.take(self.cells.T, axis=0).mean(axis=0)

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """The rule of degree 2 with d+1 equal weights: barycentric coordinates (d+1, d+1), points (d+1, E, d)."""
        count = self.dim + 1
        small = (count + 1 - math.sqrt(count + 1)) / (count * (count + 1))
        barycentric = small + (1 - count * small) * np.eye(count)
        return barycentric, np.einsum("qv,ved->qed", barycentric, self.points.take(self.cells.T, axis=0))

    @property
    def volumes(self) -> np.ndarray:
        """(E,)."""
        return self._geometry[0]

    @property
    def gradients(self) -> np.ndarray:
        """Of the barycentric coordinates, (d+1, d, E)."""
        return self._geometry[1]

    @property
    def edges(self) -> np.ndarray:
        """Node pairs i < j in lexicographic order, (edges, 2)."""
        return self._topology[0]

    @property
    def cell_edges(self) -> np.ndarray:
        """Each cell's edges in the order of `vertex_pairs`, (E, d(d+1)/2)."""
        return self._topology[1]

    def refine(self) -> tuple["Mesh", np.ndarray]:
        """Halve every edge. Returns the fine mesh and the two coarse parents (n_fine, 2) of its nodes.

        The children of a cell or facet are consecutive. Nodes are sorted by x, then y, then z, so
        that nodal values on a box reshape to its grid.
        """
        count = len(self.points)
        parents = np.concatenate([np.arange(count).repeat(2).reshape(-1, 2), self.edges])
        points = (self.points[parents[:, 0]] + self.points[parents[:, 1]]) / 2
        order = np.lexsort(points.T[::-1])
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))

        def split(simplices: np.ndarray, edges: np.ndarray) -> np.ndarray:
            vertices = simplices.shape[1]
            return rank[np.hstack([simplices, count + edges])][:, _CHILDREN[vertices]].reshape(-1, vertices)

        facet_edges = np.searchsorted(self._edge_keys(self.edges).ravel(), self._edge_keys(self.facets))
        fine = Mesh(points[order], split(self.cells, self.cell_edges), split(self.facets, facet_edges))
        return fine, parents[order]

    def _edge_keys(self, simplices: np.ndarray) -> np.ndarray:
        first, second = (simplices[:, end] for end in vertex_pairs(simplices.shape[1]).T)
        return np.minimum(first, second) * len(self.points) + np.maximum(first, second)

    @cached_property
    def _topology(self) -> tuple[np.ndarray, np.ndarray]:
        keys, inverse = np.unique(self._edge_keys(self.cells).ravel(), return_inverse=True)
        return np.stack(np.divmod(keys, len(self.points)), axis=1), inverse.reshape(len(self.cells), -1)

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray]:
        coordinates = np.ascontiguousarray(self.points.T)
        origin, *others = (coordinates.take(corner, axis=1) for corner in self.cells.T)
        sides = [corner - origin for corner in others]
        # Cofactors by hand: LAPACK on 10⁵ tiny matrices is ten times slower.
        if self.dim == 1:
            normals = [np.ones_like(sides[0])]
        elif self.dim == 2:
            normals = [np.stack([sides[1][1], -sides[1][0]]), np.stack([-sides[0][1], sides[0][0]])]
        else:
            normals = [np.cross(sides[i - 2], sides[i - 1], axis=0) for i in range(3)]
        determinants = (normals[0] * sides[0]).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):  # Domain reports degenerate cells.
            gradients = np.stack([-sum(normals), *normals]) / determinants
        return np.abs(determinants) / math.factorial(self.dim), gradients
