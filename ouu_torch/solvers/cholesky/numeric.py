"""Left-looking supernodal factorization and substitution, on groups of eight samples.

A factor's entry e lies at `values[(group * entries + e) * 8 :][:8]`. Diagonal entries hold 1 / L_jj.
"""

from typing import Any

import numpy as np

from ouu_torch.native.kernel import Kernel, helper
from ouu_torch.native.lanes import WIDTH, full, load, load_first, prefetch, sqrt, store, store_first
from ouu_torch.solvers.cholesky.symbolic import Structure

_AHEAD = 128 * WIDTH  # How far ahead a sweep over the factor, which waits on memory, fetches.
_Four = tuple[Any, Any, Any, Any]


@Kernel
def factorize(
    begin: int,
    end: int,
    s: Structure,
    weights: np.ndarray,
    reactions: np.ndarray,
    samples: int,
    values: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """Factor the groups `begin:end` of w (edges, samples) and d (nodes, samples), which may be empty.

    `pivots` gets each Σ 1 / L_jj.
    """
    zero, one = full(0.0), full(1.0)
    row_offsets = np.empty(len(s.nodes), np.int64)  # Where each row of the current panel begins.
    for group in range(begin, end):
        origin, sample, pivot_sum = group * s.panels[-1], group * WIDTH, zero
        for node in range(len(s.columns) - 1):
            first, width, rows, height, panel = _supernode(s, node, origin)
            for i in range(height):
                row_offsets[s.rows[rows + i]] = panel + i * width * WIDTH
            for entry in range(height * width):
                prefetch(values, panel + entry * WIDTH + _AHEAD)
                store(values, panel + entry * WIDTH, zero)
            for column in range(first, first + width):
                diagonal, shift = zero, (column - first) * WIDTH
                if len(reactions):
                    diagonal = load_first(reactions, s.nodes[column] * samples + sample, samples - sample, one)
                for k in range(s.edge_starts[column], s.edge_starts[column + 1]):
                    weight = load_first(weights, s.edges[k, 0] * samples + sample, samples - sample, one)
                    prefetch(weights, s.edges[k, 0] * samples + sample + WIDTH)  # For the next group.
                    diagonal += weight
                    if s.edges[k, 1] > column:
                        store(values, row_offsets[s.edges[k, 1]] + shift, zero - weight)
                store(values, row_offsets[column] + shift, diagonal)
            for k in range(s.update_starts[node], s.update_starts[node + 1]):
                _, depth, source_rows, source_height, source = _supernode(s, s.updates[k, 0], origin)
                skip, count = s.updates[k, 1], s.updates[k, 2]
                block = (source + skip * depth * WIDTH, source_height - skip, depth * WIDTH, count)
                if depth == 1:
                    _update_rank_one(values, block, s.rows, source_rows + skip, row_offsets, first)
                else:
                    _update(values, block, s.rows, source_rows + skip, row_offsets, first)
            pivot_sum += _factor_panel(values, panel, height, width)
        store(pivots, sample, pivot_sum)


@Kernel
def substitute(
    begin: int,
    end: int,
    s: Structure,
    values: np.ndarray,
    loads: np.ndarray,
    states: np.ndarray,
    count: int,
    load_samples: int,
    samples: int,
) -> None:
    """Solve L Lᵀ x = f for the pairs (group, load) `begin:end`.

    `loads` is (count, nodes, samples or 1) and `states` is (count, nodes, samples).
    """
    zero, size = full(0.0), len(s.nodes)
    x = np.empty((size + 1) * WIDTH)
    x = x[-np.int64(x.ctypes.data) % 64 // 8 :]
    for task in range(begin, end):
        group, block = task // count, task % count * (size + len(s.fixed))
        origin, sample = group * s.panels[-1], group * WIDTH
        for column in range(size):
            row = block + s.nodes[column]
            if load_samples == 1:
                store(x, column * WIDTH, full(loads[row]))
            else:
                prefetch(loads, row * samples + sample + WIDTH)
                store(x, column * WIDTH, load_first(loads, row * samples + sample, samples - sample, zero))
        for node in range(len(s.columns) - 1):
            _forward(values, x, s.rows, _supernode(s, node, origin))
        for node in range(len(s.columns) - 2, -1, -1):
            _backward(values, x, s.rows, _supernode(s, node, origin))
        for column in range(size):
            offset = (block + s.nodes[column]) * samples + sample
            prefetch(states, offset + WIDTH)
            store_first(states, offset, samples - sample, load(x, column * WIDTH))
        for node in s.fixed:
            store_first(states, (block + node) * samples + sample, samples - sample, zero)


@helper
def _supernode(s: Structure, node: int, origin: int) -> tuple[int, int, int, int, int]:
    """First column, width, start in `s.rows`, height, and the panel's offset."""
    first, rows = s.columns[node], s.row_starts[node]
    width, height = s.columns[node + 1] - first, s.row_starts[node + 1] - rows
    return first, width, rows, height, (origin + s.panels[node]) * WIDTH


@helper
def _dot(a: np.ndarray, at: int, b: np.ndarray, bt: int, length: int) -> Any:
    total = full(0.0)
    for k in range(0, length, WIDTH):
        prefetch(a, at + k + _AHEAD)
        total += load(a, at + k) * load(b, bt + k)
    return total


@helper
def _four_rows(start: int, stride: int, row: int, height: int) -> _Four:
    """Offsets of four rows from `row` on. Past the end the last repeats, so that tiles need no edge cases."""
    last = height - 1
    return (
        start + row * stride,
        start + min(row + 1, last) * stride,
        start + min(row + 2, last) * stride,
        start + min(row + 3, last) * stride,
    )


@helper
def _load_four(values: np.ndarray, at: _Four, k: int) -> _Four:
    return load(values, at[0] + k), load(values, at[1] + k), load(values, at[2] + k), load(values, at[3] + k)


@helper
def _add_products(sums: _Four, a: _Four, b: Any) -> _Four:
    return sums[0] + a[0] * b, sums[1] + a[1] * b, sums[2] + a[2] * b, sums[3] + a[3] * b


@helper
def _subtract_four(values: np.ndarray, at: _Four, k: int, sums: _Four) -> None:
    # All loads come first: a repeated row is then written twice with one value, not updated twice.
    old = _load_four(values, at, k)
    store(values, at[0] + k, old[0] - sums[0])
    store(values, at[1] + k, old[1] - sums[1])
    store(values, at[2] + k, old[2] - sums[2])
    store(values, at[3] + k, old[3] - sums[3])


@helper
def _update(values: np.ndarray, block: _Four, rows: np.ndarray, at: int, row_offsets: np.ndarray, first: int) -> None:
    """Subtract S S[:count]ᵀ from the current panel, for a block S of an earlier one, in 4 × 4 tiles."""
    source, height, stride, count = block
    zeros = (full(0.0), full(0.0), full(0.0), full(0.0))
    for i in range(0, height, 4):
        left, r = _four_rows(source, stride, i, height), _four_rows(at, 1, i, height)
        out = (
            row_offsets[rows[r[0]]],
            row_offsets[rows[r[1]]],
            row_offsets[rows[r[2]]],
            row_offsets[rows[r[3]]],
        )
        j, stop = 0, min(count, i + 4)
        while j + 4 <= stop:
            right = _four_rows(source, stride, j, height)
            s0 = s1 = s2 = s3 = zeros
            ahead = left[0] + (4 + min(j // 4, 3)) * stride  # Each tile fetches one of the next four rows.
            for k in range(0, stride, WIDTH):
                a, b = _load_four(values, left, k), _load_four(values, right, k)
                prefetch(values, ahead + k)
                s0, s1 = _add_products(s0, a, b[0]), _add_products(s1, a, b[1])
                s2, s3 = _add_products(s2, a, b[2]), _add_products(s3, a, b[3])
            _subtract_four(values, out, (rows[at + j] - first) * WIDTH, s0)
            _subtract_four(values, out, (rows[at + j + 1] - first) * WIDTH, s1)
            _subtract_four(values, out, (rows[at + j + 2] - first) * WIDTH, s2)
            _subtract_four(values, out, (rows[at + j + 3] - first) * WIDTH, s3)
            j += 4
        for rest in range(j, stop):
            sums = _dot_four(values, left, source + rest * stride, stride)
            _subtract_four(values, out, (rows[at + rest] - first) * WIDTH, sums)


@helper
def _update_rank_one(
    values: np.ndarray, block: _Four, rows: np.ndarray, at: int, row_offsets: np.ndarray, first: int
) -> None:
    """The same for a single column. Most are single, and too short to pay for tiles."""
    source, height, _, count = block
    for j in range(count):
        shift, factor = (rows[at + j] - first) * WIDTH, load(values, source + j * WIDTH)
        for i in range(j, height):
            target = row_offsets[rows[at + i]] + shift
            store(values, target, load(values, target) - load(values, source + i * WIDTH) * factor)


@helper
def _dot_four(values: np.ndarray, left: _Four, right: int, length: int) -> _Four:
    sums = (full(0.0), full(0.0), full(0.0), full(0.0))
    for k in range(0, length, WIDTH):
        sums = _add_products(sums, _load_four(values, left, k), load(values, right + k))
    return sums


@helper
def _factor_panel(values: np.ndarray, panel: int, height: int, width: int) -> Any:
    """Dense Cholesky of the diagonal block, and a triangular solve for the rows below it."""
    stride, pivot_sum = width * WIDTH, full(0.0)
    for j in range(width):
        row, k = panel + j * stride, j * WIDTH
        pivot = full(1.0) / sqrt(load(values, row + k) - _dot(values, row, values, row, k))
        store(values, row + k, pivot)
        pivot_sum += pivot
        for i in range(j + 1, width, 4):
            _eliminate(values, _four_rows(panel, stride, i, width), row, k)
    for i in range(width, height, 4):
        for j in range(width):
            _eliminate(values, _four_rows(panel, stride, i, height), panel + j * stride, j * WIDTH)
    return pivot_sum


@helper
def _eliminate(values: np.ndarray, at: _Four, pivot_row: int, k: int) -> None:
    sums, old = _dot_four(values, at, pivot_row, k), _load_four(values, at, k)
    pivot = load(values, pivot_row + k)
    store(values, at[0] + k, (old[0] - sums[0]) * pivot)
    store(values, at[1] + k, (old[1] - sums[1]) * pivot)
    store(values, at[2] + k, (old[2] - sums[2]) * pivot)
    store(values, at[3] + k, (old[3] - sums[3]) * pivot)


@helper
def _forward(values: np.ndarray, x: np.ndarray, rows: np.ndarray, supernode: tuple[int, ...]) -> None:
    first, width, at, height, panel = supernode
    own, stride = first * WIDTH, width * WIDTH
    if width == 1:
        known = load(x, own) * load(values, panel)
        store(x, own, known)
        for i in range(1, height):
            prefetch(values, panel + i * WIDTH + _AHEAD)
            store(x, rows[at + i] * WIDTH, load(x, rows[at + i] * WIDTH) - load(values, panel + i * WIDTH) * known)
        return
    for j in range(width):
        row, k = panel + j * stride, j * WIDTH
        store(x, own + k, (load(x, own + k) - _dot(values, row, x, own, k)) * load(values, row + k))
    for i in range(width, height):
        target = rows[at + i] * WIDTH
        store(x, target, load(x, target) - _dot(values, panel + i * stride, x, own, stride))


@helper
def _backward(values: np.ndarray, x: np.ndarray, rows: np.ndarray, supernode: tuple[int, ...]) -> None:
    first, width, at, height, panel = supernode
    own, stride = first * WIDTH, width * WIDTH
    if width == 1:
        unknown = load(x, own)
        for i in range(1, height):
            prefetch(values, panel + i * WIDTH - _AHEAD)
            unknown -= load(values, panel + i * WIDTH) * load(x, rows[at + i] * WIDTH)
        store(x, own, unknown * load(values, panel))
        return
    for i in range(height - 1, -1, -1):
        row, known = panel + i * stride, load(x, rows[at + i] * WIDTH)
        if i < width:
            known = known * load(values, row + i * WIDTH)
            store(x, own + i * WIDTH, known)
        for k in range(min(i, width) * WIDTH - WIDTH, -1, -WIDTH):
            prefetch(values, row + k - _AHEAD)
            store(x, own + k, load(x, own + k) - load(values, row + k) * known)
