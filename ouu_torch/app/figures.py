"""Pictures of nodal values in one to three dimensions, and of the levels' variances."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.geometry.mesh import vertex_pairs


def fields(points: Tensor, cells: Tensor, values: Mapping[str, Tensor]) -> Figure:
    """One panel for each of the named nodal values; in 3-D, one for each plane through the centre too."""
    nodes, simplices = points.cpu().numpy(), cells.cpu().numpy()
    dim = nodes.shape[1]
    rows = 3 if dim == 3 else 1
    figure = Figure(figsize=(3.7 * len(values), 3.1 * rows), layout="constrained")
    panels = figure.subplots(rows, len(values), squeeze=False)
    for column, (name, tensor) in zip(panels.T, values.items(), strict=True):
        nodal = tensor.detach().cpu().numpy()
        column[0].set_title(name)
        if dim == 1:
            order = np.argsort(nodes[:, 0])
            column[0].plot(nodes[order, 0], nodal[order])
            column[0].set_xlabel("x")
        elif dim == 2:
            _colour(column[0], nodes, simplices, nodal, _palette(nodal), "xy")
        else:
            for axis, panel in enumerate(column):
                height = (nodes[:, axis].min() + nodes[:, axis].max()) / 2
                plane, triangles, cut = _section(nodes, simplices, nodal, axis, height)
                _colour(panel, plane, triangles, cut, _palette(nodal), "xyz".replace("xyz"[axis], ""))
                panel.set_title(f"{name}, {'xyz'[axis]} = {height:.3g}")
    return figure


def variances(levels: Sequence[ouu.Level]) -> Figure:
    """R·𝒱_ℓ against N_ℓ."""
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    panel = figure.subplots()
    variance_curves(panel, {x.level: {n: x.shifts * v for n, v in x.variance_by_samples.items()} for x in levels})
    if panel.lines:
        panel.legend(fontsize="small")
    else:
        panel.text(0.5, 0.5, "All variances are zero.", ha="center")
    return figure


def tails(comparison: ouu.Comparison) -> Figure:
    """The share of samples whose tracking error exceeds each value."""
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    panel = figure.subplots()
    for label, spread in {
        "this control": comparison.given,
        "ignoring the uncertainty": comparison.deterministic,
    }.items():
        panel.ecdf(spread.errors.numpy(), complementary=True, label=label)
    panel.set(xlabel="tracking error", ylabel="share of samples above it", yscale="log")
    panel.legend()
    panel.grid(alpha=0.3)
    return figure


def variance_curves(panel: Axes, curves: Mapping[int, Mapping[int, float]], published: bool = False) -> None:
    for level, curve in curves.items():
        positive = sorted((count, value) for count, value in curve.items() if value > 0)
        if positive:
            style: dict[str, Any] = {"ls": ":"} if published else {"marker": "o", "ms": 3, "label": f"level {level}"}
            panel.loglog(*zip(*positive, strict=True), color=f"C{level}", **style)
    panel.set(xlabel=r"points $N_\ell$", ylabel=r"$R\,V_\ell$", title="Variance of one rule")
    panel.grid(alpha=0.3)


def _palette(values: np.ndarray) -> dict[str, Any]:
    """Diverging about zero if both signs matter."""
    low, high = np.nanmin(values), np.nanmax(values)
    if min(-low, high) > 0.05 * (high - low):
        return {"cmap": "RdBu_r", "norm": matplotlib.colors.CenteredNorm(0, max(-low, high))}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _colour(
    panel: Axes,
    points: np.ndarray,
    triangles: np.ndarray,
    values: np.ndarray,
    palette: dict[str, Any],
    labels: str,
) -> None:
    triangles = triangles[~np.isnan(values[triangles]).any(axis=1)]
    if len(triangles) == 0:
        panel.set_axis_off()
        return
    x, y = (np.unique(coordinate) for coordinate in points.T)
    if len(x) * len(y) == len(points) and len(triangles) == 2 * (len(x) - 1) * (len(y) - 1) > 10_000:
        # A fine grid is far quicker to draw as one than as triangles.
        grid = values[np.lexsort(points.T)].reshape(len(y), len(x))
        image: Any = panel.pcolormesh(x, y, grid, shading="nearest", **palette)
    else:
        image = panel.tripcolor(points[:, 0], points[:, 1], values, triangles=triangles, shading="gouraud", **palette)
    panel.set(xlabel=labels[0], ylabel=labels[1], xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    panel.set_aspect("equal" if 0.2 < np.ptp(x) / np.ptp(y) < 5 else "auto")
    panel.figure.colorbar(image, ax=panel, shrink=0.85).formatter.set_powerlimits((-2, 4))  # type: ignore[attr-defined]


def _section(
    points: np.ndarray, cells: np.ndarray, values: np.ndarray, axis: int, height: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The triangles in which a plane cuts tetrahedra: their points (m, 2), corners and values."""
    offsets = points[:, axis] - height - 1e-9 * np.ptp(points[:, axis])
    edges = cells[:, vertex_pairs(4)]
    crossed = (offsets[edges[..., 0]] > 0) != (offsets[edges[..., 1]] > 0)
    first, second = edges[crossed].T
    share = (offsets[first] / (offsets[first] - offsets[second]))[:, None]
    table = np.column_stack([np.delete(points, axis, axis=1), values])
    cut = (1 - share) * table[first] + share * table[second]
    # A cut has three or four corners. In this edge order a quadrilateral's middle two are its diagonal.
    counts = crossed.sum(axis=1)
    starts = counts.cumsum() - counts
    triangles = np.concatenate([starts[counts >= 3], starts[counts == 4] + 1])[:, None] + np.arange(3)
    return cut[:, :2], triangles, cut[:, 2]
