"""Data from a file, as a function of points."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from ouu_torch.errors import InputError, format_point
from ouu_torch.files.meshes import read_point_data
from ouu_torch.files.table import read_table
from ouu_torch.geometry.interpolate import GridFunction, MeshFunction
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.text import read_bytes

TABLES = (".csv", ".tsv", ".txt", ".dat")


def read_function(path: str | Path, site: NamedMesh, name: str | None) -> GridFunction | MeshFunction:
    path = Path(path).expanduser()
    path = path / "result.npz" if path.is_dir() else path
    match path.suffix.lower():
        case ".npy":
            return _grid(path, site.mesh)
        case ".npz":
            return _result(path, name or "control")
        case suffix if suffix in TABLES:
            return _scattered(*read_table(path, site.mesh.dim, name), str(path))
    return read_point_data(path, name)


def _load(path: Path) -> Any:
    content = io.BytesIO(read_bytes(path))
    try:
        loaded = np.load(content, allow_pickle=False)
        return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except Exception:  # NumPy, zipfile and the header's parser each have errors of their own.
        raise InputError(f"{path} is damaged, or holds no plain arrays. Save it again with NumPy.") from None


def _grid(path: Path, mesh: Mesh) -> GridFunction:
    values, corners = _load(path), mesh.points
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold one array of real numbers.")
    if values.ndim != mesh.dim or min(values.shape) < 2:
        raise InputError(f"{path} must be a grid with {mesh.dim} axes of two values or more, not {values.shape}.")
    axes = tuple(map(np.linspace, corners.min(axis=0), corners.max(axis=0), values.shape))
    return GridFunction(axes, values.astype(float), str(path))


def _result(path: Path, name: str) -> MeshFunction:
    arrays = _load(path)
    if not isinstance(arrays, dict) or not {"points", "cells", name} <= arrays.keys():
        found = ", ".join(arrays) if isinstance(arrays, dict) else "one array"
        raise InputError(
            f"{path} must hold points, cells and {name}, but holds: {found}. Name one as {path.name}:name."
        )
    return MeshFunction(arrays["points"], arrays["cells"], arrays[name], str(path))


def _scattered(points: np.ndarray, values: np.ndarray, source: str) -> GridFunction | MeshFunction:
    """Multilinear if the points fill a grid; otherwise linear on their Delaunay triangulation."""
    import scipy.spatial  # Slow to import, and rarely needed.

    rows = np.unique(np.column_stack([points, values]) + 0.0, axis=0)  # Sorted, so that their order has no say.
    points, values = rows[:, :-1], rows[:, -1]
    for repeated in np.flatnonzero(~np.diff(points, axis=0).any(axis=1)):
        raise InputError(f"{source} has two values at {format_point(points[repeated])}. Delete one.")
    axes = tuple(np.unique(coordinate) for coordinate in points.T)
    shape = [len(axis) for axis in axes]
    if min(shape) > 1 and np.prod(shape, dtype=float) == len(points):
        return GridFunction(axes, values.reshape(shape), source)
    try:
        return MeshFunction(points, scipy.spatial.Delaunay(points).simplices, values, source)
    except (scipy.spatial.QhullError, ValueError):
        raise InputError(
            f"The points of {source} do not span {len(axes)} dimensions, so they cover no domain."
        ) from None
