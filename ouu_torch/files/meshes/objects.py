"""Meshes that are already in memory: arrays, and meshio's objects."""

from typing import Any

import numpy as np
from torch import Tensor

from ouu_torch.errors import InputError, warn_of_frozen
from ouu_torch.files.meshes.contents import Contents, unknown_cells
from ouu_torch.geometry.shapes import SHAPES, Block
from ouu_torch.text import plain

# What cells with so many nodes are, on points that span a plane or a space.
_PLANE = {2: "line", 3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SPACE = {2: "line", 3: "triangle", 4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10"}
_POLYGONS = {3: "triangle", 4: "quad"}


def from_arrays(points: object, cells: object) -> Contents:
    nodes, rows = _array(points), _array(cells)
    if nodes.ndim == 1:
        nodes = nodes[:, None]
    if nodes.ndim != 2 or nodes.dtype.kind not in "iuf" or rows.ndim != 2 or rows.dtype.kind not in "iu":
        raise InputError("A `mesh` needs points (nodes, d) and at least one cell of integers (cells, d+1).")
    spans_space = nodes.shape[1] == 3 and (nodes != nodes[:1]).any(axis=0).all()
    kinds = _SPACE if spans_space else _PLANE
    if rows.shape[1] not in kinds:
        raise InputError(
            f"The cells of the `mesh` have the shape {rows.shape}. Give one cell a row, with "
            f"{', '.join(map(str, kinds))} nodes, or pass a meshio.Mesh, which says what kind they are."
        )
    contents = Contents(nodes, may_repeat=False)
    contents.add(Block(SHAPES[kinds[rows.shape[1]]], rows))
    return contents


def _array(values: object) -> np.ndarray:
    if isinstance(values, Tensor) and values.requires_grad:
        warn_of_frozen("The points of a `mesh`", "Detach them, and put a learnt shape into the terms instead.")
    try:
        return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(
            "The points and cells of a `mesh` must be arrays with rows of one length. For cells of several kinds, "
            "pass a meshio.Mesh."
        ) from None


def from_meshio(mesh: Any, *, sets_count_through: bool = False) -> Contents:
    """The members of a set are counted within each block, unless `sets_count_through` all blocks."""
    contents = Contents(np.asarray(mesh.points))
    dim = max((block.dim for block in mesh.cells if len(block)), default=0)
    numbers = [_add_block(contents, block, dim) for block in mesh.cells]
    kept = [k for k, elements in enumerate(numbers) if len(elements)]
    for name, values in mesh.point_data.items():
        contents.add_point_data(name, np.asarray(values))
    for name, arrays in mesh.cell_data.items():
        if kept and len(arrays) == len(numbers):
            contents.add_cell_data(name, np.arange(contents.count), np.concatenate([arrays[k].ravel() for k in kept]))
    for name, members in mesh.cell_sets.items():
        if not str(name).startswith("gmsh:"):
            for elements, rows in zip(numbers, members, strict=False):
                if rows is not None and len(elements):
                    rows = np.asarray(rows, np.int64).ravel()
                    contents.add_to_set(str(name), rows if sets_count_through else _members(name, elements, rows))
    contents.node_sets = {str(name): np.asarray(nodes, np.int64).ravel() for name, nodes in mesh.point_sets.items()}
    for name, tag in mesh.field_data.items():
        if all(isinstance(x, int | np.integer) for x in np.ravel(np.array(tag, object))) and np.shape(tag) == (2,):
            contents.titles[int(tag[1]), int(tag[0])] = name
    _add_families(contents, mesh)
    return contents


def _add_block(contents: Contents, block: Any, dim: int) -> np.ndarray:
    kind = _POLYGONS.get(block.data.shape[-1], block.type) if block.type == "polygon" else block.type
    if not len(block) or (kind not in SHAPES and block.dim < dim):
        return np.zeros(0, np.int64)
    if kind not in SHAPES:
        raise unknown_cells(kind)
    if block.data.dtype.kind not in "iu" or block.data.shape[1:] != (SHAPES[kind].nodes,):
        raise InputError(f"The {kind} cells of the `mesh` must be rows of {SHAPES[kind].nodes} integers.")
    return contents.add(Block(SHAPES[kind], block.data))


def _members(name: str, elements: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if ((rows < 0) | (rows >= len(elements))).any():
        raise InputError(
            f"The set {plain(name)} of the `mesh` has cells beyond the {len(elements)} of their block. Count them "
            "from 0 in each block."
        )
    return elements[rows]


def _add_families(contents: Contents, mesh: Any) -> None:
    """In Salome's MED files, each node and element has one family, and each family lists its groups."""
    if "cell_tags" in contents.cell_data:
        elements, families = contents.cell_data["cell_tags"]
        for family, names in getattr(mesh, "cell_tags", {}).items():
            for name in names:
                contents.add_to_set(name, elements[families == family])
    if "point_tags" in contents.point_data:
        for family, names in getattr(mesh, "point_tags", {}).items():
            nodes = np.flatnonzero(contents.point_data["point_tags"] == family)
            for name in names:
                contents.node_sets[name] = np.union1d(contents.node_sets.get(name, nodes), nodes)
