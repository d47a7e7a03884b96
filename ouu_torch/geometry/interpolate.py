"""Data on a mesh or grid of its own, as a function of points."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.locate import locate
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.sparse import SparseMap

_SLACK = 1e-6  # Of the data's extent: files round their coordinates.


class Interpolant(ABC):
    """Fixed data as a function: points (m, d) ↦ values (m,). It never changes, and can be pickled."""

    @abstractmethod
    def __call__(self, points: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class MeshFunction(Interpolant):
    """The P1 interpolant of `values` (n,) on simplices. Points outside them are an error."""

    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    source: str

    def __call__(self, points: Tensor) -> Tensor:
        mesh = Mesh(self.points, self.cells, self.cells[:0, 1:])
        return interpolation(mesh, points, f"The data of {self.source}").vector(torch.tensor(self.values))


@dataclass(frozen=True, eq=False)
class GridFunction(Interpolant):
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
    queries = _queries(points, mesh.dim, what)
    found = locate(mesh, queries)
    for query in np.flatnonzero(found.distances > _SLACK * np.ptp(mesh.points, axis=0).max()):
        _uncovered(what, queries[query])
    return SparseMap.from_rows(mesh.cells[found.cells], found.weights, len(mesh.points))


def _queries(points: Tensor, dim: int, what: str) -> np.ndarray:
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(f"{what} is {dim}-D, but is needed at points of shape {tuple(points.shape)}.")
    return points.detach().cpu().double().numpy()


def _uncovered(what: str, point: np.ndarray) -> NoReturn:
    raise InputError(
        f"{what} does not cover the point {format_point(point)}. Check its extent and its units: "
        "nothing is extrapolated."
    )
