"""TensorBoard. Each level is a run of its own under the same tags, which overlays the levels in one chart."""

import math
import sys
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.image
from torch.utils.tensorboard import SummaryWriter

import ouu_torch as ouu


def record(progress: ouu.Progress) -> dict[str, Any]:
    """A step's scalars as plain data: run ↦ tag ↦ value."""
    runs = {
        ".": {
            "progress/objective": progress.objective,
            "progress/gradient_norm": progress.gradient_norm,
            "progress/rmse": progress.rmse,
        }
    }
    for level in progress.levels:
        names = ("variance", "samples", "cost", "correction")
        values = {f"levels/{name}": getattr(level, name) for name in names}
        if level.variance > 0:  # Variances span six decades, and TensorBoard starts on a linear axis.
            values["levels/log10_variance"] = math.log10(level.variance)
        runs[f"level_{level.level}"] = values
    return {"step": progress.step, "runs": runs}


class Board:
    """Events are a convenience: if they cannot be written, it warns once and the run goes on."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._writers: dict[str, SummaryWriter] = {}
        self._broken = False
        self._thread_hook, threading.excepthook = threading.excepthook, self._on_thread_error

    def scalars(self, step: int, runs: Mapping[str, Mapping[str, float]]) -> None:
        for run, values in runs.items():
            for tag, value in values.items():
                self._write(run, "add_scalar", tag, value, step)

    def picture(self, path: Path) -> None:
        """Show a PNG file under its name."""
        self._write(".", "add_image", f"figures/{path.stem}", matplotlib.image.imread(path)[..., :3].transpose(2, 0, 1))

    def close(self) -> None:
        for run in self._writers:
            self._write(run, "close")
        if not self._broken:
            threading.excepthook = self._thread_hook

    def _write(self, run: str, method: str, *args: Any) -> None:
        try:
            if not self._broken:
                if run not in self._writers:
                    self._writers[run] = SummaryWriter(self._folder / run, flush_secs=5)
                getattr(self._writers[run], method)(*args)
        except OSError as error:
            self._give_up(error)

    def _on_thread_error(self, failure: Any) -> None:
        if isinstance(failure.exc_value, OSError):
            self._give_up(failure.exc_value)
        else:
            self._thread_hook(failure)

    def _give_up(self, error: OSError) -> None:
        if not self._broken:
            print(f"warning: TensorBoard events cannot be written ({error.strerror}).", file=sys.stderr)
        self._broken = True
