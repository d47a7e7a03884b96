"""Left-looking supernodal factorization and substitution, on groups of eight samples.

A group has one lower triangle, L, or two of one structure, L and then Uᵀ. Entry e of triangle t lies at
`values[((group * triangles + t) * entries + e) * 8 :][:8]`. Diagonal entries hold their reciprocals.
Lanes beyond the last sample may hold anything: no operation mixes lanes.
"""

from typing import Any

import llvmlite.binding
import numpy as np

from ouu_torch.native.kernel import Kernel, helper
from ouu_torch.native.lanes import WIDTH, full, load, load_first, prefetch, sqrt, store, store_first
from ouu_torch.solvers.cholesky.symbolic import MAX_WIDTH, Structure

_AHEAD = 128 * WIDTH  # How far ahead a sweep over the factor, which waits on memory, fetches.
# The 16 sums of a 4 × 4 tile stay in registers only with AVX-512. Elsewhere 4 × 1 is faster, and rounds the same.
_SQUARE_TILES = "+avx512f" in llvmlite.binding.get_host_cpu_features().flatten()
_Four = tuple[Any, Any, Any, Any]


@Kernel
def factorize_cholesky(
    begin: int,
    end: int,
    s: Structure,
    weights: np.ndarray,
    reactions: np.ndarray,
    samples: int,
    values: np.ndarray,
    cancellations: np.ndarray,
) -> None:
    """A = L Lᵀ for the groups `begin:end` of w (edges, samples) and d (nodes, samples), which may be empty.

    `cancellations` gets each Σ A_jj / L_jj², which is not finite unless A is positive definite.
    """
    zero, one = full(0.0), full(1.0)
    row_offsets = np.empty(len(s.nodes), np.int64)  # Where each row of the current panel begins.
    diagonals = np.empty(MAX_WIDTH * WIDTH)
    for group in range(begin, end):
        origin, sample, cancellation = group * s.panels[-1], group * WIDTH, zero
        for node in range(len(s.columns) - 1):
            first, width, rows, height, panel = _supernode(s, node, origin)
            for i in range(height):
                row_offsets[s.rows[rows + i]] = panel + i * width * WIDTH
            _clear(values, panel, height * width)
            for column in range(first, first + width):
                diagonal, shift = _entry(reactions, s.nodes[column], sample, samples), (column - first) * WIDTH
                for k in range(s.edge_starts[column], s.edge_starts[column + 1]):
                    weight = load_first(weights, s.edges[k, 0] * samples + sample, samples - sample, one)
                    prefetch(weights, s.edges[k, 0] * samples + sample + WIDTH)  # For the next group.
                    diagonal += weight
                    if s.edges[k, 1] > column:
                        store(values, row_offsets[s.edges[k, 1]] + shift, zero - weight)
                store(values, row_offsets[column] + shift, diagonal)
                store(diagonals, shift, diagonal)
            for k in range(s.update_starts[node], s.update_starts[node + 1]):
                block, at = _block(s, k, origin)
                if block[2] == WIDTH:
                    _update_rank_one(values, block, s.rows, at, row_offsets, first, 0, 0)
                else:
                    _update(values, block, s.rows, at, row_offsets, first, 0, 0)
            cancellation += _cholesky_panel(values, panel, height, width, diagonals)
        store(cancellations, sample, cancellation)


