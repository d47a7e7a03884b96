"""What a mesh file holds, in one form for all formats."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.shapes import Block
from ouu_torch.text import plain

Tag = tuple[int, int]  # A dimension and a number.


class CellArray(NamedTuple):
    """One scalar of `values` (m,) for each of some `elements` (m,)."""

    elements: np.ndarray
    values: np.ndarray


@dataclass
class Contents:
    """Nodes `points` (N, ≤ 3) and `blocks` of elements of any dimension, which are counted through all blocks.

    Attributes:
        element_sets, node_sets: the numbers of the members, by name.
        groups: the elements in each of Gmsh's physical groups.
        titles: the names of groups, or of values of the integer arrays.
        point_data, cell_data: scalar arrays by name. Those on points are (N,).
        unusable: names that cannot serve, each with cause and remedy.
        may_repeat: whether a cell may be listed several times, as Gmsh does for each of its groups.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    element_sets: dict[str, np.ndarray] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    groups: dict[Tag, np.ndarray] = field(default_factory=dict)
    titles: dict[Tag, str] = field(default_factory=dict)
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    cell_data: dict[str, CellArray] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)
    may_repeat: bool = True
    count: int = 0

    def add(self, block: Block) -> np.ndarray:
        """Append elements, and return their numbers (m,)."""
        if block.nodes.shape[1:] != (block.shape.nodes,):
            raise ValueError(f"cells of {block.shape.nodes} nodes come in an array of shape {block.nodes.shape}")
        self.blocks.append(Block(block.shape, block.nodes.astype(np.int64)))
        self.count += len(block.nodes)
        return np.arange(self.count - len(block.nodes), self.count)

    def add_to_set(self, name: str, elements: np.ndarray) -> None:
        self.element_sets[name] = np.concatenate([self.element_sets.get(name, elements[:0]), elements])

    def add_point_data(self, name: str, values: np.ndarray) -> None:
        """Anything but one number for each node is passed over."""
        if values.size == len(self.points) and values.dtype.kind in "biuf":
            self.point_data[name] = values.ravel()

    def add_cell_data(self, name: str, elements: np.ndarray, values: np.ndarray) -> None:
        """Anything but one number for each of `elements` is passed over."""
        if values.size == len(elements) and values.dtype.kind in "biuf":
            self.cell_data[name] = CellArray(elements, values.ravel())

    def dimensions(self) -> np.ndarray:
        """Of all elements."""
        return np.repeat([block.shape.dim for block in self.blocks], [len(block.nodes) for block in self.blocks])

    def place(self, element: int) -> str:
        """Where an element lies, for a message."""
        for block in self.blocks:
            if element < len(block.nodes):
                return format_point(self.points[block.corners[element]].mean(axis=0))
            element -= len(block.nodes)
        raise IndexError(element)


class Labels:
    """The numbers (m,) by which a file refers to its nodes or elements. They may have gaps, and any order."""

    def __init__(self, labels: np.ndarray, what: str) -> None:
        self._order, self._what = np.argsort(labels, kind="stable"), what
        self._sorted = labels[self._order]
        self._consecutive = len(labels) > 0 and bool((np.diff(self._sorted) == 1).all())

    def check_distinct(self) -> None:
        for label in self._sorted[1:][np.diff(self._sorted) == 0]:
            raise ValueError(f"it defines {self._what} {label} twice")

    def find(self, labels: np.ndarray) -> np.ndarray:
        """The position of each of `labels`, or −1."""
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        places = labels - self._sorted[0] if self._consecutive else np.searchsorted(self._sorted, labels)
        places = places.clip(0, len(self._sorted) - 1)
        return np.where(self._sorted[places] == labels, self._order[places], -1)

    def positions(self, labels: np.ndarray) -> np.ndarray:
        found = self.find(labels)
        for label in labels[found < 0]:
            raise ValueError(f"it refers to {self._what} {label}, which it does not define")
        return found


def rows_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """Where each distinct integer stands in `values` (m,)."""
    order = np.argsort(values, kind="stable")
    found, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, found), np.split(order, starts[1:]), strict=False))


def unknown_cells(kind: str, remedy: str = "") -> InputError:
    return InputError(
        f"The `mesh` has {plain(kind)} cells. Export it with lines, triangles, quadrilaterals, tetrahedra, pyramids, "
        f"wedges or hexahedra of first or second order. {remedy}".strip()
    )
