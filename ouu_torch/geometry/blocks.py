"""Data that is constant on blocks: the cells of a grid, or the places nearest to each of some points."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ouu_torch.geometry.interpolate import GridFunction, Interpolant, MeshFunction

_SPARSEST_GRID = 10  # Points that take up a smaller share of a grid's places are scattered.


@dataclass(frozen=True, eq=False)
class Blocks(Interpolant):
    """It covers what the `smooth` interpolant of the same values does."""

    smooth: Any
    source: str

    @property
    def bounds(self) -> np.ndarray:
        return np.asarray(self.smooth.bounds)


@dataclass(frozen=True, eq=False)
class GridBlocks(Blocks):
    """A cell without a value has that of the nearest one."""

    smooth: GridFunction

    @cached_property
    def _values(self) -> np.ndarray:
        from scipy.ndimage import distance_transform_edt  # Slow to import, and rarely needed.

        values, missing = self.smooth.values, np.isnan(self.smooth.values)
        if not missing.any():
            return values
        return values[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))]

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        faces = self.smooth.faces or [(axis[1:] + axis[:-1]) / 2 for axis in self.smooth.axes]
        index = tuple(np.searchsorted(own, x, side="right") for own, x in zip(faces, queries.T, strict=True))
        return self._values[index], self.smooth.nearest(queries)[1]


@dataclass(frozen=True, eq=False)
class NearestValue(Blocks):
    """Thiessen's polygons."""

    smooth: MeshFunction

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.smooth.points)

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.smooth.values[self._tree.query(queries)[1]], self.smooth.nearest(queries)[1]


def as_blocks(smooth: Interpolant) -> Interpolant:
    """The values of a grid or a table, without interpolation."""
    if isinstance(smooth, GridFunction):
        return GridBlocks(smooth, smooth.source)
    assert isinstance(smooth, MeshFunction)
    return NearestValue(smooth, smooth.source)


def lie_on_a_grid(points: np.ndarray) -> bool:
    """Whether `points` (n, d) may be the centres of cells, some of which are left out."""
    counts = [len(np.unique(coordinate)) for coordinate in points.T]
    return math.prod(counts) <= _SPARSEST_GRID * len(points) and (len(counts) == 1 or 2 * max(counts) <= len(points))
