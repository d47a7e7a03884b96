"""TensorBoard. Each level is a run of its own under the same tags, which overlays the levels in one chart."""

import io
import math
import secrets
import struct
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch.utils.hooks import RemovableHandle

from ouu_torch.errors import InputWarning, check_type
from ouu_torch.estimator.mean import Level
from ouu_torch.layers.multilevel import MultilevelLayer
from ouu_torch.runs.results import Progress

Scalars = Mapping[str, Mapping[str, float]]
"""Run ↦ tag ↦ value."""

_OVERALL = ("objective", "gradient_norm", "rmse", "objective_rmse", "objective_tolerance", "bias", "objective_bias")
_CHART = "levels/log10_variance"


class TensorBoard:
    """Logs J, the gradient and each level's variance, samples and cost for TensorBoard. There is nothing to close.

    Pass it as the `callback` of `minimize` or `estimate`, or let it `watch` a layer.

    Args:
        folder: for the event files. Give each run its own.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), target=0.1)
        >>> result = ouu.minimize(problem, callback=ouu.TensorBoard("runs/first"))
    """

    def __init__(self, folder: str | Path) -> None:
        check_type("folder", folder, str | Path, '"runs/first"')
        self._events, self._calls = Events(Path(folder).expanduser()), 0

    def __call__(self, progress: Progress) -> None:
        self._events.scalars(progress.step, scalars_of(progress))

    def watch(self, layer: MultilevelLayer) -> RemovableHandle:
        """Log a step after each call of an expectation layer, until the handle's `remove` is called."""
        check_type("layer", layer, MultilevelLayer, "ouu.ExpectedLoss(problem)")
        return layer.register_forward_hook(self._after_call)

    def _after_call(self, layer: Any, *_: object) -> None:
        self._events.scalars(self._calls, {".": {"progress/rmse": layer.rmse}} | _by_level(layer.levels))
        self._calls += 1


def scalars_of(progress: Progress) -> dict[str, dict[str, float]]:
    overall = {f"progress/{name}": x for name in _OVERALL if (x := getattr(progress, name)) is not None}
    return {".": overall} | _by_level(progress.levels)


def _by_level(levels: Sequence[Level]) -> dict[str, dict[str, float]]:
    runs = {}
    for level in levels:
        values = {f"levels/{name}": getattr(level, name) for name in ("variance", "samples", "cost", "correction")}
        if level.variance > 0:  # Variances span six decades, and TensorBoard starts on a linear axis.
            values[_CHART] = math.log10(level.variance)
        runs[f"level_{level.level}"] = values
    return runs


class Events:
    """Appends to event files, with no thread. If they cannot be written, it warns once and the run goes on."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._name = folder, f"events.out.tfevents.{int(time.time())}.{secrets.token_hex(4)}"
        self._charted: list[int] = []  # The steps of the variance chart.
        self._frame: dict[str, float] = {}
        self._is_broken = False

    def scalars(self, step: int, runs: Scalars) -> None:
        for run, values in runs.items():
            self._append(run, [(step, [{"tag": tag, "simple_value": x} for tag, x in values.items()])])
        if charted := [values[_CHART] for values in runs.values() if _CHART in values]:
            self._widen_frame(step, charted)

    def picture(self, name: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = {"height": height, "width": width, "colorspace": 4, "encoded_image_string": png}
        self._append(".", [(0, [{"tag": f"figures/{name}", "image": image}])])

    def _widen_frame(self, step: int, values: list[float]) -> None:
        """TensorBoard cuts the highest and lowest 5 % of a chart's points off. Two level lines take their place."""
        self._charted.append(step)
        for run, extreme, rounded in (("frame_top", max, math.ceil), ("frame_bottom", min, math.floor)):
            earlier = self._frame.get(run)
            self._frame[run] = height = rounded(extreme(values if earlier is None else [*values, earlier]))
            # TensorBoard forgets the later steps of a run when it reads an earlier one.
            steps = [step] if height == earlier else self._charted
            self._append(run, ((own, [{"tag": _CHART, "simple_value": height}]) for own in steps))

    def _append(self, run: str, summaries: Iterable[tuple[int, list[dict[str, Any]]]]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        if self._is_broken:
            return
        path, now = self._folder / run / self._name, time.time()
        events = [Event(wall_time=now, step=step, summary={"value": values}) for step, values in summaries]
        try:
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                events.insert(0, Event(wall_time=now, file_version="brain.Event:2"))
            writer = RecordWriter(records := io.BytesIO())
            for event in events:
                writer.write(event.SerializeToString())
            with path.open("ab") as file:
                file.write(records.getvalue())
        except OSError as error:
            self._is_broken = True
            warnings.warn(f"TensorBoard events cannot be written ({error.strerror}).", InputWarning, stacklevel=2)
