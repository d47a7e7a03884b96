"""Forward and backward substitution, on groups of eight samples."""

import numpy as np

from ouu_torch.native.kernel import Kernel, helper
from ouu_torch.native.lanes import WIDTH, full, load, load_first, prefetch, store, store_first
from ouu_torch.solvers.cholesky.panels import AHEAD, clear, dot, panel_of
from ouu_torch.solvers.cholesky.symbolic import Structure

_ROWS_AHEAD = 24


@Kernel
def substitute(
    begin: int,
    end: int,
    s: Structure,
    values: np.ndarray,
    triangles: int,
    transposed: bool,
    loads: np.ndarray,
    states: np.ndarray,
    count: int,
    load_samples: int,
    samples: int,
) -> None:
    """Solve A x = f, or Aᵀ x = f, for the pairs (group, load) `begin:end`.

    `loads` is (count, nodes, samples or 1) and `states` is (count, nodes, samples).
    """
    zero, size = full(0.0), len(s.nodes)
    x = np.empty((size + 1) * WIDTH)
    x = x[-np.int64(x.ctypes.data) % 64 // 8 :]
    last = triangles - 1
    down, up = (last, 0) if transposed else (0, last)  # The triangles of the two sweeps.
    for task in range(begin, end):
        group, block = task // count, task % count * (size + len(s.fixed))
        origin, sample = group * triangles * s.panels[-1], group * WIDTH
        for column in range(size):
            row = block + s.nodes[column]
            if load_samples == 1:
                store(x, column * WIDTH, full(loads[row]))
            else:
                prefetch(loads, row * samples + sample + WIDTH)
                store(x, column * WIDTH, load_first(loads, row * samples + sample, samples - sample, zero))
        for node in range(len(s.columns) - 1):
            _forward(values, x, s.rows, panel_of(s, node, origin + down * s.panels[-1]))
        for node in range(len(s.columns) - 2, -1, -1):
            _backward(values, x, s.rows, panel_of(s, node, origin + up * s.panels[-1]))
        for column in range(size):
            offset = (block + s.nodes[column]) * samples + sample
            prefetch(states, offset + WIDTH)
            store_first(states, offset, samples - sample, load(x, column * WIDTH))
        for node in s.fixed:
            store_first(states, (block + node) * samples + sample, samples - sample, zero)


@Kernel
def recur(
    begin: int,
    end: int,
    s: Structure,
    values: np.ndarray,
    triangles: int,
    transposed: bool,
    loads: np.ndarray,
    first: np.ndarray,
    inertia: np.ndarray,
    weights: np.ndarray,
    states: np.ndarray,
    count: int,
    load_samples: int,
    samples: int,
) -> None:
    """All stages of a recurrence (see solvers/recurrence.py), for the pairs (group, row) `begin:end`.

    `loads` is (stages, count, nodes, samples or 1), `first` is (2, count, nodes, samples), and `states` is (stages,
    count, nodes, samples). The stages' `weights` (stages, 2) stand in the order in which they are solved.
    """
    zero, size, stages = full(0.0), len(s.nodes), len(weights)
    nodes, length = size + len(s.fixed), size * WIDTH
    scratch = np.empty(3 * length + WIDTH)
    scratch = scratch[-np.int64(scratch.ctypes.data) % 64 // 8 :]
    x, before, diagonal = scratch[:length], scratch[length : 2 * length], scratch[2 * length :]
    down, up = (triangles - 1, 0) if transposed else (0, triangles - 1)
    for task in range(begin, end):
        group, row = task // count, task % count
        origin, sample = group * triangles * s.panels[-1], group * WIDTH
        rest = samples - sample
        clear(scratch, 0, 2 * size)
        for column in range(size):
            store(diagonal, column * WIDTH, load_first(inertia, s.nodes[column] * samples + sample, rest, zero))
        for turn in range(stages):
            block = ((stages - 1 - turn if transposed else turn) * count + row) * nodes
            of_last, of_before = full(weights[turn, 0]), full(weights[turn, 1])
            for column in range(size):
                node, at = s.nodes[column], column * WIDTH
                if load_samples == 1:
                    side = full(loads[block + node])
                else:
                    prefetch(loads, (block + s.nodes[min(column + _ROWS_AHEAD, size - 1)]) * samples + sample)
                    side = load_first(loads, (block + node) * samples + sample, rest, zero)
                if turn < 2:
                    side += load_first(first, ((turn * count + row) * nodes + node) * samples + sample, rest, zero)
                last = load(x, at)
                store(x, at, side + load(diagonal, at) * (of_last * last + of_before * load(before, at)))
                store(before, at, last)
            for node in range(len(s.columns) - 1):
                _forward(values, x, s.rows, panel_of(s, node, origin + down * s.panels[-1]))
            for node in range(len(s.columns) - 2, -1, -1):
                _backward(values, x, s.rows, panel_of(s, node, origin + up * s.panels[-1]))
            for column in range(size):
                prefetch(states, (block + s.nodes[min(column + _ROWS_AHEAD, size - 1)]) * samples + sample)
                store_first(states, (block + s.nodes[column]) * samples + sample, rest, load(x, column * WIDTH))
            for node in s.fixed:
                store_first(states, (block + node) * samples + sample, rest, zero)


@helper
def _forward(values: np.ndarray, x: np.ndarray, rows: np.ndarray, supernode: tuple[int, ...]) -> None:
    first, width, at, height, panel = supernode
    own, stride = first * WIDTH, width * WIDTH
    if width == 1:
        known = load(x, own) * load(values, panel)
        store(x, own, known)
        for i in range(1, height):
            prefetch(values, panel + i * WIDTH + AHEAD)
            store(x, rows[at + i] * WIDTH, load(x, rows[at + i] * WIDTH) - load(values, panel + i * WIDTH) * known)
        return
    for j in range(width):
        row, k = panel + j * stride, j * WIDTH
        store(x, own + k, (load(x, own + k) - dot(values, row, x, own, k)) * load(values, row + k))
    for i in range(width, height):
        target = rows[at + i] * WIDTH
        store(x, target, load(x, target) - dot(values, panel + i * stride, x, own, stride))


@helper
def _backward(values: np.ndarray, x: np.ndarray, rows: np.ndarray, supernode: tuple[int, ...]) -> None:
    first, width, at, height, panel = supernode
    own, stride = first * WIDTH, width * WIDTH
    if width == 1:
        unknown = load(x, own)
        for i in range(1, height):
            prefetch(values, panel + i * WIDTH - AHEAD)
            unknown -= load(values, panel + i * WIDTH) * load(x, rows[at + i] * WIDTH)
        store(x, own, unknown * load(values, panel))
        return
    for i in range(height - 1, -1, -1):
        row, known = panel + i * stride, load(x, rows[at + i] * WIDTH)
        if i < width:
            known = known * load(values, row + i * WIDTH)
            store(x, own + i * WIDTH, known)
        for k in range(min(i, width) * WIDTH - WIDTH, -1, -WIDTH):
            prefetch(values, row + k - AHEAD)
            store(x, own + k, load(x, own + k) - load(values, row + k) * known)
