"""Points in a mesh, or on a curved wall that its straight facets cut short."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.interpolate import SLACK, checked_points
from ouu_torch.geometry.locate import BoxTree, locate
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.nests import as_float64
from ouu_torch.sparse import SparseMap

_CORNER = np.radians(65)  # Facets that differ by more are different walls.


def interpolation(named: NamedMesh, points: Tensor, what: str) -> SparseMap:
    """Nodal values ↦ values at `points` (m, d). One just outside a curved wall is moved onto it."""
    mesh = named.mesh
    queries = checked_points(points, mesh.dim, what)
    found = locate(mesh, queries)
    outside = found.distances > SLACK * np.ptp(mesh.points, axis=0).max()
    if outside.any() and mesh.dim > 1:
        outside[outside] = found.distances[outside] > _bulges(named.unrefined or mesh, queries[outside])
    if outside.any():
        raise InputError(
            f"{what} does not cover the point {format_point(queries[outside.argmax()])}. Check its extent and its "
            "units: nothing is extrapolated."
        )
    return SparseMap.from_rows(mesh.cells[found.cells], found.weights, len(mesh.points))


def probe_points(named: NamedMesh, given: object) -> tuple[np.ndarray, SparseMap]:
    """The `probes` that a user gives, as (p, d), and the `interpolation` to them."""
    try:
        points = as_float64(given).detach()
    except (TypeError, ValueError, RuntimeError):
        points = torch.empty(0, 0)
    dim = named.mesh.dim
    points = points.reshape(-1, 1) if dim == 1 and points.ndim < 2 else torch.atleast_2d(points)
    if points.shape[1:] != (dim,) or not len(points):
        raise InputError(f"`probes` must be a list of points with {dim} coordinates each, not {given!r:.60}.")
    return points.numpy(), interpolation(named, points, "The domain of the `probes`")


def _bulges(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """How far a smooth wall may lie from the facet that is nearest to each of the `points` (m, d): (m,).

    An arc that turns by θ lies about h θ / 8 from its chord h. Twice that is allowed.
    """
    nearest = BoxTree(mesh.points, mesh.facets).locate(points).cells
    sides = mesh.points[mesh.facets] - mesh.points[mesh.facets[:, :1]]
    normals = np.linalg.svd(sides)[2][:, -1]
    nodes = SparseMap.from_rows(mesh.facets, 1.0, len(mesh.points)).matrix
    pairs = scipy.sparse.coo_array(nodes[nearest] @ nodes.T)
    angles = np.arccos(np.abs((normals[nearest[pairs.row]] * normals[pairs.col]).sum(axis=1)).clip(max=1))
    turns = np.zeros(len(points))
    np.maximum.at(turns, pairs.row, angles * (angles < _CORNER))
    return np.linalg.norm(sides[nearest], axis=2).max(axis=1) * turns / 4
