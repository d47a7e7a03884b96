"""One simplicial mesh in one to three dimensions: its geometry and topology."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def vertex_pairs(vertices: int) -> np.ndarray:
    """The local edges (k(k−1)/2, 2) of a simplex with k vertices."""
    return np.array(list(itertools.combinations(range(vertices), 2)), dtype=np.int64).reshape(-1, 2)


def sub_simplices(simplices: np.ndarray, vertices: int) -> np.ndarray:
    """All faces with `vertices` vertices, those of one simplex in a row: (m, k) ↦ (m · C(k, vertices), vertices)."""
    corners = list(itertools.combinations(range(simplices.shape[1]), vertices))
    return simplices[:, corners].reshape(-1, vertices)


def row_labels(rows: np.ndarray) -> np.ndarray:
    """The rank of each row of node numbers (m, k) among the distinct ones. It is far quicker than `unique` by rows."""
    labels, base = np.zeros(len(rows), np.int64), int(rows.max(initial=0)) + 1
    for column in rows.T:
        if int(labels.max(initial=0)) >= 2**62 // base:
            labels = np.unique(labels, return_inverse=True)[1]
        labels = labels * base + column
    return np.unique(labels, return_inverse=True)[1]


def distinct(simplices: np.ndarray) -> np.ndarray:
    """Each of the `simplices` (m, k) once, with its vertices sorted."""
    simplices = np.sort(simplices, axis=1)
    return simplices[np.unique(row_labels(simplices), return_index=True)[1]]


def among(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which `simplices` (m, k) are rows of `others` too, in any order of their vertices: (m,)."""
    labels = row_labels(np.sort(np.concatenate([simplices, others]), axis=1))
    return np.isin(labels[: len(simplices)], labels[len(simplices) :])


def measures(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """The length, area or volume of `simplices` (m, k), or 1 for a point: (m,)."""
    sides = points[simplices[:, 1:]] - points[simplices[:, :1]]
    gram = np.linalg.det(sides @ sides.swapaxes(1, 2))
    return np.sqrt(gram.clip(min=0)) / math.factorial(simplices.shape[1] - 1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes `points` (n, d), simplices `cells` (E, d+1), and the boundary's simplices `facets` (F, d).

    A second-order mesh has `bulges` (edges, d): how far the middle of each curved edge lies from that of its
    chord. Cells are straight all the same, but refinement puts the new nodes on the curves.
    """

    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    bulges: np.ndarray | None = None

    @classmethod
    def from_cells(cls, points: np.ndarray, cells: np.ndarray) -> "Mesh":
        """Find the boundary: the faces that belong to one cell only."""
        faces = np.sort(sub_simplices(cells, cells.shape[1] - 1), axis=1)
        labels = row_labels(faces)
        alone = np.flatnonzero(np.bincount(labels)[labels] == 1)
        return cls(points, cells, faces[alone[labels[alone].argsort()]])

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def centroids(self) -> np.ndarray:
        """(E, d)."""
        return self.points.take(self.cells.T, axis=0).mean(axis=0)

    @cached_property
    def faces(self) -> np.ndarray:
        """Those on the boundary and those between two cells, (faces, d)."""
        return distinct(sub_simplices(self.cells, self.dim))

    @cached_property
    def face_midpoints(self) -> np.ndarray:
        """A coordinate that a face's corners share is kept without rounding."""
        corners = self.points.take(self.faces.T, axis=0)
        return corners[0] + (corners - corners[0]).mean(axis=0)

    @cached_property
    def extents(self) -> np.ndarray:
        """Of each cell along each axis, (E, d)."""
        return np.ptp(self.points.take(self.cells.T, axis=0), axis=0)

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

    def edge_numbers(self, simplices: np.ndarray) -> np.ndarray:
        """Where in `edges` those of some faces of cells (m, k) stand, in the order of `vertex_pairs`."""
        return np.searchsorted(self._edge_keys(self.edges).ravel(), self._edge_keys(simplices))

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
