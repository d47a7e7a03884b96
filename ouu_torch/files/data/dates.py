"""Dates as people write them, and as times since a start."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ouu_torch.errors import InputError, check_choice
from ouu_torch.text import plain

UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "years": 31_557_600}
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?:Z|[+-]\d\d:?\d\d)?"
DAY = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{4}"
_DATE = re.compile(rf"({DAY}|\d{{4}}-\d\d)(?:[T ]+({CLOCK}))?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED = re.compile(
    rf"(?=.*\d.*\d{{4}})(?:(\d\d?)[ -])?({'|'.join(_MONTHS)})[a-z]*\.?(?: (\d\d?),?)?[ -](\d{{4}})", re.IGNORECASE
)
_ISO = "Write dates as 2024-03-31 or 2024-03-31 18:00."


class Calendar(NamedTuple):
    """How dates become times. Without a `start`, t = 0 is a table's first date."""

    start: datetime.datetime | None = None
    unit: str = "days"

    @classmethod
    def parse(cls, start: object, unit: str) -> "Calendar":
        check_choice("time_unit", unit, UNITS)
        if start is None:
            return cls(None, unit)
        if not is_date(text := str(start)):
            raise InputError(f"`start` must be a date, not {start!r:.60}. {_ISO}")
        return cls(parse_dates([text], lambda _: "`start`")[0], unit)

    def times(self, dates: Sequence[datetime.datetime]) -> np.ndarray:
        start = self.start or min(dates)
        return np.array([(date - start).total_seconds() for date in dates]) / UNITS[self.unit]


def is_date(cell: str) -> bool:
    return _match(cell) is not None


def _match(cell: str) -> re.Match[str] | None:
    """A month's English name becomes its number."""
    if named := _NAMED.match(cell.strip()):
        day, month, year = named[1] or named[3], _MONTHS.index(named[2].lower()) + 1, named[4]
        cell = f"{year}-{month}-{day}{cell.strip()[named.end() :]}"
    return _DATE.fullmatch(cell.strip())


def parse_dates(cells: Sequence[str], place: Callable[[int], str]) -> list[datetime.datetime]:
    """Any with a time zone are turned into UTC. Whether day or month comes first is judged from all the cells."""
    matches = list(map(_match, cells))
    for row in (row for row, match in enumerate(matches) if match is None):
        raise InputError(f"{place(row)}: '{plain(cells[row])}' is no date, as the other times are. {_ISO}")
    days = [(match[1], match[2]) for match in matches if match]
    is_day_first, dates = _is_day_first([day for day, _ in days], place), []
    for row, (day, clock) in enumerate(days):
        first, second, third, *_ = *map(int, re.split("[-/.]", day)), 1
        numbers = (
            (first, second, third) if day[:4].isdigit() else (third, *(second, first)[:: 1 if is_day_first else -1])
        )
        try:
            date = datetime.datetime.combine(datetime.date(*numbers), _time_of_day(clock))
        except ValueError:
            raise InputError(f"{place(row)}: there is no date '{plain(cells[row])}'. {_ISO}") from None
        dates.append(date if date.tzinfo is None else date.astimezone(datetime.UTC).replace(tzinfo=None))
    return dates


def _time_of_day(clock: str | None) -> datetime.time:
    if clock is None:
        return datetime.time()
    hour, _, rest = clock.upper().partition(":")
    if rest.endswith("M"):
        return datetime.time.fromisoformat(f"{int(hour) % 12 + 12 * rest.endswith('PM'):02d}:{rest[:-2].strip()}")
    return datetime.time.fromisoformat(f"{int(hour):02d}:{rest}")


def _is_day_first(days: list[str], place: Callable[[int], str]) -> bool:
    """Of those that end in the year. With dots, the day comes first everywhere."""
    rows = [row for row, day in enumerate(days) if not day[:4].isdigit()]
    if not rows or "." in days[rows[0]]:
        return True
    first, second = np.array([list(map(int, re.split("[-/.]", days[row])[:2])) for row in rows]).T
    if max(first.max(), second.max()) <= 12 and (first != second).any():
        row = rows[int((first != second).argmax())]
        raise InputError(f"{place(row)}: nothing tells whether the day or the month comes first in {days[row]}. {_ISO}")
    return bool(first.max() > 12)
