"""All levels of multigrid, and their matrices, laid out as the sweeps of `lane_cg` read them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ouu_torch.native.kernel import Kernel
from ouu_torch.native.lanes import WIDTH, empty, full, load, load_first, prefetch, store
from ouu_torch.solvers.coarsening import Coarsening
from ouu_torch.solvers.graph import Graph


class Levels(NamedTuple):
    """The free nodes, or unknowns, and the edges of all levels in one numbering each, the finest first."""

    offsets: np.ndarray  # Where each level's unknowns begin.
    nodes: np.ndarray  # Of each unknown, in a numbering of all levels' nodes.
    ends: np.ndarray  # The two unknowns of each edge. A fixed node counts as one past the last.
    slots: np.ndarray  # Of each edge in w, where they are sorted by their later ends. Those of fixed nodes come last.
    # Unknown i has the neighbours `earlier[earlier_starts[i] : earlier_starts[i+1]]` before it, in the order of w.
    earlier_starts: np.ndarray
    earlier: np.ndarray
    # Likewise those after it, with their places in w.
    later_starts: np.ndarray
    later: np.ndarray
    later_slots: np.ndarray
    # Likewise the coarse unknowns that it is prolonged from.
    parent_starts: np.ndarray
    parents: np.ndarray
    shares: np.ndarray
    bandwidths: np.ndarray  # Of each level: the largest distance between two neighbours' numbers.

    @classmethod
    def of(cls, finest: Graph, steps: Sequence[Coarsening]) -> "Levels":
        graphs = [finest, *(step.coarse for step in steps)]
        fixed = np.concatenate([graph.fixed for graph in graphs])
        first_nodes = np.cumsum([0, *(len(graph.fixed) for graph in graphs)])
        nodes = np.flatnonzero(~fixed)
        count, offsets = len(nodes), np.searchsorted(nodes, first_nodes)
        unknowns = np.where(fixed, count, np.cumsum(~fixed) - 1).astype(np.int32)
        ends = np.concatenate(
            [unknowns[first + graph.edges] for first, graph in zip(first_nodes, graphs, strict=False)]
        )
        inner = np.flatnonzero((ends < count).all(axis=1))
        first, second = ends[inner].T
        lower = scipy.sparse.csr_array((inner, (second, first)), (count, count))
        slots = np.full(len(ends), len(inner))
        slots[lower.data] = np.arange(len(inner))
        upper = lower.T.tocsr()
        neighbours = (slots, lower.indptr, lower.indices, upper.indptr, upper.indices, slots[upper.data])
        blocks = [
            step.prolongation.matrix[fine.free][:, step.coarse.free] for fine, step in zip(graphs, steps, strict=False)
        ]
        parents = scipy.sparse.block_diag(blocks, "csr")
        indices = [array.astype(np.uint32) for array in (*neighbours, parents.indptr, parents.indices + offsets[1])]
        bandwidths = np.zeros(len(graphs), np.int64)
        np.maximum.at(bandwidths, np.searchsorted(offsets, first, "right") - 1, second - first)
        return cls._make([offsets, nodes, ends, *indices, parents.data, bandwidths])


class Packed(NamedTuple):
    """The matrices of all levels, with a row for each group, or one such row."""

    w: np.ndarray
    inverse_diagonal: np.ndarray
    last: np.ndarray  # The inverse on the last level.

    @classmethod
    def empty(cls, levels: Levels, groups: int) -> "Packed":
        sizes = (len(levels.earlier) + 1, len(levels.nodes) + 1, int(levels.offsets[-1] - levels.offsets[-2]) ** 2)
        return cls._make(empty(groups * size).reshape(groups, size * WIDTH) for size in sizes)


@Kernel
def pack(
    begin: int,
    end: int,
    levels: Levels,
    weights: np.ndarray,
    reactions: np.ndarray,
    inverse: np.ndarray,
    samples: int,
    packed: Packed,
) -> None:
    """Fill the rows `begin:end` of `packed`.

    `weights` (edges, samples) and any `reactions` (nodes, samples) are of all levels, and `inverse` (k², samples) of
    the last.
    """
    zero, one = full(0.0), full(1.0)
    for group in range(begin, end):
        w, diagonal, last = packed.w[group], packed.inverse_diagonal[group], packed.last[group]
        sample, rest = group * WIDTH, samples - group * WIDTH
        for i in range(len(levels.nodes)):
            reaction = load_first(reactions, levels.nodes[i] * samples + sample, rest, zero) if len(reactions) else zero
            store(diagonal, i * WIDTH, reaction)
        for edge in range(len(levels.ends)):
            prefetch(weights, (edge + 16) * samples + sample)
            weight = load_first(weights, edge * samples + sample, rest, one)
            store(w, levels.slots[edge] * WIDTH, weight)
            for side in range(2):
                at = levels.ends[edge, side] * WIDTH
                store(diagonal, at, load(diagonal, at) + weight)
        for at in range(0, len(levels.nodes) * WIDTH, WIDTH):
            store(diagonal, at, one / (load(diagonal, at) + full(1e-300)))  # A coarse unknown may be idle.
        for entry in range(len(inverse) // samples):
            store(last, entry * WIDTH, load_first(inverse, entry * samples + sample, rest, zero))
