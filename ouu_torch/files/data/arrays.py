"""NumPy's files: a grid over the domain's bounding box, and a run's result."""

import io
import zipfile
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.data.raster import Grid
from ouu_torch.geometry.interpolate import Edge, MeshFunction, typical_cell
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.text import listed, plain, read_bytes

MAX_UNPACKED = 2_000_000_000


def read_grid(content: bytes, source: str, mesh: Mesh) -> Grid:
    values = load_arrays(content, source)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise InputError(f"{source} must hold one array of real numbers.")
    if values.ndim != mesh.dim or min(values.shape) < 2:
        raise InputError(f"{source} must be a grid with {mesh.dim} axes of two values or more, not {values.shape}.")
    spans = list(zip(mesh.points.min(axis=0), mesh.points.max(axis=0), values.shape, strict=True))
    axes = tuple(np.linspace(low, high, count) for low, high, count in spans)
    faces = tuple(np.linspace(low, high, count + 1)[1:-1] for low, high, count in spans)
    return Grid(axes, values.astype(float), faces=faces)


def stacked_arrays(path: Path) -> np.ndarray:
    """An ensemble's members (M, ...), as (M, values)."""
    values = load_arrays(read_bytes(path), plain(path))
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf" or values.ndim < 2 or not values.size:
        raise InputError(f"{plain(path)} must hold one array of real numbers, whose first axis runs over the members.")
    return values.reshape(len(values), -1).astype(float)


def read_result(content: bytes, source: str, name: str, edge: Edge) -> MeshFunction:
    arrays = load_arrays(content, source)
    if not isinstance(arrays, dict) or not {"points", "cells", name} <= arrays.keys():
        found = listed(arrays) if isinstance(arrays, dict) else "one array"
        raise InputError(
            f"{source} must hold points, cells and {plain(name)}, but holds: {found}. Name one as {source}:name, "
            "or save a grid alone as .npy."
        )
    points, cells, values = arrays["points"], arrays["cells"], arrays[name]
    is_of_control = "control_field" in arrays and name in ("control", "gradient", "mean_adjoint")  # And not nodal.
    on_cells = is_of_control and values.shape == cells.shape[:1]
    if is_of_control and not on_cells and name == "control":
        values = arrays["control_field"]
    if (
        not _is_mesh(points, cells)
        or values.shape != (len(cells if on_cells else points),)
        or values.dtype.kind not in "biuf"
    ):
        raise InputError(
            f"{source} must hold finite points (n, d), their simplices as cells (E, d + 1), and {plain(name)} (n,), "
            f"but their shapes are {points.shape}, {cells.shape} and {values.shape}."
        )
    points = points.astype(float)
    return MeshFunction(
        points, cells, values.astype(float), source, edge.widened(typical_cell(points, cells)), on_cells
    )


def read_coefficients(content: bytes, source: str) -> np.ndarray:
    """A run's control as it is."""
    arrays = load_arrays(content, source)
    if not isinstance(arrays, dict) or "control" not in arrays:
        raise InputError(f"{source} holds no control. Give a run's folder, or the coefficients as a list.")
    return arrays["control"]


def _is_mesh(points: np.ndarray, cells: np.ndarray) -> bool:
    if points.dtype.kind not in "iuf" or cells.dtype.kind not in "iu" or points.ndim != 2 or not cells.size:
        return False
    shapes_fit = 1 <= points.shape[1] <= 3 and cells.shape[1:] == (points.shape[1] + 1,)
    return bool(shapes_fit and np.isfinite(points).all() and cells.min() >= 0 and cells.max() < len(points))


def load_arrays(content: bytes, source: str) -> np.ndarray | dict[str, np.ndarray]:
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked <= MAX_UNPACKED:
            return {name: np.asarray(array) for name, array in loaded.items()}
    except Exception:  # NumPy, zipfile and the header's parser each have errors of their own.
        raise InputError(
            f"{source} holds Python objects, is cut short, or is not NumPy's. Save plain arrays with numpy.save."
        ) from None
    raise InputError(
        f"{source} unpacks to {unpacked / 1e6:,.0f} MB, and the limit is {MAX_UNPACKED / 1e6:,.0f} MB. "
        "Save only the arrays that are needed."
    )
