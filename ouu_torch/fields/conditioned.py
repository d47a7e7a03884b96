"""Samplers of a centred field that is conditioned on measurements. Its correlation matrix is K = Σ − WWᵀ."""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fields.base import Factor
from ouu_torch.fields.circulant import Circulant
from ouu_torch.fields.cosines import cholesky
from ouu_torch.fields.dense import Dense
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.guided import Guided
from ouu_torch.fields.toeplitz import Toeplitz

_MAX_CELLS_AN_AXIS = 4096  # `Toeplitz` diagonalizes a dense matrix for each axis.
_TOLERATED_ERROR = 1e-6  # In a correlation.
_BLUR = 1e-4  # Of the largest variance of a cosine's coefficient.
_LEAST_BLUR = 1e-8  # Of the largest that it can have.


class ConditionedDense(Dense):
    """B = C L as in `Dense`, with L Lᵀ = CᵀKC."""

    def factor(self, distribution: FieldDistribution, split_constant: bool = False) -> Factor:
        assert distribution.kriging is not None
        explained = self._cosines.analyse(distribution.kriging.explained(self.grid, distribution.correlation))
        lower = cholesky(self._covariance(distribution) - explained @ explained.T, self.grid.size)
        return Factor(self._cosines.synthesize(lower))


class _Matrices(NamedTuple):
    """Of `ConditionedGuided`, for m measurements and k cosines."""

    explained: Tensor  # W, (nodes, m)
    weights: Tensor  # A, (nodes, m)
    rest: Tensor  # R, (m, m)
    gains: Tensor  # G, (nodes, k)
    lower: Tensor  # L, (k, k)
    blur: Tensor  # β, (1, 1)


class ConditionedGuided(Guided):
    """A circulant sample Z₀ is conditioned, and then guided, with the normals (t, ε, η, those of Z₀).

    1. Z₁ = Z₀ − W (AᵀZ₀ + R ε), for A = Σ⁻¹W and R Rᵀ = I − AᵀΣA. The bracket has the joint distribution with Z₀
       of the whitened measurements, wherever they lie, so Z₁ has the correlation matrix K.
    2. Z = Z₁ + G (L t − CᵀZ₁ − β η), for L Lᵀ = CᵀKC + β²I and G = KC (L Lᵀ)⁻¹. As in `Guided`, this keeps
       the distribution and gives its smooth part to t. The small blur β bounds G where measurements leave no variance.
    """

    def __init__(
        self,
        distribution: FieldDistribution,
        grid: Grid,
        lengths: list[float],
        padding: str,
        sides: list[int] | None = None,
    ) -> None:
        assert distribution.measurements is not None
        if max(grid.cells) > _MAX_CELLS_AN_AXIS:
            raise InputError(
                f"With `measurements`, a field grid may have {_MAX_CELLS_AN_AXIS} cells along an axis, and this "
                f"one has {max(grid.cells)}. Lower `cells`."
            )
        super().__init__(distribution, grid, lengths, padding, sides)
        m, k = len(distribution.measurements), self._cosines.count
        self._normal_counts = [k, m, k]
        self._shapes = [(grid.size, m), (grid.size, m), (m, m), (grid.size, k), (k, k), (1, 1)]
        self.dimension = sum(self._normal_counts) + self._modes

    def factor(self, distribution: FieldDistribution, split_constant: bool = False) -> Factor | None:
        """The amplitudes and the `_Matrices`, flat and end to end."""
        assert distribution.kriging is not None
        if (prior := Circulant.factor(self, distribution)) is None:
            return None
        table, explained = (
            self._table(prior.values),
            distribution.kriging.explained(self.grid, distribution.correlation),
        )
        weights, rest, error = _simulation(Toeplitz(table), explained)
        if not (error <= _TOLERATED_ERROR or (distribution.clip_eigenvalues and error < 1)):
            raise InputError(
                f"Conditioning on `measurements` leaves an error of {error:.1g} of the variance on the field grid of "
                f"{' × '.join(map(str, self.grid.cells))} cells. Raise `measurement_std`, lower `cells`, or accept "
                "the error with `clip_eigenvalues`."
            )
        covariances = self._cosines.covariances(table) - explained @ self._cosines.analyse(explained).T
        matrices = _Matrices(explained, weights, rest, *self._guide(covariances))
        values = torch.cat([prior.values, *(matrix.flatten() for matrix in matrices)])
        return Factor(values, error=prior.error + error)

    def guided(self, factor: Tensor, field: Tensor, leading: Tensor) -> Tensor:
        _, *flat = factor.split([self._modes, *(rows * columns for rows, columns in self._shapes)])
        own = _Matrices(*(entries.view(shape) for entries, shape in zip(flat, self._shapes, strict=True)))
        t, epsilon, eta = leading.split(self._normal_counts, dim=1)
        measured = own.weights.T @ field + own.rest @ epsilon.T
        conditioned = field.addmm(own.explained, measured, alpha=-1)
        seen = self._cosines.analyse(conditioned) + own.blur * eta.T
        return conditioned.addmm(own.gains, own.lower @ t.T - seen)

    def _guide(self, covariances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """G, L and β, from KC (nodes, k)."""
        covariance = self._cosines.analyse(covariances)
        variances = covariance.diagonal()
        blur_variance = _BLUR * variances.max() + _LEAST_BLUR * self.grid.size
        lower = torch.linalg.cholesky(covariance.diagonal_scatter(variances + blur_variance))
        return torch.cholesky_solve(covariances.T, lower).T, lower, blur_variance.sqrt()


def _simulation(correlations: Toeplitz, explained: Tensor) -> tuple[Tensor, Tensor, float]:
    """A and R, from Σ and W, and the largest error that they leave in an entry of K, rounding apart."""
    weights = correlations.solve(explained)
    reached = correlations.times(weights)
    shares, directions = torch.linalg.eigh(weights.T @ reached)
    # The symmetric root, since eigenvectors differ from one machine to the next.
    rest = directions * (1 - shares).clamp(min=0).sqrt() @ directions.T
    # K is off by W Eᵀ + E Wᵀ for the residual E, and by whatever was clamped.
    residual_error = 2 * explained.norm(dim=1).max() * (explained - reached).norm(dim=1).max()
    clamped_error = ((explained @ directions).square() @ (shares - 1).clamp(min=0)).max()
    return weights, rest, float(residual_error + clamped_error)
