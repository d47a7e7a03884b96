"""Data from a file, as a function of points."""

import datetime
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from ouu_torch.errors import check_choice, check_type
from ouu_torch.files.data import read_function
from ouu_torch.files.data.dates import Calendar
from ouu_torch.geometry.interpolate import Edge, typical_cell
from ouu_torch.statement.domain import Domain, meshes_of


def read_data(
    path: str | Path,
    domain: Domain,
    name: str | None = None,
    *,
    fill: str | None = None,
    per_cell: bool | None = None,
    start: str | datetime.date | None = None,
    time_unit: str = "days",
) -> Callable[..., Tensor]:
    """The interpolant of a file's values, as a function of points (..., d). Gaps are skipped, with a warning.

    A table with a column of times gives a function of (x, t), which is linear between its times. It needs no
    coordinates if its values hold everywhere.

    Args:
        path: a table of coordinates and values, as text, GSLIB or .xlsx; an ESRI ASCII grid or a GeoTIFF; an .npy
            grid, indexed [x, y, z], over the domain's bounding box; a run's folder or result.npz; or a mesh file with
            values on its points or cells.
        name: the column, array or band, if there are several. For a run it is "control" by default.
        fill: "nearest" gives points beyond the data the value at its nearest edge. By default that holds within
            half a cell only, and the function raises an error further out.
        per_cell: if true, each value holds on its whole cell, or wherever its point is the nearest. Otherwise values
            are interpolated; by default with a warning if that smooths a diffusion of high contrast.
        start: the date of t = 0, for a table with dates. By default it is the table's first.
        time_unit: in which t counts from there: seconds, minutes, hours, days or years.
    """
    meshes = meshes_of(domain)
    check_type("name", name, str | None, '"head"')
    check_choice("fill", fill, (None, "nearest"))
    check_choice("per_cell", per_cell, (None, True, False))
    cell = typical_cell(meshes.finest.mesh.points, meshes.finest.mesh.cells)
    edge = Edge(cell, fill=fill == "nearest")
    return read_function(path, meshes.last_given, name or None, edge, per_cell, Calendar.parse(start, time_unit))
