"""Thin out a mesh by moving nodes onto their neighbours, one edge at a time."""

from typing import NamedTuple

import numpy as np

from ouu_torch.native.kernel import Kernel, helper, subroutine

# The least shape that a move may leave, in successive sweeps. A regular simplex has 1, and a flat one 0.
_SHAPES = np.array([[0.0] * 4, [0.0] * 4, [0.6, 0.45, 0.35, 0.3], [0.4, 0.3, 0.2, 0.12]])  # By dimension.


class Stars(NamedTuple):
    """Simplices, with a linked list of the corners at each node. Corner c is vertex c % 4 of simplex c // 4."""

    simplices: np.ndarray  # (m, 4), padded with −1. A simplex that has vanished begins with −1.
    first: np.ndarray  # (n,): a node's first corner, or −1.
    following: np.ndarray  # (4m,): the next corner at the same node, or −1.

    @classmethod
    def around(cls, simplices: np.ndarray, nodes: int) -> "Stars":
        padded = np.full((len(simplices), 4), -1, np.int32)
        padded[:, : simplices.shape[1]] = simplices
        owners = padded.ravel()
        corners = np.argsort(owners, kind="stable")
        corners = corners[owners[corners] >= 0]
        continued = owners[corners[:-1]] == owners[corners[1:]]
        first, following = np.full(nodes, -1, np.int32), np.full(len(owners), -1, np.int32)
        first[owners[corners[::-1]]] = corners[::-1]
        following[corners[:-1][continued]] = corners[1:][continued]
        return cls(padded, first, following)


class Outline(NamedTuple):
    """The faces whose place matters: a node on one of them moves only along it."""

    stars: Stars
    labels: np.ndarray  # (m,): faces with one label form one line or surface.
    tolerance: float  # How far a node may leave the plane of its faces, in its own metric.


