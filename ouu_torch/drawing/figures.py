"""Pictures of nodal values in one to three dimensions, and of the levels' variances."""

import io
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from torch import Tensor

from ouu_torch.errors import format_point
from ouu_torch.estimator.mean import Level
from ouu_torch.geometry.mesh import Mesh, vertex_pairs
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.parts import Use

Panel = Callable[[Figure, Any], None]
"""Draws into a place of the figure's grid."""


class Picture(Figure):
    """A figure that a notebook shows as a cell's value, and that pyplot does not keep."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), dpi=100, layout="constrained")

    def png(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def fields(named: NamedMesh, values: Mapping[str, Tensor | Panel], conditions: Sequence[Use] = ()) -> Picture:
    """One panel for each of the named values at nodes or on cells; in 3-D, one for each plane through the centre.

    Any boundary `conditions` get a last panel.
    """
    rows, columns = 3 if named.mesh.dim == 3 else 1, len(values) + bool(conditions)
    figure = Picture(4.2 * columns, 3.1 * rows + 0.6 * bool(conditions))
    layout = figure.add_gridspec(rows, columns)
    for column, (name, shown) in enumerate(values.items()):
        if isinstance(shown, Tensor):
            panels = [figure.add_subplot(layout[row, column]) for row in range(rows)]
            draw_field(panels, named, name, shown.detach().cpu().numpy())
        else:
            shown(figure, layout[:, column])
    if conditions:
        conditions_panel(named, "boundary conditions", conditions)(figure, layout[:, -1])
    return figure


def conditions_panel(named: NamedMesh, title: str, conditions: Sequence[Use]) -> Panel:
    def draw(figure: Figure, place: Any) -> None:
        panel = figure.add_subplot(place, title=title, projection="3d" if named.mesh.dim == 3 else None)
        _conditions(panel, named.mesh.points, conditions)
        label_axes(panel, axis_letters(named), named.mesh.points)

    return draw


def axis_letters(named: NamedMesh) -> str:
    return "".join("xyz"[axis] for axis in named.coordinates)


def draw_field(
    panels: list[Axes], named: NamedMesh, name: str, values: np.ndarray, scale: np.ndarray | None = None
) -> None:
    """The colours span the values in `scale`, by default its own."""
    colours = palette(name, values if scale is None else scale)
    nodes, simplices, letters = named.mesh.points, named.mesh.cells, axis_letters(named)
    if len(values) != len(nodes):  # Each cell gets corners of its own.
        nodes, values = nodes[simplices.ravel()], values.repeat(simplices.shape[1])
        simplices = np.arange(simplices.size).reshape(simplices.shape)
    panels[0].set_title(name)
    if named.mesh.dim == 1:
        ends = np.take_along_axis(simplices, np.argsort(nodes[simplices, 0]), axis=1)
        order = ends[np.argsort(nodes[ends[:, 0], 0])].ravel()
        panels[0].plot(nodes[order, 0], values[order])
        panels[0].locator_params(axis="x", nbins=5)
        label_axes(panels[0], letters, nodes)
    elif named.mesh.dim == 2:
        _colour(panels[0], nodes, simplices, values, colours, letters)
    else:
        for axis, panel in enumerate(panels):
            height = (nodes[:, axis].min() + nodes[:, axis].max()) / 2
            plane, triangles, cut = _section(nodes, simplices, values, axis, height)
            _colour(panel, plane, triangles, cut, colours, letters.replace(letters[axis], ""))
            panel.set_title(f"{name}, {letters[axis]} = {format_point([height]).strip('()')}")


def _conditions(panel: Any, points: np.ndarray, uses: Sequence[Use]) -> None:
    """Fixed values in colours, and no flux in greys."""
    dim, handles = points.shape[1], []
    colours = {
        "dirichlet": itertools.cycle(["C0", "C3", "C2", "C1", "C4", "C5", "C6", "C8", "C9"]),
        "flux": itertools.cycle(["gold", "magenta", "lime"]),
        "no_flux": itertools.cycle(["0.65", "0.3", "0.82"]),
    }
    colours["fixed"], colours["load"] = colours["dirichlet"], colours["flux"]
    padded = np.pad(points, [(0, 0), (0, dim == 1)])
    for use in uses:
        is_solid = use.simplices.shape[1] == 4
        colour = next(colours[use.role])
        corners = padded[Mesh.from_cells(points, use.simplices).facets if is_solid else use.simplices]
        if corners.shape[1] == 1:
            panel.plot(*corners[:, 0].T, "o", color=colour, clip_on=False)
        elif corners.shape[1] == 2:
            kind = Line3DCollection if dim == 3 else LineCollection
            panel.add_collection(kind(corners, colors=colour, linewidths=2.5, clip_on=False))
        elif dim == 2:
            panel.add_collection(PolyCollection(corners, facecolors=colour, edgecolors=colour, linewidths=0.3))
        else:
            opacity = 0.8 if use.role in ("dirichlet", "fixed") else 0.25
            panel.add_collection(Poly3DCollection(corners, facecolors=colour, alpha=opacity, linewidths=0))
        condition = {"flux": "flux", "load": "load", "no_flux": "no flux"}.get(use.role, "fixed")
        handles.append(Line2D([], [], color=colour, linewidth=2.5, label=f"{condition}: {use.label[:40]}"))
    if dim == 1:
        panel.hlines(0, points.min(), points.max(), color="black", linewidth=1)
        panel.set_yticks([])
    legend = panel.legend(
        handles=handles[:12], loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, fontsize="small", ncols=2
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # Names come from users' files.


def label_axes(panel: Any, letters: str, points: np.ndarray) -> None:
    """Map coordinates are written in full, and few enough to stay apart."""
    for name, letter, coordinate in zip("xyz", letters, points.T, strict=False):
        panel.set(**{f"{name}label": letter, f"{name}lim": (coordinate.min(), coordinate.max())})
        if 1e4 <= np.abs(coordinate).max() < 1e9:
            panel.ticklabel_format(axis=name, style="plain", useOffset=False)
            panel.locator_params(axis=name, nbins=3)
            panel.tick_params(axis=name, labelsize="small")
    extents = np.ptp(points, axis=0)
    if len(extents) > 1 and extents.max() < 5 * extents.min():
        panel.set_aspect("equal")


def variances(levels: Sequence[Level]) -> Picture:
    """R·𝒱_ℓ against N_ℓ."""
    figure = Picture(5.5, 4)
    panel = figure.subplots()
    variance_curves(panel, {x.level: {n: x.shifts * v for n, v in x.variance_by_samples.items()} for x in levels})
    if panel.lines:
        panel.legend(fontsize="small")
    else:
        panel.text(0.5, 0.5, "All variances are zero.", ha="center")
    return figure


def variance_curves(panel: Axes, curves: Mapping[int, Mapping[int, float]], published: bool = False) -> None:
    for level, curve in curves.items():
        positive = sorted((count, value) for count, value in curve.items() if value > 0)
        if positive:
            style: dict[str, Any] = {"ls": ":"} if published else {"marker": "o", "ms": 3, "label": f"level {level}"}
            panel.loglog(*zip(*positive, strict=True), color=f"C{level}", **style)
    panel.set(xlabel=r"points $N_\ell$", ylabel=r"$R\,V_\ell$", title="Variance of one rule")
    panel.grid(alpha=0.3)


def palette(name: str, values: np.ndarray) -> dict[str, Any]:
    """Diverging about zero if both signs matter, and logarithmic for a coefficient that spans decades."""
    low, high = np.nanmin(values), np.nanmax(values)
    if "coefficient" in name and high > 10 * low:
        return {"cmap": "viridis", "norm": matplotlib.colors.LogNorm(low, high)}
    if min(-low, high) > 0.05 * (high - low):
        return {"cmap": "RdBu_r", "norm": matplotlib.colors.CenteredNorm(0, max(-low, high))}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _colour(
    panel: Axes,
    points: np.ndarray,
    triangles: np.ndarray,
    values: np.ndarray,
    colours: dict[str, Any],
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
        image: Any = panel.pcolormesh(x, y, grid, shading="nearest", **colours)
    else:
        image = panel.tripcolor(points[:, 0], points[:, 1], values, triangles=triangles, shading="gouraud", **colours)
    label_axes(panel, labels, points)
    formatter = panel.figure.colorbar(image, ax=panel, shrink=0.85).formatter
    if isinstance(formatter, matplotlib.ticker.ScalarFormatter):
        formatter.set_powerlimits((-2, 4))
        formatter.set_useOffset(False)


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
    areas = np.abs(np.linalg.det(cut[triangles[:, 1:], :2] - cut[triangles[:, :1], :2]))
    return cut[:, :2], triangles[areas > 1e-7 * areas.max(initial=0)], cut[:, 2]  # Slivers would be drawn as streaks.
