"""Values measured along a line of a plane mesh, such as a river: linear in the distance along it, however it bends."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ouu_torch.geometry.interpolate import SLACK, Edge, Interpolant, MeshFunction
from ouu_torch.geometry.locate import BoxTree, locate
from ouu_torch.geometry.mesh import Mesh, measures
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.scattered import distinct, point_function

_MOST = 10_000  # With more gauges than this, the chords between them follow the line anyway.
_OFF_LINE = 0.02  # Of the domain's width: how far a gauge may stand from its line, if within half a segment too.
_UNGAUGED = 0.4  # Of a closed line: a longer stretch between two gauges is taken for the way round the back.


class _Gauges(NamedTuple):
    """`values` (g,) between the nodes `ends` (g, 2) with those `weights` (g, 2), or by `overshoot` (g,) past a tip."""

    values: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    overshoot: np.ndarray


@dataclass(frozen=True, eq=False)
class LineFunction(Interpolant):
    """`line` on that line, and `elsewhere` off it."""

    line: MeshFunction
    elsewhere: Interpolant
    source: str

    @property
    def bounds(self) -> np.ndarray:
        return self.elsewhere.bounds

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        on_line_values, on_line = self.line.nearest(queries)
        values, covered = self.elsewhere.nearest(queries)
        return np.where(on_line, on_line_values, values), on_line | covered


def site_function(site: NamedMesh, points: np.ndarray, values: np.ndarray, source: str, edge: Edge) -> Interpolant:
    """As `point_function`, unless the `points` (n, d) all lie on one named line or on the boundary.

    A line that ends on the boundary may have gauges further up or down, outside the mesh.
    """
    function, mesh = point_function(points, values, source, edge), site.mesh
    known = ~np.isnan(values)
    if mesh.dim != 2 or not 2 <= known.sum() <= _MOST:
        return function
    points, values = distinct(points[known], values[known], source)
    if _surround(points, mesh):  # Such as the four corners of a box: that is data for the whole area.
        return function
    width = 4 * mesh.volumes.sum() / measures(mesh.points, mesh.facets).sum()
    outside = locate(mesh, points).distances > _OFF_LINE * width
    for segments in _lines(site):
        found = BoxTree(mesh.points, segments).locate(points)
        ends = segments[found.cells]
        tolerance = np.minimum(measures(mesh.points, ends) / 2 + np.max(edge.rounding), _OFF_LINE * width)
        on_line = found.distances <= tolerance
        is_tip = np.bincount(segments.ravel())[ends] == 1
        beyond = outside & ~on_line & (is_tip & (found.weights == 1)).any(axis=1)
        if on_line.any() and (on_line | beyond).all():
            gauges = _Gauges(values, ends, found.weights, np.where(beyond, found.distances, 0))
            line = _line_function(mesh, segments, gauges, edge.fill)
            return function if line is None else LineFunction(line, function, source)
    return function


def _lines(site: NamedMesh) -> list[np.ndarray]:
    """The segments (m, 2) of each named line from the shortest on, and then of the whole boundary."""
    blocks = [[block for block in part if block.shape[1] == 2 and len(block)] for part in site.parts.values()]
    named = [np.concatenate(segments) for segments in blocks if segments]
    return [*sorted(named, key=lambda segments: measures(site.mesh.points, segments).sum()), site.mesh.facets]


def _surround(points: np.ndarray, mesh: Mesh) -> bool:
    """Whether the convex hull of `points` (n, 2) holds the mesh."""
    from scipy.spatial import ConvexHull, QhullError  # Slow to import, and rarely needed.

    try:
        sides = ConvexHull(points - points[0]).equations
    except QhullError:
        return False
    rim = mesh.points[np.unique(mesh.facets)] - points[0]
    slack = SLACK * np.ptp(rim, axis=0).max()
    return all((rim @ side[:2] + side[2]).max() <= slack for side in sides)


def _line_function(mesh: Mesh, segments: np.ndarray, gauges: _Gauges, fill: bool) -> MeshFunction | None:
    """None if no stretch of the `segments` (m, 2) lies between two gauges."""
    pieces = []
    for path in _paths(segments, len(mesh.points)):
        steps = np.linalg.norm(np.diff(mesh.points[path], axis=0), axis=1)
        arc, closed = np.append(0, steps.cumsum()), path[0] == path[-1]
        arc_of_node = np.full(len(mesh.points), np.nan)
        arc_of_node[path[1:]] = arc[1:]
        arc_of_node[path[0]] = 0
        end_arcs = arc_of_node[gauges.ends]
        if closed:  # The last segment ends where the first begins.
            end_arcs[(end_arcs == 0) & (end_arcs[:, ::-1] == arc[-2])] = arc[-1]
        stations = (end_arcs * gauges.weights).sum(axis=1)
        stations += np.where(stations == 0, -gauges.overshoot, gauges.overshoot)
        here = np.flatnonzero(~np.isnan(stations))
        here = here[stations[here].argsort()]
        if len(here) > 1:
            pieces.append(_piece(mesh.points[path], arc, stations[here], gauges.values[here], closed, fill))
    if not any(gauged.any() for _, _, gauged in pieces):
        return None
    points, nodal, gauged = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    starts = np.flatnonzero(gauged)
    bulge = 0.0 if mesh.bulges is None else np.linalg.norm(mesh.bulges, axis=1).max()  # Refinement follows curves.
    return MeshFunction(points, np.column_stack([starts, starts + 1]), nodal, "a line", Edge(rounding=1.5 * bulge))


def _piece(
    corners: np.ndarray, arc: np.ndarray, stations: np.ndarray, values: np.ndarray, closed: bool, fill: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A path's `corners` with the gauges between: points (n, 2), values (n,), and if the next segment has data (n,).

    `arc` and the rising `stations` are the distances of the corners and of the gauges along the path.
    """
    length = arc[-1]
    if closed:
        stations = np.concatenate([stations[-1:] - length, stations, stations[:1] + length])
        values = np.concatenate([values[-1:], values, values[:1]])
    ticks = np.union1d(arc, stations.clip(0, length))
    middles = (ticks[:-1] + ticks[1:]) / 2
    stretches = np.diff(stations)
    if closed:
        gauged = stretches[np.searchsorted(stations, middles).clip(min=1) - 1] <= _UNGAUGED * length
    else:
        after_first = ticks[:-1] >= stations[0] - stretches[0] / 2
        before_last = ticks[1:] <= stations[-1] + stretches[-1] / 2
        gauged = fill | (after_first & before_last)
    points = np.column_stack([np.interp(ticks, arc, coordinate) for coordinate in corners.T])
    return points, np.interp(ticks, stations, values), np.append(gauged, False)


def _paths(segments: np.ndarray, nodes: int) -> Iterator[np.ndarray]:
    """The nodes of each connected line in order, with the first again if it is closed. None for one that branches."""
    from scipy.sparse.csgraph import connected_components, depth_first_order

    segments = np.unique(np.sort(segments, axis=1), axis=0)
    graph = scipy.sparse.csr_matrix((np.ones(len(segments)), tuple(segments.T)), (nodes, nodes))
    degrees = np.bincount(segments.ravel(), minlength=nodes)
    line_of_node = connected_components(graph, directed=False)[1]
    for line in np.unique(line_of_node[segments]):
        members = np.flatnonzero(line_of_node == line)
        if degrees[members].max() <= 2:
            start = members[degrees[members].argmin()]
            path = depth_first_order(graph, start, directed=False, return_predecessors=False)
            yield path if degrees[start] == 1 else np.append(path, start)
