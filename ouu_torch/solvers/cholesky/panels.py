"""Dense arithmetic on the panels of a factor, for a group of eight samples.

A group has one lower triangle, L, or two of one structure, L and then Uᵀ. Entry e of triangle t lies at
`values[((group * triangles + t) * entries + e) * 8 :][:8]`. Diagonal entries hold their reciprocals.
Lanes beyond the last sample may hold anything: no operation mixes lanes.
"""

from typing import Any

import llvmlite.binding
import numpy as np

from ouu_torch.native.kernel import helper
from ouu_torch.native.lanes import WIDTH, full, load, prefetch, sqrt, store
from ouu_torch.solvers.cholesky.symbolic import Structure

AHEAD = 128 * WIDTH  # How far ahead a sweep over the factor, which waits on memory, fetches.
# The 16 sums of a 4 × 4 tile stay in registers only with AVX-512. Elsewhere 4 × 1 is faster, and rounds the same.
_SQUARE_TILES = "+avx512f" in llvmlite.binding.get_host_cpu_features().flatten()
Four = tuple[Any, Any, Any, Any]


@helper
def panel_of(s: Structure, node: int, origin: int) -> tuple[int, int, int, int, int]:
    """First column, width, start in `s.rows`, height, and the panel's offset."""
    first, rows = s.columns[node], s.row_starts[node]
    width, height = s.columns[node + 1] - first, s.row_starts[node + 1] - rows
    return first, width, rows, height, (origin + s.panels[node]) * WIDTH


@helper
def clear(values: np.ndarray, start: int, entries: int) -> None:
    for entry in range(entries):
        prefetch(values, start + entry * WIDTH + AHEAD)
        store(values, start + entry * WIDTH, full(0.0))


@helper
def dot(a: np.ndarray, at: int, b: np.ndarray, bt: int, length: int) -> Any:
    total = full(0.0)
    for k in range(0, length, WIDTH):
        prefetch(a, at + k + AHEAD)
        total += load(a, at + k) * load(b, bt + k)
    return total


@helper
def _four_rows(start: int, stride: int, row: int, height: int) -> Four:
    """Offsets of four rows from `row` on. Past the end the last repeats, so that tiles need no edge cases."""
    last = height - 1
    return (
        start + row * stride,
        start + min(row + 1, last) * stride,
        start + min(row + 2, last) * stride,
        start + min(row + 3, last) * stride,
    )


@helper
def _load_four(values: np.ndarray, at: Four, k: int) -> Four:
    return load(values, at[0] + k), load(values, at[1] + k), load(values, at[2] + k), load(values, at[3] + k)


@helper
def _add_products(sums: Four, a: Four, b: Any) -> Four:
    return sums[0] + a[0] * b, sums[1] + a[1] * b, sums[2] + a[2] * b, sums[3] + a[3] * b


@helper
def _subtract_four(values: np.ndarray, at: Four, k: int, sums: Four) -> None:
    # All loads come first: a repeated row is then written twice with one value, not updated twice.
    old = _load_four(values, at, k)
    store(values, at[0] + k, old[0] - sums[0])
    store(values, at[1] + k, old[1] - sums[1])
    store(values, at[2] + k, old[2] - sums[2])
    store(values, at[3] + k, old[3] - sums[3])


@helper
def update(
    values: np.ndarray,
    block: Four,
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
def update_rank_one(
    values: np.ndarray,
    block: Four,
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
def _dot_four(values: np.ndarray, left: Four, right: int, length: int) -> Four:
    sums = (full(0.0), full(0.0), full(0.0), full(0.0))
    for k in range(0, length, WIDTH):
        sums = _add_products(sums, _load_four(values, left, k), load(values, right + k))
    return sums


@helper
def cholesky_panel(values: np.ndarray, panel: int, height: int, width: int, diagonals: np.ndarray) -> Any:
    """Dense Cholesky of the diagonal block, and a triangular solve for the rows below it. Returns Σ A_jj / L_jj²."""
    stride, cancellation = width * WIDTH, full(0.0)
    for j in range(width):
        row, k = panel + j * stride, j * WIDTH
        pivot = full(1.0) / sqrt(load(values, row + k) - dot(values, row, values, row, k))
        store(values, row + k, pivot)
        cancellation += load(diagonals, k) * pivot * pivot
        for i in range(j + 1, width, 4):
            _eliminate(values, _four_rows(panel, stride, i, width), row, k)
    for i in range(width, height, 4):
        for j in range(width):
            _eliminate(values, _four_rows(panel, stride, i, height), panel + j * stride, j * WIDTH)
    return cancellation


@helper
def lu_panel(values: np.ndarray, panel: int, height: int, width: int, upper: int, upper_norms: np.ndarray) -> None:
    """The same for L and Uᵀ, each with the other's pivot rows. `upper_norms` gets each U_jj²."""
    stride = width * WIDTH
    for j in range(width):
        row, k = panel + j * stride, j * WIDTH
        pivot = load(values, row + k) - dot(values, row, values, row + upper, k)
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
def _eliminate(values: np.ndarray, at: Four, pivot_row: int, k: int) -> None:
    sums, old = _dot_four(values, at, pivot_row, k), _load_four(values, at, k)
    pivot = load(values, pivot_row + k)
    store(values, at[0] + k, (old[0] - sums[0]) * pivot)
    store(values, at[1] + k, (old[1] - sums[1]) * pivot)
    store(values, at[2] + k, (old[2] - sums[2]) * pivot)
    store(values, at[3] + k, (old[3] - sums[3]) * pivot)
