"""The kinds of element that mesh files hold, with their nodes in the order of VTK."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

Corners = tuple[int, ...]


def corner_lists(text: str) -> tuple[Corners, ...]:
    """Tables of corners are written with one digit for each: "01 12" is ((0, 1), (1, 2))."""
    return tuple(tuple(map(int, word)) for word in text.split())


@dataclass(frozen=True)
class Shape:
    """An element's first nodes are its `corners`.

    Attributes:
        sides: the corners around each side, all in one sense of rotation, in the order in which Abaqus counts sides.
        middles: for each further node, the corners of the edge, face or body in whose middle it lies.
    """

    dim: int
    corners: int
    sides: tuple[Corners, ...] = ()
    middles: tuple[Corners, ...] = ()

    @property
    def nodes(self) -> int:
        return self.corners + len(self.middles)

    @property
    def is_simplex(self) -> bool:
        return self.corners == self.dim + 1

    def with_middles(self, text: str) -> "Shape":
        return replace(self, middles=corner_lists(text))


class Block(NamedTuple):
    """Elements of one `shape`, by their `nodes` (m, shape.nodes)."""

    shape: Shape
    nodes: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        """(m, shape.corners)."""
        return self.nodes[:, : self.shape.corners]


def side_block(nodes: np.ndarray) -> Block:
    """Sides of cells, from their corners (m, k): points, segments, triangles or quadrilaterals."""
    return Block((POINT, LINE, TRIANGLE, QUAD)[nodes.shape[1] - 1], nodes)


POINT = Shape(0, 1)
LINE = Shape(1, 2, corner_lists("0 1"))
TRIANGLE = Shape(2, 3, corner_lists("01 12 20"))
QUAD = Shape(2, 4, corner_lists("01 12 23 30"))
TETRA = Shape(3, 4, corner_lists("021 013 123 203"))
PYRAMID = Shape(3, 5, corner_lists("0321 014 124 234 304"))
WEDGE = Shape(3, 6, corner_lists("021 345 0143 1254 2035"))
HEXAHEDRON = Shape(3, 8, corner_lists("0321 4567 0154 1265 2376 3047"))

# Under the names that meshio gives them.
SHAPES = {
    "vertex": POINT,
    "line": LINE,
    "line3": LINE.with_middles("01"),
    "triangle": TRIANGLE,
    "triangle6": TRIANGLE.with_middles("01 12 20"),
    "triangle7": TRIANGLE.with_middles("01 12 20 012"),
    "quad": QUAD,
    "quad8": QUAD.with_middles("01 12 23 30"),
    "quad9": QUAD.with_middles("01 12 23 30 0123"),
    "tetra": TETRA,
    "tetra10": TETRA.with_middles("01 12 20 03 13 23"),
    "pyramid": PYRAMID,
    "pyramid13": PYRAMID.with_middles("01 12 23 30 04 14 24 34"),
    "pyramid14": PYRAMID.with_middles("01 12 23 30 04 14 24 34 0123"),
    "wedge": WEDGE,
    "wedge15": WEDGE.with_middles("01 12 20 34 45 53 03 14 25"),
    "wedge18": WEDGE.with_middles("01 12 20 34 45 53 03 14 25 0143 1254 2035"),
    "hexahedron": HEXAHEDRON,
    "hexahedron20": HEXAHEDRON.with_middles("01 12 23 30 45 56 67 74 04 15 26 37"),
    "hexahedron27": HEXAHEDRON.with_middles(
        "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567"
    ),
}
