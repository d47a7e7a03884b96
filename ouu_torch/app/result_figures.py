"""Pictures of a result, in which each kind of control has the form that suits it, and of a comparison."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.app import figures
from ouu_torch.errors import format_point
from ouu_torch.statement.actuation import Actuation, AlongBoundary, Combination, OfBumps, OfFunctions
from ouu_torch.statement.statement import Statement

COMPARED = {"given": "this control", "deterministic": "ignoring the uncertainty"}
_MAX_LABELS = 30


def solution_figure(statement: Statement, result: ouu.Estimate | ouu.Optimum) -> Figure:
    actuation = statement.setting.actuation
    panels = {"control": _panel(actuation, "control", result.control)}
    if isinstance(actuation, OfFunctions):
        panels["control as a field"] = result.control_field
    if isinstance(result, ouu.Optimum):
        panels |= {"mean state": result.mean_state, "state's standard deviation": result.std_state}
    else:
        panels["gradient"] = _panel(actuation, "gradient", result.gradient)
    return figures.fields(statement.finest, panels)


def comparison_figure(comparison: ouu.Comparison) -> Figure:
    """The share of samples whose loss exceeds each value, and the value of each constraint."""
    has_losses = bool(comparison.given.errors.any()) or not comparison.given.constraints
    columns = has_losses + len(comparison.given.constraints)
    figure = Figure(figsize=(5.5 * columns, 3.6), layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False)[0])
    for place, (name, label) in enumerate(COMPARED.items()):
        spread = getattr(comparison, name)
        if has_losses:
            panels[0].ecdf(spread.errors.numpy(), complementary=True, label=label)
            panels[0].set(xlabel="loss", ylabel="share of samples above it", yscale="log")
        for panel, constraint in zip(panels[has_losses:], spread.constraints, strict=True):
            _constraint(panel, constraint, label, place)
    for panel in panels:
        panel.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3)
        panel.grid(alpha=0.3)
    return figure


def _constraint(panel: Any, constraint: ouu.ConstraintValue, label: str, place: int) -> None:
    value, rmse, limit = (x.flatten().cpu().numpy() for x in (constraint.value, constraint.rmse, constraint.at_most))
    if constraint.probability is not None:
        value, limit = 1 - value, np.full(len(value), 1 - constraint.probability)
    components = np.arange(len(value))
    panel.bar(components + 0.4 * place - 0.2, value, 0.4, yerr=rmse, label=label)
    panel.hlines(limit, components - 0.5, components + 0.5, color="black", label="allowed" if place else None)
    panel.set(xlabel="component", ylabel="value" if constraint.probability is None else "probability of failure")
    panel.set_title(constraint.name, parse_math=False)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _panel(actuation: Actuation, name: str, values: Tensor) -> Tensor | figures.Panel:
    numbers, dim = values.cpu().numpy(), actuation.named.mesh.dim
    if isinstance(actuation, AlongBoundary) and dim == 2:
        return partial(_curve, actuation, name, numbers)
    if isinstance(actuation, AlongBoundary | OfBumps) and dim > 1:
        return partial(_map, actuation, name, numbers)
    return partial(_bars, name, numbers) if isinstance(actuation, AlongBoundary | Combination) else values


def _bars(name: str, values: np.ndarray, figure: Figure, place: Any) -> None:
    panel = figure.add_subplot(place, title=name, xlabel="coefficient")
    panel.bar(np.arange(len(values)), values)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _map(actuation: Actuation, name: str, values: np.ndarray, figure: Figure, place: Any) -> None:
    """A disc for each number, whose area follows its size. Those that are zero are crosses."""
    mesh, points, is_zero = actuation.named.mesh, actuation.points, values == 0
    panel: Any = figure.add_subplot(place, title=name, projection="3d" if mesh.dim == 3 else None)
    sizes = 10 + min(160, 3000 / len(values)) * np.abs(values) / (np.abs(values).max() or 1)
    discs = panel.scatter(*points[~is_zero].T, s=sizes[~is_zero], c=values[~is_zero], zorder=3)
    panel.scatter(*points[is_zero].T, marker="x", color="0.4", s=20, linewidths=1)
    reach = 0.6 * np.ptp(points, axis=0).max() or np.inf  # The view is of the wells and their surroundings.
    view = np.clip([points.min(axis=0) - reach, points.max(axis=0) + reach], mesh.points.min(0), mesh.points.max(0))
    figures.label_axes(panel, figures.axis_letters(actuation.named), view)
    if mesh.dim == 2:
        panel.add_collection(LineCollection(list(mesh.points[mesh.facets]), colors="0.5", linewidths=1), autolim=False)
    if not is_zero.all():
        figure.colorbar(discs, ax=panel, shrink=0.85)
    if mesh.dim == 2 and len(values) <= _MAX_LABELS:
        for index, point in enumerate(points):
            panel.annotate(str(index), point, (7, 6), textcoords="offset points", fontsize="x-small")


def _curve(actuation: AlongBoundary, name: str, values: np.ndarray, figure: Figure, place: Any) -> None:
    """Over the length along each connected piece, from its first end."""
    points, edges = actuation.points, np.searchsorted(actuation.sites.simplices[:, 0], actuation.facets)
    graph = scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (len(points),) * 2)
    count, pieces = scipy.sparse.csgraph.connected_components(graph, directed=False)
    degrees = np.bincount(edges.ravel())
    panel = figure.add_subplot(place, title=name, xlabel="length along the boundary")
    for piece in range(count):
        nodes = np.flatnonzero(pieces == piece)
        path = scipy.sparse.csgraph.depth_first_order(graph, nodes[degrees[nodes].argmin()], False, False)
        steps = np.linalg.norm(np.diff(points[path], axis=0, prepend=points[path[:1]]), axis=1)
        panel.plot(steps.cumsum(), values[path], label=f"from {format_point(points[path[0]])}")
    panel.legend(handles=panel.lines[:8], fontsize="small")
