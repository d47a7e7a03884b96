"""VTK's XML format for unstructured grids: text, base64 or raw, inline or appended, compressed or not.

meshio drops cells of types that it does not know, and all pieces but the last. It also fails on padded offsets.
"""

import base64
import lzma
import math
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.raw import check_count, check_size, load, parse_numbers, parse_xml, whole
from ouu_torch.files.meshes.vtk_cells import add_cells
from ouu_torch.text import plain

_TYPES = {f"{kind}{bits}": f"{kind.lower()}{bits}" for kind in ("Int", "UInt") for bits in (8, 16, 32, 64)}
_TYPES |= {"Float32": "float32", "Float64": "float64"}
_ZLIB, _LZMA = "vtkZLibDataCompressor", "vtkLZMADataCompressor"


def read_vtu(path: Path) -> Contents:
    arrays = _Arrays(path)
    pieces = [x for x in arrays.root.findall("UnstructuredGrid/Piece") if int(x.attrib["NumberOfPoints"])]
    if not pieces:
        raise ValueError("it has no piece with points")
    points = [arrays.read(x.find("Points/DataArray")).reshape(int(x.attrib["NumberOfPoints"]), -1) for x in pieces]
    contents = Contents(np.concatenate(points))
    firsts = np.cumsum([0, *map(len, points)])
    numbers = _join(points)

    cells, count = [], 0
    for piece, first, last in zip(pieces, firsts, firsts[1:], strict=False):
        nodes, ends, types = (
            whole(arrays.read(piece.find(f"Cells/DataArray[@Name='{name}']")))
            for name in ("connectivity", "offsets", "types")
        )
        if len(types) != int(piece.attrib["NumberOfCells"]) or ((nodes < 0) | (nodes >= last - first)).any():
            raise ValueError("its cells do not fit NumberOfCells and NumberOfPoints")
        cells.append(count + add_cells(contents, types, np.append(0, ends)[:-1], ends, numbers[first + nodes]))
        count += len(types)

    for name, values in arrays.scalars(pieces, "PointData").items():
        contents.add_point_data(name, values)
    for name, values in arrays.scalars(pieces, "CellData").items():
        if len(values) == count:
            contents.add_cell_data(name, np.arange(contents.count), values[np.concatenate(cells)])
    for array in arrays.root.findall("UnstructuredGrid/FieldData/DataArray"):
        if array.get("type") in ("Int32", "Int64") and len(tag := arrays.read(array)) == 2:  # Gmsh's names, by meshio.
            contents.titles[int(tag[1]), int(tag[0])] = array.attrib["Name"]
    return contents


def _join(pieces: list[np.ndarray]) -> np.ndarray:
    """Pieces repeat the nodes on their seams. For each node of all pieces, the one that stands for it."""
    points = np.concatenate(pieces)
    if len(pieces) == 1:
        return np.arange(len(points))
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    piece = np.arange(len(pieces)).repeat([len(x) for x in pieces])
    earliest = first[same.ravel()]
    return np.where(piece[earliest] < piece, earliest, np.arange(len(points)))


class _Arrays:
    """Decodes the DataArray elements beneath `root`."""

    def __init__(self, path: Path) -> None:
        content = load(path)
        self._path, self._appended, self._raw, self._unpacked = path, memoryview(b""), False, 0
        if appended := re.search(rb"<AppendedData([^>]*)>\s*_", content):  # Raw bytes are not XML.
            self._appended, self._raw = memoryview(content)[appended.end() :], b"raw" in appended[1]
            content = content[: appended.start()] + b"</VTKFile>"
        self.root = parse_xml(content)
        if (kind := self.root.get("type")) != "UnstructuredGrid":
            raise InputError(
                f"{path} holds VTK's {plain(kind)}, not an UnstructuredGrid. Apply Append Datasets to it in "
                "ParaView, and save that as .vtu."
            )
        self._big_endian = self.root.get("byte_order") == "BigEndian"
        self._header = self._type(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")

    def scalars(self, pieces: list[Element], section: str) -> dict[str, np.ndarray]:
        """The arrays of one component in a section, with the pieces' values in a row."""
        found: dict[str, list[np.ndarray]] = {}
        for piece in pieces:
            for name, array in {x.get("Name", ""): x for x in piece.findall(f"{section}/DataArray")}.items():
                if array.get("type") in _TYPES and int(array.get("NumberOfComponents") or 1) == 1:
                    found.setdefault(name, []).append(self.read(array))
        return {name: np.concatenate(values) for name, values in found.items()}

    def read(self, array: Element | None) -> np.ndarray:
        """Flat."""
        if array is None:
            raise ValueError("an array of its points or cells is missing")
        kind = self._type(array.attrib["type"])
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        match array.get("format", "ascii"):
            case "ascii":
                return parse_numbers(text, kind.newbyteorder("=") if kind.kind == "f" else np.int64)
            case "appended":
                source = _Source(self._appended[int(array.attrib["offset"]) :], self._raw)
            case _:
                source = _Source(memoryview("".join(text.split()).encode()), raw=False)
        content = self._unpack(source) if self._compressor else source.take(self._integers(source, 1)[0])
        return np.frombuffer(content, kind).astype(kind.newbyteorder("="))

    def _type(self, name: str) -> np.dtype:
        return np.dtype(_TYPES[name]).newbyteorder(">" if self._big_endian else "<")

    def _integers(self, source: "_Source", count: int) -> list[int]:
        return whole(np.frombuffer(source.take(count * self._header.itemsize), self._header)).tolist()

    def _unpack(self, source: "_Source") -> bytes:
        if self._compressor not in (_ZLIB, _LZMA):
            raise InputError(
                f"{self._path} is compressed with {plain(self._compressor)}. Save it from ParaView with the "
                "compressor ZLib, LZMA or none."
            )
        blocks, block_size, last_size = self._integers(source, 3)
        sizes = self._integers(source, blocks)
        last_size = last_size or block_size
        self._unpacked += max(0, (blocks - 1) * block_size + last_size)
        check_size(self._unpacked, f"Unpacked, {self._path}")
        parts = []
        for size, expected in zip(sizes, [block_size] * (blocks - 1) + [last_size], strict=False):
            check_count(expected, self._unpacked)
            unpacker = zlib.decompressobj() if self._compressor == _ZLIB else lzma.LZMADecompressor()
            parts.append(unpacker.decompress(source.take(size), expected + 1))
            if not unpacker.eof:
                raise ValueError("a compressed block does not have the size that it announces")
        return b"".join(parts)


class _Source:
    """Bytes from the start of `data`, which is raw or base64. Writers may pad the base64 after an array's header."""

    def __init__(self, data: memoryview, raw: bool) -> None:
        self._data, self._raw, self._spare = data, raw, b""

    def take(self, count: int) -> bytes:
        check_count(count, len(self._spare) + len(self._data))
        while len(self._spare) < count:
            missing = count - len(self._spare)
            size = missing if self._raw else 4 * math.ceil(missing / 3)
            check_count(size, len(self._data))
            chunk, self._data = self._data[:size], self._data[size:]
            self._spare += bytes(chunk) if self._raw else base64.b64decode(chunk, validate=True)
        taken, self._spare = self._spare[:count], self._spare[count:]
        return taken
