"""XDMF, with its arrays in HDF5 or in the text.

meshio reads only files of one grid, but FEniCS writes its tags and its time steps as further grids.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.meshes.contents import Contents, rows_by_value, unknown_cells
from ouu_torch.files.meshes.raw import check_count, check_size, load, parse_numbers, parse_xml, whole
from ouu_torch.geometry.shapes import SHAPES, Block
from ouu_torch.text import plain

# The number of each kind in a mixed topology, its name in `SHAPES`, and its names in XDMF.
_KINDS = [
    (1, "vertex", "polyvertex"),
    (2, "line", "polyline"),
    (4, "triangle", "triangle"),
    (5, "quad", "quadrilateral"),
    (6, "tetra", "tetrahedron"),
    (7, "pyramid", "pyramid"),
    (8, "wedge", "wedge"),
    (9, "hexahedron", "hexahedron"),
    (34, "line3", "edge_3"),
    (35, "quad9", "quadrilateral_9 quad_9"),
    (36, "triangle6", "triangle_6 tri_6"),
    (37, "quad8", "quadrilateral_8 quad_8"),
    (38, "tetra10", "tetrahedron_10 tet_10"),
    (39, "pyramid13", "pyramid_13"),
    (40, "wedge15", "wedge_15"),
    (41, "wedge18", "wedge_18"),
    (48, "hexahedron20", "hexahedron_20 hex_20"),
    (50, "hexahedron27", "hexahedron_27 hex_27"),
]
_BY_NUMBER = {number: SHAPES[shape] for number, shape, _ in _KINDS}
_BY_NAME = {name: SHAPES[shape] for _, shape, names in _KINDS for name in names.split()}
_CONVERT = "Open it in ParaView, apply Merge Blocks, and save that as .vtu."


def read_xdmf(path: Path) -> Contents:
    """The first grid gives the nodes. Others may add elements on them, and arrays. The last time step stays."""
    root = parse_xml(load(path))
    arrays = _Arrays(path, root)
    geometry = root.find(".//Geometry")
    if geometry is None or root.find(".//Topology") is None:
        raise InputError(f"{path} holds no Geometry and Topology of its own. Name the XDMF file that has the mesh.")
    contents = Contents(arrays.points(geometry))
    topologies: dict[str, np.ndarray] = {}  # The elements of each, by the text that says where it is stored.
    for grid in _grids(root):
        others = [x for x in grid.findall("Geometry") if len(x) and _text(x) != _text(geometry)]
        if not all(np.array_equal(arrays.points(other), contents.points) for other in others):
            raise InputError(f"{path} holds several grids with different nodes. {_CONVERT}")
        topology = grid.find("Topology")
        if topology is None or topology.get("Reference"):
            elements = next(iter(topologies.values()), np.zeros(0, np.int64))
        elif _text(topology) in topologies:
            elements = topologies[_text(topology)]
        else:
            elements = topologies[_text(topology)] = _add_cells(contents, topology, arrays)
        for attribute in grid.findall("Attribute"):
            _add_attribute(contents, attribute, elements, arrays)
    return contents


def _grids(root: Element) -> Iterator[Element]:
    """Those that hold data, without the steps of a time series between its first and its last."""
    series = [x.findall("Grid") for x in root.iter("Grid") if x.get("CollectionType") == "Temporal"]
    skipped = {grid for steps in series for grid in steps[1:-1]}
    return (grid for grid in root.iter("Grid") if grid not in skipped and grid.find("Grid") is None)


def _text(element: Element) -> str:
    return "".join(element.itertext()).strip()


def _add_attribute(contents: Contents, attribute: Element, elements: np.ndarray, arrays: "_Arrays") -> None:
    items, name, centre = attribute.findall("DataItem"), attribute.get("Name", ""), attribute.get("Center", "Node")
    if len(items) != 1 or items[0].find("DataItem") is not None:  # Finite element functions, and computed arrays.
        return
    if centre == "Node":
        contents.add_point_data(name, arrays.read(items[0]))
    elif centre == "Cell":
        contents.add_cell_data(name, elements, arrays.read(items[0]))


def _add_cells(contents: Contents, topology: Element, arrays: "_Arrays") -> np.ndarray:
    """Returns the elements' numbers, in the order of the file."""
    kind = topology.get("TopologyType") or topology.get("Type", "")
    if kind.lower() != "mixed" and kind.lower() not in _BY_NAME:
        raise unknown_cells(kind, _CONVERT)
    numbers, base = whole(arrays.read(topology.find("DataItem"))), int(topology.get("BaseOffset", 0))
    if kind.lower() != "mixed":
        shape = _BY_NAME[kind.lower()]
        if numbers.ndim == 2 and numbers.shape[1] != shape.nodes:
            raise unknown_cells(f"{kind} ({numbers.shape[1]} nodes)", _CONVERT)
        return contents.add(Block(shape, numbers.reshape(-1, shape.nodes) - base))
    numbers = numbers.ravel()
    kinds, starts = _walk(numbers.data)
    elements = np.zeros(len(kinds), np.int64)
    for number, rows in rows_by_value(kinds).items():
        shape = _BY_NUMBER[number]
        elements[rows] = contents.add(Block(shape, numbers[starts[rows, None] + np.arange(shape.nodes)] - base))
    return elements


