"""Uniform refinement, which carries names along and follows curved edges."""

from dataclasses import replace

import numpy as np

from ouu_torch.geometry.mesh import Mesh, vertex_pairs
from ouu_torch.geometry.named import NamedMesh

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


def refine(coarse: NamedMesh) -> tuple[NamedMesh, np.ndarray]:
    """Halve every edge. Returns the fine mesh and the two coarse parents (n_fine, 2) of its nodes.

    The children of a simplex are consecutive. Nodes are sorted by x, then y, then z, so that nodal values
    on a box reshape to its grid.
    """
    mesh = coarse.mesh
    count = len(mesh.points)
    parents = np.concatenate([np.arange(count).repeat(2).reshape(-1, 2), mesh.edges])
    points = (mesh.points[parents[:, 0]] + mesh.points[parents[:, 1]]) / 2
    if mesh.bulges is not None:
        points[count:] += mesh.bulges
    order = np.lexsort(points.T[::-1])
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))

    def split(simplices: np.ndarray) -> np.ndarray:
        vertices = simplices.shape[1]
        edges = mesh.cell_edges if simplices is mesh.cells else mesh.edge_numbers(simplices)
        return rank[np.hstack([simplices, count + edges])][:, _CHILDREN[vertices]].reshape(-1, vertices)

    fine = Mesh(points[order], split(mesh.cells), split(mesh.facets))
    if mesh.bulges is not None:
        fine = replace(fine, bulges=_child_bulges(mesh, mesh.bulges, fine))
    zones = {name: inside.repeat(2**mesh.dim) for name, inside in coarse.zones.items()}
    parts = {name: tuple(map(split, blocks)) for name, blocks in coarse.parts.items()}
    elements = None if coarse.elements is None else coarse.elements.repeat(2**mesh.dim)
    grid = coarse.grid and tuple(2 * cells for cells in coarse.grid)
    named = NamedMesh(fine, zones, parts, coarse.unusable, coarse.axes, elements, grid, coarse.unrefined or mesh)
    return named, parents[order]


def _child_bulges(mesh: Mesh, bulges: np.ndarray, fine: Mesh) -> np.ndarray:
    """Under x(λ) = Σ λ_i x_i + 4 Σ λ_i λ_j b_ij, an edge along the barycentric step δ bulges by −Σ δ_i δ_j b_ij."""
    vertices = mesh.dim + 1
    first, second = vertex_pairs(vertices).T
    corners = np.eye(vertices)
    children = np.concatenate([corners, (corners[first] + corners[second]) / 2])[_CHILDREN[vertices]]
    steps = (children[:, second] - children[:, first]).reshape(-1, vertices)
    weights = -steps[:, first] * steps[:, second]
    result = np.empty((len(fine.edges), mesh.dim))
    result[fine.cell_edges.ravel()] = (weights @ bulges[mesh.cell_edges]).reshape(-1, mesh.dim)
    return result
