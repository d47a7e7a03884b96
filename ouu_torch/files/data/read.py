"""Choose the reader for a data file, and turn what it finds into a function of points."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError, InputWarning, format_point
from ouu_torch.files.data import arrays, formats, gslib, raster
from ouu_torch.files.data.gaps import with_gaps
from ouu_torch.files.data.mesh_data import mesh_function
from ouu_torch.files.data.raster import Grid
from ouu_torch.files.data.rows import split_rows
from ouu_torch.files.data.table import Table, read_table
from ouu_torch.files.data.workbook import read_workbook
from ouu_torch.geometry.gauges import site_function
from ouu_torch.geometry.interpolate import Edge, Interpolant
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.scattered import grid_function
from ouu_torch.text import decode, plain, read_bytes

MAX_BYTES = 500_000_000


def read_function(path: str | Path, site: NamedMesh, name: str | None, edge: Edge) -> Interpolant:
    """The column or array `name` of a file. It serves at least as far beyond its points as `edge` says."""
    path = Path(path).expanduser()
    path = path / "result.npz" if path.is_dir() else path
    source = plain(path, limit=1000)
    if formats.is_mesh(path):
        function: Interpolant = mesh_function(path, source, site, name, edge)
    elif path.suffix.lower() == ".npz":
        function = arrays.read_result(read_bytes(path, MAX_BYTES), source, name or "control", edge)
    else:
        found = _read_values(path, source, site, name)
        function = _grid(found, source, site, edge) if isinstance(found, Grid) else _points(found, source, site, edge)
    if edge.fill:
        _check_place(function, site)
    return function


def read_points(path: str | Path, axes: tuple[int, ...], name: str | None) -> tuple[np.ndarray, np.ndarray]:
    """A table's rows as they are: coordinates along the `axes` (n, d), and the column `name` (n,) with NaN for gaps."""
    path = Path(path).expanduser()
    source = plain(path, limit=1000)
    is_array = formats.is_mesh(path) or path.suffix.lower() in (".npy", ".npz")
    table = None if is_array else _read_text_or_workbook(path, source, axes, name)
    if not isinstance(table, Table):
        raise InputError(f"{source} is a grid or a mesh, not a table. List the points and their values in a .csv file.")
    return table.points, with_gaps(table.values, source, "row", table.place, table.no_data)


def _read_values(path: Path, source: str, site: NamedMesh, name: str | None) -> Grid | Table:
    if path.suffix.lower() == ".npy":
        return arrays.read_grid(read_bytes(path, MAX_BYTES), source, site.mesh)
    return _read_text_or_workbook(path, source, site.axes[: site.mesh.dim], name)


def _read_text_or_workbook(path: Path, source: str, axes: tuple[int, ...], name: str | None) -> Grid | Table:
    formats.refuse_by_suffix(path, source)
    content = read_bytes(path, MAX_BYTES)
    if formats.is_workbook(path.suffix.lower(), content):
        return read_workbook(content, source, axes, name)
    formats.refuse_by_content(content, source)
    text = decode(content).replace("\r\n", "\n").replace("\r", "\n")
    if raster.is_esri_grid(text):
        return raster.read_esri_grid(text, source, len(axes))
    if header := gslib.header(text):
        return gslib.read_gslib(text, header, source, axes, name)
    return read_table(split_rows(text, source, len(axes)), source, axes, name)


def _points(table: Table, source: str, site: NamedMesh, edge: Edge) -> Interpolant:
    values = with_gaps(table.values, source, "row", table.place, table.no_data)
    placed = ~np.isnan(table.points).any(axis=1)
    points = table.points[placed]
    edge = replace(edge, rounding=_rounding(points, site))
    return site_function(site, points, values[placed], source, edge)


def _grid(grid: Grid, source: str, site: NamedMesh, edge: Edge) -> Interpolant:
    def place(number: int) -> str:
        index = np.unravel_index(number, grid.values.shape)
        return format_point(axis[k] for axis, k in zip(grid.axes, index, strict=True))

    values = with_gaps(grid.values.ravel(), source, "cell", place, grid.no_data).reshape(grid.values.shape)
    # Values stand at the cells' centres: half a cell to the raster's own edge, and half a cell beyond.
    return grid_function(grid.axes, values, source, edge.widened(2 * np.asarray(grid.cell)))


def _rounding(points: np.ndarray, site: NamedMesh) -> np.ndarray:
    """Half of the last digit that each coordinate of `points` (n, d) shows, but at most 1 % of the domain: (d,)."""
    sample, rounding = points[:: 1 + len(points) // 1000], np.zeros(points.shape[1])
    most = 0.01 * np.ptp(site.mesh.points, axis=0)
    coarsest = int(np.ceil(np.log10(most.max()))) + 1
    for power in range(coarsest - 10, coarsest + 1):
        digits = sample / 10.0**power
        whole = np.abs(digits - digits.round()) <= 1e-15 * np.abs(digits)
        rounding[whole.all(axis=0)] = 10.0**power / 2
    return np.minimum(rounding, most)


def _check_place(function: Interpolant, site: NamedMesh) -> None:
    """Filling would hide data in other units or another coordinate system."""
    (low, high), first, last = function.bounds, site.mesh.points.min(axis=0), site.mesh.points.max(axis=0)
    size = (last - first).max()
    where = (
        f"The data of {function.source} lies between {format_point(low)} and {format_point(high)}, and the domain "
        f"between {format_point(first)} and {format_point(last)}. Check the units and the coordinate system"
    )
    if np.maximum(low - last, first - high).max() > size:
        raise InputError(f"{where}: that is too far apart for `fill`.")
    if 0 < (high - low).max() < 0.01 * size:
        warnings.warn(f"{where}: `fill` gives nearly all values.", InputWarning, stacklevel=4)
