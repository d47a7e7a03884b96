"""The curves of second-order cells, as the bulges of a mesh's edges."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.mesh import Mesh, row_labels, vertex_pairs
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.orientation import determinants, orientations
from ouu_torch.geometry.refine import refine
from ouu_torch.geometry.shapes import HEXAHEDRON, QUAD, Block, Corners, Shape

_STRAIGHT = 1e-6  # An edge that bulges by less than this share of its length is straight.
_BODY_DIAGONALS = ((0, 6), (1, 7), (2, 4), (3, 5))
_LATTICE = 6  # Jacobians are tested at the points that divide each edge into so many parts, and between them.


def with_curves(mesh: Mesh, points: np.ndarray, blocks: Sequence[Block], numbers: np.ndarray, rounding: float) -> Mesh:
    """Bend `mesh` like the cells `blocks` on `points` (N, d) that it was split from. `numbers` (N,) are its nodes."""
    curves = [curve for block in blocks if block.shape.middles for curve in _curves(points, block, rounding)]
    if not any(len(ends) for ends, _ in curves):
        return mesh
    ends, offsets = map(np.concatenate, zip(*curves, strict=True))
    labels = row_labels(np.concatenate([mesh.edges, np.sort(numbers[ends], axis=1)]))
    by_label = np.zeros((labels.max() + 1, mesh.dim))
    by_label[labels[len(mesh.edges) :]] = offsets
    bulges = by_label[labels[: len(mesh.edges)]]
    _check_curves(mesh, bulges)
    return replace(mesh, bulges=bulges)


def _curves(points: np.ndarray, block: Block, rounding: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The ends (m, 2) and bulges (m, d) of curved edges, and of the diagonals that splitting may have drawn."""
    shape = block.shape
    middles = {frozenset(corners): block.nodes[:, shape.corners + k] for k, corners in enumerate(shape.middles)}

    def mean(corners: Corners) -> np.ndarray:
        return points[block.nodes[:, corners]].mean(axis=1)

    edges: dict[Corners, np.ndarray] = {}
    for edge in (corners for corners in shape.middles if len(corners) == 2):
        chord = points[block.nodes[:, edge[1]]] - points[block.nodes[:, edge[0]]]
        bulge = points[middles[frozenset(edge)]] - mean(edge)
        edges[edge] = bulge * _is_curved(chord, bulge, rounding)[:, None]

    diagonals: dict[Corners, np.ndarray] = {}
    for face in _quadrilaterals(shape):
        around = np.array([bulge for edge, bulge in edges.items() if set(edge) <= set(face)])
        curved = np.abs(around).sum(axis=(0, 2)) > 0
        # Without a node at the centre, each edge lifts it by half its own bulge.
        lift = points[middles[frozenset(face)]] - mean(face) if frozenset(face) in middles else around.sum(axis=0) / 2
        twist = _twist(points[block.nodes[:, face]])
        diagonals[face[::2]] = (lift + twist) * curved[:, None]
        diagonals[face[1::2]] = (lift - twist) * curved[:, None]
    if shape.sides == HEXAHEDRON.sides:
        for body in _BODY_DIAGONALS:  # This rule is exact if the cell is a quadratic image of a cube.
            adjacent = [bulge for diagonal, bulge in diagonals.items() if len(set(diagonal) & set(body)) == 1]
            diagonals[body] = np.sum(adjacent, axis=0) / 2 - np.sum([*edges.values()], axis=0) / 4

    # Edges come last, and so prevail in a collapsed cell, where one is a diagonal too.
    for ends, bulge in (diagonals | edges).items():
        curved = bulge.any(axis=1)
        yield block.nodes[:, ends][curved], bulge[curved]


def _is_curved(chords: np.ndarray, bulges: np.ndarray, rounding: float) -> np.ndarray:
    """(m,). A middle node that is only shifted along its edge does not bend it."""
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    tangents = chords / np.where(lengths > 0, lengths, 1)
    across = bulges - tangents * (bulges * tangents).sum(axis=1, keepdims=True)
    return np.linalg.norm(across, axis=1) > np.maximum(_STRAIGHT * lengths[:, 0], 2 * rounding)


def _quadrilaterals(shape: Shape) -> list[Corners]:
    return [(0, 1, 2, 3)] if shape.sides == QUAD.sides else [side for side in shape.sides if len(side) == 4]


def _twist(corners: np.ndarray) -> np.ndarray:
    """How far a warped quadrilateral abcd (m, 4, d) lies above the middle of ac: (m, d)."""
    a, b, c, d = corners.swapaxes(0, 1)
    if corners.shape[2] == 2:
        return np.zeros_like(a)
    normals = np.cross(c - a, d - b)
    squares = (normals**2).sum(axis=1, keepdims=True)
    heights = (normals * (b - a + d - c)).sum(axis=1, keepdims=True) / 4
    return normals * heights / np.where(squares > 0, squares, 1)


def _check_curves(mesh: Mesh, bulges: np.ndarray) -> None:
    bent = np.flatnonzero(np.abs(bulges).sum(axis=1)[mesh.cell_edges].any(axis=1))
    inverted = _children_invert(mesh, bulges, bent) | (_least_jacobians(mesh, bulges, bent) < -1e-9)
    if inverted.any():
        raise InputError(
            f"The `mesh` has a cell at {format_point(mesh.centroids[bent[inverted.argmax()]])} that is so curved that "
            "refinement would turn it inside out. Mesh finer there, set Mesh.HighOrderOptimize = 2 in Gmsh, or "
            "export first-order cells."
        )


def _least_jacobians(mesh: Mesh, bulges: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The least determinant (m,) of x ↦ x + 4 Σ λ_i λ_j b_ij in `cells` (m,), which the finest levels approach."""
    vertices = mesh.dim + 1
    first, second = vertex_pairs(vertices).T
    between = np.zeros((vertices, vertices, mesh.dim, len(cells)))
    between[first, second] = between[second, first] = bulges[mesh.cell_edges[cells]].transpose(1, 2, 0)
    # The derivative is linear in λ, so its values at the vertices give all others.
    at_vertices = 4 * np.einsum("ijxm,jym->ixym", between, mesh.gradients[:, :, cells])
    at_vertices += np.eye(mesh.dim)[:, :, None]
    least = np.full(len(cells), np.inf)
    for chosen in itertools.combinations_with_replacement(range(vertices), _LATTICE):
        weights = np.bincount(chosen, minlength=vertices) / _LATTICE
        least = np.minimum(least, determinants(np.tensordot(weights, at_vertices, 1)))
    return least


def _children_invert(mesh: Mesh, bulges: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Which `cells` (m,) have a child that the curves mirror. A flat cell can, even with a positive Jacobian."""
    used, renumbered = np.unique(mesh.cells[cells], return_inverse=True)
    straight = Mesh(mesh.points[used], renumbered.reshape(-1, mesh.dim + 1), mesh.facets[:0])
    own_bulges = np.empty((len(straight.edges), mesh.dim))
    own_bulges[straight.cell_edges] = bulges[mesh.cell_edges[cells]]
    before, after = (
        orientations(refine(NamedMesh(x))[0].mesh) for x in (straight, replace(straight, bulges=own_bulges))
    )
    return (before != after).reshape(len(cells), 2**mesh.dim).any(axis=1)
