"""Check a user's simplices, and make a domain of them."""

import math
from collections.abc import Mapping

import numpy as np

from ouu_torch.errors import InputError, format_point
from ouu_torch.fem.domain import Domain
from ouu_torch.fem.mesh import Mesh


def simplicial_domain(
    points: np.ndarray,
    cells: np.ndarray,
    levels: int,
    boundaries: Mapping[str, np.ndarray],
    subdomains: Mapping[str, np.ndarray],
) -> Domain:
    """`boundaries` holds each name's facets as nodes (F, d), `subdomains` its cells as indices."""
    points, cells = np.asarray(points, float), np.asarray(cells)
    if points.ndim != 2 or cells.ndim != 2 or not len(cells) or cells.dtype.kind not in "iu":
        raise InputError("A `mesh` needs points (nodes, d) and at least one cell of integers (cells, d+1).")
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(f"The `mesh` has cells that refer to nodes beyond its {len(points)}.")
    used, renumbered = np.unique(cells, return_inverse=True)
    mesh = Mesh.from_cells(flatten(points[used], cells.shape[1] - 1), renumbered.reshape(cells.shape))
    _check(mesh)

    own = [tuple(facet) for facet in used[mesh.facets].tolist()]
    listed = {name: set(map(tuple, np.sort(facets, axis=1).tolist())) for name, facets in boundaries.items()}
    on_boundary = {name: np.array([facet in facets for facet in own]) for name, facets in listed.items()}
    inside = {name: np.isin(np.arange(len(cells)), index) for name, index in subdomains.items()}
    width = (mesh.volumes.mean() * math.factorial(mesh.dim)) ** (1 / mesh.dim)
    resolution = tuple(max(1, round(extent / width)) for extent in np.ptp(mesh.points, axis=0))
    named = ({name: mask for name, mask in masks.items() if mask.any()} for masks in (on_boundary, inside))
    return Domain(mesh, levels, resolution, *named)


def flatten(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop the constant coordinates with which files pad points to three."""
    if not np.isfinite(points).all():
        raise InputError("The `mesh` has coordinates that are not finite.")
    extents = np.ptp(points, axis=0)
    if not 1 <= dim <= min(3, points.shape[1]) or (extents[dim:] > 1e-12 * extents.max()).any():
        raise InputError(
            f"The `mesh` has cells of {dim + 1} vertices in {points.shape[1]} coordinates. It must be of "
            "segments along x, of triangles in the xy-plane, or of tetrahedra."
        )
    return np.ascontiguousarray(points[:, :dim])


def _check(mesh: Mesh) -> None:
    def refuse(what: str, bad: np.ndarray, places: np.ndarray, remedy: str) -> None:
        if bad.any():
            raise InputError(f"The `mesh` is degenerate: {what} at {format_point(places[bad.argmax()])}. {remedy}")

    diameters = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
    refuse("a cell has no volume", mesh.volumes <= 1e-12 * diameters**mesh.dim, mesh.centroids, "Mesh it again.")
    distinct, counts = np.unique(mesh.points, axis=0, return_counts=True)
    refuse("nodes coincide", counts > 1, distinct, "Merge them, or the gap would count as boundary.")
    # Around an inner node the cells close up, so ∫ ∇φ = 0. Folded and repeated cells break that.
    fluxes = np.moveaxis(mesh.gradients * mesh.volumes, -1, 0)
    total, size = np.zeros_like(mesh.points), np.zeros(len(mesh.points))
    np.add.at(total, mesh.cells, fluxes)
    np.add.at(size, mesh.cells, np.abs(fluxes).sum(-1))
    total[mesh.facets] = 0
    refuse("cells overlap", np.abs(total).sum(-1) > 1e-6 * size, mesh.points, "Mesh it again.")
