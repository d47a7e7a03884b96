"""Values on the points or the cells of a mesh file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError, format_point
from ouu_torch.files.data.gaps import with_gaps
from ouu_torch.files.meshes import MeshValues, read_mesh_values
from ouu_torch.geometry.interpolate import Edge, MeshFunction, typical_cell
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.text import listed, plain


def mesh_function(
    path: Path, source: str, site: NamedMesh, name: str | None, edge: Edge, per_cell: bool
) -> MeshFunction:
    """Linear between values on points, and constant on each cell for values on cells. Cells with a gap are left out."""
    found = read_mesh_values(path)
    points, cells = found.points, found.cells
    _check_axes(found, site, source)
    if per_cell and (name in found.cell_data or (name is None and found.cell_data)):
        found = replace(found, point_data={})
    name = _array_name(found, name, source)
    on_cells = name not in found.point_data
    if on_cells:
        values = with_gaps(found.cell_data[name], source, "cell", lambda k: format_point(points[cells[k]].mean(axis=0)))
        known = ~np.isnan(values)
        values = values[known]
    else:
        values = with_gaps(found.point_data[name], source, "node", lambda k: format_point(points[k]))
        known = ~np.isnan(values[cells]).any(axis=1)
    if not known.any():
        raise InputError(f"{source} has no cell with values at all its nodes. Export the known values as .csv.")
    return MeshFunction(points, cells[known], values, source, edge.widened(typical_cell(points, cells)), on_cells)


def _check_axes(found: MeshValues, site: NamedMesh, source: str) -> None:
    """Data for a section may also be drawn in the xy-plane."""
    dim = site.mesh.dim
    axes, wanted = tuple(found.axes[: found.points.shape[1]]), tuple(site.axes[:dim])
    if axes not in (wanted, tuple(range(dim))):
        has, needs = (", ".join("xyz"[axis] for axis in each) for each in (axes, wanted))
        raise InputError(
            f"{source} is a {len(axes)}-D mesh along {has}, but the domain is {dim}-D along {needs}. "
            f"Export the values along {needs}, as a mesh or as a .csv table."
        )


def _array_name(found: MeshValues, name: str | None, source: str) -> str:
    """Without a name: the only array on points, or else the only one on cells that is not a mesher's tag."""
    names = [*found.point_data, *found.cell_data]
    if name is None:
        own = list(found.point_data) or [key for key in found.cell_data if ":" not in key]
        name = own[0] if len(own) == 1 else None
    if name is None or name not in names:
        absent = f"{source} has no scalar array '{plain(name)}'. " if name else ""
        raise InputError(
            f"{absent}Name the array to take from {source}, as in {source}:name. Its scalars are: "
            f"{listed(names) or 'none'}. Vectors, tensors and Gmsh's $ElementNodeData are not read."
        )
    return name
