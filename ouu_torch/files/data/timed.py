"""Read a table with a column of times: of values alone, or of values at places."""

import datetime
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.data import dates, numbers
from ouu_torch.files.data.columns import Wanted, axis_columns, is_geographic, label, words_of
from ouu_torch.files.data.gaps import find_gaps
from ouu_torch.files.data.header import Layout, declared_no_data, readings
from ouu_torch.files.data.rows import Row, Rows, is_comment, rows_under
from ouu_torch.files.data.table import Table, is_summary, read_body
from ouu_torch.text import listed, plain

_UNIT = "s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|a|yrs?|years?|utc|local"
_TIME = re.compile(
    rf"(?:(?:elapsed|simulation|sim|model) ?)?(?:t|times?|dates?|date ?time|time ?stamp|zeit|datum)"
    rf"(?: (?:in )?(?:{_UNIT}))?"
    r"|seconds?|minutes?|hours?|days?|weeks?|months?|years?"
)
_HEAD = 100  # Rows among which the header is sought.


class TimedTable(NamedTuple):
    """A `table` whose rows have `times`, as numbers or as dates. Unless it `has_places`, its points mean nothing."""

    table: Table
    times: np.ndarray | list[datetime.datetime]
    has_places: bool


def read_timed_text(text: str, source: str, wanted: Wanted) -> TimedTable | None:
    """None unless its values vary in time."""
    for delimiter in ";\t|, ":
        head = _with_joined_dates(text[:200_000].rpartition("\n")[0] if len(text) > 200_000 else text, delimiter)
        try:
            header = _header(list(itertools.islice(rows_under(head, delimiter, source).each, _HEAD)), delimiter, wanted)
        except InputError:  # A quote that only another delimiter closes.
            continue
        if header is not None:
            return read_timed(rows_under(_with_joined_dates(text, delimiter), delimiter, source), source, wanted)
    return None


def read_timed(rows: Rows, source: str, wanted: Wanted) -> TimedTable | None:
    """None unless it has a column of times, and either no coordinates or several values at some place."""
    head = list(itertools.islice(rows.each, _HEAD))
    if (header := _header(head, rows.delimiter, wanted)) is None:
        return None
    position, labels, columns = header
    first = next(cells for _, cells in head[position + 1 :] if not is_comment(cells) and numbers.count_numbers(cells))
    columns = sorted(
        {*columns, *(k for k, cell in enumerate(first[: len(labels)]) if re.fullmatch(dates.CLOCK, cell.strip()))}
    )
    others = ["" if k in columns else cell for k, cell in enumerate(labels)]
    has_places, cells = bool(axis_columns(others)) or is_geographic(others), dict[int, list[str]]()
    below = [row for row in head[position + 1 :] if numbers.count_numbers(row[1]) or dates.is_date(row[1][0])]
    body = Rows(_noting(itertools.chain(below, rows.each), labels, columns, cells, source), rows.delimiter)
    if not has_places:  # The table's reader takes the time's place for a coordinate.
        others[columns[0]], wanted = "x", wanted._replace(axes=(0,))
    try:
        with warnings.catch_warnings(record=True) as caught:
            table = read_body(Layout(others, body, declared_no_data(head[:position])), source, wanted)
    except InputError:
        if has_places:
            return None
        raise
    if has_places and not _varies(table):
        return None
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)

    def place(row: int) -> str:
        return f"{source}, {table.place(row)}"

    names = [labels[k] for k in columns]
    return TimedTable(table, _times([cells[line] for line in table.lines], names, rows.delimiter, place), has_places)


def _header(head: list[Row], delimiter: str, wanted: Wanted) -> tuple[int, list[str], list[int]] | None:
    """The place of the last row above the numbers that heads a time, its labels, and the columns of the time."""
    found = None
    data = next((k for k, (_, x) in enumerate(head) if not is_comment(x) and numbers.count_numbers(x)), len(head))
    width = len(head[data][1]) if data < len(head) else 0
    for position, (_, cells) in enumerate(head[:data]):
        for labels in readings(cells, delimiter, width):
            columns = _time_columns(labels, wanted.name)
            if columns and len(columns) < sum(map(bool, labels)) and not numbers.count_numbers(labels) and width:
                found = position, labels, columns
    return found


def _time_columns(labels: Sequence[str], name: str | None) -> list[int]:
    """Beside any other, T is a temperature or a transmissivity."""
    columns = [k for k, cell in enumerate(labels) if _TIME.fullmatch(words_of(cell)) and cell != name]
    return [k for k in columns if not re.match(r"T(\W|_|$)", labels[k])] or columns


def _noting(
    rows: Iterable[Row], labels: list[str], columns: list[int], noted: dict[int, list[str]], source: str
) -> Iterator[Row]:
    """The rows with 0 for their times, which are `noted` by line. Repeated headers are left out."""
    for line, cells in rows:
        if is_comment(cells):
            yield line, cells
            continue
        if is_summary(cells, line, source):
            continue
        noted[line] = [cells[k].strip() if k < len(cells) else "" for k in columns]
        if label(noted[line][0]) != label(labels[columns[0]]):
            yield line, ["0" if k in columns else cell for k, cell in enumerate(cells)]


def _varies(table: Table) -> bool:
    known = ~find_gaps(table.values, table.no_data).mask
    rows = np.column_stack([table.points, table.values])[known]
    return len(np.unique(rows, axis=0)) > len(np.unique(rows[:, :-1], axis=0))


def _times(
    cells: list[list[str]], names: list[str], delimiter: str, place: Callable[[int], str]
) -> np.ndarray | list[datetime.datetime]:
    """A date and a time of day may have a column each."""
    if len(names) == 2 and any(re.fullmatch(dates.CLOCK, cell) for cell in cells[0]):
        cells = [[" ".join(sorted(row, key=lambda cell: ":" in cell))] for row in cells]
    elif len(names) > 1:
        raise InputError(f"{place(0)}: {listed(names)} may each be the time. Keep one, with numbers or whole dates.")
    column = [cell for (cell,) in cells]
    if re.match("dat", label(names[0])) and re.fullmatch(r"(19|20)\d{6}", column[0]):
        column = [f"{cell[:4]}-{cell[4:6]}-{cell[6:]}" for cell in column]
    if dates.is_date(column[0]):
        return dates.parse_dates(column, place)
    text = numbers.clean("\n".join(column))
    times, _ = numbers.parse(text, numbers.decimal_mark([text], delimiter, place))
    for row in np.flatnonzero(np.isnan(times))[:1]:
        raise InputError(
            f"{place(row)}: the time is '{plain(column[row])}'. Give numbers, or else dates such as 2024-03-31."
        )
    if re.fullmatch("dates?|datum|date ?time", words_of(names[0])) and ((times > 20_000) & (times < 80_000)).all():
        return [datetime.datetime(1899, 12, 30) + datetime.timedelta(days=day) for day in times]  # As Excel counts.
    return times


def _with_joined_dates(text: str, delimiter: str) -> str:
    """Between spaces, a date and its time of day would be two cells."""
    return re.sub(rf"({dates.DAY}) +({dates.CLOCK})", r"\1T\2", text) if delimiter == " " else text
