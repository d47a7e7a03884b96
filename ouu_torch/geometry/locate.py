"""Find the cell that holds a point, or else the nearest point of the mesh."""

import math
from typing import NamedTuple

import numpy as np

from ouu_torch.geometry.mesh import Mesh
from ouu_torch.native.kernel import Kernel, helper

_LEAF = 8  # The most cells in one of the smallest boxes.
_ROUNDING = 16 * np.finfo(float).eps


class Location(NamedTuple):
    """For m points: `cells` (m,), barycentric `weights` (m, k) ≥ 0 of the nearest point there, and `distances` (m,).

    The distance is 0 inside, and within the rounding of the coordinates.
    """

    cells: np.ndarray
    weights: np.ndarray
    distances: np.ndarray


def locate(mesh: Mesh, points: np.ndarray) -> Location:
    """Where the finite `points` (m, d) lie. To ask one mesh many times, keep a `BoxTree`."""
    return BoxTree(mesh.points, mesh.cells).locate(points)


class BoxTree:
    """Nested bounding boxes of `simplices` (E, k) on `nodes` (n, d). With k ≤ d they form a line or a surface.

    Box 1 holds everything, and box i holds the boxes 2i and 2i + 1.
    """

    def __init__(self, nodes: np.ndarray, simplices: np.ndarray) -> None:
        self._nodes = np.array(nodes, np.float64, order="C")
        self._simplices = np.array(simplices, np.int64, order="C")
        corners = self._nodes.take(self._simplices.T, axis=0)
        low, high = corners.min(axis=0), corners.max(axis=0)
        self._leaves = _halve(low + high)
        lows, highs = [low[self._leaves.T].min(axis=0)], [high[self._leaves.T].max(axis=0)]
        while len(lows[0]) > 1:
            lows.insert(0, np.minimum(lows[0][::2], lows[0][1::2]))
            highs.insert(0, np.maximum(highs[0][::2], highs[0][1::2]))
        self._low, self._high = np.concatenate([lows[0], *lows]), np.concatenate([highs[0], *highs])

    def locate(self, points: np.ndarray) -> Location:
        points = np.array(points, np.float64, order="C")
        if points.shape[1:] != self._nodes.shape[1:] or not np.isfinite(points).all():  # The kernel checks nothing.
            raise ValueError(f"Expected finite points with {self._nodes.shape[1]} coordinates.")
        count, vertices = len(points), self._simplices.shape[1]
        found = Location(np.zeros(count, np.int64), np.zeros((count, vertices)), np.full(count, np.inf))
        rounding = _ROUNDING * np.abs([self._low[1], self._high[1]]).max()
        tree = (self._nodes, self._simplices, self._leaves, self._low, self._high)
        _search.parallel(count, points, *tree, rounding, *found, grain=1024)
        found.distances[found.distances <= rounding] = 0
        found.weights[found.weights <= _ROUNDING] = 0
        return found


