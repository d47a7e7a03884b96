"""A table in an Excel workbook."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from ouu_torch.errors import InputError
from ouu_torch.files.data.columns import Wanted, coordinate_columns
from ouu_torch.files.data.header import Layout, find_layout
from ouu_torch.files.data.rows import Row, Rows, as_data
from ouu_torch.files.data.table import Table, read_body
from ouu_torch.files.data.timed import TimedTable, read_timed
from ouu_torch.text import listed, plain

MAX_UNPACKED = 300_000_000
_MAX_ROWS = 1_048_576  # Excel's own.
_MAX_COLUMNS = 1_000


def read_workbook(content: bytes, source: str, wanted: Wanted) -> Table | TimedTable:
    """The name is a column, a sheet, or sheet!column. Without a sheet, one visible sheet must have the table."""
    import openpyxl  # Slow to import, and rarely needed.

    try:
        _check_size(content, source)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, which are not needed.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
            sheets, visible = {}, []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state too few rows.
                sheets[sheet.title] = sheet
                if sheet.sheet_state == "visible":
                    visible.append(sheet.title)
            titles, column = _select(list(sheets), visible, wanted.name)
            return _read_sheets({title: sheets[title] for title in titles}, source, wanted._replace(name=column))
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have errors of their own.
        raise InputError(
            f"{source} cannot be opened as an Excel workbook ({plain(error)}). Save it again as .xlsx or .csv."
        ) from None


def _read_sheets(sheets: dict[str, Any], source: str, wanted: Wanted) -> Table | TimedTable:
    """A table over time serves if it is the only one, or if no sheet has a table of places."""

    def rows(title: str) -> Rows:
        return Rows(_rows(sheets[title].iter_rows(values_only=True)), "")

    def over_time() -> TimedTable | None:
        found = {
            x: own for x in sheets if wanted.may_vary and (own := read_timed(rows(x), _sheet_source(source, x), wanted))
        }
        if len(found) > 1:
            raise _several_tables(source, found)
        return next(iter(found.values()), None)

    try:
        title, layout = _only_table({title: rows(title) for title in sheets}, source, wanted)
    except _NoTable:
        if (timed := over_time()) is None:
            raise
        return timed
    sheets = {title: sheets[title]}
    return over_time() or read_body(layout, _sheet_source(source, title), wanted)


class _NoTable(InputError):
    """Of places."""


def _several_tables(source: str, titles: Iterable[str]) -> InputError:
    return InputError(
        f"{source} has tables on the sheets {listed(titles)}. Name one, as in {source}:sheet or {source}:sheet!column."
    )


def _check_size(content: bytes, source: str) -> None:
    unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    if unpacked > MAX_UNPACKED:
        raise InputError(
            f"{source} unpacks to {unpacked / 1e6:,.0f} MB, and the limit is {MAX_UNPACKED / 1e6:,.0f} MB. "
            "Save the sheet as .csv."
        )


def _select(titles: list[str], visible: list[str], name: str | None) -> tuple[list[str], str | None]:
    """The sheets to search, and the column."""
    title, _, column = (name or "").rpartition("!")
    if title in titles:
        return [title], column or None
    if name in titles and len(titles) > 1:
        return [name], None
    return visible, name


def _only_table(sheets: dict[str, Rows], source: str, wanted: Wanted) -> tuple[str, Layout]:
    layouts, refusals = {}, []
    for title, rows in sheets.items():
        try:
            layout = find_layout(rows, _sheet_source(source, title), wanted)
            coordinate_columns(layout.labels, wanted.axes, _sheet_source(source, title))
            layouts[title] = layout
        except InputError as refusal:
            refusals.append(str(refusal))
    if not layouts:
        raise _NoTable(" ".join(refusals[:3]) or f"{source} has no visible sheet. Name one, as in {source}:sheet.")
    if len(layouts) > 1:
        raise _several_tables(source, layouts)
    return layouts.popitem()


def _sheet_source(source: str, title: str) -> str:
    return f"{source} (sheet {plain(title)})"


def _rows(sheet: Iterable[tuple[object, ...]]) -> Iterator[Row]:
    for number, values in enumerate(itertools.islice(sheet, _MAX_ROWS), 1):
        cells = [_text(value) for value in values[:_MAX_COLUMNS]]
        if any(cells):
            yield number, as_data(cells)


def _text(value: object) -> str:
    """A number gets no decimal mark, as in 125e-2, so that it reads alike whichever mark the text cells have."""
    if isinstance(value, float):
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if value is None else " ".join(str(value).split())
