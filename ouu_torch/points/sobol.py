"""Sobol' points under a linear matrix scramble and digital shifts."""

from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.points.base import PointSet

_SOBOL_DIMENSIONS = 1024  # Later dimensions get random generator matrices: pairwise independent points.


class SobolPoints(PointSet):
    """Point i is the XOR of the direction numbers of i's set bits.

    The shifts share one scramble. Given it they are independent and unbiased, and their errors have
    much lighter tails than those of independent scrambles, which helps ten of them estimate a variance.
    """

    name = "sobol"

    def __init__(self, dimension: int, shifts: int, key: tuple[int, ...], device: torch.device) -> None:
        super().__init__(dimension, shifts, key, device)
        self._directions: list[Tensor] = []

    def _unshifted(self, index: np.ndarray) -> Tensor:
        points = torch.zeros((len(index), self.dimension), dtype=torch.int32, device=self._device)
        bits = int(index.max()).bit_length()
        known = self._directions  # Another thread may replace them.
        self._directions = known = known + [self._direction(bit) for bit in range(len(known), bits)]
        digits = (index >> np.arange(bits)[:, None] & 1).astype(np.int32)
        for digit, uploaded, direction in zip(digits, self._upload(digits), known, strict=False):
            if digit.any():
                points ^= direction if digit.all() else uploaded[:, None] * direction
        return points

    def _randomize(self, points: Tensor, shifts: Tensor) -> Tensor:
        return points.bitwise_xor_(shifts)

    def _direction(self, bit: int) -> Tensor:
        unscrambled, scramble = self._leading
        digits = unscrambled[:, bit] >> np.arange(29, -1, -1)[:, None] & 1
        words = self._words(1, bit)
        words[: len(unscrambled)] = np.bitwise_xor.reduce(digits * scramble).astype(np.uint32).view(np.int32)
        return self._upload(words)

    @cached_property
    def _leading(self) -> tuple[np.ndarray, np.ndarray]:
        """Joe and Kuo's direction numbers (s, 30), and the columns (30, s) of unit lower triangular matrices."""
        count = min(self.dimension, _SOBOL_DIMENSIONS)
        diagonal = 1 << np.arange(31, 1, -1)[:, None]
        return _direction_numbers()[:count], diagonal | self._words(2, count=30 * count).reshape(30, count) & (
            diagonal - 1
        )


@cache
def _direction_numbers() -> np.ndarray:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(_SOBOL_DIMENSIONS).sobolstate.numpy()
