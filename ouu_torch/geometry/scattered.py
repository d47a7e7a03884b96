"""Choose the interpolant for values at points: on a grid, scattered, or on a line or plane. NaN is a gap."""

import math
import warnings

import numpy as np

from ouu_torch.errors import InputError, InputWarning, format_point
from ouu_torch.geometry.delaunay import delaunay
from ouu_torch.geometry.interpolate import Edge, GridFunction, Interpolant, MeshFunction

_FLAT = 1e-8  # Of the extent: points in a thinner layer lie on a line or plane.


def point_function(points: np.ndarray, values: np.ndarray, source: str, edge: Edge) -> Interpolant:
    """Multilinear if `points` (n, d) fill a grid; otherwise linear on their Delaunay triangulation."""
    points, values = distinct(points, values, source)
    axes = tuple(np.unique(coordinate) for coordinate in points.T)
    shape = [len(axis) for axis in axes]
    if math.prod(shape) == len(points):
        return grid_function(axes, values.reshape(shape), source, edge)
    known = ~np.isnan(values)
    if not known.all():  # The rest may fill a grid.
        return point_function(points[known], values[known], source, edge)
    return _triangulated(points, values, source, edge)


def grid_function(axes: tuple[np.ndarray, ...], values: np.ndarray, source: str, edge: Edge) -> GridFunction:
    """Gaps are bridged by triangles between the values around them."""
    missing = np.isnan(values)
    if not missing.any():
        return GridFunction(axes, values, source, edge)
    from scipy.ndimage import maximum_filter  # Slow to import, and rarely needed.

    rim = maximum_filter(missing, size=3) & ~missing
    points = np.column_stack([axis[index] for axis, index in zip(axes, rim.nonzero(), strict=True)])
    steps = np.array([np.ptp(axis) / max(1, len(axis) - 1) for axis in axes])
    cells = _simplices(points, 0.0, source)
    return GridFunction(
        axes, values, source, edge, MeshFunction(points, cells, values[rim], source, edge.widened(steps))
    )


def distinct(points: np.ndarray, values: np.ndarray, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Each point once, and sorted, so that the order of the rows has no say. A value goes before a gap."""
    order = np.lexsort([np.isnan(values), *points.T[::-1]])
    points, values = points[order] + 0.0, values[order]  # The sum turns −0 into 0.
    repeated = np.append(False, (points[1:] == points[:-1]).all(axis=1))
    conflicts = repeated & ~np.isnan(values) & (values != np.roll(values, 1))
    if conflicts.any():
        raise InputError(f"{source} has two values at {format_point(points[conflicts.argmax()])}. Delete one.")
    return points[~repeated], values[~repeated]


def _triangulated(points: np.ndarray, values: np.ndarray, source: str, edge: Edge) -> MeshFunction:
    cells = _simplices(points, edge.rounding, source)
    left_out = np.bincount(cells.ravel(), minlength=len(points)) == 0
    if left_out.any():
        warnings.warn(
            f"{source} has {left_out.sum():,} points too close to others to tell apart, the first at "
            f"{format_point(points[left_out.argmax()])}. Their values are not used.",
            InputWarning,
            stacklevel=2,
        )
    points_a_side = len(points) ** (1 / max(1, cells.shape[1] - 1))
    return MeshFunction(points, cells, values, source, edge.widened(np.ptp(points, axis=0) / points_a_side))


def _simplices(points: np.ndarray, rounding: np.ndarray | float, source: str) -> np.ndarray:
    """Of as many dimensions as the points span beyond their `rounding`: (E, k), with k from 1 to d + 1."""
    from scipy.spatial import QhullError

    if len(points) == 1:
        return np.zeros((1, 1), np.int64)
    centred = points - points.mean(axis=0)
    directions = np.linalg.eigh(centred.T @ centred)[1]
    along = centred @ directions
    extents = np.ptp(along, axis=0)
    noise = 3 * np.abs(directions.T) @ np.broadcast_to(rounding, len(directions)) + _FLAT * extents.max()
    spanned = (extents > noise) | (extents == extents.max())
    try:
        return delaunay(points if spanned.all() else along[:, spanned])
    except (QhullError, ValueError):
        raise InputError(
            f"The points of {source} lie too nearly on a line or plane to be triangulated. Check their coordinates."
        ) from None
