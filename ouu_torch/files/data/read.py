"""Choose the reader for a data file, and turn what it finds into a function of points."""

import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError, InputWarning, format_point
from ouu_torch.files.data import arrays, formats, geotiff, gslib, raster
from ouu_torch.files.data.columns import Wanted
from ouu_torch.files.data.dates import Calendar
from ouu_torch.files.data.gaps import find_gaps, with_gaps
from ouu_torch.files.data.mesh_data import mesh_function
from ouu_torch.files.data.raster import Grid
from ouu_torch.files.data.rows import split_rows
from ouu_torch.files.data.table import Table, read_table
from ouu_torch.files.data.time_table import TimeTable, time_table
from ouu_torch.files.data.timed import TimedTable, read_timed_text
from ouu_torch.files.data.workbook import read_workbook
from ouu_torch.geometry.blocks import as_blocks, lie_on_a_grid
from ouu_torch.geometry.gauges import site_function
from ouu_torch.geometry.interpolate import Edge, GridFunction, Interpolant, MeshFunction
from ouu_torch.geometry.locate import locate
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.scattered import grid_function, point_function
from ouu_torch.text import decode, plain, read_bytes, read_start, split_name, suffix_of

MAX_BYTES = 500_000_000


def read_function(
    path: str | Path,
    site: NamedMesh,
    name: str | None,
    edge: Edge,
    per_cell: bool | None,
    calendar: Calendar,
) -> Interpolant | TimeTable:
    """The column or array `name` of a file. It serves at least as far beyond its points as `edge` says."""
    path, name = (Path(path).expanduser(), name) if name else split_name(path)
    path = path / "result.npz" if path.is_dir() else path
    source = plain(path, limit=1000)
    function: Interpolant
    if formats.is_mesh(path) or suffix_of(path) == ".npz":
        function = _on_mesh(path, source, site, name, edge, bool(per_cell))
    else:
        found = _read_values(path, source, site, name)
        if isinstance(found, TimedTable):
            return time_table(found, source, calendar, edge.fill, partial(_profile, source, site, edge, bool(per_cell)))
        if isinstance(found, Grid):
            function = _grid(found, source, site, edge)
        else:
            function = _points(found, source, site, edge, bool(per_cell))
        if per_cell:
            function = as_blocks(function)
        elif per_cell is None and isinstance(function, GridFunction | MeshFunction):
            function = replace(function, may_be_blocks=isinstance(found, Grid) or lie_on_a_grid(found.points))
    if edge.fill:
        _check_place(function, site)
    return function


