"""Make simplices of a user's elements, and find what the user's numbers of elements and nodes mean there."""

from collections.abc import Sequence

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.geometry.curved import with_curves
from ouu_torch.geometry.mesh import Mesh, among, row_labels, sub_simplices
from ouu_torch.geometry.shapes import Block
from ouu_torch.geometry.soundness import check_sound
from ouu_torch.geometry.split import Splitter

_CONSTANT = 1e-6  # A coordinate that varies by less than this share of the mesh's size is padding.
_CREASE = np.cos(np.radians(30))  # Facets whose normals differ by more belong to different walls.


class Triangulation:
    """The simplices of the elements of highest dimension in `blocks` on `points` (N, ≤ 3).

    Elements are counted through all blocks. Nodes keep their order, without those that are no cell's corner.
    With `merge`, a cell that is listed several times counts once, and cells are sorted by their nodes.

    Attributes:
        points: (n, d).
        cells: (E, d+1).
        elements: for each cell, the rank of its element among those that are cells: (E,).
        axes: which d of the given coordinates vary.
        numbers: of the given nodes among `points`, or −1: (N,).
        in_cells: which given nodes belong to a cell, if only as the middle of an edge: (N,).
    """

    def __init__(self, points: np.ndarray, blocks: Sequence[Block], *, merge: bool) -> None:
        _check_numbers(points, blocks)
        self.dim = max(block.shape.dim for block in blocks if len(block.nodes))
        self._blocks = blocks
        self._starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        self._cell_blocks = [block for block in blocks if block.shape.dim == self.dim]
        self.in_cells = np.zeros(len(points), bool)
        for block in self._cell_blocks:
            self.in_cells[block.nodes] = True

        self.axes = _varying_axes(points[self.in_cells], self.dim)
        self._given_points = np.where(self.in_cells[:, None], points[:, self.axes].astype(float), 0.0)
        self._rounding = _precision(points) * float(np.abs(self._given_points).max())
        self._splitter = Splitter(self._given_points, self._cell_blocks)
        simplices, self._origins = self._join(self.dim, self._splitter.cells)
        if not len(simplices):
            raise InputError("The `mesh` has only cells that repeat their nodes, and so no volume. Mesh it again.")

        self._used = np.flatnonzero(np.bincount(simplices.ravel()))
        numbers = np.full(max(len(points), self._used[-1] + 1), -1)
        numbers[self._used] = np.arange(len(self._used))
        self.numbers, self.points = numbers[: len(points)], self.at_nodes(self._given_points)
        self._places = row_labels(np.sort(simplices, axis=1)) if merge else np.arange(len(simplices))
        kept = np.unique(self._places, return_index=True)[1]
        self.cells = numbers[simplices[kept]]
        self.elements = np.unique(self._origins[kept], return_inverse=True)[1]

    def checked_mesh(self) -> Mesh:
        """With the curves of second-order cells. A mesh that is not sound is refused."""
        mesh = Mesh.from_cells(self.points, self.cells)
        check_sound(mesh, self._rounding)
        return with_curves(mesh, self._given_points, self._cell_blocks, self.numbers, self._rounding)

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Values at the given nodes (N, ...) ↦ at `points` (n, ...)."""
        return self._splitter.extend(values)[self._used]

    def on_cells(self, elements: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Values on some `elements` (m,) ↦ on `cells` (E,), with NaN on the others."""
        on_elements = np.full(self._starts[-1], np.nan)
        on_elements[elements] = values
        on_simplices = on_elements[self._origins]
        known = ~np.isnan(on_simplices)
        result = np.full(len(self.cells), np.nan)
        result[self._places[known]] = on_simplices[known]
        return result

    def faces(self, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the elements of a lower dimension: simplices (s, dim+1), their elements (s,), which are faces (s,)."""
        given, elements = self._join(dim, [self._splitter.split(x) for x in self._blocks if x.shape.dim == dim])
        simplices = self.numbers[given]
        fits = (simplices >= 0).all(axis=1)
        chosen = np.zeros(len(self.points), bool)
        chosen[simplices[fits]] = True
        fits[fits] = among(simplices[fits], _faces_within(self.cells, chosen, dim + 1))
        return simplices, elements, fits

    def _join(self, dim: int, pieces: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """The simplices of all blocks of one dimension (s, dim+1), and the element of each (s,)."""
        starts = [start for start, block in zip(self._starts, self._blocks, strict=False) if block.shape.dim == dim]
        simplices = [np.zeros((0, dim + 1), np.int64), *(simplices for simplices, _ in pieces)]
        elements = [np.zeros(0, np.int64), *(start + rows for start, (_, rows) in zip(starts, pieces, strict=True))]
        return np.concatenate(simplices), np.concatenate(elements)


def node_set_faces(mesh: Mesh, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The part that a set of `nodes` (m,) stands for, as blocks of simplices.

    Boundary facets come first. Inner faces, then edges, then points are taken only for nodes that are still left,
    so that a set along two sides does not gain the edge that cuts the corner between them.
    """
    chosen = np.zeros(len(mesh.points), bool)
    chosen[nodes] = True
    left = chosen.copy()
    inside = chosen[mesh.facets].all(axis=1)
    if mesh.dim == 3:
        inside &= ~_ears(mesh, inside)
    facets = mesh.facets[inside]
    left[facets] = False
    blocks = []
    for vertices in range(mesh.dim, 0, -1):
        faces = _faces_within(mesh.cells[left[mesh.cells].any(axis=1)], chosen, vertices)
        faces = faces[left[faces].any(axis=1)]
        left[faces] = False
        blocks.append(np.concatenate([facets, faces]) if vertices == mesh.dim else faces)
    return tuple(distinct(block) for block in blocks if len(block))


def _ears(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
    """Which triangles (F,) are `inside` only because they fill the corner of a third wall, between two that are."""
    a, b, c = mesh.points[mesh.facets.T]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    edges = row_labels(np.sort(sub_simplices(mesh.facets, 2), axis=1))
    order = edges.argsort()
    shared = np.flatnonzero(np.diff(edges[order]) == 0)
    first, second = order[shared] // 3, order[shared + 1] // 3
    own, neighbour = np.r_[first, second], np.r_[second, first]
    smooth = np.abs((normals[own] * normals[neighbour]).sum(axis=1)) > _CREASE
    walls = np.bincount(own[~smooth & inside[neighbour]], minlength=len(inside))
    continued = np.bincount(own[smooth & ~inside[neighbour]], minlength=len(inside))
    return inside & (walls == 2) & (continued == 1)


def distinct(simplices: np.ndarray) -> np.ndarray:
    """Each of `simplices` (m, k) once, whatever the order of its vertices."""
    return simplices[np.unique(row_labels(np.sort(simplices, axis=1)), return_index=True)[1]]


def _faces_within(cells: np.ndarray, chosen: np.ndarray, vertices: int) -> np.ndarray:
    """The faces (m, vertices) of `cells` all of whose nodes are `chosen` (n,), once for each of their cells."""
    faces = sub_simplices(cells[chosen[cells].sum(axis=1) >= vertices], vertices)
    return faces[chosen[faces].all(axis=1)]


def _check_numbers(points: np.ndarray, blocks: Sequence[Block]) -> None:
    if not any(block.shape.dim and len(block.nodes) for block in blocks):
        raise InputError("The `mesh` has no cells, at most points. Mesh the geometry before you export it.")
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(f"A `mesh` needs points of shape (nodes, d) with d ≤ 3, not {points.shape}.")
    if any(len(x.nodes) and (x.nodes.min() < 0 or x.nodes.max() >= len(points)) for x in blocks):
        raise InputError(f"The `mesh` has cells that refer to nodes beyond its {len(points)}. Count them from 0.")


def _precision(points: np.ndarray) -> float:
    return float(np.finfo(points.dtype if points.dtype.kind == "f" else float).eps)


def _varying_axes(points: np.ndarray, dim: int) -> tuple[int, ...]:
    """Files pad points to three coordinates. These are the `dim` others."""
    if not (np.abs(points.astype(float)) < 1e50).all():
        raise InputError("The `mesh` has coordinates that are not finite, or beyond 1e50. Export it again.")
    if dim > points.shape[1]:
        raise InputError(f"The `mesh` has {dim}-D cells, but points with {points.shape[1]} coordinates. Give all.")
    extents = np.ptp(points.astype(float), axis=0)
    noise = np.maximum(_CONSTANT * extents.max(), 2 * _precision(points) * np.abs(points).max(axis=0))
    by_extent = np.argsort(-extents, kind="stable")
    if (extents > noise)[by_extent[dim:]].any():
        found, where, group = [("lines", "along an axis", "Surface"), ("faces", "in a coordinate plane", "Volume")][
            dim - 1
        ]
        raise InputError(
            f"The `mesh` has only {found}, and they do not lie {where}. Rotate or project it, or export the "
            f"cells that they enclose. Gmsh saves those only if they are meshed and in a Physical {group}."
        )
    return tuple(sorted(by_extent[:dim].tolist()))