@Kernel
def collapse(cells: Stars, outline: Outline, points: np.ndarray, metrics: np.ndarray, dim: int) -> np.ndarray:
    """The node that each node ends on, (n,). `cells`, `outline` and `points` are changed.

    `points` (n, 3) are padded with zeros. `metrics` (n, 3, 3) map the cells around each node to regular ones.
    """
    count = len(points)
    star, faces = np.empty(len(cells.simplices), np.int32), np.empty(len(outline.labels), np.int32)
    ring, marks, frame = np.empty(count, np.int32), np.zeros(count, np.int8), np.zeros((4, 3))

    # Nodes that cannot move are kept first, then those on lines, on surfaces, and inside.
    ranks = np.empty(count, np.int64)
    for node in range(count):
        own_faces = faces[: _gather(outline.stars, node, faces)]
        moves = 0
        for other in ring[: _neighbours(cells, star[: _gather(cells, node, star)], node, ring, marks)]:
            moves += _keeps_outline(outline, own_faces, points, metrics[node], node, other, frame)
        ranks[node] = 3 if len(own_faces) == 0 else min((moves + 1) // 2, 2)

    kept = np.zeros(count, np.bool_)
    for rank in range(4):
        for node in range(count):
            if ranks[node] == rank:
                own_faces = faces[: _gather(outline.stars, node, faces)]
                covered = False
                for other in ring[: _neighbours(cells, star[: _gather(cells, node, star)], node, ring, marks)]:
                    if kept[other] and _keeps_outline(outline, own_faces, points, metrics[node], node, other, frame):
                        covered = True
                kept[node] = not covered

    ends = np.arange(count)
    for least in _SHAPES[dim]:
        for node in range(count):
            if kept[node] or ends[node] != node:
                continue
            own_cells = star[: _gather(cells, node, star)]
            own_faces = faces[: _gather(outline.stars, node, faces)]
            # Where the mesh is poor already, a move need only not make it worse.
            best = min(least, _worst_shape(cells, own_cells, points, metrics[node], node, node, dim, -1.0, frame))
            for other in ring[: _neighbours(cells, own_cells, node, ring, marks)]:
                if not _keeps_outline(outline, own_faces, points, metrics[node], node, other, frame):
                    continue
                shape = _worst_shape(cells, own_cells, points, metrics[node], node, other, dim, best, frame)
                if shape <= best + 1e-6:
                    continue
                if _keeps_topology(cells, node, other, marks) and _keeps_topology(outline.stars, node, other, marks):
                    best, ends[node] = shape, other
            if ends[node] != node:
                _move(cells, node, ends[node])
                _move(outline.stars, node, ends[node])
        for node in range(count):
            if ends[node] == node and ranks[node] == 3:
                own_cells = star[: _gather(cells, node, star)]
                around = ring[: _neighbours(cells, own_cells, node, ring, marks)]
                _centre(cells, own_cells, around, points, metrics[node], node, dim, frame)

    for node in range(count):
        while ends[ends[node]] != ends[node]:
            ends[node] = ends[ends[node]]
    return ends


@subroutine
def _gather(stars: Stars, node: int, found: np.ndarray) -> int:
    """List the simplices at `node`, and return their number."""
    count, corner = 0, stars.first[node]
    while corner >= 0:
        if stars.simplices[corner // 4, 0] >= 0:
            found[count] = corner // 4
            count += 1
        corner = stars.following[corner]
    return count


@subroutine
def _neighbours(stars: Stars, own: np.ndarray, node: int, found: np.ndarray, marks: np.ndarray) -> int:
    """List the other vertices of the simplices `own`, and return their number."""
    count = 0
    for simplex in own:
        for k in range(4):
            vertex = stars.simplices[simplex, k]
            if vertex >= 0 and vertex != node and not marks[vertex]:
                marks[vertex], found[count] = 1, vertex
                count += 1
    for k in range(count):
        marks[found[k]] = 0
    return count


@helper
def _has(stars: Stars, simplex: int, node: int) -> bool:
    rows = stars.simplices
    return (
        (rows[simplex, 0] == node)
        | (rows[simplex, 1] == node)
        | (rows[simplex, 2] == node)
        | (rows[simplex, 3] == node)
    )


@helper
def _place(frame: np.ndarray, row: int, points: np.ndarray, metric: np.ndarray, origin: int, node: int) -> None:
    """Write the position of `node`, seen from `origin` in the metric, into a row of `frame`."""
    x, y, z = (
        points[node, 0] - points[origin, 0],
        points[node, 1] - points[origin, 1],
        points[node, 2] - points[origin, 2],
    )
    for axis in range(3):
        frame[row, axis] = metric[axis, 0] * x + metric[axis, 1] * y + metric[axis, 2] * z


@helper
def _dot(frame: np.ndarray, i: int, j: int) -> float:
    return frame[i, 0] * frame[j, 0] + frame[i, 1] * frame[j, 1] + frame[i, 2] * frame[j, 2]


@subroutine
def _keeps_outline(
    outline: Outline, own: np.ndarray, points: np.ndarray, metric: np.ndarray, node: int, end: int, frame: np.ndarray
) -> bool:
    """Whether the edge lies on every line and surface at `node`, and near the planes of all its faces."""
    for face in own:
        shared = False
        for other in own:
            shared |= outline.labels[other] == outline.labels[face] and _has(outline.stars, other, end)
        if not shared:
            return False
    for face in own:
        rows = 0
        for k in range(4):
            vertex = outline.stars.simplices[face, k]
            if vertex >= 0 and vertex != node:
                _place(frame, rows, points, metric, node, vertex)
                rows += 1
        _place(frame, rows, points, metric, node, end)
        for i in range(rows):  # Gram–Schmidt leaves the part of the move that is normal to the face.
            for j in range(i + 1, rows + 1):
                share = _dot(frame, i, j) / _dot(frame, i, i)
                for axis in range(3):
                    frame[j, axis] -= share * frame[i, axis]
        if _dot(frame, rows, rows) > outline.tolerance**2:
            return False
    return True


@subroutine
def _worst_shape(
    cells: Stars,
    own: np.ndarray,
    points: np.ndarray,
    metric: np.ndarray,
    node: int,
    end: int,
    dim: int,
    enough: float,
    frame: np.ndarray,
) -> float:
    """The least volume / (RMS edge)^d of the cells that outlast the move. It stops at one below `enough`."""
    worst, outlasting = 1.0, 0
    for cell in own:
        if end != node and _has(cells, cell, end):
            continue
        for k in range(dim + 1):
            vertex = cells.simplices[cell, k]
            _place(frame, k, points, metric, node, end if vertex == node else vertex)
        squares = 0.0
        for k in range(1, dim + 1):
            for axis in range(3):
                frame[k, axis] -= frame[0, axis]
            squares += _dot(frame, k, k)
            for j in range(1, k):
                squares += _dot(frame, j, j) + _dot(frame, k, k) - 2 * _dot(frame, j, k)
        square = 2 * squares / (dim * (dim + 1))
        if dim == 1:
            shape = frame[1, 0] / square**0.5
        elif dim == 2:
            shape = (frame[1, 0] * frame[2, 1] - frame[1, 1] * frame[2, 0]) / (0.75**0.5 * square)
        else:
            volume = 0.0
            for axis in range(3):
                i, j = (axis + 1) % 3, (axis + 2) % 3
                volume += frame[1, axis] * (frame[2, i] * frame[3, j] - frame[2, j] * frame[3, i])
            shape = volume / (square * np.sqrt(square / 2))
        worst, outlasting = min(worst, shape), outlasting + 1
        if worst < enough:
            break
    return worst if outlasting else -1.0


@subroutine
def _centre(
    cells: Stars,
    own: np.ndarray,
    around: np.ndarray,
    points: np.ndarray,
    metric: np.ndarray,
    node: int,
    dim: int,
    frame: np.ndarray,
) -> None:
    """Move an inner node among poor cells towards the mean of its neighbours, as far as that improves them."""
    before = _worst_shape(cells, own, points, metric, node, node, dim, -1.0, frame)
    if before > _SHAPES[dim, 0]:
        return
    x, y, z = points[node, 0], points[node, 1], points[node, 2]
    for share in (1.0, 0.5, 0.25):
        for other in around:
            for axis, origin in enumerate((x, y, z)):
                points[node, axis] += share * (points[other, axis] - origin) / len(around)
        if _worst_shape(cells, own, points, metric, node, node, dim, before, frame) > before + 1e-3:
            return
        points[node, 0], points[node, 1], points[node, 2] = x, y, z


@subroutine
def _keeps_topology(stars: Stars, node: int, end: int, marks: np.ndarray) -> bool:
    """The link condition: what the two nodes have in common must lie in a simplex on their edge."""
    _mark(stars, end, end, marks, 1)
    _mark(stars, end, node, marks, 2)
    sound, corner = True, stars.first[node]
    while corner >= 0:
        simplex, corner = corner // 4, stars.following[corner]
        if stars.simplices[simplex, 0] < 0 or _has(stars, simplex, end):
            continue
        all_common = True
        for k in range(4):
            vertex = stars.simplices[simplex, k]
            if vertex >= 0 and vertex != node:
                sound &= marks[vertex] != 1
                all_common &= marks[vertex] == 2
        sound &= not (all_common and _would_double(stars, simplex, node, end))
    _mark(stars, end, end, marks, 0)
    return sound


@subroutine
def _mark(stars: Stars, node: int, other: int, marks: np.ndarray, value: int) -> None:
    """Mark the vertices of the simplices that hold both nodes."""
    corner = stars.first[node]
    while corner >= 0:
        simplex, corner = corner // 4, stars.following[corner]
        if stars.simplices[simplex, 0] >= 0 and _has(stars, simplex, other):
            for k in range(4):
                if stars.simplices[simplex, k] >= 0:
                    marks[stars.simplices[simplex, k]] = value


@subroutine
def _would_double(stars: Stars, simplex: int, node: int, end: int) -> bool:
    """Whether the move puts `simplex` onto one that is at `end` already."""
    corner = stars.first[end]
    while corner >= 0:
        other, corner = corner // 4, stars.following[corner]
        same = stars.simplices[other, 0] >= 0 and not _has(stars, other, node)
        for k in range(4):
            vertex = stars.simplices[simplex, k]
            same &= vertex == node or _has(stars, other, vertex)
        if same:
            return True
    return False


@subroutine
def _move(stars: Stars, node: int, end: int) -> None:
    corner = stars.first[node]
    while corner >= 0:
        simplex, after = corner // 4, stars.following[corner]
        if _has(stars, simplex, end):
            stars.simplices[simplex, 0] = -1
        elif stars.simplices[simplex, 0] >= 0:
            stars.simplices[simplex, corner % 4] = end
            stars.following[corner], stars.first[end] = stars.first[end], corner
        corner = after
    stars.first[node] = -1
