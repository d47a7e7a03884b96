"""A dense factor of the covariance, for small grids: one normal a node, and nearly principal axes."""

import torch
from torch import Tensor

from ouu_torch.fields.base import Factor, FieldSampler
from ouu_torch.fields.cosines import Cosines, cholesky
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid

_SPLIT_SHARE = 0.999  # Of the largest constant that leaves the rest positive semidefinite.


class Dense(FieldSampler):
    """B = C L, where the columns of C are cosines of rising frequency and L Lᵀ = CᵀΣC.

    The leading normals carry almost the variance that Σ's eigenvectors would. Unlike those, L is unique,
    cheap, and smooth in Σ even at repeated eigenvalues.
    """

    kind = "dense"

    def __init__(self, distribution: FieldDistribution, grid: Grid, lengths: list[float]) -> None:
        super().__init__(distribution, grid, lengths)
        self.dimension = grid.size
        self._cosines = Cosines(grid, lengths, grid.shape)

    def factor(self, distribution: FieldDistribution, split_constant: bool = False) -> Factor:
        covariance, size = self._covariance(distribution), self.dimension
        lower, constant = cholesky(covariance, size), 0.0
        if split_constant:
            # The constant is the first cosine, so Σ − τ11ᵀ differs in one entry; τ ≤ 1 / (1ᵀΣ⁻¹1).
            first = torch.eye(size, 1, dtype=lower.dtype, device="cpu")
            share = _SPLIT_SHARE / torch.linalg.solve_triangular(lower, first, upper=False).square().sum()
            covariance[0, 0] -= share
            lower, constant = cholesky(covariance, size), float(share) / size
        return Factor(self._cosines.synthesize(lower), constant)

    def sample(self, factor: Tensor, normals: Tensor) -> Tensor:
        return factor @ normals.T

    def _covariance(self, distribution: FieldDistribution) -> Tensor:
        """CᵀΣC."""
        return self._cosines.analyse(
            self._cosines.covariances(distribution.correlation.table(self.grid.lags(distribution.lengths)))
        )
