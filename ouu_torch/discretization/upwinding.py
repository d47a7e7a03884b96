"""The transport's matrices in one pass over the cells, for batches on the CPU that need no graph."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.native.kernel import Kernel, helper
from ouu_torch.native.lanes import WIDTH, absolute, flat, full, load_first, store_first


def upwinded_edges(edges: np.ndarray, geometry: np.ndarray, diffusion: list[Tensor], velocity: list[Tensor]) -> Tensor:
    """w and s, (2, edges, B), from cell values (E, 1 or B), by the formulas of `Transport`.

    `edges` (E, P) are the cells' edges, or −1 for none, and `geometry` (E, P, 4, d) their four arrays, with s oriented.
    """
    dim = len(velocity)
    samples = max(values.shape[1] for values in diffusion + velocity)
    # The kernel is compiled for three axes, so that it serves every dimension.
    a, v = ([flat(values[min(axis, len(values) - 1)]) for axis in range(3)] for values in (diffusion, velocity))
    result = torch.zeros((2, int(edges.max()) + 1, samples), dtype=torch.float64, device="cpu")
    weights, skew = result.numpy().reshape(2, -1)
    arrays = (edges, geometry, dim, tuple(a), tuple(v), samples, weights, skew)
    _assemble.parallel(-(-samples // WIDTH), *arrays, grain=1 + 8192 // edges.size)
    return result.to(diffusion[0].dtype)


@Kernel
def _assemble(
    begin: int,
    end: int,
    edges: np.ndarray,
    geometry: np.ndarray,
    dim: int,
    diffusion: tuple[np.ndarray, ...],
    velocity: tuple[np.ndarray, ...],
    samples: int,
    weights: np.ndarray,
    skew: np.ndarray,
) -> None:
    zero, one, cells = full(0.0), full(1.0), len(edges)
    for cell in range(cells):
        for sample in range(begin * WIDTH, min(end * WIDTH, samples), WIDTH):
            at = (cell, cells, sample, samples)
            a = (_value(diffusion[0], at), _value(diffusion[1], at), _value(diffusion[2], at))
            v = (_value(velocity[0], at), _value(velocity[1], at), _value(velocity[2], at))
            for pair in range(edges.shape[1]):
                if edges[cell, pair] < 0:
                    continue
                w = _along(geometry, cell, pair, 0, a, dim) + _along(geometry, cell, pair, 2, v, dim)
                s = _along(geometry, cell, pair, 3, v, dim)
                ratio = _along(geometry, cell, pair, 1, a, dim) / s  # 1 / p, which may be infinite.
                w += absolute(s) / (one + (ratio * ratio) * (ratio * ratio))
                offset, rest = edges[cell, pair] * samples + sample, samples - sample
                store_first(weights, offset, rest, load_first(weights, offset, rest, zero) + w)
                store_first(skew, offset, rest, load_first(skew, offset, rest, zero) + s)


@helper
def _value(values: np.ndarray, at: tuple[int, int, int, int]) -> Any:
    """Eight samples of one cell. An array with one entry a cell serves all samples."""
    cell, cells, sample, samples = at
    if len(values) == cells:
        return full(values[cell])
    return load_first(values, cell * samples + sample, samples - sample, full(1.0))


@helper
def _along(geometry: np.ndarray, cell: int, pair: int, kind: int, values: tuple[Any, ...], dim: int) -> Any:
    total = full(geometry[cell, pair, kind, 0]) * values[0]
    if dim > 1:
        total += full(geometry[cell, pair, kind, 1]) * values[1]
    if dim > 2:
        total += full(geometry[cell, pair, kind, 2]) * values[2]
    return total
