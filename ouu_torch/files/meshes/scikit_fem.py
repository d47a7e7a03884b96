"""scikit-fem's meshes, and the names that it writes into files."""

from dataclasses import replace
from typing import Any

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.geometry.shapes import HEXAHEDRON, LINE, QUAD, TETRA, TRIANGLE, WEDGE, Block, corner_lists, side_block

# Its corners of a hexahedron, in VTK's order.
_HEXAHEDRON_CORNERS = [0, 3, 6, 2, 1, 5, 7, 4]
# Its sides in its own order, by VTK's numbers of the corners.
_SIDES = {
    LINE: corner_lists("0 1"),
    TRIANGLE: corner_lists("01 12 02"),
    QUAD: corner_lists("01 12 23 03"),
    TETRA: corner_lists("012 013 023 123"),
    WEDGE: corner_lists("0143 1254 0253 012 345"),
    HEXAHEDRON: corner_lists("0473 0321 0154 3762 4567 1265"),
}
_ZONE, _PART = "skfem:s:", "skfem:b:"


def from_scikit_fem(mesh: Any) -> Contents:
    shapes = [shape for shape in _SIDES if (shape.dim, shape.corners) == (len(mesh.p), len(mesh.t))]
    if not shapes or mesh.elem.nodal_dofs != 1:
        raise InputError(
            f"A scikit-fem `mesh` must be continuous and fill its dimensions, which this {type(mesh).__name__} does "
            "not. Pass the mesh that it was made from."
        )
    shape, nodes = shapes[0], mesh.dofs.element_dofs.T
    order = _HEXAHEDRON_CORNERS if shape == HEXAHEDRON else list(range(shape.corners))
    pieces = [*(mesh.refdom.edges if shape.dim == 3 else []), *mesh.refdom.facets, order]
    middles = tuple(tuple(map(order.index, piece)) for piece in pieces[: nodes.shape[1] - shape.corners])
    block = Block(replace(shape, middles=middles), np.hstack([nodes[:, order], nodes[:, shape.corners :]]))

    contents = Contents(mesh.p.T, may_repeat=False)
    elements = contents.add(block)
    for name, members in (mesh.subdomains or {}).items():
        contents.add_to_set(str(name), elements[members])
    for name, facets in (mesh.boundaries or {}).items():
        chosen = np.zeros(mesh.facets.shape[1], bool)
        chosen[np.asarray(facets)] = True
        _add_sides(contents, str(name), block, chosen[mesh.t2f])
    return contents


def decode_names(contents: Contents) -> None:
    """Turn scikit-fem's arrays into sets. A subdomain is 1 on its cells; a boundary has a bit for each side."""
    blocks = list(contents.blocks)
    for key in [key for key in contents.cell_data if key.startswith((_ZONE, _PART))]:
        name, (elements, values) = key[len(_ZONE) :], contents.cell_data.pop(key)
        contents.point_data.pop(key, None)
        if key.startswith(_ZONE):
            contents.add_to_set(name, elements[values != 0])
        elif len(blocks) == 1 and len(elements) == len(blocks[0].nodes):
            bits = values[elements.argsort()].astype(np.int64) >> np.arange(len(blocks[0].shape.sides))[:, None] & 1
            _add_sides(contents, name, blocks[0], bits == 1)
    for key in [key for key in contents.point_data if key.startswith(_PART)]:
        contents.node_sets[key[len(_PART) :]] = np.flatnonzero(contents.point_data.pop(key))


def _add_sides(contents: Contents, name: str, block: Block, chosen: np.ndarray) -> None:
    """Name the sides that are `chosen` (sides, m)."""
    for side, rows in zip(_SIDES[replace(block.shape, middles=())], chosen, strict=True):
        contents.add_to_set(name, contents.add(side_block(block.nodes[rows][:, side])))
