"""Find a table's header among the titles and comments above its numbers."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ouu_torch.errors import InputError
from ouu_torch.files.data.columns import Wanted, axis_columns, is_geographic
from ouu_torch.files.data.numbers import WITH_UNIT, count_numbers, has_unit, is_gap
from ouu_torch.files.data.rows import HEAD, Row, Rows, is_comment, words
from ouu_torch.text import listed, plain

_LEAD_IN = re.compile(r"^[#%\s]*((columns?|fields|variables|format)\s*[:=])?", re.IGNORECASE)
_NO_DATA = re.compile(r"(?:no.?data|missing)(?:.value)?[\s:=]+([+-]?[0-9]+(?:\.[0-9]*)?(?:e[+-]?[0-9]+)?)\s*$", re.I)


class Layout(NamedTuple):
    """The columns' `labels`, the rows under them, and the value that the file declares to mean none."""

    labels: Sequence[str]
    body: Rows
    no_data: float | None = None


def find_layout(rows: Rows, source: str, wanted: Wanted) -> Layout:
    """Columns without a header are the coordinates and then the value."""
    dim = len(wanted.axes)
    above: list[Row] = []
    numbers: list[Row] = []
    for row in itertools.islice(rows.each, HEAD):
        if _is_data(row[1], wanted):
            numbers.append(row)
            break
        above.append(row)
    width = _width(numbers[0][1]) if numbers else 0
    headers = [
        (_merit(labels, width, dim), position, labels)
        for position, (_, cells) in enumerate(above)
        for labels in readings(cells, rows.delimiter, width)
        if (_is_header(labels, dim) or (wanted.width == 1 and axis_columns(labels)))
        and not (is_comment(cells) and _is_remark(labels))
    ]
    if headers:
        _, position, labels = max(headers, key=lambda header: header[:2])
        below = above[position + 1 :]
        units = [row for row in below if not is_comment(row[1])][:1]
        numbers = [row for row in below if row not in units or _has_numbers(row[1], dim)] + numbers
    else:
        labels = _assumed_labels(above, numbers, source, wanted)
    return Layout(labels, Rows(itertools.chain(numbers, rows.each), rows.delimiter), declared_no_data(above))


def declared_no_data(above: list[Row]) -> float | None:
    """In the rows `above` the numbers."""
    declared = [_NO_DATA.search(" ".join(cells)[:200]) for _, cells in above]
    return next((float(match[1]) for match in declared if match), None)


def _has_numbers(cells: Sequence[str], dim: int) -> bool:
    """Unlike a row of units, although one of those may be 1000 m³."""
    return bool(count_numbers(cells)) or sum(map(has_unit, cells)) >= dim


def _width(cells: Sequence[str]) -> int:
    """Without empty cells at the end."""
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def _is_data(cells: Sequence[str], wanted: Wanted) -> bool:
    dim = len(wanted.axes)
    if is_comment(cells):
        return False
    ends_in_gap = count_numbers(cells[:dim]) == dim and len(cells) > dim and all(map(is_gap, cells[dim:]))
    return (ends_in_gap or count_numbers(cells) >= wanted.width) and not _is_header(cells, dim)


def _is_header(labels: Sequence[str], dim: int) -> bool:
    """With all its coordinates named, it may have numbers too, such as years."""
    named = len(axis_columns(labels))
    if count_numbers(labels):
        return named >= dim and not count_numbers(labels[:dim]) and "x" in map(str.casefold, labels)
    return len(labels) > 1 and (named > 0 or is_geographic(labels))


def _is_remark(labels: Sequence[str]) -> bool:
    """Such as "y is up", which only happens to have a word for each column."""
    named = axis_columns(labels)
    return 0 not in named and len(named) < 2 and not is_geographic(labels)


def _merit(labels: Sequence[str], width: int, dim: int) -> tuple[int, bool]:
    return min(len(axis_columns(labels)), dim), _width(labels) >= width


def readings(cells: Sequence[str], delimiter: str, width: int) -> Iterator[list[str]]:
    """The ways to take a row as labels. A comment need not have the delimiter of the numbers, but has their `width`."""
    line = " ".join(cells)
    lead_in = _LEAD_IN.match(line)
    assert lead_in is not None
    if delimiter != " ":
        labels = [_LEAD_IN.sub("", cells[0]), *cells[1:]]
        if not is_comment(cells) or len(labels) >= width:
            yield [cell.strip() for cell in labels]
    elif not is_comment(cells) and not lead_in[1]:
        yield _with_units(cells)
    line = line[lead_in.end() :]
    for labels in (_with_units(words(line)), re.split(r"\s{2,}", line), re.split("[,;]", line)):
        if len(labels) == width and (delimiter == " " or _width(cells) == 1):
            yield [cell.strip(" ,;") for cell in labels]


def _with_units(parts: Sequence[str]) -> list[str]:
    """Join each unit in brackets to the word before it."""
    labels: list[str] = []
    for part in parts:
        if labels and part.startswith(("(", "[")):
            labels[-1] += f" {part}"
        else:
            labels.append(part)
    return labels


def _assumed_labels(above: list[Row], numbers: list[Row], source: str, wanted: Wanted) -> list[str]:
    dim = len(wanted.axes)
    expected = [*"xyz"[:dim], "value"][: wanted.width]
    for line, cells in above if not numbers else ():
        for cell in (cell for cell in cells if has_unit(cell) and not is_comment(cells)):
            raise InputError(f"{source}, line {line}: '{plain(cell)}' is {WITH_UNIT}")
    matrix = "If it is a matrix of values, nothing tells which way it lies: save it as .npy, with x as the first index."
    if not numbers and not above:
        raise InputError(f"{source} is empty, and so is no table. Check that it was saved.")
    if not numbers:
        raise InputError(
            f"{source} is no table of {dim} coordinates{' and a value' * wanted.has_values}, separated by , ; tabs or "
            f"spaces. Give it the columns {', '.join(expected)}. {matrix}"
        )
    line, cells = numbers[0]
    is_plain = _width(cells) <= wanted.width and count_numbers(cells[:dim]) == dim
    suspects = [] if is_plain else numbers
    suspects += [row for row in above[-1:] if not is_comment(row[1]) and _may_be_columns(row[1], dim)]
    suspects += _out_of_order(above)
    if suspects:
        line, cells = suspects[0]
        raise InputError(
            f"{source}, line {line}: cannot tell the columns of {listed(cells)}. Head them {', '.join(expected)}, "
            f"in any order, in a line of their own. {'' if is_plain else matrix}".strip()
        )
    return expected


def _may_be_columns(cells: Sequence[str], dim: int) -> bool:
    """Unknown labels, or a faulty first row."""
    return count_numbers(cells) > 0 or sum(bool(cell.strip()) for cell in cells) > dim


def _out_of_order(above: list[Row]) -> list[Row]:
    """The remark that speaks of y, if x is spoken of only later: the columns may be in that order."""
    speaks_of_y: list[Row] = []
    for row in above:
        for word in re.findall(r"\w+", " ".join(row[1])[:500].casefold()):
            axes = axis_columns([word])
            if 0 in axes or word in ("east", "lon", "long", "longitude"):
                return speaks_of_y[:1]
            if 1 in axes or word in ("north", "lat", "latitude"):
                speaks_of_y.append(row)
    return []
