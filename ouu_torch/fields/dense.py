"""A dense factor of the covariance, for small grids: one normal a node, and nearly principal axes."""

import functools

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fields.base import Factor, Sampler
from ouu_torch.fields.covariance import Field
from ouu_torch.fields.grid import Grid

_SPLIT_SHARE = 0.999  # Of the largest constant that leaves the rest positive semidefinite.


class Dense(Sampler):
    """B = C L, where the columns of C are cosines of rising frequency and L Lᵀ = C⁻¹ Σ C⁻ᵀ.

    Cosines nearly diagonalize Σ, so the leading normals carry almost the variance that its
    eigenvectors would. Unlike those, L is unique, cheap, and smooth in Σ even at repeated eigenvalues.
    """

    def __init__(self, field: Field, grid: Grid, lengths: list[float]) -> None:
        super().__init__(field, grid, lengths)
        self.dimension = grid.size
        scales = np.array(lengths) / (grid.spacing * grid.cells)
        squares = [(scale * np.arange(count)) ** 2 for scale, count in zip(scales, grid.shape, strict=True)]
        frequency = functools.reduce(np.add.outer, squares).ravel()
        self._order = torch.from_numpy(np.argsort(np.round(frequency / frequency.max(), 12), kind="stable"))
        self._cosines = [torch.from_numpy(_cosines(count)) for count in grid.shape]

    def factor(self, split_constant: bool = False) -> Factor:
        size, order = self.dimension, self._order
        covariance = self._cosine_covariance()[order][:, order]
        # Rounding alone makes a very smooth covariance indefinite.
        covariance.diagonal().add_(16 * np.finfo(float).eps * size)
        lower, constant = self._cholesky(covariance), 0.0
        if split_constant:
            # The constant is the first cosine, so Σ − τ11ᵀ differs in one entry; τ ≤ 1 / (1ᵀΣ⁻¹1).
            first = torch.eye(size, 1, dtype=lower.dtype, device="cpu")
            share = _SPLIT_SHARE / torch.linalg.solve_triangular(lower, first, upper=False).square().sum()
            covariance[0, 0] -= share
            lower, constant = self._cholesky(covariance), float(share) / size
        factor = lower[order.argsort()]
        for axis, cosines in enumerate(self._cosines):
            factor = cosines @ factor.reshape(int(np.prod(self.grid.shape[:axis])), len(cosines), -1)
        return Factor(factor.reshape(size, size), constant)

    def sample(self, factor: Tensor, normals: Tensor) -> Tensor:
        return factor @ normals.T

    def _cosine_covariance(self) -> Tensor:
        """CᵀΣC, axis by axis: Σ depends on i − j only, so each lag axis turns into a pair of frequencies."""
        grid, dim = self.grid, len(self.grid.cells)
        lags = [
            torch.arange(-count, count + 1, dtype=torch.float64, device="cpu") * step / length
            for count, step, length in zip(grid.cells, grid.spacing, self.field._lengths(dim), strict=True)
        ]
        table = self.field._correlation(lags)
        for cosines in self._cosines:
            index = torch.arange(len(cosines), device="cpu")
            toeplitz = table.movedim(0, -1)[..., index[:, None] - index + len(cosines) - 1]
            table = cosines.T @ toeplitz @ cosines
        return table.permute(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)).reshape(grid.size, grid.size)

    @staticmethod
    def _cholesky(covariance: Tensor) -> Tensor:
        lower, failed = torch.linalg.cholesky_ex(covariance)
        if failed:
            raise InputError("`correlation` is not positive definite, so no Gaussian field has it.")
        return lower


def _cosines(count: int) -> np.ndarray:
    """The orthonormal DCT-II basis, as columns."""
    basis = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
    return basis / np.linalg.norm(basis, axis=0)
