"""Find the pairs that meet among two sets of boxes, without trying all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_BATCH = 2**15  # Pairs that are tested at once.
_BITS = 20  # Of each coordinate, for sorting.


class Boxes(NamedTuple):
    """The corners `low` and `high`, each (d, m)."""

    low: np.ndarray
    high: np.ndarray


def meeting_pairs(first: Boxes, second: Boxes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of numbers i, j (p,) such that box i of `first` meets box j of `second`.

    Both sets become binary trees. A pair of branches that meet is replaced by those of their halves that do.
    """
    (first_order, first_tree), (second_order, second_tree) = _tree(first), _tree(second)
    root = np.zeros(1, np.int64)
    waiting = [(len(first_tree) - 1, len(second_tree) - 1, root, root)]
    while waiting:
        first_height, second_height, i, j = waiting.pop()
        one, other = first_tree[first_height], second_tree[second_height]
        meet = np.ones(len(i), bool)
        for axis in range(len(one.low)):
            meet &= (one.low[axis][i] <= other.high[axis][j]) & (other.low[axis][j] <= one.high[axis][i])
        i, j = i[meet], j[meet]
        if first_height == second_height == 0:
            yield first_order[i], second_order[j]
            continue
        if first_height >= second_height:
            first_height, i, j = first_height - 1, _halves(i), j.repeat(2)
        else:
            second_height, i, j = second_height - 1, i.repeat(2), _halves(j)
        for start in range(0, len(i), _BATCH):
            waiting.append((first_height, second_height, i[start : start + _BATCH], j[start : start + _BATCH]))


def _halves(branches: np.ndarray) -> np.ndarray:
    return np.stack([2 * branches, 2 * branches + 1], axis=1).ravel()


def _tree(boxes: Boxes) -> tuple[np.ndarray, list[Boxes]]:
    """The order of the leaves (m,), and the levels from them upwards: box i holds 2i and 2i + 1 of the level below."""
    order = _z_order(boxes.low + boxes.high)
    low, high = boxes.low.take(order, axis=1), boxes.high.take(order, axis=1)
    levels = []
    while low.shape[1] > 1:
        if low.shape[1] % 2:
            empty = np.full((len(low), 1), np.inf)
            low, high = np.hstack([low, empty]), np.hstack([high, -empty])
        levels.append(Boxes(low, high))
        low, high = np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])
    return order, [*levels, Boxes(low, high)]


def _z_order(points: np.ndarray) -> np.ndarray:
    """Sort `points` (d, m) by the interleaved bits of their coordinates, which keeps neighbours together."""
    dim, half = len(points), _BITS // 2
    offsets = points - points.min(axis=1, keepdims=True)
    steps = (offsets / (offsets.max() or 1) * (2**_BITS - 1)).astype(np.int64)
    numbers = np.arange(2**half)
    spread = np.sum([(numbers >> bit & 1) << dim * bit for bit in range(half)], axis=0)
    codes = spread[steps >> half] << dim * half | spread[steps % 2**half]
    return (codes << np.arange(dim)[:, None]).sum(axis=0).argsort()