def _walk(numbers: memoryview) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each cell of a mixed topology (m,), and where its nodes start (m,)."""
    kinds, starts, position = [], [], 0
    while position < len(numbers):
        kind = numbers[position]
        counted = kind <= 2  # Points and lines say how many nodes they have.
        if kind not in _BY_NUMBER or (counted and numbers[position + 1] != kind):
            raise unknown_cells(f"XDMF's type {kind}", _CONVERT)
        kinds.append(kind)
        starts.append(position + (2 if counted else 1))
        position = starts[-1] + _BY_NUMBER[kind].nodes
    check_count(position, len(numbers))
    return np.array(kinds, np.int64), np.array(starts, np.int64)


class _Arrays:
    """Reads the DataItem elements of one file."""

    def __init__(self, path: Path, root: Element) -> None:
        self._path, self._root, self._size = path, root, 0

    def points(self, geometry: Element) -> np.ndarray:
        """(N, d)."""
        kind = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        if kind in ("X_Y", "X_Y_Z"):
            return np.stack([self.read(item).ravel() for item in geometry.findall("DataItem")], axis=1)
        if kind not in ("X", "XY", "XYZ"):
            raise InputError(f"{self._path} holds a structured grid ({plain(kind)}). {_CONVERT}")
        points = self.read(geometry.find("DataItem"))
        return points if points.ndim == 2 else points.reshape(-1, len(kind))

    def read(self, item: Element | None) -> np.ndarray:
        if item is not None and (reference := item.get("Reference")):
            target = _text(item) if reference == "XML" else reference
            item = self._root.find(target.replace("/Xdmf", ".", 1))
        if item is None:
            raise ValueError("a DataItem is missing")
        form = item.get("Format", "XML")
        if form not in ("XML", "HDF") or item.find("DataItem") is not None:
            raise InputError(f"{self._path} has arrays that are neither text nor whole HDF5 data sets. {_CONVERT}")
        dimensions = [int(size) for size in item.get("Dimensions", "-1").split()]
        if form == "HDF":
            address, is_slice, selection = _text(item).rpartition("|")
            if not is_slice or not re.fullmatch(r"[\d\s]+(:[\d\s]+){3}", selection):
                return self._read_hdf(_text(item))
            return self._read_hdf(address, selection).reshape(dimensions)
        is_float = (item.get("DataType") or item.get("NumberType", "Float")) == "Float"
        values = parse_numbers(_text(item), float if is_float else np.int64)
        return values.reshape(dimensions)

    def _read_hdf(self, address: str, selection: str = "") -> np.ndarray:
        """OpenGeoSys takes a `selection` from a data set, as starts:strides:counts:shape."""
        import h5py

        name, _, key = address.rpartition(":")
        path = self._path.parent / name
        if not name.isprintable() or not path.is_file():
            raise InputError(f"{self._path} keeps its arrays in {plain(name)}, which is missing. Put it beside it.")
        with h5py.File(path, "r") as file:
            dataset = file[key]
            starts, strides, counts = (list(map(int, part.split())) for part in (selection or "::").split(":")[:3])
            self._size += math.prod(counts or dataset.shape) * dataset.dtype.itemsize
            check_size(self._size, f"Unpacked, {self._path}")
            slices = (slice(a, a + step * n, step) for a, step, n in zip(starts, strides, counts, strict=True))
            return np.asarray(dataset[tuple(slices)]).astype(dataset.dtype.newbyteorder("="))
