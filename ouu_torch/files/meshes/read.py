"""A user's mesh with its names, or the values in a mesh file."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.formats import read_file
from ouu_torch.files.meshes.naming import clean, named_mesh
from ouu_torch.files.meshes.objects import from_arrays, from_meshio
from ouu_torch.files.meshes.scikit_fem import decode_names, from_scikit_fem
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.unstructured import Triangulation


@dataclass(frozen=True, eq=False)
class MeshValues:
    """The scalar arrays of a mesh file: `point_data` (n,) at `points` (n, d), `cell_data` (E,) on `cells` (E, d+1).

    `axes` says which of the file's coordinates those of `points` are. Values that the file leaves out are NaN.
    """

    points: np.ndarray
    cells: np.ndarray
    axes: tuple[int, ...]
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]


def read_mesh(source: object) -> NamedMesh:
    """`source` is the path of a mesh file, a meshio or scikit-fem mesh, or a tuple of arrays (points, cells)."""
    contents = _contents(source)
    decode_names(contents)
    return named_mesh(contents)


def read_mesh_values(path: str | Path) -> MeshValues:
    """The mesh need not be sound. Second-order cells give only the values at their corners."""
    contents = read_file(path)
    decode_names(contents)
    split = Triangulation(contents.points, contents.blocks, merge=True)
    point_data = {clean(name): split.at_nodes(values.astype(float)) for name, values in contents.point_data.items()}
    is_cell = contents.dimensions() == split.dim
    arrays = {name: array for name, array in contents.cell_data.items() if is_cell[array.elements].any()}
    cell_data = {clean(name): split.on_cells(*array) for name, array in arrays.items()}
    return MeshValues(split.points, split.cells, split.axes, point_data, cell_data)


def _contents(source: object) -> Contents:
    if isinstance(source, str | os.PathLike):
        return read_file(Path(source))
    if isinstance(source, tuple) and len(source) == 2:
        return from_arrays(*source)
    if hasattr(source, "doflocs"):
        return from_scikit_fem(source)
    if hasattr(source, "cell_sets"):
        return from_meshio(source)
    raise InputError(f"`mesh` must be a path, a meshio or scikit-fem mesh, or (points, cells), not {source!r:.60}.")
