"""Measurements of a Gaussian field."""

import functools
import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Measurements:
    """`values` (m,) of Z at the `points` (m, d), with independent errors of the standard deviations `std` (m,)."""

    points: np.ndarray
    values: np.ndarray
    std: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    @functools.cached_property
    def digest(self) -> str:
        """Equal for equal measurements."""
        return digest(np.column_stack([self.points, self.values, self.std]))


def digest(array: np.ndarray) -> str:
    """Of the shape and the entries."""
    return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
