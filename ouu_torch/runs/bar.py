"""A run's progress as one line, and as a bar."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

from ouu_torch.errors import InputError, check_choice, format_duration
from ouu_torch.runs.results import Callback, Progress


def describe(progress: Progress) -> str:
    samples = sum(level.samples * level.shifts for level in progress.levels)
    line = f"J {progress.objective:.6g}  |gradient| {progress.gradient_norm:.1e}  RMSE {progress.rmse:.1e}"
    wait = f"  about {format_duration(progress.expected_seconds)} to go" if progress.expected_seconds >= 1 else ""
    return f"{line}  samples {samples}{wait}"


class Bar:
    """Shows how many of the digits between the first error and the tolerance are gained."""

    def __init__(self, training: bool) -> None:
        self._training, self._first = training, 1e-9
        self._bar: Any = None

    def update(self, progress: Progress) -> None:
        error = max(progress.rmse, progress.gradient_norm if self._training else 0, progress.tolerance)
        remaining = math.log(error / progress.tolerance)
        self._first = max(self._first, remaining)
        if self._bar is None:
            with warnings.catch_warnings(action="ignore"):  # A notebook without widgets gets the text bar.
                from tqdm.auto import tqdm
            self._bar = tqdm(total=1, bar_format="{percentage:3.0f}%|{bar}| {elapsed} {desc}", dynamic_ncols=True)
        self._bar.n = max(self._bar.n, 1 - remaining / self._first)
        self._bar.set_description_str(describe(progress))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextlib.contextmanager
def with_bar(callback: Callback | None, wanted: bool, training: bool) -> Iterator[Callback | None]:
    """A callback that draws a bar if that is `wanted`, and calls the user's own."""
    check_choice("progress", wanted, (True, False))
    if callback is not None and not callable(callback):
        raise InputError(f"`callback` must be a function of a Progress, not {callback!r:.60}.")

    def both(progress: Progress) -> None:
        bar.update(progress)
        if callback is not None:
            callback(progress)

    with contextlib.closing(Bar(training)) as bar:
        yield both if wanted else callback
