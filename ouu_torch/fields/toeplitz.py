"""The correlation matrix of a grid's nodes: products by FFT, and solves by Cholesky or conjugate gradients."""

import math

import numpy as np
import scipy.fft
import torch
from torch import Tensor

_EPSILON = np.finfo(float).eps
_RESIDUAL = 1e-13  # The largest entry at which an iteration ends, for right-hand sides with entries up to 1.
_MAX_ITERATIONS = 500
_DIRECT_LIMIT = 5000  # Nodes. Below it, Cholesky is faster from about one right-hand side for 150 nodes.
_BLOCK = 2**17  # Entries of the right-hand sides that iterate together, in the cache.


class Toeplitz:
    """Σ (nodes, nodes), from the `table` of ρ at the lags −cells ... cells along each axis.

    The preconditioner is Σ's diagonal in a product basis. Along each axis that basis holds the principal
    components of the field's averages over the other axes. Unlike sines or cosines, they have the field's
    own smoothness at the boundary, and for ν = ∞ they diagonalize Σ.
    """

    def __init__(self, table: Tensor) -> None:
        self._table = table
        self._shape = [(lags + 1) // 2 for lags in table.shape]
        self._axes = list(range(1, table.ndim + 1))
        self._sides = [2 * scipy.fft.next_fast_len(nodes, real=True) for nodes in self._shape]
        self._spectrum = torch.fft.rfftn(table, self._sides)
        self._bases = [_principal_components(table, axis) for axis in range(table.ndim)]
        diagonal = table
        for basis in self._bases:
            diagonal = diagonal.movedim(0, -1) @ _autocorrelations(basis)
        # Rounding alone makes a very smooth Σ indefinite, so as much is added.
        self._jitter = 2 * _EPSILON * float(diagonal.max())
        self._diagonal = diagonal.clamp(min=0) + self._jitter

    def times(self, columns: Tensor) -> Tensor:
        """Σ `columns`, both (nodes, B)."""
        return torch.cat([self._times(fields) for fields in self._blocks(columns)]).flatten(1).T

    def solve(self, columns: Tensor) -> Tensor:
        """Nearly Σ⁻¹ `columns`, both (nodes, B). The caller judges the residual."""
        nodes, count = columns.shape
        if nodes <= min(_DIRECT_LIMIT, 150 * count):
            lower, failed = torch.linalg.cholesky_ex(self._dense())
            if not failed:
                halfway = torch.linalg.solve_triangular(lower, columns, upper=False)
                solution: Tensor = torch.linalg.solve_triangular(lower.T, halfway, upper=True)
                return solution
        return torch.cat([self._iterate(fields) for fields in self._blocks(columns)]).flatten(1).T

    def _dense(self) -> Tensor:
        """Σ with its jitter. Row i is a window of the table."""
        windows = self._table
        for axis, nodes in enumerate(self._shape):
            windows = windows.unfold(axis, nodes, 1)
        matrix = windows.flip(list(range(len(self._shape)))).reshape(math.prod(self._shape), -1)
        matrix.diagonal().add_(self._jitter)
        return matrix.T  # The same matrix, in the order in which LAPACK reads it.

    def _blocks(self, columns: Tensor) -> tuple[Tensor, ...]:
        """As fields (b, n₁, ..., n_d)."""
        return columns.T.reshape(-1, *self._shape).split(math.ceil(_BLOCK / len(columns)))

    def _times(self, fields: Tensor) -> Tensor:
        product = torch.fft.irfftn(torch.fft.rfftn(fields, self._sides).mul_(self._spectrum), self._sides)
        for axis, nodes in zip(self._axes, self._shape, strict=True):
            product = product.narrow(axis, nodes - 1, nodes)
        return product

    def _precondition(self, fields: Tensor) -> Tensor:
        for basis in self._bases:
            fields = fields.movedim(1, -1) @ basis
        fields = fields / self._diagonal
        for basis in self._bases:
            fields = fields.movedim(1, -1) @ basis.T
        return fields

    def _iterate(self, fields: Tensor) -> Tensor:
        solution, residual = torch.zeros_like(fields), fields
        direction = self._precondition(residual)
        energy = self._dot(residual, direction)
        for _ in range(_MAX_ITERATIONS):
            active = residual.abs().amax(self._axes, keepdim=True) > _RESIDUAL
            if not active.any():
                break
            image = self._times(direction) + self._jitter * direction
            step = torch.where(active, energy / self._dot(direction, image), 0.0)
            solution = solution + step * direction
            residual = residual - step * image
            preconditioned = self._precondition(residual)
            last_energy, energy = energy, self._dot(residual, preconditioned)
            direction = preconditioned + torch.where(active, energy / last_energy, 0.0) * direction
        return solution

    def _dot(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(self._axes, keepdim=True)


def _principal_components(table: Tensor, axis: int) -> Tensor:
    """The eigenvectors (n, n) of the covariance, along `axis`, of the field's sums over all other axes."""
    covariance = table.movedim(axis, 0)
    while covariance.ndim > 1:
        cells = covariance.shape[-1] // 2
        pairs = cells + 1 - torch.arange(-cells, cells + 1, dtype=table.dtype, device="cpu").abs()
        covariance = covariance @ pairs
    cells = len(covariance) // 2
    nodes = torch.arange(cells + 1, device="cpu")
    eigenvectors: Tensor = torch.linalg.eigh(covariance[nodes[:, None] - nodes + cells]).eigenvectors
    return eigenvectors


def _autocorrelations(basis: Tensor) -> Tensor:
    """Σ_i v_i v_(i+k) for each column v of `basis` (n, n), at the lags k = 1 − n ... n − 1: (2n − 1, n)."""
    nodes = len(basis)
    power = torch.fft.rfft(basis, 2 * nodes, dim=0).abs().square()
    periodic: Tensor = torch.fft.irfft(power, 2 * nodes, dim=0)
    return periodic.roll(nodes - 1, 0)[:-1]
