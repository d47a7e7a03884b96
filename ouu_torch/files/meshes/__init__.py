"""Meshes from files, meshio and scikit-fem; and results as VTU."""

import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.unstructured import flatten, named_mesh
from ouu_torch.text import read_text

_SIMPLICES = ["vertex", "line", "triangle", "tetra"]  # By dimension.


def read_mesh(mesh: Any) -> NamedMesh:
    """`mesh` is a file that meshio reads, a meshio or scikit-fem mesh, or arrays (points, cells)."""
    if isinstance(mesh, tuple) and len(mesh) == 2:
        return named_mesh(mesh[0], mesh[1], {}, {})
    if hasattr(mesh, "doflocs"):
        if mesh.p.shape[1] != mesh.nvertices or mesh.t.shape[0] != mesh.p.shape[0] + 1:
            raise InputError("A scikit-fem `mesh` must be of straight segments, triangles or tetrahedra.")
        boundaries = {name: mesh.facets.T[index] for name, index in (mesh.boundaries or {}).items()}
        return named_mesh(mesh.p.T, mesh.t.T, boundaries, mesh.subdomains or {})
    if isinstance(mesh, str | Path):
        mesh = _read(mesh)
    if not hasattr(mesh, "cells_dict"):
        raise InputError(f"`mesh` must be a path, a meshio or scikit-fem mesh, or (points, cells), not {mesh!r:.60}.")
    dim, cells = _simplices(mesh)
    facets = mesh.cells_dict.get(_SIMPLICES[dim - 1])
    boundaries = {name: facets[index] for name, index in _named(mesh, dim - 1).items()}
    # Gmsh 2 lists a cell once for each of its groups.
    _, first, same = np.unique(np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True)
    subdomains = {name: same.ravel()[index] for name, index in _named(mesh, dim).items()}
    return named_mesh(mesh.points, cells[first], boundaries, subdomains)


@dataclass(frozen=True, eq=False)
class MeshValues:
    """The scalar arrays of a mesh file: `point_data` (n,) at `points` (n, d), `cell_data` (E,) on `cells` (E, d+1)."""

    points: np.ndarray
    cells: np.ndarray
    axes: tuple[int, ...]
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]


def read_mesh_values(path: str | Path) -> MeshValues:
    mesh = _read(path)
    dim, cells = _simplices(mesh)
    on_points = {key: x.ravel().astype(float) for key, x in mesh.point_data.items() if x.size == len(mesh.points)}
    arrays = {key: blocks[_SIMPLICES[dim]] for key, blocks in mesh.cell_data_dict.items()}
    on_cells = {key: x.ravel().astype(float) for key, x in arrays.items() if x.size == len(cells)}
    return MeshValues(flatten(mesh.points, dim), cells, tuple(range(dim)), on_points, on_cells)


def write_vtu(path: str | Path, points: Tensor, cells: Tensor, values: Mapping[str, Tensor]) -> None:
    import meshio

    nodes, simplices = points.cpu().numpy(), cells.cpu().numpy().copy()
    dim = nodes.shape[1]
    # Refinement mirrors some cells, and ParaView would give those a negative volume.
    mirrored = np.linalg.det(nodes[simplices[:, 1:]] - nodes[simplices[:, :1]]) < 0
    simplices[mirrored, :2] = simplices[mirrored, 1::-1]
    data = {name: x.cpu().numpy() for name, x in values.items()}
    mesh = meshio.Mesh(np.pad(nodes, [(0, 0), (0, 3 - dim)]), [(_SIMPLICES[dim], simplices.astype(np.int32))], data)
    meshio.vtu.write(str(path), mesh, compression=None)


def _read(path: str | Path) -> Any:
    import meshio

    text, path = read_text(path), Path(path).expanduser()
    reader = {".msh": meshio.gmsh.read, ".vtu": meshio.vtu.read}.get(path.suffix.lower(), meshio.read)
    try:
        if not re.match(r"\$MeshFormat\s+\S+ 0 ", text):
            return reader(str(path))
        with tempfile.TemporaryDirectory() as folder:  # People edit ASCII Gmsh files, and meshio reads only plain ones.
            (plain := Path(folder, path.name)).write_text("\n".join(text.splitlines()) + "\n", encoding="utf-8")
            return reader(str(plain))
    except (Exception, SystemExit) as error:  # meshio's parsers raise anything, and some exit.
        cause = f"{type(error).__name__}: {error}"[:100].strip(": ")
        raise InputError(f"{path} is damaged, or not a mesh that meshio reads ({cause}). Export it again.") from None


def _simplices(mesh: Any) -> tuple[int, np.ndarray]:
    dim = max((block.dim for block in mesh.cells), default=0)
    kinds = {block.type for block in mesh.cells if block.dim == dim}
    if dim == 0 or kinds != {_SIMPLICES[dim]}:
        found = ", ".join(sorted(kinds)) or "no"
        raise InputError(f"The `mesh` has {found} cells. Export it with first-order triangles or tetrahedra only.")
    return dim, mesh.cells_dict[_SIMPLICES[dim]].astype(np.int64)


def _named(mesh: Any, dim: int) -> dict[str, np.ndarray]:
    """Indices into the simplices of one dimension: named sets, and integer tags under their name or number."""
    kind, parts = _SIMPLICES[dim], dict[str, np.ndarray]()
    for key, blocks in mesh.cell_data_dict.items():
        tags = blocks.get(kind)
        if tags is not None and tags.dtype.kind in "iu" and key != "gmsh:geometrical":
            parts |= {str(tag): np.flatnonzero(tags == tag) for tag in np.unique(tags)}
    for name, (tag, group_dim) in ((name, x) for name, x in mesh.field_data.items() if np.shape(x) == (2,)):
        if group_dim == dim and str(tag) in parts:
            parts[name] = parts.pop(str(tag))
    sets = {name: blocks for name, blocks in mesh.cell_sets.items() if not name.startswith("gmsh:")}
    for name, blocks in sets.items():
        offset, members = 0, [np.zeros(0, np.int64)]
        for block, index in zip(mesh.cells, blocks, strict=False):
            if block.type == kind:
                members.append(offset + np.asarray([] if index is None else index, np.int64))
                offset += len(block)
        if offset:
            parts[name] = np.concatenate(members)
    return parts
