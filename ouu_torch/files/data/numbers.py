"""Numbers as people write them: with decimal points or commas, grouped digits, and words for a gap.

A column is one string with a cell a line, so that regular expressions get through millions of cells in a second.
"""

import re
from collections.abc import Callable, Iterable

import numpy as np

from ouu_torch.errors import InputError

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"  # Fortran writes D.
_NUMBER = re.compile(rf"[+-]?(?:\d[\d.,]*|[.,]\d+){_EXPONENT}")
_MAYBE_GROUPED = r"[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SHOWS_MARK = re.compile(rf"^(?!{_MAYBE_GROUPED}|[.,]$)[+-]?(?:[\d,]*(\.)|[\d.]*(,))\d*{_EXPONENT}$", re.MULTILINE)
_GAP = re.compile(r"|n/?a|n\.[ad]\.|nd|#n/a|#nv|<na>|-?nan|null|none|no ?data|missing|[-–—]+|[.?*]", re.IGNORECASE)
_UNIT = r"(?: +[^\d\s].*|[kcm]?m|ft|%|°.*|[^\d\s]+/.+)"
_WITH_UNIT = re.compile(rf"[<>≤≥~≈]=? *{_NUMBER.pattern}{_UNIT}?|{_NUMBER.pattern}{_UNIT}")
WITH_UNIT = "a number with a unit or a sign such as <. Keep the bare number in the cell, and the unit in the heading."
_SIGNS = str.maketrans("−－＋．，’\xa0\u202f\u2009\u3000", "--+.,'    ", "\u200b\u200e\u200f\ufeff")


def clean(column: str) -> str:
    """With ASCII signs, and without the spaces and apostrophes that pad numbers or group their digits."""
    column = column if column.isascii() else column.translate(_SIGNS)
    if not any(sign in column for sign in " \t'"):
        return column
    column = "\n".join(cell.strip().lstrip("'") for cell in column.split("\n"))
    return re.sub(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", column)


def count_numbers(cells: Iterable[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(clean(cell))) for cell in cells)


def has_unit(cell: str) -> bool:
    return bool(_WITH_UNIT.fullmatch(clean(cell[:100])))


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell.strip()))


def decimal_mark(columns: list[str], delimiter: str, place: Callable[[int], str]) -> str:
    """That of a number which shows it. 1,250 alone does not: it may be a thousand and more."""
    for column in columns:
        if ("." in column or "," in column) and (shown := _SHOWS_MARK.search(column)):
            return shown[1] or shown[2]
    marks = "[.,]" if delimiter == ";" else ","
    for column in columns:
        if doubtful := re.search(rf"^[+-]?\d+{marks}\d+$", column, re.MULTILINE):
            raise InputError(
                f"{place(_row(doubtful))}: {doubtful[0]} may have a decimal mark or a thousands separator. "
                "Save the file with decimal points, commas between columns, and no thousands separators."
            )
    return "."


def parse(column: str, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers (n,), which are NaN where a cell has none; and which of those cells hold other text than a gap."""
    numbers = _simple(column, decimal)
    if numbers is None:
        numbers = _general(column, decimal)
    is_text = np.isinf(numbers)
    return np.where(is_text, np.nan, numbers), is_text


def _simple(column: str, decimal: str) -> np.ndarray | None:
    """The quick way, for a column without gaps, text or grouped digits."""
    if re.search(rf"[^0-9eE+\n{decimal}-]", column):
        return None
    try:
        return np.array(column.replace(",", ".").split("\n"), float)
    except ValueError:
        return None


def _general(column: str, decimal: str) -> np.ndarray:
    """NaN for a gap. Other text becomes infinity, as does a number that overflows."""
    group = "," if decimal == "." else "."
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    valid = rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}"
    marked = re.sub(rf"(?m)^(?!{valid}$).*", lambda cell: "nan" if is_gap(cell[0]) else "inf", column)
    plain_numbers = marked.translate(str.maketrans(f"{decimal}dD", ".ee", group))
    return np.array(plain_numbers.split("\n"), float)


def _row(match: re.Match[str]) -> int:
    return match.string.count("\n", 0, match.start())
