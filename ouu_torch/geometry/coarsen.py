"""Build coarser meshes beneath a given one, by thinning out its nodes."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ouu_torch.geometry.collapse import Outline, Stars, collapse
from ouu_torch.geometry.mesh import Mesh, row_labels, sub_simplices, vertex_pairs
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.orientation import orientations

SMALL_ENOUGH = 500  # Nodes at which a sample costs hardly more than its random numbers.
_DEVIATION = 0.3  # How far an outline may move, in edge lengths of the coarser mesh.
_LEAST_GAIN = {1: 1.5, 2: 1.8, 3: 2.2}  # By dimension, the ratio of cells that is worth a level.


def coarser_meshes(named: NamedMesh) -> Iterator[NamedMesh]:
    """Each has about twice the edge length of the last, and keeps its holes, zones and named parts."""
    if len(named.mesh.points) <= SMALL_ENOUGH:
        return
    metrics, edge_length = _metrics(named.mesh), 1.0
    while len(named.mesh.points) > SMALL_ENOUGH:
        edge_length *= 2
        # Names that cut the mesh into small pieces pin its nodes. The finer levels make up for dropping them.
        for attempt in (named, NamedMesh(named.mesh, parts=named.parts), NamedMesh(named.mesh)):
            coarse, kept = _coarsen(attempt, metrics, _DEVIATION * edge_length)
            if len(named.mesh.cells) >= _LEAST_GAIN[named.mesh.dim] * len(coarse.mesh.cells):
                break
        else:
            return
        named, metrics = coarse, metrics[kept]
        yield named


def _coarsen(named: NamedMesh, metrics: np.ndarray, tolerance: float) -> tuple[NamedMesh, np.ndarray]:
    """The coarser mesh, and the nodes that it keeps."""
    mesh = named.mesh
    # The kernel sweeps the nodes in turn. Sorted ones keep every other row of a grid, and pack others densely.
    order = np.lexsort(mesh.points.T[::-1])
    rank = np.argsort(order)
    faces, labels = _outline(named)
    stars = Stars.around(np.where(faces < 0, -1, rank[faces]), len(order))
    cells = Stars.around(rank[_oriented(mesh)], len(order))
    points = np.pad(mesh.points[order], [(0, 0), (0, 3 - mesh.dim)])
    ends = collapse(cells, Outline(stars, labels, tolerance), points, metrics[order], mesh.dim)
    kept, numbers = np.unique(ends[rank], return_inverse=True)

    def outlast(simplices: np.ndarray) -> np.ndarray:
        return np.count_nonzero(np.diff(np.sort(numbers[simplices])), axis=1) == simplices.shape[1] - 1

    left = outlast(mesh.cells)
    coarse = Mesh.from_cells(points[kept, : mesh.dim], numbers[mesh.cells[left]])
    zones = {name: inside[left] for name, inside in named.zones.items()}
    parts = {name: tuple(numbers[x[outlast(x)]] for x in blocks) for name, blocks in named.parts.items()}
    return NamedMesh(coarse, zones, parts), order[kept]


def _oriented(mesh: Mesh) -> np.ndarray:
    """The cells, each with a positive determinant."""
    cells = mesh.cells.copy()
    mirrored = orientations(mesh) < 0
    cells[mirrored, :2] = cells[mirrored, 1::-1]
    return cells


def _outline(named: NamedMesh) -> tuple[np.ndarray, np.ndarray]:
    """The boundary, the zones' borders, the parts, and the rims of all those: faces (m, 3) padded with −1, labels."""
    mesh = named.mesh
    pieces = [mesh.facets, *(block for blocks in named.parts.values() for block in blocks)]
    pieces += [_rim(mesh.cells[inside]) for inside in named.zones.values() if not inside.all()]
    for piece in pieces:  # The list grows, so rims get their rims too.
        if piece.shape[1] > 1 and len(piece):
            pieces.append(_rim(piece))
    faces = [np.pad(piece, [(0, 0), (0, 3 - piece.shape[1])], constant_values=-1) for piece in pieces]
    return np.concatenate(faces), np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])


def _rim(simplices: np.ndarray) -> np.ndarray:
    """The faces at which the simplices end or branch."""
    faces = np.sort(sub_simplices(simplices, simplices.shape[1] - 1), axis=1)
    _, first, counts = np.unique(row_labels(faces), return_index=True, return_counts=True)
    return faces[first[counts != 2]]


def _metrics(mesh: Mesh) -> np.ndarray:
    """For each node the map (n, 3, 3) under which the cells around it are about regular, with edges of length 1.

    It is C^(−½), for the mean C of d · e eᵀ over their edges e. So flat and graded meshes stay flat and graded.
    """
    count, dim = mesh.points.shape
    edges = mesh.points[mesh.edges[:, 1]] - mesh.points[mesh.edges[:, 0]]
    products = (edges[:, :, None] * edges[:, None]).reshape(len(edges), -1)
    by_cell = dim * sum(products[edge] for edge in mesh.cell_edges.T) / len(vertex_pairs(dim + 1))
    starts = np.arange(len(mesh.cells) + 1) * (dim + 1)
    incidence = scipy.sparse.csc_array((np.ones(mesh.cells.size), mesh.cells.ravel(), starts))
    by_node = incidence @ by_cell / incidence.sum(axis=1)[:, None]
    squares, directions = np.linalg.eigh(by_node.reshape(count, dim, dim))
    # Mild stretching is only the direction of a grid's diagonals, or chance. Following it would give obtuse cells.
    logs = np.log(squares)
    stretch = logs - logs.mean(axis=1, keepdims=True)
    squares = np.exp(logs - stretch.clip(-1, 1))
    metrics = (directions / np.sqrt(squares)[:, None]) @ directions.swapaxes(1, 2)
    return np.pad(metrics, [(0, 0), (0, 3 - dim), (0, 3 - dim)])