@Kernel
def factorize_lu(
    begin: int,
    end: int,
    s: Structure,
    weights: np.ndarray,
    skews: np.ndarray,
    reactions: np.ndarray,
    samples: int,
    values: np.ndarray,
    cancellations: np.ndarray,
    growths: np.ndarray,
) -> None:
    """A = L U with L_jj = 1 and without pivoting. The skew parts s (edges, samples) may be empty, like d.

    With a_j the norm of A's row j, `cancellations` gets each Σ_j (a_j / U_jj)², and `growths` each
    Σ_jkm (L_jk U_km / a_j)². The root of the latter bounds the backward error, in units of rounding.
    """
    zero = full(0.0)
    upper = s.panels[-1] * WIDTH  # From an entry of L to the same one of Uᵀ.
    row_offsets = np.empty(len(s.nodes), np.int64)
    row_norms = np.empty(MAX_WIDTH * WIDTH)  # a_j², in the current panel.
    upper_norms = np.empty(MAX_WIDTH * WIDTH)  # Σ_m U_km², likewise.
    products = np.empty(len(s.nodes) * WIDTH)  # Σ_km (L_jk U_km)² so far, for every row j.
    for group in range(begin, end):
        origin, sample = 2 * group * s.panels[-1], group * WIDTH
        cancellation = growth = zero
        _clear(products, 0, len(s.nodes))
        for node in range(len(s.columns) - 1):
            supernode = _supernode(s, node, origin)
            first, width, rows, height, panel = supernode
            for i in range(height):
                row_offsets[s.rows[rows + i]] = panel + i * width * WIDTH
            _clear(values, panel, height * width)
            _clear(values, panel + upper, height * width)
            for column in range(first, first + width):
                diagonal, shift = _entry(reactions, s.nodes[column], sample, samples), (column - first) * WIDTH
                squares = zero
                for k in range(s.edge_starts[column], s.edge_starts[column + 1]):
                    weight = _entry(weights, s.edges[k, 0], sample, samples)
                    skew = _entry(skews, s.edges[k, 0], sample, samples) * full(s.edge_signs[k])
                    coupling = weight + skew
                    diagonal += coupling
                    squares += coupling * coupling
                    if s.edges[k, 1] > column:
                        store(values, row_offsets[s.edges[k, 1]] + shift, skew - weight)
                        store(values, row_offsets[s.edges[k, 1]] + shift + upper, zero - coupling)
                store(values, row_offsets[column] + shift, diagonal)
                store(row_norms, shift, squares + diagonal * diagonal)
            for k in range(s.update_starts[node], s.update_starts[node + 1]):
                block, at = _block(s, k, origin)
                if block[2] == WIDTH:
                    _update_rank_one(values, block, s.rows, at, row_offsets, first, 0, upper)
                    _update_rank_one(values, block, s.rows, at, row_offsets, first, upper, 0)
                else:
                    for own in range(0, 2 * upper, upper):
                        _update(values, block, s.rows, at, row_offsets, first, own, upper - own)
            _lu_panel(values, panel, height, width, upper, upper_norms)
            _add_row_products(values, supernode, s.rows, upper, upper_norms, products)
            for j in range(width):
                inverse_pivot = load(values, panel + upper + j * (width + 1) * WIDTH)
                row_norm = load(row_norms, j * WIDTH)
                cancellation += row_norm * inverse_pivot * inverse_pivot
                growth += load(products, (first + j) * WIDTH) / row_norm
        store(cancellations, sample, cancellation)
        store(growths, sample, growth)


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
            _forward(values, x, s.rows, _supernode(s, node, origin + down * s.panels[-1]))
        for node in range(len(s.columns) - 2, -1, -1):
            _backward(values, x, s.rows, _supernode(s, node, origin + up * s.panels[-1]))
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
def _block(s: Structure, update: int, origin: int) -> tuple[_Four, int]:
    """What an update takes of an earlier panel, as (offset, height, stride, count), and its start in `s.rows`."""
    _, width, rows, height, panel = _supernode(s, s.updates[update, 0], origin)
    skip, count = s.updates[update, 1], s.updates[update, 2]
    return (panel + skip * width * WIDTH, height - skip, width * WIDTH, count), rows + skip


@helper
def _entry(array: np.ndarray, row: int, sample: int, samples: int) -> Any:
    """Of an array (rows, samples). An empty one stands for zeros."""
    if len(array) == 0:
        return full(0.0)
    prefetch(array, row * samples + sample + WIDTH)  # For the next group.
    return load_first(array, row * samples + sample, samples - sample, full(1.0))


@helper
def _clear(values: np.ndarray, start: int, entries: int) -> None:
    for entry in range(entries):
        prefetch(values, start + entry * WIDTH + _AHEAD)
        store(values, start + entry * WIDTH, full(0.0))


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
def _update(
    values: np.ndarray,
    block: _Four,
    rows: np.ndarray,
    at: int,
    row_offsets: np.ndarray,
    first: int,
    own: int,
    other: int,
) -> None:
    """Subtract S T[:count]ᵀ from the current panel, in tiles of four rows.

    S and T are one block of an earlier panel, in the triangles at the offsets `own`, which is updated, and `other`.
    """
    source, height, stride, count = block
    zeros = (full(0.0), full(0.0), full(0.0), full(0.0))
    for i in range(0, height, 4):
        left, r = _four_rows(source + own, stride, i, height), _four_rows(at, 1, i, height)
        out = (
            row_offsets[rows[r[0]]] + own,
            row_offsets[rows[r[1]]] + own,
            row_offsets[rows[r[2]]] + own,
            row_offsets[rows[r[3]]] + own,
        )
        j, stop = 0, min(count, i + 4)
        while _SQUARE_TILES and j + 4 <= stop:
            right = _four_rows(source + other, stride, j, height)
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
            sums = _dot_four(values, left, source + other + rest * stride, stride)
            _subtract_four(values, out, (rows[at + rest] - first) * WIDTH, sums)