def read_points(reference: str | os.PathLike[str], axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of "path" or "path:column": coordinates along the `axes` (n, d), and values (n,) with NaN for gaps."""
    path, name = split_name(reference)
    table = _table(path, Wanted(axes, name))
    return table.points, with_gaps(table.values, plain(path, limit=1000), "row", table.place, table.no_data)


def read_places(reference: str | os.PathLike[str], axes: tuple[int, ...]) -> np.ndarray:
    """The coordinates (n, d) of a table's rows, whatever else it has."""
    path, name = split_name(reference)
    return _table(path, Wanted(axes, name, has_values=False)).points


def read_column(reference: str | os.PathLike[str], axes: tuple[int, ...]) -> np.ndarray:
    """The values (n,) of "path:column", one for each of the table's places."""
    path, name = split_name(reference)
    table = _table(path, Wanted(axes, name))
    if (missing := find_gaps(table.values, table.no_data).mask).any():
        raise InputError(f"{plain(reference, 1000)} has no value in {table.place(int(missing.argmax()))}. Fill it in.")
    return table.values


def is_over_time(reference: str, axes: tuple[int, ...]) -> bool:
    """Whether "path" or "path:column" is a table whose values vary in time."""
    path, name = split_name(reference)
    if not path.is_file() or formats.is_mesh(path) or suffix_of(path) in (".npy", ".npz"):
        return False
    return isinstance(_read_grid_or_table(path, plain(path, limit=1000), Wanted(axes, name, may_vary=True)), TimedTable)


def read_raster(path: Path, name: str | None) -> Grid | None:
    """None unless the file is a grid that says where its cells lie."""
    start = read_start(path, 2**14) if os.path.isfile(path) else b""
    head = _lines(start)
    if geotiff.is_tiff(start) or raster.is_esri_grid(head):
        axes: tuple[int, ...] = (0, 1)
    elif (header := gslib.header(head)) is None or not (axes := gslib.grid_axes(header)):
        return None
    grid = _read_grid_or_table(path, plain(path, limit=1000), Wanted(axes, name))
    assert isinstance(grid, Grid)
    return grid


def _on_mesh(path: Path, source: str, site: NamedMesh, name: str | None, edge: Edge, per_cell: bool) -> MeshFunction:
    if suffix_of(path) == ".npz":
        function = arrays.read_result(read_bytes(path, MAX_BYTES), source, name or "control", edge)
    else:
        function = mesh_function(path, source, site, name, edge, per_cell)
    if per_cell and not function.on_cells:
        raise InputError(f"{source} has these values on its nodes, not on its cells. Read it without `per_cell`.")
    return function


def _table(path: Path, wanted: Wanted) -> Table:
    source = plain(path, limit=1000)
    is_array = formats.is_mesh(path) or suffix_of(path) in (".npy", ".npz")
    table = None if is_array else _read_grid_or_table(path, source, wanted)
    if not isinstance(table, Table):
        raise InputError(f"{source} is a grid or a mesh, not a table. List the points and their values in a .csv file.")
    return table


def _read_values(path: Path, source: str, site: NamedMesh, name: str | None) -> Grid | Table | TimedTable:
    if suffix_of(path) == ".npy":
        return arrays.read_grid(read_bytes(path, MAX_BYTES), source, site.mesh)
    found = _read_grid_or_table(path, source, Wanted(site.coordinates, name, may_vary=True))
    if isinstance(found, Grid) and len(found.axes) != site.mesh.dim:
        raise InputError(
            f"{source} is a 2-D raster, but the domain is {site.mesh.dim}-D. Give a .csv table or an .npy grid."
        )
    return found


def _read_grid_or_table(path: Path, source: str, wanted: Wanted) -> Grid | Table | TimedTable:
    formats.refuse_by_suffix(path, source)
    content = read_bytes(path, MAX_BYTES)
    if geotiff.is_tiff(content) or suffix_of(path) in (".tif", ".tiff", ".geotiff"):
        return geotiff.read_geotiff(path, content, source, wanted.name)
    if formats.is_workbook(suffix_of(path), content):
        return read_workbook(content, source, wanted)
    formats.refuse_by_content(content, source)
    text = _lines(content)
    if raster.is_esri_grid(text):
        return raster.read_esri_grid(text, source)
    if header := gslib.header(text):
        return gslib.read_gslib(text, header, source, wanted)
    timed = read_timed_text(text, source, wanted) if wanted.may_vary else None
    return timed or read_table(split_rows(text, source, wanted), source, wanted)


def _lines(content: bytes) -> str:
    return decode(content).replace("\r\n", "\n").replace("\r", "\n")


def _points(table: Table, source: str, site: NamedMesh, edge: Edge, per_cell: bool) -> Interpolant:
    values = with_gaps(table.values, source, "row", table.place, table.no_data)
    placed = ~np.isnan(table.points).any(axis=1)
    return _between(source, site, edge, per_cell, table.points[placed], values[placed])


def _profile(
    source: str, site: NamedMesh, edge: Edge, per_cell: bool, points: np.ndarray, values: np.ndarray
) -> Interpolant:
    """Of a table over time."""
    function = _between(source, site, edge, per_cell, points, values)
    if edge.fill:
        _check_place(function, site)
    return as_blocks(function) if per_cell else function


def _between(
    source: str, site: NamedMesh, edge: Edge, per_cell: bool, points: np.ndarray, values: np.ndarray
) -> Interpolant:
    edge = replace(edge, rounding=_rounding(points, site))
    return (
        point_function(points, values, source, edge) if per_cell else site_function(site, points, values, source, edge)
    )


def _grid(grid: Grid, source: str, site: NamedMesh, edge: Edge) -> Interpolant:
    def in_domain(gaps: np.ndarray) -> np.ndarray:
        """The cells around a site are meant to be empty."""
        numbers, mesh = np.flatnonzero(gaps), site.mesh
        centres, inside = grid.points(numbers), np.zeros_like(gaps)
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        reach = 0.49 * np.min(grid.cell)
        near = ((centres >= low - reach) & (centres <= high + reach)).all(axis=1)
        inside[numbers[near]] = locate(mesh, centres[near]).distances <= reach
        return inside

    values = with_gaps(grid.values.ravel(), source, "cell", grid.place, grid.no_data, in_domain)
    # Values stand at the cells' centres: half a cell to the raster's own edge, and half a cell beyond.
    edge = edge.widened(2 * np.asarray(grid.cell))
    return replace(grid_function(grid.axes, values.reshape(grid.values.shape), source, edge), faces=grid.faces)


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
