"""Gmsh's formats 2, 4.0 and 4.1, as text or binary.

meshio keeps only an entity's first group and the sign of its tag, and reads neither SaveAll nor partitions.
"""

import re
import warnings
from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.meshes.contents import CellArray, Contents, Labels, Tag, rows_by_value, unknown_cells
from ouu_torch.files.meshes.gmsh_stream import Stream
from ouu_torch.files.meshes.raw import check_count, load
from ouu_torch.geometry.shapes import HEXAHEDRON, PYRAMID, SHAPES, TETRA, WEDGE, Block, Shape
from ouu_torch.text import listed

_SHAPES = {
    1: SHAPES["line"],
    2: SHAPES["triangle"],
    3: SHAPES["quad"],
    4: TETRA,
    5: HEXAHEDRON,
    6: WEDGE,
    7: PYRAMID,
    8: SHAPES["line3"],
    9: SHAPES["triangle6"],
    10: SHAPES["quad9"],
    11: TETRA.with_middles("01 12 02 03 23 13"),
    12: HEXAHEDRON.with_middles("01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567"),
    13: WEDGE.with_middles("01 02 03 12 14 25 34 35 45 0143 0253 1254"),
    14: PYRAMID.with_middles("01 03 04 12 14 23 24 34 0123"),
    15: SHAPES["vertex"],
    16: SHAPES["quad8"],
    17: HEXAHEDRON.with_middles("01 03 04 12 15 23 26 37 45 47 56 67"),
    18: WEDGE.with_middles("01 02 03 12 14 25 34 35 45"),
    19: PYRAMID.with_middles("01 03 04 12 14 23 24 34"),
}
_HARMLESS = re.compile("GhostElements|Parametrizations|InterpolationScheme|ElementNodeData|.*Comments?", re.IGNORECASE)


def read_gmsh(path: Path) -> Contents:
    return _Reader(path).read()


