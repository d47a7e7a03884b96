"""The curvature of a loss by a material's density."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from torch import Tensor

from ouu_torch.model.curvature import Curvature, DenseSensitivity, Sensitivity

_ASYMPTOTE = 0.05  # How far below a density of 0.
_WIDENING, _NARROWING = 1.2, 0.7  # Of its distance, for each step that keeps its direction or turns.
_LEAST_SLOPE = 0.05  # As a share of the mean.


class ReciprocalCurvature(Curvature):
    """That of Σ c_i / (z_i + δ) with the loss's own slopes, as in the method of moving asymptotes.

    A compliance is close to such a sum. Its Hessian is diagonal, so a step under bounds costs little for any number of
    elements. `is_density` (m,) marks their numbers, and `weights` (m,) are their volumes.
    """

    def __init__(self, is_density: np.ndarray, weights: np.ndarray) -> None:
        self._is_density, self._weights = is_density, weights

    def sensitivity(self, control: Tensor, alpha: float, is_factored_often: bool) -> Sensitivity:
        return DenseSensitivity(np.empty((0, len(control))))

    def diagonal(self, control: np.ndarray, derivative: np.ndarray, steps: Sequence[np.ndarray]) -> np.ndarray:
        distances = np.abs(control) + _ASYMPTOTE
        for earlier, later in pairwise(steps):
            distances = distances * np.where(
                earlier * later > 0, _WIDENING, np.where(earlier * later < 0, _NARROWING, 1.0)
            )
        slopes, weights = np.abs(derivative) * self._is_density, self._weights * self._is_density
        slopes = np.maximum(slopes, _LEAST_SLOPE * weights * (slopes.sum() or 1.0) / weights.sum())
        return 2 * slopes / distances
