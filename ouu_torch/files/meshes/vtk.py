"""Unstructured grids in VTK's legacy format, as text or binary. meshio lacks its pixels, voxels and more."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.raw import check_count, load, parse_numbers, whole
from ouu_torch.files.meshes.vtk_cells import add_cells
from ouu_torch.text import decode, plain

_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "char": "i1", "signed_char": "i1", "unsigned_char": "u1"}
_TYPES |= {"short": "i2", "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4"}
_TYPES |= {"long": "i8", "unsigned_long": "u8"}
_TYPES |= {f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")


def read_vtk(path: Path) -> Contents:
    return _Reader(load(path)).read()


class _Reader:
    def __init__(self, content: bytes) -> None:
        self._content = content
        header = re.search(rb"\n\s*(ASCII|BINARY)\s+DATASET[^\n]*", content, re.IGNORECASE)
        if header is None:
            raise ValueError("its header is incomplete")
        self._binary, self._position = header[1].upper() == b"BINARY", header.end()
        self._arrays: dict[str, dict[str, np.ndarray]] = {"POINT_DATA": {}, "CELL_DATA": {}, "": {}}
        self._section, self._size = "", 0

    def read(self) -> Contents:
        points, types = np.zeros((0, 3)), np.zeros(0, np.int64)
        starts = ends = nodes = types
        while words := self._words():
            match [words[0].upper(), *words[1:]]:
                case ["POINTS", count, kind]:
                    points = self._values(3 * int(count), kind).reshape(-1, 3)
                case ["CELLS", count, size]:
                    starts, ends, nodes = self._cells(int(count), int(size))
                case ["CELL_TYPES", count]:
                    types = whole(self._values(int(count), "int"))
                case ["POINT_DATA" | "CELL_DATA" as section, count]:
                    self._section, self._size = section, int(count)
                case line:
                    self._read_attribute(line)
        contents = Contents(points)
        cells = add_cells(contents, types, starts, ends, nodes)
        for name, values in self._arrays["POINT_DATA"].items():
            contents.add_point_data(unquote(name), values)
        for name, values in self._arrays["CELL_DATA"].items():
            if len(values) == len(types):
                contents.add_cell_data(unquote(name), np.arange(len(cells)), values[cells])
        return contents

    def _read_attribute(self, line: list[str]) -> None:
        arrays, colour = self._arrays[self._section], "unsigned_char" if self._binary else "float"
        match line:
            case ["SCALARS", name, kind, *components]:
                if self._next_is("LOOKUP_TABLE"):
                    self._words()
                arrays[name] = self._values(self._size * int(components[0] if components else 1), kind)
            case ["FIELD", _, count]:
                for _ in range(int(count)):
                    name, width, length, kind = self._words()
                    arrays[name] = self._values(int(width) * int(length), kind)
            case [keyword, _, kind] if keyword in _COMPONENTS:
                self._values(self._size * _COMPONENTS[keyword], kind)
            case ["TEXTURE_COORDINATES", _, width, kind]:
                self._values(self._size * int(width), kind)
            case ["COLOR_SCALARS", _, width]:
                self._values(self._size * int(width), colour)
            case ["LOOKUP_TABLE", _, count]:
                self._values(4 * int(count), colour)
            case _:
                raise ValueError(f"'{' '.join(line)[:30]}' stands where a keyword should")

    def _cells(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where the nodes of each cell start and end in one list, and that list."""
        if self._next_is("OFFSETS"):  # Since version 5.
            offsets = whole(self._values(count, self._words()[1]))
            return offsets[:-1], offsets[1:], whole(self._values(size, self._words()[1]))
        numbers = whole(self._values(size, "int"))
        check_count(count, size)
        heads, view = [0], numbers.data  # A cell's nodes follow their number.
        for _ in range(count):
            heads.append(heads[-1] + 1 + abs(view[heads[-1]]))
        return np.array(heads[:-1], np.int64) + 1, np.array(heads[1:], np.int64), numbers

    def _next_is(self, keyword: str) -> bool:
        return self._content[self._position : self._position + 200].lstrip().upper().startswith(keyword.encode())

    def _words(self) -> list[str]:
        """Of the next line that is not blank, or none at the end. Metadata, which ends at a blank line, is skipped."""
        while self._next_is("METADATA"):
            self._advance(_LINE)
            self._position -= 1
            self._advance(_BLANK_LINE)
        return decode(self._advance(_LINE)).split()

    def _advance(self, pattern: re.Pattern[bytes]) -> bytes:
        match = pattern.search(self._content, self._position)
        assert match is not None, "Both patterns match at the end of the file."
        self._position = match.end()
        return match[0]

    def _values(self, count: int, name: str) -> np.ndarray:
        if name.lower() not in _TYPES:
            raise InputError(
                f"The `mesh` is a legacy VTK file with an array of the type {plain(name)}. Save it as .vtu in ParaView."
            )
        kind, left = np.dtype(_TYPES[name.lower()]), len(self._content) - self._position
        if self._binary:
            check_count(count, left // kind.itemsize)
            values = np.frombuffer(self._content, kind.newbyteorder(">"), count, self._position)
            self._position += values.nbytes
            return values.astype(kind)
        check_count(count, left)
        *words, rest = self._content[self._position :].split(maxsplit=count) or [b""]
        if len(words) < count:  # The file ends with this array.
            words, rest = [*words, rest], b""
        self._position = len(self._content) - len(rest)
        values = parse_numbers(b" ".join(words), kind if kind.kind == "f" else np.int64)
        check_count(count, len(values))
        return values
