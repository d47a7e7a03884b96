"""Read a table of coordinates and values, as people and spreadsheets save it."""

import csv
import io
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.text import read_text

_Row = tuple[int, list[str]]  # The line's number, and its cells.
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#(?!N/A|NV$|[A-Z/0]+[!?]$|#+$)")  # But not a spreadsheet's error value.
_AXES = {"x": 0, "y": 1, "z": 2, "points:0": 0, "points:1": 1, "points:2": 2}  # The last three are ParaView's.


def read_table(path: Path, dim: int, name: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, dim) and the values (n,) of the column `name`, or of the only one that is left."""
    delimiter, rows = _split(path, read_text(path), dim)
    header = next((k for k, (_, cells) in enumerate(rows) if _is_header(cells)), None)
    first = next((k for k, (_, cells) in enumerate(rows) if _numbers(cells) > dim), len(rows))
    if header is not None and header < first:
        labels, rows = [_label(cell) for cell in rows[header][1]], rows[header + 1 :]
        if rows and not _numbers(rows[0][1]):  # Units.
            rows = rows[1:]
        rows = [row for row in rows if [_label(cell) for cell in row[1]] != labels]
    else:
        labels, rows = _assumed_labels(path, rows, first, dim), rows[first:]
    rows = [row for row in rows if not _COMMENT.match(row[1][0])]
    if not rows:
        raise InputError(f"{path} has no rows of numbers.")
    for line, cells in rows:
        if any(cells[len(labels) :]):
            raise InputError(
                f"{path}, line {line}: more cells than the {len(labels)} columns. With decimal commas, "
                "separate the columns by semicolons."
            )
    axes, value = _columns(path, labels, dim, name)
    table = _parse(path, rows, [*axes, value], labels, delimiter)
    if np.ptp(table[:, dim:-1], axis=0).any():
        raise InputError(f"{path} varies along {len(axes)} axes, but the domain has {dim}.")
    return table[:, :dim], table[:, -1]


def _split(path: Path, text: str, dim: int) -> tuple[str, list[_Row]]:
    """Under the delimiter that gives the most rows of enough numbers. Blank rows are dropped."""
    text = re.sub(r"\r\n?", "\n", text)

    def split(delimiter: str) -> list[_Row]:
        if delimiter == " ":
            return [
                (line, re.sub(r"^\s*#\s*", "#", words).split())
                for line, words in enumerate(text.split("\n"), 1)
                if words.strip()
            ]
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
        return [row for row in rows if any(row[1])]

    def score(delimiter: str) -> int:
        return sum(_numbers(cells) > dim or _is_header(cells) for _, cells in candidates[delimiter][:200])

    candidates = {}
    for delimiter in ";\t|, ":  # A comma may be a decimal mark, so it loses a tie with the first three.
        try:
            candidates[delimiter] = split(delimiter)
        except csv.Error:
            continue
    best = max(candidates, key=score)
    if not score(best):
        raise InputError(f"{path} is no table of {dim} coordinates and a value, separated by , ; tabs or spaces.")
    return best, candidates[best]


def _clean(cell: str) -> str:
    """Without the spaces and apostrophes that group digits, and with ASCII digits and signs."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("'")
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)


def _numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(_clean(cell))) for cell in cells)


def _label(cell: str) -> str:
    """Without case, a comment sign or a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", unicodedata.normalize("NFKC", cell).strip("# \"'")).casefold()


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and any(_AXES.get(_label(cell)) == 0 for cell in cells) and not _numbers(cells)


def _assumed_labels(path: Path, rows: list[_Row], first: int, dim: int) -> list[str]:
    """Columns without a header are x, y, z, value in that order."""
    expected = [*"xyz"[:dim], "value"]
    for line, cells in rows[max(0, first - 1) : first + 1]:
        filled, numbers = sum(map(bool, cells)), _numbers(cells)
        if (numbers or filled > dim) and not numbers == filled == dim + 1 and not cells[0].startswith("#"):
            raise InputError(
                f"{path}, line {line}: cannot tell the columns of {cells}. "
                f"Head them {', '.join(expected)}, in any order."
            )
    return expected


def _columns(path: Path, labels: list[str], dim: int, name: str | None) -> tuple[list[int], int]:
    """Those of the coordinates, with any beyond `dim`, and that of the values."""
    named = [label for label in labels if label]
    for label in named:
        if named.count(label) > 1:
            raise InputError(f"{path} has two columns named {label!r}. Rename one.")
    axes = {_AXES[label]: column for column, label in enumerate(labels) if label in _AXES}
    for missing in set(range(dim)) - set(axes):
        raise InputError(f"{path} has no column {'xyz'[missing]!r}. Its columns are: {', '.join(named)}.")
    # In 1-D, y may be the value, and in 2-D z.
    others = [label for label in named if label not in _AXES] or [x for x in named if _AXES[x] >= dim]
    wanted = _label(name) if name else others[0] if len(others) == 1 else "value"
    if wanted not in named:
        raise InputError(
            f"Name the column to take from {path}, as in {path.name}:name. Its columns are: {', '.join(named)}."
        )
    value = labels.index(wanted)
    return [axes[axis] for axis in sorted(axes) if axis < dim or axes[axis] != value], value


def _parse(path: Path, rows: list[_Row], columns: list[int], labels: list[str], delimiter: str) -> np.ndarray:
    cells = [(line, labels[k], _clean(row[k]) if k < len(row) else "") for line, row in rows for k in columns]
    decimal = _decimal_mark(path, cells, delimiter)
    point, group = re.escape(decimal), re.escape(".,".replace(decimal, ""))
    valid = re.compile(rf"[+-]?(([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)({point}\d*)?|{point}\d+)([eE][+-]?\d+)?")
    translation = str.maketrans({",": None, ".": None} | {decimal: "."})
    numbers = []
    for line, label, cell in cells:
        if not valid.fullmatch(cell) or not math.isfinite(number := float(cell.translate(translation))):
            raise InputError(
                f"{path}, line {line}: {label} is {cell!r}, not a finite number with the decimal mark {decimal!r}. "
                "Correct or delete the row."
            )
        numbers.append(number)
    return np.reshape(numbers, (-1, len(columns)))


def _decimal_mark(path: Path, cells: list[tuple[int, str, str]], delimiter: str) -> str:
    """That of the first number which shows it. 1,250 alone does not: it may be a thousand and more."""
    doubtful = None
    for line, _, cell in cells:
        marks = re.findall("[.,]", cell) if _NUMBER.fullmatch(cell) else []
        if marks and marks.count(marks[-1]) == 1 and not _MAYBE_GROUPED.fullmatch(cell):
            return marks[-1]
        if marks == [","] or (marks == ["."] and delimiter == ";"):
            doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"{path}, line {doubtful[0]}: {doubtful[1]} may have a decimal mark or a thousands separator. "
            "Save the file with decimal points, commas between columns, and no thousands separators."
        )
    return "."
