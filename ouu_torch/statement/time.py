"""Time as users state it, and the checks of lists of times."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from torch import Tensor

from ouu_torch.errors import InputError, check_integer, check_number
from ouu_torch.memory import check_memory

Times = Sequence[float] | np.ndarray | Tensor

SAME_TIME = 1e-7
"""Two times that differ by less than this share of their size are one, as float32 would round them alike."""
_BYTES_A_STEP = 1000  # Of the times, weights and lists that all levels hold for it.


@dataclass(frozen=True, eq=False)
class Time:
    """Makes a problem time-dependent, from t = 0 to `end`. Each coarser mesh takes half as many steps.

    Args:
        end: the last time, in the units of the equation's terms.
        steps: the number of equal steps on the finest level, or the times at which they end. Steps are adjusted to
            meet the jumps of a schedule, and any `times` that you ask for.

    Raises:
        InputError: if `end` is not positive, or the times do not rise.

    Example:
        >>> decay = ouu.Equation(storage=1.0, reaction=lambda u: u, initial_state=1.0, flux={("left", "right"): 0.0})
        >>> u = ouu.Solve(ouu.unit_box(1, 1), equation=decay, time=ouu.Time(end=1.0, steps=32))()
        >>> round(float(u[0]), 3)  # exp(−1)
        0.368
    """

    end: float
    steps: int | Times

    def __post_init__(self) -> None:
        object.__setattr__(self, "end", check_number("end", _plain(self.end), 0))
        if isinstance(_plain(self.steps), Real):
            object.__setattr__(self, "steps", check_integer("steps", _plain(self.steps), 1))
        partition("steps", self.steps, self.end)


def checked_times(name: str, given: object, end: float | None = None) -> np.ndarray:
    """Times (T,) that increase, from 0 up to any `end`. One number counts as a list of one."""
    try:
        times = np.array(_plain(given), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise InputError(f"`{name}` must be a list of finite times, such as [0.5, 1.0], not {given!r:.60}.")
    if (is_unordered := np.diff(times) <= 0).any():
        earlier, later = times[is_unordered.argmax() :][:2]
        raise InputError(f"`{name}` must increase, but {later:g} follows {earlier:g}. Sort them, and give each once.")
    if times[0] < 0:
        raise InputError(f"`{name}` has the time {times[0]:g}, but time starts at 0. Shift or drop it.")
    if end is None:
        return times
    if times[-1] > end * (1 + SAME_TIME):
        raise InputError(f"`{name}` has the time {times[-1]:g}, but time ends at {end:g}. Drop it, or raise `end`.")
    times[-1] = end if times[-1] >= end * (1 - SAME_TIME) else times[-1]
    return times


def partition(name: str, given: object, end: float) -> np.ndarray:
    """The ends (N + 1,) of intervals from 0 to `end`, from their number or from the times between them."""
    if isinstance(_plain(given), Real):
        count = check_integer(name, _plain(given), 1)
        check_memory(_BYTES_A_STEP * count, f"A trajectory of {count:,} {name}", f"Lower `{name}`.")
        return np.linspace(0, end, count + 1)
    ends = np.unique(np.concatenate([[0, end], checked_times(name, given, end)]))
    if (is_short := np.diff(ends) <= 3 * SAME_TIME * ends[1:]).any():
        raise InputError(
            f"Two of the `{name}` differ by little more than rounding, at {ends[is_short.argmax()]:g}. Merge them, or "
            f"keep them {10 * SAME_TIME:g} of that time apart."
        )
    return ends


def needs_time(what: str) -> InputError:
    return InputError(f"{what} needs a `time`, such as Time(end=1.0, steps=64). Give one, or drop it.")


def _plain(given: object) -> object:
    """Numbers in float32 become the short decimals that they stand for."""
    if not isinstance(given, Tensor | np.ndarray):
        return given
    values = given.numpy(force=True) if isinstance(given, Tensor) else given
    return (values.astype(str).astype(float) if values.dtype == np.float32 else values).tolist()
