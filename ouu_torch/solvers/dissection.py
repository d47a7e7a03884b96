"""Geometric nested dissection: an elimination order with little fill, for any mesh."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ouu_torch.native.kernel import Kernel, helper

_LEAF = 3


class Dissection(NamedTuple):
    order: np.ndarray  # Separators follow the halves that they part.
    branches: np.ndarray  # Of each vertex in the tree of cuts. The root is 1, and the halves of k are 2k and 2k + 1.


def dissect(points: np.ndarray, graph: scipy.sparse.csr_array) -> Dissection:
    """Of the vertices of `graph`, at `points` (n, d).

    Cuts run along the axes or the diagonals, whichever separates with the fewest vertices. On a
    5-point stencil the diagonals win, and save a third of the work.
    """
    dim = points.shape[1]
    sources = np.repeat(np.arange(len(points)), np.diff(graph.indptr))
    # In these units the cells of a stretched box are squares of side one.
    scale = np.array([np.abs(x[sources] - x[graph.indices]).max(initial=0) or 1.0 for x in points.T])
    diagonals = [(1, *signs) for signs in itertools.product((1, -1), repeat=dim - 1)] if dim > 1 else []
    directions = np.array([*diagonals, *np.eye(dim)])
    heights = np.round(directions @ (points / scale).T, 6)
    return Dissection(*_dissect(graph.indptr, graph.indices, np.ascontiguousarray(heights)))


@Kernel
def _dissect(starts: np.ndarray, neighbours: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = heights.shape[1]
    lowest = np.empty_like(heights)  # Of a vertex and its neighbours: it spares most searches.
    for direction in range(len(heights)):
        for vertex in range(count):
            low = heights[direction, vertex]
            for k in range(starts[vertex], starts[vertex + 1]):
                low = min(low, heights[direction, neighbours[k]])
            lowest[direction, vertex] = low
    order, scratch = np.arange(count), np.empty(count, np.int64)
    part = np.zeros(count, np.int64)  # Where the vertex's part begins in `order`.
    sides, best_sides = np.empty(count, np.int8), np.empty(count, np.int8)
    branches, pending = np.ones(count, np.int64), [(0, count)]
    while pending:
        begin, end = pending.pop()
        best, below, above = np.inf, 0, 0
        for direction in range(len(heights)):
            graph = (starts, neighbours, heights[direction], lowest[direction])
            low, high = _cut(graph, order, part, begin, end, sides)
            score = (end - begin - low - high) / (low * high) ** 0.5 if low * high else np.inf
            if score < best:
                best, below, above = score, low, high
                sides, best_sides = best_sides, sides
        if below == 0:
            continue
        firsts = (begin, begin + below, begin + below + above)
        low, high, separator = firsts
        for k in range(begin, end):
            part[order[k]] = firsts[best_sides[k]]
            if best_sides[k] < 2 and branches[order[k]] < 2**50:
                branches[order[k]] = 2 * branches[order[k]] + best_sides[k]
            if best_sides[k] == 0:
                scratch[low], low = order[k], low + 1
            elif best_sides[k] == 1:
                scratch[high], high = order[k], high + 1
            else:
                scratch[separator], separator = order[k], separator + 1
        for k in range(begin, end):
            order[k] = scratch[k]
        for side in range(2):
            if firsts[side + 1] - firsts[side] >= _LEAF:
                pending.append((firsts[side], firsts[side + 1]))
    return order, branches


@helper
def _cut(
    graph: tuple[np.ndarray, ...],
    order: np.ndarray,
    part: np.ndarray,
    begin: int,
    end: int,
    sides: np.ndarray,
) -> tuple[int, int]:
    """Mark vertices as below (0), above (1) or in (2) a cut near their mean height; count the first two."""
    starts, neighbours, heights, lowest = graph
    total = reach = 0.0
    for k in range(begin, end):
        total += heights[order[k]]
        reach += heights[order[k]] - lowest[order[k]]
    level = (total - 0.499 * reach) / (end - begin)  # The separator then straddles the mean.
    below = above = 0
    for k in range(begin, end):
        vertex = order[k]
        side = 0 if heights[vertex] < level else 1
        if side == 1 and lowest[vertex] < level:
            for j in range(starts[vertex], starts[vertex + 1]):
                if heights[neighbours[j]] < level and part[neighbours[j]] == begin:
                    side = 2
        sides[k] = side
        below += side == 0
        above += side == 1
    return below, above
