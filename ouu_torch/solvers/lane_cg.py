"""Conjugate gradients with a multigrid V-cycle on the CPU, for eight positive definite samples at a time.

The smoother is a sweep of Gauss–Seidel, forward on the way down and backward on the way up. Each sweep leaves a
residual that takes only half of the matrix, so an iteration costs two and a half products with it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ouu_torch.native.kernel import Kernel, helper, subroutine
from ouu_torch.native.lanes import WIDTH, full, load, load_first, prefetch, store, store_first
from ouu_torch.solvers.coarsening import Coarsening
from ouu_torch.solvers.graph import Graph

_VECTORS = 7  # That a group keeps in its scratch, beside the weights.


class Levels(NamedTuple):
    """The free nodes, or unknowns, and the edges of all levels in one numbering each, the finest first."""

    offsets: np.ndarray  # Where each level's unknowns begin.
    nodes: np.ndarray  # Of each unknown, in a numbering of all levels' nodes.
    ends: np.ndarray  # The two unknowns of each edge. A fixed node counts as one past the last.
    # Unknown i has the neighbours `starts[i] : starts[i+1]`, of which those from `middles[i]` on come after it.
    starts: np.ndarray
    middles: np.ndarray
    neighbours: np.ndarray
    edges: np.ndarray
    # Likewise the coarse unknowns that it is prolonged from.
    parent_starts: np.ndarray
    parents: np.ndarray
    shares: np.ndarray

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
        inner = np.flatnonzero((ends < count).all(axis=1)).astype(np.int32)
        upper = scipy.sparse.csr_array((1 + inner, tuple(ends[inner].T)), (count, count))
        both = (upper + upper.T).tocsr()
        both.sort_indices()
        middles = both.indptr[1:] - np.diff(upper.indptr)
        blocks = [
            step.prolongation.matrix[fine.free][:, step.coarse.free] for fine, step in zip(graphs, steps, strict=False)
        ]
        parents = scipy.sparse.block_diag(blocks, "csr")
        rows = [array.astype(np.int32) for array in (both.indptr, middles, both.indices, both.data - 1)]
        prolongation = [array.astype(np.int32) for array in (parents.indptr, parents.indices + offsets[1])]
        return cls._make([offsets, nodes, ends, *rows, *prolongation, parents.data])

    @property
    def scratch_vectors(self) -> int:
        return len(self.ends) + _VECTORS * (len(self.nodes) + 1) + int(self.offsets[-1] - self.offsets[-2]) ** 2


@Kernel
def iterate(
    begin: int,
    end: int,
    levels: Levels,
    weights: np.ndarray,
    reactions: np.ndarray,
    inverse: np.ndarray,
    loads: np.ndarray,
    states: np.ndarray,
    shape: tuple[int, int, int, int],
    tolerance: float,
    max_iterations: int,
    scratches: np.ndarray,
    iterations: np.ndarray,
) -> None:
    """Solve for the workers `begin:end`, which have a scratch each, and share the groups in turns.

    `weights` (edges, samples) and any `reactions` (nodes, samples) are of all levels, and `inverse` (k², samples) of
    the last. With `shape` = (count, nodes, load samples, samples), `loads` is (count, nodes, load samples), and
    `states` is (count, nodes, samples) and zero. `iterations` (count, samples) counts them.
    """
    count, nodes, load_samples, samples = shape
    size, finest = (len(levels.nodes) + 1) * WIDTH, levels.offsets[1]
    lanes = np.empty(2 * WIDTH)
    for worker in range(begin, end):
        scratch = scratches[worker]
        inverse_diagonal, r, z = scratch[:size], scratch[size : 2 * size], scratch[2 * size : 3 * size]
        change, x = scratch[3 * size : 4 * size], scratch[4 * size : 5 * size]
        p, q = scratch[5 * size : 6 * size], scratch[6 * size : 7 * size]
        w = scratch[_VECTORS * size :]
        last = w[len(levels.ends) * WIDTH :]
        for sample in range(worker * WIDTH, samples, len(scratches) * WIDTH):
            rest = samples - sample
            _gather(levels, weights, reactions, inverse, sample, samples, w, inverse_diagonal, last)
            for block in range(count):
                for i in range(finest):
                    row = block * nodes + levels.nodes[i]
                    value = (
                        full(loads[row])
                        if load_samples == 1
                        else load_first(loads, row * samples + sample, rest, full(0.0))
                    )
                    store(r, i * WIDTH, value)
                    store(x, i * WIDTH, full(0.0))
                    store(p, i * WIDTH, full(0.0))
                    store(q, i * WIDTH, full(0.0))
                counts = iterations[block * samples + sample : block * samples + min(samples, sample + WIDTH)]
                step = previous = goal = full(0.0)
                for iteration in range(max_iterations + 1):
                    _advance(levels, w, inverse_diagonal, step, p, q, x, r, z)
                    energy = _cycle(levels, w, inverse_diagonal, last, r, z, change)
                    if iteration == 0:
                        goal = full(tolerance**2) * energy
                    if not _count_active(energy, goal, lanes, counts, iteration):
                        break
                    curvature = _direct(levels, w, _masked(energy / previous, lanes, iteration > 0), r, z, change, p, q)
                    step, previous = _masked(energy / curvature, lanes, True), energy
                for i in range(finest):
                    offset = (block * nodes + levels.nodes[i]) * samples + sample
                    store_first(states, offset, rest, load(x, i * WIDTH) + full(0.0) * goal)


@subroutine
def _gather(
    levels: Levels,
    weights: np.ndarray,
    reactions: np.ndarray,
    inverse: np.ndarray,
    sample: int,
    samples: int,
    w: np.ndarray,
    inverse_diagonal: np.ndarray,
    last: np.ndarray,
) -> None:
    """One group's matrices, side by side."""
    zero, one, rest = full(0.0), full(1.0), samples - sample
    for i in range(len(levels.nodes)):
        reaction = load_first(reactions, levels.nodes[i] * samples + sample, rest, zero) if len(reactions) else zero
        store(inverse_diagonal, i * WIDTH, reaction)
    for edge in range(len(levels.ends)):
        prefetch(weights, (edge + 16) * samples + sample)
        weight = load_first(weights, edge * samples + sample, rest, one)
        store(w, edge * WIDTH, weight)
        for end in range(2):
            at = levels.ends[edge, end] * WIDTH
            store(inverse_diagonal, at, load(inverse_diagonal, at) + weight)
    for i in range(0, len(levels.nodes) * WIDTH, WIDTH):
        store(inverse_diagonal, i, one / (load(inverse_diagonal, i) + full(1e-300)))  # A coarse unknown may be idle.
    for entry in range(len(inverse) // samples):
        store(last, entry * WIDTH, load_first(inverse, entry * samples + sample, rest, zero))


@helper
def _count_active(energy: Any, goal: Any, lanes: np.ndarray, counts: np.ndarray, iteration: int) -> bool:
    """Set `lanes` to 1 for the samples that go on. One that has ended stays as it is, whatever its group does."""
    store(lanes, 0, energy)
    store(lanes, WIDTH, goal)
    any_active = False
    for lane in range(WIDTH):
        is_active = lane < len(counts) and counts[lane] == iteration and lanes[lane] > lanes[WIDTH + lane]
        lanes[lane] = is_active
        if is_active:
            counts[lane] += 1
            any_active = True
    return any_active


@helper
def _masked(values: Any, lanes: np.ndarray, wanted: bool) -> Any:
    store(lanes, WIDTH, values)
    for lane in range(WIDTH):
        if not (wanted and lanes[lane]):
            lanes[WIDTH + lane] = 0.0
    return load(lanes, WIDTH)


@helper
def _coupled(levels: Levels, w: np.ndarray, values: np.ndarray, first: int, stop: int, total: Any) -> Any:
    """`total` + Σ w_ij values_j over those neighbours."""
    for k in range(first, stop):
        total += load(w, levels.edges[k] * WIDTH) * load(values, levels.neighbours[k] * WIDTH)
    return total


@subroutine
def _advance(
    levels: Levels,
    w: np.ndarray,
    inverse_diagonal: np.ndarray,
    step: Any,
    p: np.ndarray,
    q: np.ndarray,
    x: np.ndarray,
    r: np.ndarray,
    z: np.ndarray,
) -> None:
    """x += step p and r −= step q, with the finest level's forward sweep for the new r."""
    for i in range(levels.offsets[1]):
        at = i * WIDTH
        residual = load(r, at) - step * load(q, at)
        store(x, at, load(x, at) + step * load(p, at))
        store(r, at, residual)
        store(z, at, _coupled(levels, w, z, levels.starts[i], levels.middles[i], residual) * load(inverse_diagonal, at))


@subroutine
def _cycle(
    levels: Levels,
    w: np.ndarray,
    inverse_diagonal: np.ndarray,
    last: np.ndarray,
    r: np.ndarray,
    z: np.ndarray,
    change: np.ndarray,
) -> Any:
    """The rest of the V-cycle. Returns rᵀz on the finest level, where `change` is what the last sweep took from z."""
    zero, offsets = full(0.0), levels.offsets
    coarsest = len(offsets) - 2
    for i in range(offsets[1], offsets[-1]):
        store(r, i * WIDTH, zero)
    for level in range(coarsest):
        for i in range(offsets[level], offsets[level + 1] if level else 0):
            total = _coupled(levels, w, z, levels.starts[i], levels.middles[i], load(r, i * WIDTH))
            store(z, i * WIDTH, total * load(inverse_diagonal, i * WIDTH))
        for i in range(offsets[level], offsets[level + 1]):
            residual = _coupled(levels, w, z, levels.middles[i], levels.starts[i + 1], zero)
            for k in range(levels.parent_starts[i], levels.parent_starts[i + 1]):
                at = levels.parents[k] * WIDTH
                store(r, at, load(r, at) + full(levels.shares[k]) * residual)
    first, size = offsets[coarsest], offsets[-1] - offsets[coarsest]
    for i in range(size):
        total = zero
        for j in range(size):
            total += load(last, (i * size + j) * WIDTH) * load(r, (first + j) * WIDTH)
        store(z, (first + i) * WIDTH, total)
    energy = zero
    for level in range(coarsest - 1, -1, -1):
        for i in range(offsets[level], offsets[level + 1]):
            total = load(z, i * WIDTH)
            for k in range(levels.parent_starts[i], levels.parent_starts[i + 1]):
                total += full(levels.shares[k]) * load(z, levels.parents[k] * WIDTH)
            store(z, i * WIDTH, total)
        energy = zero
        for i in range(offsets[level + 1] - 1, offsets[level] - 1, -1):
            at = i * WIDTH
            residual = load(r, at)
            new = _coupled(levels, w, z, levels.starts[i], levels.starts[i + 1], residual) * load(inverse_diagonal, at)
            store(change, at, load(z, at) - new)
            store(z, at, new)
            energy += residual * new
    return energy


@subroutine
def _direct(
    levels: Levels,
    w: np.ndarray,
    beta: Any,
    r: np.ndarray,
    z: np.ndarray,
    change: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
) -> Any:
    """p = z + β p and q = A p. Returns pᵀq."""
    curvature = full(0.0)
    for i in range(levels.offsets[1]):
        at = i * WIDTH
        direction = load(z, at) + beta * load(p, at)
        image = _coupled(levels, w, change, levels.starts[i], levels.middles[i], load(r, at) + beta * load(q, at))
        store(p, at, direction)
        store(q, at, image)
        curvature += direction * image
    return curvature
