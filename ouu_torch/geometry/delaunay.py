"""The Delaunay triangulation of points, wherever their origin lies, and of millions in the plane."""

import numpy as np

from ouu_torch.memory import check_memory
from ouu_torch.native.kernel import Kernel, helper

_MANY = 100_000  # Qhull takes a second for so many in the plane, and 15 s and 1 GB for a million.
_FAR_ORIGIN = 20  # In extents. Nearer points are not shifted: on a grid, that would change which diagonals are drawn.
_BITS = 27  # Of the integer coordinates on which `_in_circle` is exact.
_FAR = -1  # A vertex at infinity. It closes a triangle over each edge of the hull.


def delaunay(points: np.ndarray) -> np.ndarray:
    """The simplices (E, d+1) of distinct `points` (n, d) that span all d dimensions."""
    from scipy.spatial import Delaunay  # Slow to import, and rarely needed.

    count, dim = points.shape
    if dim == 1:
        order = points[:, 0].argsort()
        return np.column_stack([order[:-1], order[1:]])
    if dim == 2 and count > _MANY:
        return plane_delaunay(points)
    check_memory(3000 * count, f"Triangulating {count:,} points", "Thin them out, or give the values on a grid.")
    # Qhull squares the coordinates, and far from the origin that drowns the distances between neighbours.
    low = points.min(axis=0)
    is_far = np.abs(low).max() > _FAR_ORIGIN * np.ptp(points, axis=0).max()
    triangulation = Delaunay(points - low if is_far else points)
    if dim == 2 and len(triangulation.coplanar):  # It has left out points that lie close to others.
        return plane_delaunay(points)
    return triangulation.simplices


def plane_delaunay(points: np.ndarray) -> np.ndarray:
    """The triangles (E, 3) of `points` (n, 2). Of points closer than 10⁻⁸ of the extent, it may use only one."""
    shifted = points - points.min(axis=0)
    lattice = np.rint(shifted * (2**_BITS - 1) / shifted.max()).astype(np.int64)
    order = _insertion_order(lattice)
    offsets = lattice[order] - lattice[order[0]]
    turns = offsets[1, 0] * offsets[:, 1] - offsets[1, 1] * offsets[:, 0]
    third = np.abs(turns).argmax()
    if turns[third] == 0:
        raise ValueError("The points lie on one line.")
    order[[2, third]] = order[[third, 2]]
    if turns[third] < 0:
        order[[0, 1]] = order[[1, 0]]

    corners, neighbours = np.empty((2, 2 * len(order) - 2, 3), np.int32)
    corners[:4] = [[0, 1, 2], [1, 0, _FAR], [2, 1, _FAR], [0, 2, _FAR]]
    neighbours[:4] = [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]
    _insert(np.ascontiguousarray(lattice[order]), corners, neighbours)
    return order[corners[(corners != _FAR).all(axis=1)]]


def _insertion_order(lattice: np.ndarray) -> np.ndarray:
    """The distinct points along a Z-shaped curve, in ever denser rounds: each is then near the last, and flips few."""
    keys = np.zeros(len(lattice), np.int64)
    x, y = lattice.T.copy()
    for bit in range(_BITS):
        keys |= (x & 1 << bit) << bit | (y & 1 << bit) << bit + 1
    along_curve = np.unique(keys, return_index=True)[1]
    rounds = np.random.default_rng(0).geometric(0.75, len(along_curve))
    return along_curve[np.argsort(-rounds, kind="stable")]


