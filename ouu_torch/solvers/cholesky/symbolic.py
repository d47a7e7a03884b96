"""The structure of the Cholesky factor L, which all samples share. The L and Uᵀ of an LU have it too."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.native.kernel import Kernel
from ouu_torch.solvers.dissection import dissect

MAX_WIDTH = 24  # A square block of this side, times eight samples, fits the first-level cache.


class Structure(NamedTuple):
    """L is cut into supernodes: runs of columns with one row pattern, stored as dense row-major panels.

    Supernode s has the columns `columns[s] : columns[s+1]`, the rows `rows[row_starts[s] :
    row_starts[s+1]]` (its own columns first), and its panel begins at entry `panels[s]`.
    """

    nodes: np.ndarray  # The mesh node of each column.
    fixed: np.ndarray  # The nodes that have none.
    columns: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    panels: np.ndarray
    # The earlier supernodes that update s: (supernode, first row within s's columns, number of those).
    update_starts: np.ndarray
    updates: np.ndarray
    # The edges at each column's node: (edge, the column at its other end, or −1).
    edge_starts: np.ndarray
    edges: np.ndarray
    edge_signs: np.ndarray  # 1 where the node is the edge's first end, and −1 where it is the second.


def analyse(stiffness: Stiffness) -> Structure:
    free = np.flatnonzero(~stiffness.fixed)
    incidence = stiffness.differences.T.matrix

    def adjacency(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, scipy.sparse.csr_array]:
        column = np.full(len(stiffness.fixed), -1, np.int32)
        column[nodes] = np.arange(len(nodes))
        at_nodes = incidence[nodes]
        other_ends = column[stiffness.edges.ravel()[2 * at_nodes.indices + (at_nodes.data > 0)]]
        inner = other_ends >= 0
        starts = np.concatenate([[0], inner.cumsum()])[at_nodes.indptr].astype(np.int32)
        graph = scipy.sparse.csr_array((inner[inner], other_ends[inner], starts), (len(nodes),) * 2)
        return at_nodes.indptr, np.stack([at_nodes.indices, other_ends], axis=1), graph

    nodes = free[dissect(stiffness.points[free], adjacency(free)[2]).order] if len(free) else free
    edge_starts, edges, graph = adjacency(nodes)
    parents, counts = _elimination_tree(graph.indptr, graph.indices)

    index = np.arange(len(nodes))
    continues = np.zeros(len(nodes), bool)
    continues[1:] = (parents[:-1] == index[1:]) & (counts[:-1] == counts[1:] + 1)
    offsets = index - np.maximum.accumulate(np.where(continues, 0, index))
    columns = np.append(np.flatnonzero(offsets % MAX_WIDTH == 0), len(nodes))
    widths, heights = np.diff(columns), counts[columns[:-1]]
    owners = np.repeat(np.arange(len(widths)), widths)
    row_starts = _starts(heights)
    rows = _row_patterns(graph.indptr, graph.indices, parents, columns, owners, row_starts)

    sources, targets = np.repeat(np.arange(len(widths)), heights), owners[rows]
    runs = np.flatnonzero((np.diff(sources, prepend=-1) != 0) | (np.diff(targets, prepend=-1) != 0))
    updates = np.stack([sources[runs], runs - row_starts[sources[runs]], np.diff(runs, append=len(rows))], 1)
    below = updates[:, 1] > 0
    updated = targets[runs[below]]
    return Structure(
        nodes=nodes,
        fixed=np.flatnonzero(stiffness.fixed),
        columns=columns,
        row_starts=row_starts,
        rows=rows,
        panels=_starts(widths * heights),
        update_starts=_starts(np.bincount(updated, minlength=len(widths))),
        updates=updates[below][np.argsort(updated, kind="stable")].astype(np.int32),
        edge_starts=edge_starts.astype(np.int32),
        edges=edges.astype(np.int32),
        edge_signs=incidence[nodes].data.astype(np.int8),
    )


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


@Kernel
def _elimination_tree(starts: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's parent and number of entries. Row i of L is the union of tree paths that end at i."""
    size = len(starts) - 1
    parents, counts, seen = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    for row in range(size):
        parents[row], counts[row], seen[row] = -1, 1, row
        for k in range(starts[row], starts[row + 1]):
            column = np.int64(neighbours[k])
            while column < row and seen[column] != row:
                seen[column] = row
                counts[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
    return parents, counts


@Kernel
def _row_patterns(
    starts: np.ndarray,
    neighbours: np.ndarray,
    parents: np.ndarray,
    columns: np.ndarray,
    owners: np.ndarray,
    row_starts: np.ndarray,
) -> np.ndarray:
    """The same paths again, a supernode at a step, which lists every supernode's rows in order."""
    rows, ends = np.empty(row_starts[-1], np.int32), row_starts.copy()
    for row in range(len(owners)):
        rows[ends[owners[row]]] = row
        ends[owners[row]] += 1
        for k in range(starts[row], starts[row + 1]):
            supernode = owners[min(neighbours[k], row)]
            while rows[ends[supernode] - 1] != row:
                rows[ends[supernode]] = row
                ends[supernode] += 1
                supernode = owners[parents[columns[supernode + 1] - 1]]
    return rows
