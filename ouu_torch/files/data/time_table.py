"""Data that varies in time, as a function of points and times."""

import contextlib
import datetime
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.errors import InputError, InputWarning, format_point
from ouu_torch.files.data.dates import Calendar
from ouu_torch.files.data.gaps import with_gaps
from ouu_torch.files.data.timed import TimedTable
from ouu_torch.geometry.interpolate import SLACK, Interpolant

_CALLED: ContextVar[dict["TimeTable", None]] = ContextVar("called")


@dataclass(frozen=True, eq=False)
class TimeTable:
    """Σ_k c_k(t) ψ_k(x), where each c_k is linear between the `times` (T,), and at a jump has the earlier value.

    Attributes:
        coefficients: c just before and just after each time, (T, 2, K).
        profiles: the ψ_k. Without any, it is the same everywhere, and K = 1.
        start: the date of t = 0, if it has dates and the user has named none.
    """

    times: np.ndarray
    coefficients: np.ndarray
    profiles: tuple[Interpolant, ...]
    source: str
    fill: bool
    start: datetime.datetime | None

    def __call__(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        """At points x (..., d) and times t that broadcast to (...). Without places, it may be called with t alone."""
        if t is None and self.profiles:
            raise InputError(f"The data of {self.source} varies in space and time. Call it with both, as data(x, t).")
        _CALLED.get({})[self] = None
        times = torch.as_tensor(x if t is None else t, dtype=None if torch.is_tensor(t) else torch.float64)
        like = times if t is None else torch.as_tensor(x)
        found = self._coefficients_at(times.detach().cpu().double().numpy())
        coefficients = upload(found, like.device)
        if not self.profiles:
            return coefficients[..., 0] if t is None else coefficients[..., 0] + like.new_zeros(like.shape[:-1])
        used = np.flatnonzero(found.reshape(-1, len(self.profiles)).any(axis=0)).tolist() or [0]
        first, *others = (coefficients[..., k] * self.profiles[k](like) for k in used)
        return sum(others, first)

    @property
    def jumps(self) -> np.ndarray:
        return self.times[(self.coefficients[:, 0] != self.coefficients[:, 1]).any(axis=-1)]

    @property
    def is_rough(self) -> bool:
        """Whether some value lies far from the line through its neighbours in time."""
        values = self.coefficients[:, 1]
        return len(values) > 2 and bool((np.abs(np.diff(values, 2, axis=0)) > 0.2 * np.ptp(values, axis=0)).any())

    def needs_time(self, name: str) -> InputError:
        return InputError(
            f"`{name}` is the table {self.source}, whose values vary in time. Keep the rows of one time. Only a `time` "
            "such as Time(end=1.0, steps=64) lets anything vary, and then the target, a schedule, and all terms but "
            "the initial state."
        )

    def _coefficients_at(self, times: np.ndarray) -> np.ndarray:
        """(..., K)."""
        first, last = self.times[[0, -1]]
        slack = SLACK * (last - first)
        if not self.fill and (outside := (times < first - slack) | (times > last + slack)).any():
            dated = "" if self.start is None else f", where t = 0 is its first date, {self.start:%Y-%m-%d}"
            raise InputError(
                f"The data of {self.source} does not cover the time {times[outside].max():.6g}. It runs from {first:g} "
                f"to {last:g}{dated}. Check the unit of time, or read it with `fill`=nearest to hold its end values."
            )
        before = np.searchsorted(self.times[1:-1], times - 1e-12 * np.abs(times))
        share = ((times - self.times[before]) / np.diff(self.times)[before]).clip(0, 1)[..., None]
        return (1 - share) * self.coefficients[before, 1] + share * self.coefficients[before + 1, 0]


@contextlib.contextmanager
def called_tables() -> Iterator[dict[TimeTable, None]]:
    """Gives those that are called within."""
    called: dict[TimeTable, None] = {}
    token = _CALLED.set(called)
    try:
        yield called
    finally:
        _CALLED.reset(token)


def time_table(
    timed: TimedTable,
    source: str,
    calendar: Calendar,
    fill: bool,
    profile: Callable[[np.ndarray, np.ndarray], Interpolant],
) -> TimeTable:
    """`profile` interpolates values (p,) at places (p, d), and must be linear in them."""
    table, start = timed.table, None
    if not isinstance(times := timed.times, np.ndarray):
        start, times = None if calendar.start else min(times), calendar.times(times)
    values = with_gaps(table.values, source, "row", table.place, table.no_data)
    known = ~np.isnan(values) & ~np.isnan(table.points).any(axis=1)
    places, owners = np.unique(table.points[known] + 0.0, axis=0, return_inverse=True)
    way = -1 if (np.diff(times) < 0).sum() > (np.diff(times) > 0).sum() else 1  # The newest rows may come first.
    times, values, owners = times[known][::way], values[known][::way], owners.ravel()[::way]
    knots = np.unique(times)
    if len(knots) < 2:
        raise InputError(f"{source} has values at one time only. Add further times, or delete the column of times.")
    rows = np.split(np.lexsort([times, owners]), np.bincount(owners).cumsum()[:-1])
    wheres = [f" at {format_point(place)}" * timed.has_places for place in places]
    series = np.stack(
        [_series(times[own], values[own], knots, source, x) for own, x in zip(rows, wheres, strict=True)], -1
    )
    if short := [where for own, where in zip(rows, wheres, strict=True) if np.ptp(times[own]) < np.ptp(knots)]:
        message = f"{source}: {len(short)} place(s) lack the first or the last times, the first{short[0]}."
        warnings.warn(f"{message} Each keeps its nearest value meanwhile.", InputWarning, stacklevel=4)
    if not timed.has_places:
        return TimeTable(knots, series, (), source, fill, start)
    distinct, which = np.unique(series.reshape(-1, len(places)), axis=0, return_inverse=True)
    if len(distinct) < len(places):  # One profile for each time, rather than for each place.
        series, shapes = np.eye(len(distinct))[which.ravel()].reshape(len(knots), 2, -1), distinct
    else:
        shapes = np.eye(len(places))
    return TimeTable(knots, series, tuple(profile(places, shape) for shape in shapes), source, fill, start)


def _series(times: np.ndarray, values: np.ndarray, knots: np.ndarray, source: str, where: str) -> np.ndarray:
    """One place's values just before and just after each of the `knots`, (T, 2). Two rows of one time are a jump."""
    own, first, counts = np.unique(times, return_index=True, return_counts=True)
    before, after = values[first], values[first + counts - 1]
    if (is_third := (values != before.repeat(counts)) & (values != after.repeat(counts))).any() or (
        len(own) > 1 and (before != after).all()
    ):
        raise InputError(
            f"{source} has several values{where} at the time {times[is_third.argmax()]:g}. Keep one, or two in a few "
            "rows for a jump. If they belong to different places, add columns x and y, or give each a column."
        )
    if len(own) == 1:
        return np.where(np.column_stack([knots <= own, knots < own]), before, after)
    sides = []
    for side in ("left", "right"):
        k = np.searchsorted(own[1:-1], knots, side)
        share = ((knots - own[k]) / np.diff(own)[k]).clip(0, 1)
        sides.append((1 - share) * after[k] + share * before[k + 1])
    return np.column_stack(sides)