@Kernel
def _insert(points: np.ndarray, corners: np.ndarray, neighbours: np.ndarray) -> None:
    """Bowyer and Watson: remove the triangles whose circles hold the new point, and join it to the cavity's rim.

    Triangles run counterclockwise, and `neighbours[t, i]` lies beyond the edge from corner i to corner i + 1.
    """
    removed_by = np.zeros(len(corners), np.int32)
    cavity = np.empty(len(corners), np.int32)
    rim = np.empty((len(corners), 3), np.int32)
    starting_at = np.empty(len(points) + 1, np.int32)  # The last is for the far vertex.
    latest = 0
    for new in range(3, len(points)):
        cavity[0] = _walk(points, corners, neighbours, latest, new)
        removed_by[cavity[0]] = new
        size, visited, edges = 1, 0, 0
        while visited < size:
            triangle = cavity[visited]
            visited += 1
            for side in range(3):
                other = neighbours[triangle, side]
                if removed_by[other] == new:
                    continue
                if _conflicts(points, corners, other, new):
                    removed_by[other], cavity[size] = new, other
                    size += 1
                else:
                    rim[edges, 0], rim[edges, 1] = corners[triangle, side], corners[triangle, (side + 1) % 3]
                    rim[edges, 2] = other
                    edges += 1
        cavity[size], cavity[size + 1] = 2 * new - 2, 2 * new - 1  # The rim has two edges more than it had triangles.
        for edge in range(edges):
            triangle, start, end, other = cavity[edge], rim[edge, 0], rim[edge, 1], rim[edge, 2]
            corners[triangle, 0], corners[triangle, 1], corners[triangle, 2] = start, end, new
            neighbours[triangle, 0], starting_at[start] = other, triangle
            for side in range(3):
                if corners[other, side] == end:
                    neighbours[other, side] = triangle
            if start != _FAR and end != _FAR:
                latest = triangle
        for edge in range(edges):
            following = starting_at[rim[edge, 1]]
            neighbours[cavity[edge], 1], neighbours[following, 2] = following, cavity[edge]


@helper
def _walk(points: np.ndarray, corners: np.ndarray, neighbours: np.ndarray, triangle: int, new: int) -> int:
    """From a finite triangle to the one that holds the new point, or to one beyond the hull that faces it."""
    side = 0
    while side < 3 and min(corners[triangle, 0], corners[triangle, 1], corners[triangle, 2]) != _FAR:
        if _turn(points, corners[triangle, side], corners[triangle, (side + 1) % 3], new) < 0:
            triangle, side = neighbours[triangle, side], 0
        else:
            side += 1
    return triangle


@helper
def _conflicts(points: np.ndarray, corners: np.ndarray, triangle: int, new: int) -> bool:
    """Whether the triangle's circle holds the new point. Through the far vertex, a circle is a half plane."""
    for side in range(3):
        if corners[triangle, side] == _FAR:
            a, b = corners[triangle, (side + 1) % 3], corners[triangle, (side + 2) % 3]
            turn = _turn(points, a, b, new)
            return turn > 0 or (turn == 0 and _dot(points, a, b, new) < 0)
    return _in_circle(points, corners[triangle, 0], corners[triangle, 1], corners[triangle, 2], new)


@helper
def _in_circle(points: np.ndarray, a: int, b: int, c: int, new: int) -> bool:
    """The determinant has up to 111 bits. Floats give its sign if it is large; if not, it fits its last 64 bits."""
    rough, last_bits = 0.0, np.uint64(0)
    for _ in range(3):
        lift, area = _dot(points, a, a, new), _turn(points, b, c, new)
        rough += float(lift) * float(area)
        last_bits += np.uint64(lift) * np.uint64(area)
        a, b, c = b, c, a
    return rough > 0 if abs(rough) > 2.0**62 else bool(np.int64(last_bits) > 0)


@helper
def _turn(points: np.ndarray, a: int, b: int, origin: int) -> int:
    """The cross product of the vectors to a and b: positive if a, b and the origin run counterclockwise."""
    x, y = points[origin, 0], points[origin, 1]
    return (points[a, 0] - x) * (points[b, 1] - y) - (points[a, 1] - y) * (points[b, 0] - x)


@helper
def _dot(points: np.ndarray, a: int, b: int, origin: int) -> int:
    x, y = points[origin, 0], points[origin, 1]
    return (points[a, 0] - x) * (points[b, 0] - x) + (points[a, 1] - y) * (points[b, 1] - y)
