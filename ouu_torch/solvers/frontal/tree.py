"""The fronts of a nested dissection, stacked by their depth in its tree and padded to one size.

A front holds its pivots, and then its border: the later unknowns that they, or those of its descendants, are coupled
to. Two cuts make one step of the tree, which halves the number of calls. Front k of a stage with f fronts has the
children k, k + f, k + 2f and k + 3f.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.solvers.dissection import dissect

CHILDREN = 4
_LEAF = 24  # The most unknowns that a leaf should have on average.
_ONE_FRONT = 64


class Stage(NamedTuple):
    """f fronts with p pivots and a border of u, so m = p + u rows. Padding points one past the last of whatever."""

    pivots: np.ndarray  # Their nodes, (f, p).
    entries: np.ndarray  # Of the matrix's pattern, those that enter here. Padded pivots take the one past the last.
    places: np.ndarray  # Of those entries in the flat fronts (f, m, m).
    rows_above: np.ndarray  # The border's rows in the parent, (f, u); 0 for padding, whose values are zero.
    rows_below: np.ndarray  # Of each row in the children's flat borders, (CHILDREN, f, m).

    @property
    def shape(self) -> tuple[int, int, int]:
        """f, p and u."""
        return len(self.pivots), self.pivots.shape[1], self.rows_above.shape[1]


def stages(stiffness: Stiffness) -> list[Stage]:
    """From the leaves to the root."""
    pattern, nodes = stiffness.pattern, len(stiffness.fixed)
    rows, columns, count = pattern.rows.astype(np.int64), pattern.columns.astype(np.int64), len(pattern.free)
    depths, fronts = _fronts(stiffness)
    entry_depths = np.maximum(depths[rows], depths[columns])
    entry_fronts = fronts[np.where(depths[rows] >= depths[columns], rows, columns)]
    made: list[Stage] = []
    below = np.empty((0, 0), np.int64)  # The children's borders.
    for depth in range(depths.max(), -1, -1):
        width, own = CHILDREN**depth, np.flatnonzero(depths == depth)
        entries = np.flatnonzero(entry_depths == depth)
        parents = np.broadcast_to(np.arange(len(below))[:, None] % width, below.shape)
        is_real = below < count

        # A pair of a front and an unknown is one integer.
        reached = np.concatenate([entry_fronts[entries] * count + columns[entries], (parents * count + below)[is_real]])
        later = np.unique(reached[depths[reached % count] < depth])
        pivots, border = _padded(np.sort(fronts[own] * count + own), width, count), _padded(later, width, count)
        members = np.hstack([pivots, border])
        size = members.shape[1]

        first, second = (_row_of(members, entry_fronts[entries], x[entries], count) for x in (rows, columns))
        idle_fronts, idle_rows = np.nonzero(pivots == count)
        places = [
            (entry_fronts[entries] * size + first) * size + second,
            (idle_fronts * size + idle_rows) * size + idle_rows,
        ]
        rows_below = np.full((CHILDREN, width, size), below.size)
        if made:
            rows_above = np.zeros_like(below)
            rows_above[is_real] = _row_of(members, parents[is_real], below[is_real], count)
            children = np.nonzero(is_real)[0]
            rows_below.reshape(-1, size)[children, rows_above[is_real]] = np.flatnonzero(is_real)
            made[-1] = made[-1]._replace(rows_above=rows_above)
        entries = np.append(entries, np.full(len(idle_rows), len(rows)))
        pivot_nodes, no_parent = np.append(pattern.free, nodes)[pivots], np.zeros_like(border)
        made.append(Stage(pivot_nodes, entries, np.concatenate(places), no_parent, rows_below))
        below = border
    return made


def _fronts(stiffness: Stiffness) -> tuple[np.ndarray, np.ndarray]:
    """The depth of each unknown's front, and its number within that stage."""
    pattern = stiffness.pattern
    count = len(pattern.free)
    if count <= _ONE_FRONT:
        return np.zeros(count, np.int64), np.zeros(count, np.int64)
    graph = scipy.sparse.csr_array((np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), (count, count))
    branches = dissect(stiffness.points[pattern.free], graph).branches
    cuts = np.frexp(branches)[1] - 1
    depths = np.minimum(cuts // 2, math.ceil(math.log(count / _LEAF, CHILDREN)))
    fronts = np.zeros(count, np.int64)
    for depth in range(depths.max()):
        child = branches >> np.maximum(0, cuts - 2 * depth - 2) & 3
        fronts += np.where(depth < depths, child * CHILDREN**depth, 0)
    return depths, fronts


def _padded(pairs: np.ndarray, width: int, count: int) -> np.ndarray:
    """Sorted pairs, as a row of unknowns for each of `width` fronts. There is always a column."""
    fronts, unknowns = np.divmod(pairs, count)
    positions = np.arange(len(pairs)) - np.searchsorted(fronts, fronts)
    table = np.full((width, positions.max(initial=0) + 1), count)
    table[fronts, positions] = unknowns
    return table


def _row_of(members: np.ndarray, fronts: np.ndarray, unknowns: np.ndarray, count: int) -> np.ndarray:
    """Where the `unknowns` stand among the `members` (f, m) of their `fronts`."""
    pairs = (np.arange(len(members))[:, None] * (count + 1) + members).ravel()
    order = np.argsort(pairs, kind="stable")
    return order[np.searchsorted(pairs[order], fronts * (count + 1) + unknowns)] % members.shape[1]
