"""Data on a mesh or grid of its own, as a function of points."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fem.mesh import Mesh

_SLACK = 1e-6  # Of the data's extent: files round their coordinates.


@dataclass(frozen=True, eq=False)
class MeshFunction:
    """The P1 interpolant of `values` (n,) on simplices. Points outside them are an error."""

    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    source: str

    def __call__(self, points: Tensor) -> Tensor:
        from scipy.spatial import KDTree  # Slow to import, and rarely needed.

        queries = _queries(points, self.points.shape[1], self.source)
        mesh = Mesh(self.points, self.cells, self.cells[:0, 1:])
        gradients = np.moveaxis(mesh.gradients, -1, 0)
        slopes = np.linalg.norm(gradients, axis=-1)
        slack = _SLACK * np.ptp(self.points, axis=0).max()
        result = np.full(len(queries), np.nan)

        def attempt(index: np.ndarray, cells: np.ndarray) -> None:
            """Try the cells (m, k) for the queries `index` (m,)."""
            offsets = queries[index, None] - mesh.centroids[cells]
            weights = 1 / (mesh.dim + 1) + np.einsum("mkvd,mkd->mkv", gradients[cells], offsets)
            depth = np.nan_to_num((weights / slopes[cells]).min(-1), nan=-np.inf)
            best = np.arange(len(index)), depth.argmax(-1)
            values = (weights[best] * self.values[self.cells[cells[best]]]).sum(-1)
            result[index] = np.where(depth[best] >= -slack, values, np.nan)

        tree = KDTree(mesh.centroids)
        with np.errstate(invalid="ignore"):  # Flat cells of a Delaunay triangulation.
            for neighbours in (2, 16, 128):
                missing = np.flatnonzero(np.isnan(result))
                for index in np.array_split(missing, 1 + len(missing) * neighbours // 2**19):
                    nearest = list(range(1, 1 + min(neighbours, len(self.cells))))
                    attempt(index, tree.query(queries[index], nearest)[1])
            for query in np.flatnonzero(np.isnan(result)):
                attempt(np.array([query]), np.arange(len(self.cells))[None])
                if np.isnan(result[query]):
                    _uncovered(self.source, queries[query])
        return torch.from_numpy(result)


@dataclass(frozen=True, eq=False)
class GridFunction:
    """The multilinear interpolant of `values` (n₁, ..., n_d) on rising `axes`. Points outside are an error."""

    axes: tuple[np.ndarray, ...]
    values: np.ndarray
    source: str

    def __call__(self, points: Tensor) -> Tensor:
        from scipy.interpolate import RegularGridInterpolator  # Slow to import, and rarely needed.

        queries = _queries(points, len(self.axes), self.source)
        low, high = np.array([[axis[0], axis[-1]] for axis in self.axes]).T
        inside = queries.clip(low, high)
        for query in np.flatnonzero((np.abs(queries - inside) > _SLACK * (high - low).max()).any(axis=1)):
            _uncovered(self.source, queries[query])
        return torch.from_numpy(RegularGridInterpolator(self.axes, self.values)(inside))


def _queries(points: Tensor, dim: int, source: str) -> np.ndarray:
    if points.shape[1] != dim:
        raise InputError(f"The data of {source} is {dim}-D, but the domain is {points.shape[1]}-D.")
    return points.detach().cpu().double().numpy()


def _uncovered(source: str, point: np.ndarray) -> NoReturn:
    where = ", ".join(f"{x:.6g}" for x in point)
    raise InputError(
        f"The data of {source} does not cover the domain: it has no value at ({where}). "
        "Extend it to the boundary, and check its units."
    )
