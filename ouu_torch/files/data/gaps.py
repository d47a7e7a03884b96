"""No-data marks: numbers such as −9999 that stand for a missing value."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ouu_torch.errors import InputError, InputWarning

_MARKS = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9999999, -32767, -32768, -1e21)
_HUGE_MARKS = (1e30, 1e31, 1e32, 1e35, 9.96921e36, 1e38, 1.70141e38, 3.4028235e38, 1e99, 1.797693e308)  # Either sign.
_INTEGER_ENDS = (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 1 - 2**31)
_DOUBTFUL_MARKS = (-99, -99.9, -99.99, 9999, 99999, 999999, 1e20, -1e20, *_INTEGER_ENDS)  # As often real values.
_LIKE_SIZE = 3  # A value of the mark's sign within this factor, or beyond the mark, makes it plausible as a value.


class Gaps(NamedTuple):
    """The `mask` (n,) of missing values, the marks `skipped` among them, and those `kept` as values, with masks."""

    mask: np.ndarray
    skipped: list[float]
    kept: dict[float, np.ndarray]


def find_gaps(values: np.ndarray, declared: float | None) -> Gaps:
    """NaN, the `declared` mark, and usual marks that stand apart from the other `values` (n,)."""
    mask = np.isnan(values) if declared is None else np.isnan(values) | _equal(values, declared)
    marks = _marks(np.where(mask, np.nan, values))
    others = values[~np.logical_or.reduce([mask, *marks.values()])]
    skipped, kept = [], {}
    for mark, where in marks.items():
        stands_apart = not (others * np.sign(mark) > abs(mark) / _LIKE_SIZE).any()
        if stands_apart and mark not in _DOUBTFUL_MARKS:
            mask |= where
            skipped.append(mark)
        elif stands_apart or mark not in _DOUBTFUL_MARKS:
            kept[mark] = where
    return Gaps(mask, skipped, kept)


def with_gaps(
    values: np.ndarray,
    source: str,
    unit: str,
    place: Callable[[int], str],
    declared: float | None = None,
    unexpected: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """`values` (n,) with NaN for every gap, after one warning about them. Each is a `unit`, such as a row.

    `unexpected` narrows the mask of the gaps to those that deserve the warning.
    """
    mask, skipped, kept = find_gaps(values, declared)
    if (infinite := np.isinf(values) & ~mask).any():
        raise InputError(f"{source} has an infinite value at {place(int(infinite.argmax()))}. Correct it.")
    taken = f", taking {' and '.join(f'{mark:g}' for mark in skipped)} to mean none" if skipped else ""
    if mask.all():
        raise InputError(f"{source} has no {unit} with a value{taken}. Check the file, and which column is taken.")
    notes = []
    if mask.any() and (told := unexpected(mask)).any():
        notes.append(f"Skipped {told.sum():,} of {len(mask):,} {unit}s without a value{taken}: {_places(told, place)}.")
    for mark, where in kept.items():
        notes.append(f"{mark:g} is used as a value, at {_places(where, place)}. If it marks a gap, write NaN instead.")
    if notes:
        warnings.warn(f"{source}: {' '.join(notes)}", InputWarning, stacklevel=5)
    return np.where(mask, np.nan, values)


def far_marks(coordinates: np.ndarray) -> np.ndarray:
    """Which `coordinates` (n,) are marks, far from all the others: (n,)."""
    marks = [where for mark, where in _marks(coordinates).items() if mark not in _DOUBTFUL_MARKS]
    marked = np.logical_or.reduce([np.zeros(len(coordinates), bool), *marks])
    others = coordinates[~marked & ~np.isnan(coordinates)]
    if len(np.unique(others[:1000])) < 2:
        return np.zeros_like(marked)
    margin = 10 * np.ptp(others)
    return marked & ((coordinates < others.min() - margin) | (coordinates > others.max() + margin))


def _marks(values: np.ndarray) -> dict[float, np.ndarray]:
    """Those that occur, each with its mask."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    usual = (*_MARKS, *_DOUBTFUL_MARKS, *_HUGE_MARKS, *(-mark for mark in _HUGE_MARKS))
    masks = {mark: _equal(values, mark) for mark in usual if low - 1e-4 * abs(mark) <= mark <= high + 1e-4 * abs(mark)}
    return {mark: where for mark, where in masks.items() if where.any()}


def _equal(values: np.ndarray, mark: float) -> np.ndarray:
    """Marks pass through single precision, and huge ones are cut to a few digits."""
    if 1e19 < abs(mark) < np.inf:
        return np.abs(values / mark - 1) < 1e-5
    return (values == mark) | (values == float(np.float32(mark)))


def _places(where: np.ndarray, place: Callable[[int], str]) -> str:
    numbers = np.flatnonzero(where)
    shown = ", ".join(place(int(number)) for number in numbers[:5])
    return shown if len(numbers) <= 5 else f"{shown} and {len(numbers) - 5:,} more"
