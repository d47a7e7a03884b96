"""Left-looking supernodal factorization, on groups of eight samples."""

from typing import Any

import numpy as np

from ouu_torch.native.kernel import Kernel, helper
from ouu_torch.native.lanes import WIDTH, full, load, load_first, prefetch, store
from ouu_torch.solvers.cholesky.panels import Four, cholesky_panel, clear, lu_panel, panel_of, update, update_rank_one
from ouu_torch.solvers.cholesky.symbolic import MAX_WIDTH, Structure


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
            first, width, rows, height, panel = panel_of(s, node, origin)
            for i in range(height):
                row_offsets[s.rows[rows + i]] = panel + i * width * WIDTH
            clear(values, panel, height * width)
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
                    update_rank_one(values, block, s.rows, at, row_offsets, first, 0, 0)
                else:
                    update(values, block, s.rows, at, row_offsets, first, 0, 0)
            cancellation += cholesky_panel(values, panel, height, width, diagonals)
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
        clear(products, 0, len(s.nodes))
        for node in range(len(s.columns) - 1):
            supernode = panel_of(s, node, origin)
            first, width, rows, height, panel = supernode
            for i in range(height):
                row_offsets[s.rows[rows + i]] = panel + i * width * WIDTH
            clear(values, panel, height * width)
            clear(values, panel + upper, height * width)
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
                    update_rank_one(values, block, s.rows, at, row_offsets, first, 0, upper)
                    update_rank_one(values, block, s.rows, at, row_offsets, first, upper, 0)
                else:
                    for own in range(0, 2 * upper, upper):
                        update(values, block, s.rows, at, row_offsets, first, own, upper - own)
            lu_panel(values, panel, height, width, upper, upper_norms)
            _add_row_products(values, supernode, s.rows, upper, upper_norms, products)
            for j in range(width):
                inverse_pivot = load(values, panel + upper + j * (width + 1) * WIDTH)
                row_norm = load(row_norms, j * WIDTH)
                cancellation += row_norm * inverse_pivot * inverse_pivot
                growth += load(products, (first + j) * WIDTH) / row_norm
        store(cancellations, sample, cancellation)
        store(growths, sample, growth)


@helper
def _block(s: Structure, k: int, origin: int) -> tuple[Four, int]:
    """What update k takes of an earlier panel, as (offset, height, stride, count), and its start in `s.rows`."""
    _, width, rows, height, panel = panel_of(s, s.updates[k, 0], origin)
    skip, count = s.updates[k, 1], s.updates[k, 2]
    return (panel + skip * width * WIDTH, height - skip, width * WIDTH, count), rows + skip


@helper
def _entry(array: np.ndarray, row: int, sample: int, samples: int) -> Any:
    """Of an array (rows, samples). An empty one stands for zeros."""
    if len(array) == 0:
        return full(0.0)
    prefetch(array, row * samples + sample + WIDTH)  # For the next group.
    return load_first(array, row * samples + sample, samples - sample, full(1.0))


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
