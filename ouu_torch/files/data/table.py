"""Read a table of coordinates and values, as people and spreadsheets save it."""

import itertools
import operator
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.data import numbers
from ouu_torch.files.data.columns import Wanted, coordinate_columns, is_exact_axis, label, value_column
from ouu_torch.files.data.gaps import far_marks, find_gaps
from ouu_torch.files.data.header import Layout, find_layout
from ouu_torch.files.data.rows import HEAD, Row, Rows, is_comment
from ouu_torch.text import listed, plain

_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average|median|summe|gesamt|mittelwert):?\s*", re.IGNORECASE)
_BLOCK = 50_000  # Rows whose cells are separate strings at one time.


@dataclass(frozen=True, eq=False)
class Table:
    """`points` (n, d) and `values` (n,) from the `lines` (n,). A gap is NaN or a mark, and its point may be NaN."""

    points: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    no_data: float | None

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}"


def read_table(rows: Rows, source: str, wanted: Wanted) -> Table:
    """Without a name, the values are the only column that is left. If none are wanted, they are 0."""
    return read_body(find_layout(rows, source, wanted), source, wanted)


def read_body(layout: Layout, source: str, wanted: Wanted) -> Table:
    labels, dim = layout.labels, len(wanted.axes)
    coordinates = coordinate_columns(labels, wanted.axes, source)
    rows = _full_rows(layout, coordinates, source)
    head = list(itertools.islice(rows, HEAD))
    if not head:
        raise InputError(f"{source} has no rows of numbers. Lines that begin with # or % are comments.")
    numeric = [_may_be_numbers([cells[k] for _, cells in head]) for k in range(len(labels))]
    value = value_column(labels, coordinates, numeric, source, wanted.name) if wanted.has_values else coordinates[0]
    beyond = [k for k, cell in enumerate(labels) if is_exact_axis(cell) and k not in (*coordinates, value)]
    chosen = [*coordinates, value, *beyond]
    lines, columns = _gather(itertools.chain(head, rows), chosen)

    def place(row: int) -> str:
        return f"{source}, line {lines[row]}"

    decimal = numbers.decimal_mark(columns, layout.body.delimiter, place)
    parsed, is_text = map(np.array, zip(*(numbers.parse(column, decimal) for column in columns), strict=True))
    points, values = parsed[:dim].T, parsed[dim] if wanted.has_values else np.zeros(len(lines))
    misplaced = np.array([np.isnan(x) | far_marks(x) for x in points.T])
    faults = np.vstack([misplaced & ~find_gaps(values, layout.no_data).mask, is_text[dim]])
    if faults.any():
        row, k = np.argwhere(faults.T)[0]
        is_mark = np.isfinite(parsed[k, row])
        fault = "a mark for no data" if is_mark else f"not a finite number with the decimal mark '{decimal}'"
        remedy = "Correct it, or write NA for no value." if k == dim else "Correct or delete the row."
        cell = columns[k].split("\n", row + 1)[row]
        cause = numbers.WITH_UNIT if numbers.has_unit(cell) else f"{fault}. {remedy}"
        raise InputError(f"{place(row)}: {plain(label(labels[chosen[k]]))} is '{plain(cell)}', which is {cause}")
    for k, further in zip(beyond, parsed[dim + 1 :], strict=True):
        if np.fmax.reduce(further) > np.fmin.reduce(further):
            raise InputError(
                f"{source} varies along {dim + len(beyond)} axes, but the domain has {dim}. If the values do not "
                f"depend on {plain(labels[k])}, rename or delete that column."
            )
    return Table(np.where(misplaced.T, np.nan, points), values, lines, layout.no_data)


def is_summary(cells: Sequence[str], line: int, source: str) -> bool:
    """Whether a row is a total or a mean, with a warning that it is skipped."""
    if found := bool(_SUMMARY.fullmatch(cells[0])):
        message = f"{source}, line {line}: '{plain(cells[0])}' is skipped as a summary. Delete or rename that row."
        warnings.warn(message, InputWarning, stacklevel=3)
    return found


def _may_be_numbers(cells: list[str]) -> bool:
    return any(numbers.count_numbers([cell]) or numbers.has_unit(cell) for cell in cells) or all(
        map(numbers.is_gap, cells)
    )


def _full_rows(layout: Layout, coordinates: list[int], source: str) -> Iterator[Row]:
    """With one cell for each label. Comments and repeated headers are left out."""
    width, first = len(layout.labels), coordinates[0]
    heading = label(layout.labels[first])
    # Between spaces an empty cell leaves no trace, so it can be told only if the value alone can be missing.
    may_be_short = layout.body.delimiter != " " or (width == len(coordinates) + 1 and width - 1 not in coordinates)
    doubtful = []
    for line, cells in layout.body.each:
        if not cells[0][:1].isdigit() and is_comment(cells):  # The first test is for speed, here and below.
            if (
                first
                and len(cells) == width
                and numbers.count_numbers(cells[k] for k in coordinates) == len(coordinates)
            ):
                doubtful.append(line)
            continue
        if first and is_summary(cells, line, source):
            continue
        if len(cells) > first and not cells[first][-1:].isdigit() and label(cells[first]) == heading:
            continue
        if len(cells) > width and layout.body.delimiter and "".join(cells[width:]).strip():
            for cell in map(" ".join, itertools.pairwise(cells)) if layout.body.delimiter == " " else ():
                if numbers.has_unit(cell):
                    raise InputError(f"{source}, line {line}: '{plain(cell)}' seems to be {numbers.WITH_UNIT}")
            raise InputError(
                f"{source}, line {line}: more cells than the {width} columns. With decimal commas, separate the "
                "columns by semicolons, and put text with separators in quotes."
            )
        if len(cells) < width:
            if not may_be_short and numbers.count_numbers(cells):
                raise InputError(
                    f"{source}, line {line}: fewer cells than the {width} columns, and nothing tells which is "
                    "missing. Write NA for a missing value, and no spaces within a label."
                )
            cells = [*cells, *[""] * (width - len(cells))]
        yield line, cells
    if doubtful:
        message = (
            f"{source}: a row that begins with # or % is a comment, so line {listed(doubtful, 5)} is skipped although "
            "it has all its cells. If that is a name, put it in quotes. Otherwise delete the row."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _gather(rows: Iterator[Row], chosen: Sequence[int]) -> tuple[np.ndarray, list[str]]:
    """The lines' numbers (n,), and the `chosen` columns as clean strings with a cell a line."""
    lines: list[int] = []
    blocks: list[list[str]] = [[] for _ in chosen]
    pick = operator.itemgetter(*chosen)
    while True:
        cells: list[str] = []
        for line, row in itertools.islice(rows, _BLOCK):
            lines.append(line)
            cells += pick(row)
        if not cells:
            return np.array(lines), ["\n".join(column) for column in blocks]
        for k, column in enumerate(blocks):
            column.append(numbers.clean("\n".join(cells[k :: len(chosen)])))
