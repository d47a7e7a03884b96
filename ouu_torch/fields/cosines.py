"""Products of cosines on a grid, which nearly diagonalize any stationary covariance."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.errors import InputError
from ouu_torch.fields.grid import Grid


class Cosines:
    """C (nodes, K): the first `counts` DCT-II vectors along each axis, by rising frequency. CᵀC = I.

    The first column is constant. All work goes axis by axis, so C itself is never formed.
    """

    def __init__(self, grid: Grid, lengths: Sequence[float], counts: Sequence[int]) -> None:
        self.count = math.prod(counts)
        self._bases = [_basis(nodes, count) for nodes, count in zip(grid.shape, counts, strict=True)]
        scales = np.array(lengths) / (grid.spacing * grid.cells)
        squares = [(scale * np.arange(count)) ** 2 for scale, count in zip(scales, counts, strict=True)]
        frequency = functools.reduce(np.add.outer, squares).ravel()
        self._order = torch.from_numpy(np.argsort(np.round(frequency / frequency.max(), 12), kind="stable"))

    def covariances(self, table: Tensor) -> Tensor:
        """ΣC (nodes, K), from the covariance at the lags −cells ... cells along each axis."""
        for basis in self._bases:
            table = _convolved(table.movedim(0, -1), basis)
        dim = len(self._bases)
        by_node = table.permute(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)).reshape(-1, self.count)
        return by_node.gather(1, self._order.expand_as(by_node))

    def analyse(self, values: Tensor) -> Tensor:
        """Cᵀ values: (nodes, B) ↦ (K, B)."""
        return _along_axes([basis.T for basis in self._bases], values)[upload(self._order, values.device)]

    def synthesize(self, coefficients: Tensor) -> Tensor:
        """C coefficients: (K, B) ↦ (nodes, B)."""
        return _along_axes(self._bases, coefficients[self._order.argsort()])


def cholesky(covariance: Tensor, nodes: int) -> Tensor:
    """Of CᵀΣC. Rounding alone makes a very smooth covariance indefinite, so as much is added."""
    jitter = torch.full_like(covariance[0], 16 * np.finfo(float).eps * nodes)
    lower, failed = torch.linalg.cholesky_ex(covariance.diagonal_scatter(covariance.diagonal() + jitter))
    if failed:
        raise InputError("`correlation` is not positive definite, so no Gaussian field has it.")
    return lower


def _convolved(table: Tensor, basis: Tensor) -> Tensor:
    """Σ_j table[..., i − j] basis[j, k]: (..., 2n − 1) and (n, K) ↦ (..., n, K). The smaller one is spread out."""
    nodes, count = basis.shape
    if table[..., 0].numel() <= 2 * count:
        return table.unfold(-1, nodes, 1) @ basis.flip(0)
    padded = torch.nn.functional.pad(basis, (0, 0, nodes - 1, nodes - 1))
    by_lag = padded.unfold(0, nodes, 1).flip(0).mT
    return (table @ by_lag.flatten(1)).unflatten(-1, (nodes, count))


def _along_axes(matrices: Sequence[Tensor], values: Tensor) -> Tensor:
    columns, done = values.shape[1], 1
    for matrix in matrices:
        values = upload(matrix, values.device, values.dtype) @ values.reshape(done, matrix.shape[1], -1)
        done *= len(matrix)
    return values.reshape(-1, columns)


def _basis(nodes: int, count: int) -> Tensor:
    basis = np.cos(np.pi * np.outer(np.arange(nodes) + 0.5, np.arange(count)) / nodes)
    return torch.from_numpy(basis / np.linalg.norm(basis, axis=0))
