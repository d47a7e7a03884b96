"""GSLIB and GeoEAS files: a title, the number of columns, one name a line, and then the rows."""

import math
import re
from typing import NamedTuple

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.data.columns import Wanted, axis_columns, value_column
from ouu_torch.files.data.header import Layout
from ouu_torch.files.data.numbers import count_numbers
from ouu_torch.files.data.raster import Grid, check_cells, read_values
from ouu_torch.files.data.rows import split_rows
from ouu_torch.files.data.table import Table, read_body
from ouu_torch.text import listed

_START = re.compile(r"(?:.*\n\s*?)??[ \t]*([1-9][0-9]{0,2})(?![^\s,;])(.*)\n")  # Some leave out the title.
_NAME = re.compile(r"\s*(\S.*)\n")


class Header(NamedTuple):
    """`geometry` is what follows the number of columns: for a grid nx ny nz, its first centre, and its cell's size."""

    labels: list[str]
    geometry: list[str]
    end: int


def header(text: str) -> Header | None:
    """None for a file in another format."""
    start = _START.match(text[:10_000])
    if start is None:
        return None
    labels, end = [], start.end()
    for _ in range(int(start[1])):
        name = _NAME.match(text, end)
        if name is None or count_numbers(_cells(name[1][:200])[:1]):
            return None
        labels.append(name[1].strip(" \t,;"))
        end = name.end()
    first_row = text[end : end + 10_000].lstrip().partition("\n")[0]
    if not count_numbers(_cells(first_row)) or (len(labels) == 1 and len(_cells(first_row)) > 1):
        return None
    return Header(labels, start[2].split(), end)


def _cells(row: str) -> list[str]:
    return re.split(r"[\s,;|]+", row.strip())


def grid_axes(header: Header) -> tuple[int, ...]:
    """The first axes, as many as a grid needs; none for a table."""
    if len(axis_columns(header.labels)) > 1 or count_numbers(header.geometry[:9]) < 9:
        return ()
    counts = read_values(" ".join(header.geometry[:3]), 0, "")
    return (0, 1, 2) if counts[2] > 1 else (0, 1)


def read_gslib(text: str, header: Header, source: str, wanted: Wanted) -> Grid | Table:
    if grid_axes(header):
        return _grid(text, header, source, wanted.axes, wanted.name)
    if len(header.labels) < wanted.width and not axis_columns(header.labels):
        raise InputError(
            f"{source} is a GSLIB grid of {listed(header.labels)} that does not say where its cells lie. Add "
            "nx ny nz xmn ymn zmn xsiz ysiz zsiz to its second line, add columns x, y, z, or save it as .npy."
        )
    blank_header = "\n" * text.count("\n", 0, header.end)  # It keeps the lines' numbers.
    rows = split_rows(blank_header + text[header.end :], source, wanted)
    return read_body(Layout(header.labels, rows), source, wanted)


def _grid(text: str, header: Header, source: str, axes: tuple[int, ...], name: str | None) -> Grid:
    """x runs fastest, then y, then z."""
    counts, origin, cell = read_values(" ".join(header.geometry[:9]), 0, source).reshape(3, 3)
    if not (np.isfinite([counts, origin, cell]).all() and (counts >= 1).all() and (cell[counts > 1] > 0).all()):
        raise InputError(f"{source}: nx ny nz and the cell's sizes in its second line must be positive. Correct them.")
    shape = [int(count) for count in counts]
    check_cells(math.prod(shape), source)
    if any(count > 1 for axis, count in enumerate(shape) if axis not in axes):
        raise InputError(
            f"{source} is a grid of {' × '.join(map(str, shape))} cells, but the domain lies along "
            f"{', '.join('xyz'[axis] for axis in axes)} only. Export one layer."
        )
    values, width = read_values(text, header.end, source), len(header.labels)
    if len(values) != math.prod(shape) * width:
        raise InputError(
            f"{source} has {len(values) / width:,.0f} rows, but its grid has {math.prod(shape):,} cells. "
            "Export one whole realization."
        )
    column = value_column(header.labels, [], [True] * width, source, name)
    grid = values[column::width].reshape(shape, order="F").reshape([shape[axis] for axis in axes])
    return Grid(tuple(origin[axis] + cell[axis] * np.arange(shape[axis]) for axis in axes), grid, cell[list(axes)])
