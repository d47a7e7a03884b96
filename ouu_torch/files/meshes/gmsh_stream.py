"""The sections of a Gmsh file and the numbers in them, read alike from text and from binary."""

import re
from collections.abc import Iterator

import numpy as np

from ouu_torch.files.meshes.raw import check_count, parse_numbers, whole
from ouu_torch.text import decode

_SECTION = re.compile(rb"\$(\w+)[^\n]*\n")


class Stream:
    """Numbers are asked for by the type that they have in a binary file: "int", "size" or "double"."""

    def __init__(self, content: bytes) -> None:
        self.binary = False
        self._content, self._position, self._end_mark = content, 0, b""
        self._types: dict[str, np.dtype] = {}
        self._numbers: np.ndarray | None = None  # Of a text file: those that are left in this section.

    def sections(self) -> Iterator[str]:
        """Their names. Whatever the caller leaves unread of one is skipped."""
        while match := _SECTION.search(self._content, self._position):
            self._position, self._end_mark, self._numbers = match.end(), b"$End" + match[1], None
            yield match[1].decode()
            if self._numbers is not None and len(self._numbers):
                raise ValueError(f"its section ${match[1].decode()} holds more than it announces")
            self._position = self._section_end() + len(self._end_mark)

    def read_format(self) -> float:
        """Read the section $MeshFormat, and return the version."""
        version, mode, size = self.line().split()[:3]
        self.binary = mode == "1"
        if self.binary:
            order = "<" if self._content[self._position : self._position + 1] == b"\1" else ">"
            codes = {"int": "i4", "size": "u4" if size == "4" else "u8", "double": "f8"}
            self._types = {name: np.dtype(order + code) for name, code in codes.items()}
        return float(version)

    def line(self) -> str:
        """The next line of text that is not blank."""
        while (end := self._content.find(b"\n", self._position)) >= 0:
            text, self._position = self._content[self._position : end].strip(), end + 1
            if text:
                return decode(text)
        raise ValueError("it ends too early")

    def count(self) -> int:
        return int(self.take("size", 1)[0])

    def take(self, kind: str, count: int) -> np.ndarray:
        """(count,), as float64 or int64."""
        return self.records(count, (kind, 1))[0].ravel()

    def records(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """Of `count` rows with `fields`, each a type and a width: one array (count, width) for each field."""
        widths = [width for _, width in fields]
        for width in widths:
            check_count(width, len(self._content))
        if self.binary:
            row = np.dtype([(str(k), self._types[kind], (width,)) for k, (kind, width) in enumerate(fields)])
            check_count(count, (len(self._content) - self._position) // row.itemsize)
            rows = np.frombuffer(self._content, row, count, self._position)
            self._position += rows.nbytes
            columns = [rows[str(k)] for k in range(len(fields))]
        else:
            numbers, size = self._text_numbers(), count * sum(widths)
            check_count(size, len(numbers))
            columns = np.split(numbers[:size].reshape(count, sum(widths)), np.cumsum(widths[:-1], dtype=int), axis=1)
            self._numbers = numbers[size:]
        return [x.astype(float) if kind == "double" else whole(x) for x, (kind, _) in zip(columns, fields, strict=True)]

    def remaining_integers(self) -> np.ndarray:
        """All up to the end of the section."""
        end = self._section_end()
        if self.binary:
            return self.take("int", (end - self._position) // 4)
        return parse_numbers(self._content[self._position : end], np.int64)

    def _text_numbers(self) -> np.ndarray:
        if self._numbers is None:
            self._numbers = parse_numbers(self._content[self._position : self._section_end()])
        return self._numbers

    def _section_end(self) -> int:
        end = self._content.find(self._end_mark, self._position)
        if end >= 0:
            return end
        if self._content.find(b"\n$", self._position) >= 0:
            raise ValueError(f"{self._end_mark.decode()} is missing")
        return len(self._content)  # The last section's counts tell whether it is complete.
