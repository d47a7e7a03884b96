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
    r"""Read a file as a function of points, to use wherever a problem takes data. Gaps are skipped, with a warning.

    Args:
        path: a table of coordinates and values, as text, GSLIB or .xlsx; an ESRI ASCII grid or a GeoTIFF; an .npy
            grid, indexed [x, y, z], over the domain's bounding box; a run's folder or result.npz; or a mesh file with
            values on its points or cells.
        domain: on which the data will be used. Coordinates must be in its units.
        name: the column, array or band, if there are several. For a run it is "control" by default.
        fill: "nearest" gives points beyond the data the value at its nearest edge. By default that holds within
            half a cell only, and the function raises an error further out.
        per_cell: if true, each value holds on its whole cell, or wherever its point is the nearest. Otherwise values
            are interpolated; by default with a warning if that smooths a diffusion of high contrast.
        start: the date of t = 0, for a table with dates. By default it is the table's first.
        time_unit: in which t counts from there: seconds, minutes, hours, days or years.

    Returns:
        A function from points (..., d) to values (...). A table with a column of times gives a function of (x, t),
        which is linear between its times. Such a table needs no coordinates if its values hold everywhere.

    Raises:
        InputError: if the file cannot be read. The message names the line or the array.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("heads.csv").write_text("x,y,head\n0,0,1\n1,0,3\n0,1,1\n1,1,3\n")
        >>> head = ouu.read_data("heads.csv", ouu.unit_box(2, 2))
        >>> head(torch.tensor([[0.5, 0.5]])).tolist()
        [2.0]
    """
    meshes = meshes_of(domain)
    check_type("name", name, str | None, '"head"')
    check_choice("fill", fill, (None, "nearest"))
    check_choice("per_cell", per_cell, (None, True, False))
    cell = typical_cell(meshes.finest.mesh.points, meshes.finest.mesh.cells)
    edge = Edge(cell, fill=fill == "nearest")
    return read_function(path, meshes.last_given, name or None, edge, per_cell, Calendar.parse(start, time_unit))
