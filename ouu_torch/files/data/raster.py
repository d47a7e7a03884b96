"""Values on a regular grid, and ESRI's ASCII format for them."""

import math
import re
from typing import NamedTuple

import numpy as np

from ouu_torch.errors import InputError, format_point
from ouu_torch.files.data.numbers import is_gap
from ouu_torch.text import plain

MAX_CELLS = 25_000_000
_KEYS = "ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|dx|dy|nodata(?:_value)?|byteorder"
_ENTRY = re.compile(rf"\s*({_KEYS})[ \t]+(\S+)", re.IGNORECASE)
_CHUNK = re.compile(r".{1,1000000}\S*", re.DOTALL)


class Grid(NamedTuple):
    """`values` (n₁, ..., n_d) on rising `axes`. In a raster those are the centres of cells of the size `cell` (d,).

    Attributes:
        from_north: whether the file lists its rows against the y-axis.
        faces: along each axis, where one cell ends and the next begins, if not halfway between the values.
    """

    axes: tuple[np.ndarray, ...]
    values: np.ndarray
    cell: np.ndarray | float = 0.0
    no_data: float | None = None
    from_north: bool = False
    faces: tuple[np.ndarray, ...] = ()

    def points(self, numbers: np.ndarray) -> np.ndarray:
        """(m, d), of the values with these flat `numbers` (m,)."""
        index = np.unravel_index(numbers, self.values.shape)
        return np.column_stack([axis[k] for axis, k in zip(self.axes, index, strict=True)])

    def place(self, number: int) -> str:
        return format_point(self.points(np.array([number]))[0])


def is_esri_grid(text: str) -> bool:
    return {"ncols", "nrows"} <= _header(text)[0].keys()


def read_esri_grid(text: str, source: str) -> Grid:
    """Its rows run from north to south."""
    header, end = _header(text)

    def entry(*keys: str, above: float = -math.inf) -> float:
        key = next((key for key in keys if key in header), None)
        if key is None:
            raise InputError(f"{source} has no {' or '.join(keys)} in its header. Add the line, or export it again.")
        number = _number(header[key])
        if not above < number < math.inf:
            raise InputError(f"{source}: {key} cannot be '{plain(header[key])}'. Correct the header.")
        return number

    columns, rows = int(entry("ncols", above=0.99)), int(entry("nrows", above=0.99))
    check_cells(columns * rows, source)
    cell = np.array([entry("dx", "cellsize", above=0), entry("dy", "cellsize", above=0)])
    axes = []
    for letter, count, step in zip("xy", (columns, rows), cell, strict=True):
        start = entry(f"{letter}llcorner", f"{letter}llcenter", f"{letter}llcentre")
        first_centre = start + step / 2 if f"{letter}llcorner" in header else start
        axes.append(first_centre + step * np.arange(count))
    values = read_values(text, end, source)
    if len(values) != columns * rows:
        raise InputError(
            f"{source} has {len(values):,} values, but its header says {columns:,} columns of {rows:,} rows. "
            "Correct the header, or export it again."
        )
    no_data = _number(header.get("nodata_value", header.get("nodata", "nan")))
    return Grid(tuple(axes), values.reshape(rows, columns)[::-1].T, cell, no_data, from_north=True)


def check_cells(count: int, source: str) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{source} has {count:,} cells, and the limit is {MAX_CELLS:,}. Crop it to the domain, or coarsen it."
        )


def read_values(text: str, start: int, source: str) -> np.ndarray:
    """All numbers from `start` on, however they are spread over lines. A comma can only be a decimal mark."""
    blocks = [np.zeros(0)]
    for chunk in _CHUNK.finditer(text, start):
        try:
            blocks.append(np.array(chunk[0].replace(",", ".").split(), float))
        except ValueError:
            words = re.compile(r"\S+").finditer(text, *chunk.span())
            blocks.append(np.array([_value(word, source) for word in words]))
    return np.concatenate(blocks)


def _value(word: re.Match[str], source: str) -> float:
    number = _number(word[0])
    if math.isnan(number) and not is_gap(word[0]):
        line = word.string.count("\n", 0, word.start()) + 1
        raise InputError(f"{source}, line {line}: '{plain(word[0])}' is not a number. Separate values by spaces.")
    return number


def _number(word: str) -> float:
    try:
        return float(word.lower().replace(",", ".").replace("−", "-").replace("d", "e"))
    except ValueError:
        return math.nan


def _header(text: str) -> tuple[dict[str, str], int]:
    """Its entries, and where it ends."""
    header, end = {}, 0
    while match := _ENTRY.match(text, end):
        header[match[1].lower()], end = match[2], match.end()
    return header, end
