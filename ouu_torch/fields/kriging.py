"""Simple kriging: what measurements say about a field's mean and covariance elsewhere."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, format_point
from ouu_torch.fields.correlation import Correlation
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.measurements import Measurements, digest
from ouu_torch.memory import check_memory

_EPSILON = np.finfo(float).eps
_MAX_CONDITION = 1e11  # Of S. Beyond it, rounding spoils the fifth digit.
_MAX_POINTS = 5000  # The time grows with their cube, and is about a minute here.
_BLOCK = 2**18  # Correlations that are computed at one time.
_KEPT = 2**24  # Correlations that are kept for the next call.


class Kriging:
    """With c(x) (m,) the correlations of x with the measured points, and S (m, m) theirs plus (std / σ)²:

        E Z(x) = prior mean(x) + c(x)ᵀ S⁻¹ (values − prior mean(points)),
        Cov(Z(x), Z(y)) = σ² (ρ(x − y) − c(x)ᵀ S⁻¹ c(y)).

    All tensors are in float64 on the CPU.
    """

    def __init__(
        self, measurements: Measurements, correlation: Correlation, lengths: Sequence[float], variance: float
    ) -> None:
        self.measurements = measurements
        self._correlation, self._lengths = correlation, np.array(lengths)
        self._kept: dict[str, list[Tensor]] = {}
        self._room = _KEPT
        count = len(measurements)
        if count > _MAX_POINTS:
            raise InputError(
                f"Conditioning on {count:,} `measurements` would take too long: the limit is {_MAX_POINTS:,}. Average "
                "those that lie close together. Or give such dense data as the field's `mean`, with a lower `variance`."
            )
        check_memory(48 * count**2, f"Kriging with {count:,} points", "Thin out `measurements`.")
        with torch.inference_mode(False):
            noise = torch.from_numpy(measurements.std**2 / variance)
            matrix = torch.cat(list(self._blocks(measurements.points))) + noise.diag()
            _check_regular(matrix, measurements.points, variance)
            self._lower = torch.linalg.cholesky(matrix)
            # Rounding in S could explain more variance than there is, so as much is added.
            self._padded_lower = torch.linalg.cholesky(matrix + torch.full_like(noise, 4 * _EPSILON * count).diag())

    def shift(self, points: np.ndarray, residuals: Tensor) -> Tensor:
        """c(x)ᵀ S⁻¹ `residuals` (..., m) at the `points` (n, d): (..., n), differentiable in the residuals."""
        coefficients = torch.cholesky_solve(residuals[..., None], self._lower)[..., 0]
        key, size = digest(points), len(points) * residuals.shape[-1]
        if key not in self._kept and size <= self._room:
            self._kept[key] = list(self._blocks(points))
            self._room -= size
        blocks = self._kept.get(key) or self._blocks(points)
        return torch.cat([coefficients @ block.T for block in blocks], dim=-1)

    def explained(self, grid: Grid, correlation: Correlation) -> Tensor:
        """W (nodes, m), with which the conditional correlation matrix of the grid's nodes is Σ − WWᵀ.

        `correlation` is the field's, or that of its local means.
        """
        count = len(self.measurements)
        check_memory(
            80 * grid.size * count,
            f"Conditioning a field grid of {grid.size:,} nodes on {count:,} points",
            "Lower `cells`, or thin out `measurements`.",
        )
        offsets = [step * np.arange(nodes) for step, nodes in zip(grid.spacing, grid.shape, strict=True)]
        rows = []
        # From the grid's corner, so that large coordinates cost no digits.
        for point in self.measurements.points - grid.low:
            lags = [(offset - x) / length for offset, x, length in zip(offsets, point, self._lengths, strict=True)]
            rows.append(correlation.table_to_point([torch.from_numpy(lag) for lag in lags]).flatten())
        return torch.linalg.solve_triangular(self._padded_lower, torch.stack(rows), upper=False).T

    def _blocks(self, points: np.ndarray) -> Iterator[Tensor]:
        """c(x)ᵀ for the `points` (n, d), in blocks of rows."""
        measured = self.measurements.points
        for block in np.array_split(points, 1 + len(points) * len(measured) // _BLOCK):
            with torch.inference_mode(False):  # A later call may differentiate a product with a kept block.
                correlations = self._correlation.of(torch.from_numpy((block[:, None] - measured) / self._lengths))
            yield correlations


def _check_regular(matrix: Tensor, points: np.ndarray, variance: float) -> None:
    """Scaled to a unit diagonal, so that one very uncertain measurement does not count against the others."""
    scale = matrix.diagonal().sqrt()
    scaled = matrix / scale / scale[:, None]
    margin = float(scaled.abs().sum(1).max()) / _MAX_CONDITION  # No eigenvalue exceeds a row's sum.
    if not torch.linalg.cholesky_ex(scaled.diagonal_scatter(scaled.diagonal() - margin)).info:
        return
    eigenvalues, eigenvectors = torch.linalg.eigh(scaled)
    least = float(eigenvalues[-1]) / _MAX_CONDITION
    if eigenvalues[0] >= least:
        return
    if eigenvalues[0] < -1e3 * least:
        raise InputError("`correlation` is not positive definite, so no Gaussian field has it.")
    first, second = (format_point(points[k]) for k in eigenvectors[:, 0].abs().topk(2).indices.tolist())
    enough = 2 * math.sqrt(variance * len(points) / _MAX_CONDITION)
    raise InputError(
        f"`measurements` lie too close together for so smooth a field to pass through them all, such as those at "
        f"{first} and {second}. Give their error as `measurement_std`, at least {enough:.1g}, or thin them out."
    )
