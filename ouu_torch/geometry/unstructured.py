"""Check a user's simplices, and make a named mesh of them."""

from collections.abc import Mapping

import numpy as np

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh


def named_mesh(
    points: np.ndarray,
    cells: np.ndarray,
    boundaries: Mapping[str, np.ndarray],
    subdomains: Mapping[str, np.ndarray],
) -> NamedMesh:
    """`boundaries` holds each name's facets as nodes (F, d), `subdomains` its cells as indices."""
    points, cells = np.asarray(points, float), np.asarray(cells)
    if points.ndim != 2 or cells.ndim != 2 or not len(cells) or cells.dtype.kind not in "iu":
        raise InputError("A `mesh` needs points (nodes, d) and at least one cell of integers (cells, d+1).")
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(f"The `mesh` has cells that refer to nodes beyond its {len(points)}.")
    used, renumbered = np.unique(cells, return_inverse=True)
    mesh = Mesh.from_cells(flatten(points[used], cells.shape[1] - 1), renumbered.reshape(cells.shape))
    _check(mesh)

    parts = {name: (np.searchsorted(used, facets),) for name, facets in boundaries.items() if len(facets)}
    zones = {name: np.isin(np.arange(len(cells)), index) for name, index in subdomains.items() if len(index)}
    return NamedMesh(mesh, zones, parts)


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