def _shape(kind: int) -> Shape:
    if kind not in _SHAPES:
        raise unknown_cells(f"Gmsh's type {kind}", "Set Mesh.ElementOrder to 1 or 2.")
    return _SHAPES[kind]


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, self._stream, self._version = path, Stream(load(path)), 0.0
        self._contents = Contents(np.zeros((0, 3)))
        self._node_labels = np.zeros(0, np.int64)
        self._nodes = Labels(self._node_labels, "node")
        self._data: dict[tuple[bool, str], dict[tuple[float, int], list[CellArray]]] = defaultdict(dict)
        self._element_labels = [np.zeros(0, np.int64)]
        self._entity_groups: dict[Tag, set[int]] = {}
        self._members: dict[Tag, list[np.ndarray]] = defaultdict(list)

    def read(self) -> Contents:
        skipped = []
        for section in self._stream.sections():
            match section:
                case "MeshFormat":
                    self._version = self._stream.read_format()
                    if not (2 <= self._version < 3 or self._version in (4.0, 4.1)):
                        self._refuse_version(self._version)
                case "NOD":
                    self._refuse_version(1)
                case "PhysicalNames":
                    self._read_names()
                case "Entities" | "PartitionedEntities":
                    self._read_entities(partitioned=section != "Entities")
                case "Nodes" | "ParametricNodes":
                    self._read_nodes(parametric=section != "Nodes")
                case "Elements" if self._version < 4:
                    self._read_element_list()
                case "Elements":
                    self._read_element_blocks()
                case "NodeData" | "ElementData":
                    self._read_data(on_nodes=section == "NodeData")
                case _ if not _HARMLESS.fullmatch(section):
                    skipped.append(f"${section}")
        if skipped:
            sections = listed(dict.fromkeys(skipped))
            message = f"{self._path} has {sections}, which is not read. Delete it if it does not matter."
            warnings.warn(message, InputWarning, stacklevel=2)
        self._add_data()
        self._contents.groups = {tag: np.concatenate(members) for tag, members in self._members.items()}
        self._warn_of_missing_cells()
        return self._contents

    def _warn_of_missing_cells(self) -> None:
        """If there are groups, Gmsh saves nothing else. One named wall would then pass for the whole mesh."""
        drawn = max((dim for dim, _ in self._entity_groups), default=0)
        saved = max((block.shape.dim for block in self._contents.blocks), default=0)
        if 0 < saved < drawn:
            group = "Volume" if drawn == 3 else "Surface"
            warnings.warn(
                f"{self._path} has a {drawn}-D geometry, but only {saved}-D elements. If that is not meant, add a "
                f"Physical {group} and mesh it in {drawn}-D.",
                InputWarning,
                stacklevel=2,
            )

    def _refuse_version(self, version: float) -> None:
        raise InputError(f"{self._path} has Gmsh's format {version:g}. Open it in Gmsh, and export it as 4.1 or 2.2.")

    def _read_names(self) -> None:
        for _ in range(int(self._stream.line())):
            dim, number, name = self._stream.line().split(maxsplit=2)
            if name := name.removeprefix('"').removesuffix('"'):
                self._contents.titles[int(dim), abs(int(number))] = name

    def _read_entities(self, partitioned: bool) -> None:
        stream = self._stream
        if partitioned:
            stream.count()  # Of the partitions.
            stream.take("int", 2 * stream.count())  # Ghost entities.
        for dim, count in enumerate(stream.take("size", 4).tolist()):
            for _ in range(count):
                entity, parent_dim = int(stream.take("int", 1)[0]), dim
                if partitioned:
                    parent_dim = int(stream.take("int", 2)[0])
                    stream.take("int", stream.count())  # Its partitions.
                stream.take("double", 3 if dim == 0 and self._version > 4 else 6)  # Its place.
                groups = np.abs(stream.take("int", stream.count()))  # A negative tag only reverses the entity.
                if dim > 0:
                    stream.take("int", stream.count())  # Its boundary.
                if parent_dim == dim:  # A seam between partitions lists the groups of what it cuts.
                    self._entity_groups[dim, entity] = set(groups.tolist())

    def _read_nodes(self, parametric: bool) -> None:
        stream = self._stream
        if parametric:
            raise InputError(f"{self._path} has parametric nodes in format 2. Export it with Mesh.SaveParametric = 0.")
        if self._version < 4:
            blocks = [stream.records(int(stream.line()), ("int", 1), ("double", 3))]
        else:
            blocks = [self._read_node_block() for _ in range(self._read_block_count())]
        if blocks:
            self._node_labels = np.concatenate([self._node_labels, *(labels.ravel() for labels, _ in blocks)])
            self._nodes = Labels(self._node_labels, "node")
            self._nodes.check_distinct()
            self._contents.points = np.concatenate([self._contents.points, *(points[:, :3] for _, points in blocks)])

    def _read_block_count(self) -> int:
        return int(self._stream.take("size", 4 if self._version > 4 else 2)[0])

    def _read_block_header(self) -> tuple[Tag, int, int]:
        """The entity, the kind of its nodes or elements, and their number."""
        first, second, kind = self._stream.take("int", 3).tolist()
        entity = (first, second) if self._version > 4 else (second, first)
        return entity, kind, self._stream.count()

    def _read_node_block(self) -> list[np.ndarray]:
        (dim, _), parametric, count = self._read_block_header()
        coordinates = ("double", 3 + dim if parametric else 3)
        if self._version > 4:
            return [self._stream.take("size", count), *self._stream.records(count, coordinates)]
        return self._stream.records(count, ("int", 1), coordinates)

    def _read_element_blocks(self) -> None:
        for _ in range(self._read_block_count()):
            entity, kind, count = self._read_block_header()
            shape = _shape(kind)
            (rows,) = self._stream.records(count, ("size" if self._version > 4 else "int", 1 + shape.nodes))
            elements = self._add(shape, rows[:, 0], rows[:, 1:])
            for group in self._entity_groups.get(entity, ()):
                self._members[shape.dim, group].append(elements)

    def _read_element_list(self) -> None:
        """Format 2, in which each element has its own type and tags. The first tag is its group."""
        count = int(self._stream.line())
        numbers = self._stream.remaining_integers()
        check_count(count, len(numbers))
        walk = _walk_binary if self._stream.binary else _walk_text
        kinds, labels, tags, nodes = np.frombuffer(walk(numbers.data, count), np.int64).reshape(-1, 4).T
        for kind, rows in rows_by_value(kinds).items():
            shape = _shape(kind)
            elements = self._add(shape, numbers[labels[rows]], numbers[nodes[rows, None] + np.arange(shape.nodes)])
            tagged = tags[rows] < nodes[rows]
            for group, members in rows_by_value(np.abs(numbers[tags[rows][tagged]])).items():
                self._members[shape.dim, group].append(elements[tagged][members])

    def _add(self, shape: Shape, labels: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        self._element_labels.append(labels)
        return self._contents.add(Block(shape, self._nodes.positions(nodes)))

    def _read_data(self, on_nodes: bool) -> None:
        """One time step of an array may come in several sections, one for each partition."""
        stream = self._stream
        strings, times, integers = ([stream.line() for _ in range(int(stream.line()))] for _ in range(3))
        components, count = int(integers[1]), int(integers[2])
        labels, values = stream.records(count, ("int", 1), ("double", components))
        if components != 1 or not strings:
            return
        known = self._nodes if on_nodes else Labels(np.concatenate(self._element_labels), "element")
        places = known.find(labels.ravel())
        steps, found = self._data[on_nodes, strings[0].strip('"')], places >= 0
        step = float(times[0]) if times else 0.0, int(integers[0])
        steps.setdefault(step, []).append(CellArray(places[found], values[found, 0]))

    def _add_data(self) -> None:
        """Of several time steps under one name, the last stays."""
        contents = self._contents
        for (on_nodes, name), steps in self._data.items():
            places, values = map(np.concatenate, zip(*steps[max(steps)], strict=True))
            if on_nodes:
                contents.point_data[name] = np.full(len(contents.points), np.nan)
                contents.point_data[name][places] = values
            else:
                contents.add_cell_data(name, places, values)


def _walk_text(numbers: memoryview, count: int) -> array:
    """For each element its type, and where its label, its tags and its nodes stand in `numbers`."""
    found, position = array("q"), 0
    for _ in range(count):
        check_count(position + 3, len(numbers))
        kind, tags = numbers[position + 1], numbers[position + 2]
        nodes = position + 3 + abs(tags)
        found.extend((kind, position, position + 3, nodes))
        position = nodes + _shape(kind).nodes
    _check_end(position, len(numbers))
    return found


def _walk_binary(numbers: memoryview, count: int) -> array:
    """The same, where runs of elements share a header."""
    found, position = array("q"), 0
    while len(found) < 4 * count:
        check_count(position + 3, len(numbers))
        kind, run, tags = numbers[position : position + 3]
        width = 1 + abs(tags) + _shape(kind).nodes
        check_count(run * width, len(numbers))
        for start in range(position + 3, position + 3 + run * width, width):
            found.extend((kind, start, start + 1, start + 1 + abs(tags)))
        position += 3 + run * width
    _check_end(position, len(numbers))
    return found


def _check_end(position: int, size: int) -> None:
    if position != size:
        raise ValueError("its section $Elements does not hold as many elements as it announces")
