"""Split a text into rows of cells, under the delimiter that suits it."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ouu_torch.errors import InputError
from ouu_torch.files.data.columns import Wanted, axis_columns
from ouu_torch.files.data.numbers import count_numbers

MAX_LINES = 5_000_000
MAX_LINE_LENGTH = 1_000_000
HEAD = 1_000  # Rows from which the layout is judged.

Row = tuple[int, Sequence[str]]  # The line's number, and its cells, which hold no line breaks.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|NV$|[A-Z/0]+[!?]$|#+$))")  # But not a spreadsheet's error value.
_QUOTED_NAME = re.compile(r'[ \t]*"[#%]')
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Rows(NamedTuple):
    """Those that are not blank, to be read once. The `delimiter` is " " for any white space, and "" in a workbook."""

    each: Iterator[Row]
    delimiter: str


def is_comment(cells: Sequence[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def as_data(cells: Sequence[str]) -> Sequence[str]:
    """A row that cannot be a comment, though its first cell is a name such as #5. An invisible mark says so."""
    return [f"\u200b{cells[0]}", *cells[1:]] if is_comment(cells) and count_numbers(cells[1:]) > 1 else cells


def words(line: str) -> list[str]:
    """Split at white space, but not within quotes."""
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def split_rows(text: str, source: str, wanted: Wanted) -> Rows:
    """Lines end in \\n."""
    filled = (line for line in _lines(text[: 2 * MAX_LINE_LENGTH], source) if line.strip(" \t\n,;|"))
    head = [line[:2_000] for line in itertools.islice(filled, HEAD)]
    # A comma may be a decimal mark, so it loses a tie with the first three.
    delimiter = max(";\t|, ", key=lambda delimiter: _score(head, delimiter, wanted))
    return rows_under(text, delimiter, source)


def rows_under(text: str, delimiter: str, source: str) -> Rows:
    if (count := text.count("\n")) > MAX_LINES:
        raise InputError(
            f"{source} has {count:,} lines, and the limit is {MAX_LINES:,}. Thin it out, or save a grid as .npy."
        )
    rows = _split(_lines(text, source), delimiter, source)
    if '"#' in text or '"%' in text:
        quoted = {number for number, line in enumerate(_lines(text, source), 1) if _QUOTED_NAME.match(line)}
        rows = ((number, as_data(cells) if number in quoted else cells) for number, cells in rows)
    return Rows(rows, delimiter)


def _score(lines: list[str], delimiter: str, wanted: Wanted) -> tuple[bool, int, bool]:
    """Whether it splits both a header and numbers, how many rows of enough numbers it gives, and if a header."""
    rows = [words(line) if delimiter == " " else next(csv.reader([line], delimiter=delimiter)) for line in lines]
    numbers = [count_numbers(cell.strip(' "') for cell in cells[:50]) for cells in rows]
    full = [count >= wanted.width and not is_comment(cells) for cells, count in zip(rows, numbers, strict=True)]
    above = rows[: full.index(True)] if any(full) else rows[:20]
    headed = any(len(cells) > 1 and len(axis_columns(cells[:200])) >= len(wanted.axes) for cells in above)
    return headed and any(full) and delimiter != " ", sum(full), headed


def _lines(text: str, source: str) -> Iterator[str]:
    """One block at a time, to spare the memory of millions of strings."""
    start = 0
    while start < len(text):
        end = start + MAX_LINE_LENGTH
        end = len(text) if end >= len(text) else text.rfind("\n", start, end)
        if end < 0:
            raise InputError(
                f"{source} has a line of more than {MAX_LINE_LENGTH:,} characters. Give a table with one point a "
                "line, or an .npy grid."
            )
        yield from text[start:end].split("\n")
        start = end + 1


def _split(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    if delimiter == " ":
        yield from ((number, cells) for number, cells in enumerate(map(words, lines), 1) if cells)
        return
    # A quote in a comment opens nothing.
    ended = (line.replace('"', "") + "\n" if line[:1] == "#" else line + "\n" for line in lines)
    # The empty line at the end shows a quote that the last line leaves open.
    reader, previous = csv.reader(itertools.chain(ended, ["\n"]), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > previous + 1:
                if _swallows_rows(cells, delimiter):
                    raise csv.Error
                cells = [cell.replace("\n", " ") for cell in cells]
            previous = reader.line_num
            if any(map(str.strip, cells)):
                yield previous, cells
    except csv.Error:
        raise InputError(
            f"{source}, line {previous + 1}: a quote is not closed, or a cell is very long. Correct the line."
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """A quoted cell may have several lines, but not lines of numbers."""
    return any(count_numbers(line.split(delimiter)) > 1 for cell in cells for line in cell.split("\n")[1:])
