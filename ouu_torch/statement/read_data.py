"""Data from a file, as a function of points."""

from pathlib import Path

from ouu_torch.errors import check_choice, check_type
from ouu_torch.files.data import read_function
from ouu_torch.geometry.interpolate import Edge, Interpolant, typical_cell
from ouu_torch.statement.domain import Domain, meshes_of


def read_data(
    path: str | Path, domain: Domain, name: str | None = None, *, fill: str | None = None, per_cell: bool | None = None
) -> Interpolant:
    """The interpolant of a file's values. Gaps are skipped, with a warning.

    Args:
        path: a table of coordinates and values, as text, GSLIB or .xlsx; an ESRI ASCII grid or a GeoTIFF; an .npy
            grid, indexed [x, y, z], over the domain's bounding box; a run's folder or result.npz; or a mesh file with
            values on its points or cells.
        name: the column, array or band, if there are several. For a run it is "control" by default.
        fill: "nearest" gives points beyond the data the value at its nearest edge. By default that holds within
            half a cell only, and the function raises an error further out.
        per_cell: if true, each value holds on its whole cell, or wherever its point is the nearest. Otherwise values
            are interpolated; by default with a warning if that smooths a diffusion of high contrast.
    """
    meshes = meshes_of(domain)
    check_type("name", name, str | None, '"head"')
    check_choice("fill", fill, (None, "nearest"))
    check_choice("per_cell", per_cell, (None, True, False))
    cell = typical_cell(meshes.finest.mesh.points, meshes.finest.mesh.cells)
    return read_function(path, meshes.last_given, name or None, Edge(cell, fill=fill == "nearest"), per_cell)
