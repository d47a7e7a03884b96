"""TensorBoard. Each level is a run of its own under the same tags, which overlays the levels in one chart."""

import math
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
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._writers: dict[str, SummaryWriter] = {}

    def scalars(self, step: int, runs: Mapping[str, Mapping[str, float]]) -> None:
        for run, values in runs.items():
            for tag, value in values.items():
                self._writer(run).add_scalar(tag, value, step)

    def picture(self, path: Path) -> None:
        """Show a PNG file under its name."""
        self._writer(".").add_image(f"figures/{path.stem}", matplotlib.image.imread(path)[..., :3], dataformats="HWC")

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()

    def _writer(self, run: str) -> SummaryWriter:
        if run not in self._writers:
            self._writers[run] = SummaryWriter(self._folder / run, flush_secs=5)
        return self._writers[run]
