"""The cells of VTK's two formats."""

import numpy as np

from ouu_torch.files.meshes.contents import Contents, rows_by_value, unknown_cells
from ouu_torch.files.meshes.raw import check_count
from ouu_torch.geometry.shapes import SHAPES, Block

_EMPTY, _POLY_VERTEX, _POLY_LINE = 0, 2, 4
_KINDS = {
    1: ["vertex"],
    3: ["line"],
    5: ["triangle"],
    7: ["triangle", "quad"],  # Polygons.
    8: ["quad"],
    9: ["quad"],
    10: ["tetra"],
    11: ["hexahedron"],
    12: ["hexahedron"],
    13: ["wedge"],
    14: ["pyramid"],
    21: ["line3"],
    22: ["triangle6"],
    23: ["quad8"],
    24: ["tetra10"],
    25: ["hexahedron20"],
    26: ["wedge15"],
    27: ["pyramid13"],
    28: ["quad9"],
    29: ["hexahedron27"],
    32: ["wedge18"],
    34: ["triangle7"],
    # Lagrange cells of any order, as FEniCS writes. The order of a hexahedron's middles depends on VTK's version.
    68: ["line", "line3"],
    69: ["triangle", "triangle6"],
    70: ["quad", "quad9"],
    71: ["tetra", "tetra10"],
    72: ["hexahedron"],
    73: ["wedge"],
}
# Pixels and voxels count their corners along the axes, and wedges turn the other way than in meshio.
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}
_NAMES = {6: "triangle strip", 7: "polygon", 42: "polyhedron"}


def add_cells(
    contents: Contents, types: np.ndarray, starts: np.ndarray, ends: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Add cells of `types` (m,) whose nodes are `nodes[start:end]`. Returns for each new element its cell."""
    if not len(types) == len(starts) == len(ends) or (starts < 0).any() or (ends < starts).any():
        raise ValueError("its cell types and offsets do not fit together")
    check_count(int(ends.max(initial=0)), len(nodes))
    cells = [np.zeros(0, np.int64)]
    for kind, of_kind in rows_by_value(types).items():
        for size, of_size in rows_by_value((ends - starts)[of_kind]).items():
            if kind == _EMPTY:
                continue
            rows = of_kind[of_size]
            block = _block(kind, nodes[starts[rows, None] + np.arange(size)])
            contents.add(block)
            cells.append(rows.repeat(len(block.nodes) // len(rows)))
    return np.concatenate(cells)


def _block(kind: int, nodes: np.ndarray) -> Block:
    size = nodes.shape[1]
    if kind == _POLY_VERTEX:
        return Block(SHAPES["vertex"], nodes.reshape(-1, 1))
    if kind == _POLY_LINE:
        return Block(SHAPES["line"], np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2))
    for shape in (SHAPES[name] for name in _KINDS.get(kind, ())):
        if shape.nodes == size:
            return Block(shape, nodes[:, _ORDERS.get(kind, slice(None))])
    name = _NAMES.get(kind, f"VTK's type {kind}")
    raise unknown_cells(
        f"{name} ({size} nodes)", "ParaView's filter Tetrahedralize makes triangles and tetrahedra of them."
    )