def _halve(centres: np.ndarray) -> np.ndarray:
    """Split `centres` (E, d) at the median of their widest axis, again and again: their numbers, (2^depth, size).

    A few are repeated, so that all groups have one size.
    """
    depth = max(0, math.ceil(math.log2(len(centres) / _LEAF)))
    size = math.ceil(len(centres) / 2**depth) * 2**depth
    groups = (np.arange(size) * len(centres) // size)[None]
    for _ in range(depth):
        sample = groups[:, :: 1 + groups.shape[1] // 16]
        widest = np.ptp(centres.take(sample.T, axis=0), axis=0).argmax(axis=1)
        along_widest = centres.take(groups * centres.shape[1] + widest[:, None])
        half = groups.shape[1] // 2
        order = along_widest.argpartition(half, axis=1)
        groups = np.take_along_axis(groups, order, axis=1).reshape(-1, half)
    return groups


@Kernel
def _search(
    begin: int,
    end: int,
    points: np.ndarray,
    nodes: np.ndarray,
    simplices: np.ndarray,
    leaves: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    rounding: float,
    cells: np.ndarray,
    weights: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Look first for a cell that holds the point, which is cheap; then at the faces of all that may be nearest."""
    vertices = simplices.shape[1]
    whole = (1 << vertices) - 1  # A face is a set of vertices, with one bit for each.
    stack, work = np.empty(64, np.int64), np.empty((3, 4, 4))
    for attempt in range(2 * begin, 2 * end):
        query, inside_only = attempt // 2, attempt % 2 == 0
        stack[0], waiting = 1, 1
        while waiting and distances[query] > rounding:
            waiting -= 1
            box = stack[waiting]
            reach = 0.0 if inside_only else distances[query] ** 2
            if _squared_gap(points, query, low, high, box) > reach:
                continue
            if box < len(leaves):
                left = _squared_gap(points, query, low, high, 2 * box)
                right = _squared_gap(points, query, low, high, 2 * box + 1)
                nearer = 2 * box + (right < left)
                stack[waiting], stack[waiting + 1] = nearer ^ 1, nearer
                waiting += 2
                continue
            for member in range(leaves.shape[1]):
                cell = leaves[box - len(leaves), member]
                if _squared_cell_gap(points, query, nodes, simplices, cell) > reach:
                    continue
                for face in range(whole if inside_only else 1, whole + 1):
                    distance = _project(points, query, nodes, simplices, cell, face, work)
                    if distance < distances[query]:
                        cells[query], distances[query] = cell, distance
                        for vertex in range(vertices):
                            weights[query, vertex] = work[2, 0, vertex]


@helper
def _squared_gap(points: np.ndarray, query: int, low: np.ndarray, high: np.ndarray, box: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        x = points[query, axis]
        total += max(low[box, axis] - x, x - high[box, axis], 0.0) ** 2
    return total


@helper
def _squared_cell_gap(points: np.ndarray, query: int, nodes: np.ndarray, simplices: np.ndarray, cell: int) -> float:
    """To the cell's own bounding box."""
    total = 0.0
    for axis in range(points.shape[1]):
        below, above = np.inf, np.inf
        for vertex in range(simplices.shape[1]):
            offset = nodes[simplices[cell, vertex], axis] - points[query, axis]
            below, above = min(below, offset), min(above, -offset)
        total += max(below, above, 0.0) ** 2
    return total


@helper
def _project(
    points: np.ndarray, query: int, nodes: np.ndarray, simplices: np.ndarray, cell: int, face: int, work: np.ndarray
) -> float:
    """The distance to a face's plane, or infinity if the foot misses the face. Its weights go to `work[2, 0]`.

    This is least squares by modified Gram–Schmidt, which unlike Cramer's rule stays accurate on slivers.
    `work[0]` holds the face's sides and then the point, all from the first vertex; `work[1]` the triangular factor.
    """
    dim, vertices = points.shape[1], simplices.shape[1]
    first = 0
    while not face >> first & 1:
        first += 1
    count = 0
    for vertex in range(first + 1, vertices + 1):
        if vertex == vertices or face >> vertex & 1:
            for axis in range(dim):
                tip = points[query, axis] if vertex == vertices else nodes[simplices[cell, vertex], axis]
                work[0, count, axis] = tip - nodes[simplices[cell, first], axis]
            count += 1
    sides = count - 1
    for side in range(sides):
        squared_length = _dot(work, side, side, dim)
        for later in range(side + 1, count):
            share = _dot(work, side, later, dim) / squared_length
            work[1, side, later] = share
            for axis in range(dim):
                work[0, later, axis] -= share * work[0, side, axis]
    side, rest = sides, 1.0
    for vertex in range(vertices - 1, -1, -1):
        weight = rest if vertex == first else 0.0
        if vertex > first and face >> vertex & 1:
            side -= 1
            weight = work[1, side, sides]
            for earlier in range(side):
                work[1, earlier, sides] -= weight * work[1, earlier, side]
        if not weight >= 0:  # Also NaN, from a face without extent.
            return np.inf
        work[2, 0, vertex] = weight
        rest -= weight
    return math.sqrt(_dot(work, sides, sides, dim))


@helper
def _dot(work: np.ndarray, i: int, j: int, dim: int) -> float:
    total = 0.0
    for axis in range(dim):
        total += work[0, i, axis] * work[0, j, axis]
    return total
