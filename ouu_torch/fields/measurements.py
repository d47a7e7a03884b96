"""Measurements of a Gaussian field."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Measurements:
    """`values` (m,) of Z at the `points` (m, d), with independent errors of the deviations `std` (m,)."""

    points: np.ndarray
    values: np.ndarray
    std: np.ndarray