@helper
def _update_rank_one(
    values: np.ndarray,
    block: _Four,
    rows: np.ndarray,
    at: int,
    row_offsets: np.ndarray,
    first: int,
    own: int,
    other: int,
) -> None:
    """The same for a single column. Most are single, and too short to pay for tiles."""
    source, height, _, count = block
    for j in range(count):
        shift, factor = own + (rows[at + j] - first) * WIDTH, load(values, source + other + j * WIDTH)
        for i in range(j, height):
            target = row_offsets[rows[at + i]] + shift
            store(values, target, load(values, target) - load(values, source + own + i * WIDTH) * factor)


@helper
def _dot_four(values: np.ndarray, left: _Four, right: int, length: int) -> _Four:
    sums = (full(0.0), full(0.0), full(0.0), full(0.0))
    for k in range(0, length, WIDTH):
        sums = _add_products(sums, _load_four(values, left, k), load(values, right + k))
    return sums


@helper
def _cholesky_panel(values: np.ndarray, panel: int, height: int, width: int, diagonals: np.ndarray) -> Any:
    """Dense Cholesky of the diagonal block, and a triangular solve for the rows below it. Returns Σ A_jj / L_jj²."""
    stride, cancellation = width * WIDTH, full(0.0)
    for j in range(width):
        row, k = panel + j * stride, j * WIDTH
        pivot = full(1.0) / sqrt(load(values, row + k) - _dot(values, row, values, row, k))
        store(values, row + k, pivot)
        cancellation += load(diagonals, k) * pivot * pivot
        for i in range(j + 1, width, 4):
            _eliminate(values, _four_rows(panel, stride, i, width), row, k)
    for i in range(width, height, 4):
        for j in range(width):
            _eliminate(values, _four_rows(panel, stride, i, height), panel + j * stride, j * WIDTH)
    return cancellation


@helper
def _lu_panel(values: np.ndarray, panel: int, height: int, width: int, upper: int, upper_norms: np.ndarray) -> None:
    """The same for L and Uᵀ, each with the other's pivot rows. `upper_norms` gets each U_jj²."""
    stride = width * WIDTH
    for j in range(width):
        row, k = panel + j * stride, j * WIDTH
        pivot = load(values, row + k) - _dot(values, row, values, row + upper, k)
        store(values, row + k, full(1.0))
        store(values, row + upper + k, full(1.0) / pivot)
        store(upper_norms, k, pivot * pivot)
        for i in range(j + 1, width, 4):
            _eliminate(values, _four_rows(panel, stride, i, width), row + upper, k)
            _eliminate(values, _four_rows(panel + upper, stride, i, width), row, k)
    for i in range(width, height, 4):
        for j in range(width):
            row, k = panel + j * stride, j * WIDTH
            _eliminate(values, _four_rows(panel, stride, i, height), row + upper, k)
            _eliminate(values, _four_rows(panel + upper, stride, i, height), row, k)


@helper
def _add_row_products(
    values: np.ndarray,
    supernode: tuple[int, ...],
    rows: np.ndarray,
    upper: int,
    upper_norms: np.ndarray,
    products: np.ndarray,
) -> None:
    """Complete `upper_norms` to Σ_m U_km², and add Σ_k L_jk² Σ_m U_km² over the panel's columns k to `products`."""
    _, width, at, height, panel = supernode
    stride = width * WIDTH
    for k in range(width):
        total = load(upper_norms, k * WIDTH)
        for i in range(k + 1, height):
            entry = load(values, panel + upper + i * stride + k * WIDTH)
            total += entry * entry
        store(upper_norms, k * WIDTH, total)
    for i in range(height):
        total = load(products, rows[at + i] * WIDTH)
        for k in range(0, min(i + 1, width) * WIDTH, WIDTH):
            entry = load(values, panel + i * stride + k)
            total += entry * entry * load(upper_norms, k)
        store(products, rows[at + i] * WIDTH, total)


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
