"""Each kind of control is drawn in the form that suits it."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ouu_torch.drawing import figures
from ouu_torch.errors import format_point
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh

_MAX_LABELS = 30


def control_panel(named: NamedMesh, kind: str, points: np.ndarray, name: str, values: Tensor) -> Tensor | figures.Panel:
    """For `values` like those of a control, which stand at `points`. `kind` is its `Actuation.kind`."""
    numbers, dim = values.cpu().numpy(), named.mesh.dim
    if kind in ("nodes", "cells"):
        return values
    if kind == "boundary" and dim == 2:
        return partial(_curve, named.mesh, points, name, numbers)
    if kind in ("boundary", "wells") and dim > 1:
        return partial(_map, named, points, name, numbers)
    return partial(_bars, name, numbers)


def simulator_figure(
    control: Tensor, gradient: Tensor, mean_state: Tensor | None = None, std_state: Tensor | None = None
) -> figures.Picture:
    """The control's numbers, beside those of the state if it is given, and else beside the gradient."""
    figure = figures.Picture(8.4, 3.1)
    layout = figure.add_gridspec(1, 2)
    left, right = layout[0], layout[1]
    _bars("control", control.cpu().numpy(), figure, left)
    if mean_state is None or std_state is None:
        _bars("gradient", gradient.cpu().numpy(), figure, right)
        return figure
    mean, std = (x.cpu().numpy().ravel() for x in (mean_state, std_state))
    panel = figure.add_subplot(right, title="mean state ± standard deviation", xlabel="component")
    panel.errorbar(np.arange(len(mean)), mean, std, fmt="o", markersize=4 if len(mean) <= 50 else 1, elinewidth=1)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _bars(name: str, values: np.ndarray, figure: Figure, place: Any) -> None:
    panel = figure.add_subplot(place, title=name, xlabel="coefficient")
    panel.bar(np.arange(len(values)), values)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _map(named: NamedMesh, points: np.ndarray, name: str, values: np.ndarray, figure: Figure, place: Any) -> None:
    """A disc for each number, whose area follows its size. Those that are zero are crosses."""
    mesh, is_zero = named.mesh, values == 0
    panel: Any = figure.add_subplot(place, title=name, projection="3d" if mesh.dim == 3 else None)
    sizes = 10 + min(160, 3000 / len(values)) * np.abs(values) / (np.abs(values).max() or 1)
    discs = panel.scatter(*points[~is_zero].T, s=sizes[~is_zero], c=values[~is_zero], zorder=3)
    panel.scatter(*points[is_zero].T, marker="x", color="0.4", s=20, linewidths=1)
    reach = 0.6 * np.ptp(points, axis=0).max() or np.inf  # The view is of the wells and their surroundings.
    view = np.clip([points.min(axis=0) - reach, points.max(axis=0) + reach], mesh.points.min(0), mesh.points.max(0))
    figures.label_axes(panel, figures.axis_letters(named), view)
    if mesh.dim == 2:
        panel.add_collection(LineCollection(list(mesh.points[mesh.facets]), colors="0.5", linewidths=1), autolim=False)
    if not is_zero.all():
        figure.colorbar(discs, ax=panel, shrink=0.85)
    if mesh.dim == 2 and len(values) <= _MAX_LABELS:
        for index, point in enumerate(points):
            panel.annotate(str(index), point, (7, 6), textcoords="offset points", fontsize="x-small")


def _curve(mesh: Mesh, points: np.ndarray, name: str, values: np.ndarray, figure: Figure, place: Any) -> None:
    """Over the length along each connected piece, from its first end."""
    numbers = {tuple(point): k for k, point in enumerate(points)}
    ends = np.array([[numbers.get(tuple(point), -1) for point in facet] for facet in mesh.points[mesh.facets]])
    edges = ends[(ends >= 0).all(axis=1)]
    graph = scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (len(points),) * 2)
    count, pieces = scipy.sparse.csgraph.connected_components(graph, directed=False)
    degrees = np.bincount(edges.ravel(), minlength=len(points))
    panel = figure.add_subplot(place, title=name, xlabel="length along the boundary")
    for piece in range(count):
        nodes = np.flatnonzero(pieces == piece)
        path = scipy.sparse.csgraph.depth_first_order(graph, nodes[degrees[nodes].argmin()], False, False)
        steps = np.linalg.norm(np.diff(points[path], axis=0, prepend=points[path[:1]]), axis=1)
        panel.plot(steps.cumsum(), values[path], label=f"from {format_point(points[path[0]])}")
    panel.legend(handles=panel.lines[:8], fontsize="small")
