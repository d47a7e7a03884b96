"""The picture of a time-dependent result: what varies over time, and snapshots of what varies over the mesh."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ouu_torch.drawing import controls, figures
from ouu_torch.errors import format_point
from ouu_torch.estimator.constraints import ConstraintValue
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.walls import probe_points

_SNAPSHOTS = 4
_MAX_LABELS = 10
_MAX_CONSTRAINTS = 6


def figure(
    named: NamedMesh, kind: str, arrays: Mapping[str, np.ndarray], constraints: Sequence[ConstraintValue], probes: Any
) -> figures.Picture:
    """From a result's `arrays`, by their names. `kind` is its `Actuation.kind`."""
    has_states = "mean_trajectory" in arrays
    groups = [
        control_panels(named, kind, name, arrays) for name in (["control"] if has_states else ["control", "gradient"])
    ]
    groups += constraint_panels(constraints)
    if has_states:
        points = default_probes(named, kind, arrays) if probes is None else probes
        groups += state_panels(
            named, "state", arrays["times"], arrays["mean_trajectory"], arrays["std_trajectory"], points
        )
    return arranged(groups)


def constraint_panels(constraints: Sequence[ConstraintValue]) -> list[list[figures.Panel]]:
    over_time = [own for own in constraints if own.times is not None]
    return [[partial(_constraint, own)] for own in over_time[:_MAX_CONSTRAINTS]]


def state_panels(
    named: NamedMesh, name: str, times: np.ndarray, mean: np.ndarray, std: np.ndarray, probes: Any
) -> list[list[figures.Panel]]:
    """Its course at the `probes`, and snapshots."""
    points, weights = probe_points(named, probes)
    course = partial(_probes, name, times, points, weights.matrix @ mean.T, weights.matrix @ std.T)
    chosen = _spread_out(len(times), skips_first=not np.ptp(mean[0]))
    if named.mesh.dim == 1:
        return [[course], [partial(_profiles, named, name, times[chosen], mean[chosen], std[chosen])]]
    labels = [f"t = {time:.4g}" for time in times[chosen]]
    deviation = "standard deviation" if name == "state" else f"deviation of {name}"
    return [
        [course],
        snapshots(named, f"mean {name}", labels, mean[chosen]),
        snapshots(named, deviation, labels, std[chosen]),
    ]


def arranged(groups: Sequence[list[figures.Panel]]) -> figures.Picture:
    """Single panels come first. Each group of several has a row."""
    first, rows = [own[0] for own in groups if len(own) == 1], [own for own in groups if len(own) > 1]
    rows = [first[k : k + _SNAPSHOTS] for k in range(0, len(first), _SNAPSHOTS)] + rows
    picture = figures.Picture(3.8 * max(2, *map(len, rows)), 3.0 * len(rows))
    for part, row in zip(picture.subfigures(len(rows), 1, squeeze=False)[:, 0], rows, strict=True):
        for panel, place in zip(row, part.add_gridspec(1, max(map(len, rows))), strict=False):
            panel(part, place)
    return picture


def control_panels(
    named: NamedMesh, kind: str, key: str, arrays: Mapping[str, np.ndarray], title: str = ""
) -> list[figures.Panel]:
    """Of the array with this `key`, which is the `title` too by default."""
    name = title or key
    values, points, periods = arrays[key], arrays["control_points"], arrays.get("periods")
    if periods is not None and (kind in ("wells", "basis") or (kind == "boundary" and named.mesh.dim == 1)):
        return [partial(_schedule, name, "well" if kind == "wells" else "number", periods, values)]
    if periods is not None and named.mesh.dim == 1:
        return [partial(_space_and_time, name, points[:, 0], periods, values)]
    labels = [""]
    if periods is not None:
        chosen = _spread_out(len(values), skips_first=False)
        values, labels = values[chosen], [f"t = {periods[k]:.3g} to {periods[k + 1]:.3g}" for k in chosen]
    values = np.atleast_2d(values)
    if kind in ("nodes", "cells"):
        return snapshots(named, name, labels, values)
    titled = zip((_title(name, label) for label in labels), torch.from_numpy(values), strict=True)
    return [controls.control_panel(named, kind, points, *own) for own in titled]  # type: ignore[misc]


def snapshots(named: NamedMesh, name: str, labels: list[str], values: np.ndarray) -> list[figures.Panel]:
    """On one colour scale. In 3-D they show the plane through the centre in x."""

    def draw(label: str, own: np.ndarray, figure: Figure, place: Any) -> None:
        figures.draw_field([figure.add_subplot(place)], named, _title(name, label), own, scale=values)

    return [partial(draw, *own) for own in zip(labels, values, strict=True)]


