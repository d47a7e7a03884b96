"""Data on a mesh or grid of its own, as a function of points."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.sparse import SparseMap

_SLACK = 1e-6  # Of the data's extent: files round their coordinates.


@dataclass(frozen=True, eq=False)
class MeshFunction:
    """The P1 interpolant of `values` (n,) on simplices. Points outside them are an error."""

    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    source: str

    def __call__(self, points: Tensor) -> Tensor:
        mesh = Mesh(self.points, self.cells, self.cells[:0, 1:])
        return interpolation(mesh, points, f"The data of {self.source}").vector(torch.tensor(self.values))


@dataclass(frozen=True, eq=False)
class GridFunction:
    """The multilinear interpolant of `values` (n₁, ..., n_d) on rising `axes`. Points outside are an error."""

    axes: tuple[np.ndarray, ...]
    values: np.ndarray
    source: str

    def __call__(self, points: Tensor) -> Tensor:
        from scipy.interpolate import RegularGridInterpolator  # Slow to import, and rarely needed.

        queries = _queries(points, len(self.axes), what := f"The data of {self.source}")
        low, high = np.array([[axis[0], axis[-1]] for axis in self.axes]).T
        inside = queries.clip(low, high)
        for query in np.flatnonzero((np.abs(queries - inside) > _SLACK * (high - low).max()).any(axis=1)):
            _uncovered(what, queries[query])
        return torch.from_numpy(RegularGridInterpolator(self.axes, self.values)(inside))


def interpolation(mesh: Mesh, points: Tensor, what: str) -> SparseMap:
    """Nodal values ↦ values at `points` (m, d). Errors call the mesh `what`."""
    from scipy.spatial import KDTree  # Slow to import, and rarely needed.

    queries = _queries(points, mesh.dim, what)
    gradients = np.moveaxis(mesh.gradients, -1, 0)
    slopes, slack = np.linalg.norm(gradients, axis=-1), _SLACK * np.ptp(mesh.points, axis=0).max()
    found, weights = np.full(len(queries), -1), np.empty((len(queries), mesh.dim + 1))

    def attempt(index: np.ndarray, cells: np.ndarray) -> None:
        """Try the cells (m, k) for the queries `index` (m,)."""
        offsets = queries[index, None] - mesh.centroids[cells]
        with np.errstate(invalid="ignore"):  # Flat cells of a Delaunay triangulation.
            barycentric = 1 / (mesh.dim + 1) + np.einsum("mkvd,mkd->mkv", gradients[cells], offsets)
            depth = np.nan_to_num((barycentric / slopes[cells]).min(-1), nan=-np.inf)
        depth[barycentric.min(-1) < -0.1] = -np.inf  # A sliver is near its points, but its values are wild.
        best = np.arange(len(index)), depth.argmax(-1)
        found[index], weights[index] = np.where(depth[best] >= -slack, cells[best], -1), barycentric[best]

    tree = KDTree(mesh.centroids)
    for neighbours in (2, 16, 128):
        missing, nearest = np.flatnonzero(found < 0), list(range(1, 1 + min(neighbours, len(mesh.cells))))
        for index in np.array_split(missing, 1 + len(missing) * neighbours // 2**19):
            attempt(index, tree.query(queries[index], nearest)[1])
    for query in np.flatnonzero(found < 0):
        attempt(np.array([query]), np.arange(len(mesh.cells))[None])
        if found[query] < 0:
            _uncovered(what, queries[query])
    return SparseMap.from_rows(mesh.cells[found], weights, len(mesh.points))


def _queries(points: Tensor, dim: int, what: str) -> np.ndarray:
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(f"{what} is {dim}-D, but is needed at points of shape {tuple(points.shape)}.")
    return points.detach().cpu().double().numpy()


def _uncovered(what: str, point: np.ndarray) -> NoReturn:
    raise InputError(
        f"{what} does not cover the point {format_point(point)}. Check its extent and its units: "
        "nothing is extrapolated."
    )
