"""Monte Carlo points from a counter-based hash, which needs no generator state on the device."""

import numpy as np
from torch import Tensor

from ouu_torch.points.base import PointSet

_MASK = 2**32 - 1


class RandomPoints(PointSet):
    def _unshifted(self, index: np.ndarray) -> Tensor:
        return _hash(self._upload(index))[:, None]

    def _randomize(self, points: Tensor, shifts: Tensor) -> Tensor:
        return _hash(points ^ shifts).int()


def _hash(words: Tensor) -> Tensor:
    """A xorshift-multiply bijection of 32-bit words. The factors are small enough for int64 products."""
    words = words & _MASK
    for factor in (0x21F0AAAD, 0x735A2D97):
        words = (words ^ (words >> 15)).mul_(factor).bitwise_and_(_MASK)
    return words ^ (words >> 15)