def _schedule(name: str, noun: str, periods: np.ndarray, values: np.ndarray, figure: Figure, place: Any) -> None:
    panel = _over_time(figure, place, name)
    for number, own in enumerate(values.T):
        panel.stairs(own, periods, baseline=None, linewidth=1.5, label=f"{noun} {number}")
    _legend(panel, values.shape[1])


def _space_and_time(
    name: str, x: np.ndarray, periods: np.ndarray, values: np.ndarray, figure: Figure, place: Any
) -> None:
    panel, order = _over_time(figure, place, name), np.argsort(x)
    edges = np.concatenate([x[order[:1]], (x[order[:-1]] + x[order[1:]]) / 2, x[order[-1:]]])
    figure.colorbar(panel.pcolormesh(periods, edges, values.T[order], **figures.palette(name, values)), ax=panel)
    panel.set_ylabel("x")


def _constraint(constraint: ConstraintValue, figure: Figure, place: Any) -> None:
    """Each component with twice its RMSE, beside the dashed limit."""
    assert constraint.times is not None
    times, is_chance = constraint.times.cpu().numpy(), constraint.probability is not None
    values, errors, limits = (
        x.cpu().numpy().reshape(len(times), -1).T for x in (constraint.value, constraint.rmse, constraint.at_most)
    )
    panel = _over_time(figure, place, f"{constraint.name}{': chance to hold' * is_chance} ± 2 RMSE")
    panel.title.set_parse_math(False)
    for number, (value, error, limit) in enumerate(zip(values, errors, limits, strict=True)):
        colour = _band(panel, times, value, 2 * error, f"[{number}]", marker="o", markersize=3)
        if not is_chance:
            panel.plot(times, limit, "--", color=colour if np.ptp(limits, axis=0).any() else "black", marker="_")
    if constraint.probability is not None:
        panel.axhline(constraint.probability, linestyle="--", color="black")
    _legend(panel, len(values))


def _probes(
    name: str, times: np.ndarray, points: np.ndarray, mean: np.ndarray, std: np.ndarray, figure: Figure, place: Any
) -> None:
    panel = _over_time(figure, place, f"{name} at points ± standard deviation")
    for point, centre, width in zip(points, mean, std, strict=True):
        _band(panel, times, centre, width, f"at {format_point(point)}")
    _legend(panel, max(2, len(points)))


def _profiles(
    named: NamedMesh, name: str, times: np.ndarray, mean: np.ndarray, std: np.ndarray, figure: Figure, place: Any
) -> None:
    panel, x = figure.add_subplot(place, title=f"{name} ± standard deviation", xlabel="x"), named.mesh.points[:, 0]
    order = np.argsort(x)
    for time, centre, width in zip(times, mean, std, strict=True):
        _band(panel, x[order], centre[order], width[order], f"t = {time:.4g}")
    _legend(panel, len(times))


def _over_time(figure: Figure, place: Any, title: str) -> Axes:
    panel = figure.add_subplot(place, title=title, xlabel="t")
    panel.locator_params(axis="x", nbins=6)
    return panel


def _band(panel: Axes, x: np.ndarray, centre: np.ndarray, width: np.ndarray, label: str, **style: Any) -> Any:
    (line,) = panel.plot(x, centre, label=label, **style)
    panel.fill_between(x, centre - width, centre + width, color=line.get_color(), alpha=0.2, linewidth=0)
    return line.get_color()


def _legend(panel: Axes, count: int) -> None:
    if 1 < count <= _MAX_LABELS:
        panel.legend(fontsize="x-small", ncols=1 + (count > 5))


def _title(name: str, label: str) -> str:
    return f"{name}, {label}" if label else name


def _spread_out(count: int, skips_first: bool) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _SNAPSHOTS + skips_first).round().astype(int)[int(skips_first) :])


def default_probes(named: NamedMesh, kind: str, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """A few wells, or else nodes where the state changes much, and that lie far from each other."""
    if kind == "wells":
        return arrays["control_points"][:_SNAPSHOTS]
    nodes, changes = named.mesh.points, np.ptp(arrays["mean_trajectory"], axis=0) + arrays["std_trajectory"].max(axis=0)
    chosen = [int(changes.argmax())]
    for _ in range(2):
        distances = np.linalg.norm(nodes[:, None] - nodes[chosen], axis=-1).min(axis=1)
        chosen.append(int((changes * distances).argmax()))
    return nodes[list(dict.fromkeys(chosen))]
