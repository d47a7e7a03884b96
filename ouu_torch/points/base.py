"""Randomized point sets, delivered as standard normals."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload


class PointSet(ABC):
    """`shifts` independent randomizations of one infinite-dimensional sequence, cut to `dimension`.

    A point depends on (key, shift, index) alone. Coordinates are 32-bit fractions held in int32.
    """

    name: ClassVar[str | None] = None
    """What the option `points` calls it."""

    capacity = 2**30
    """The number of points."""

    def __init__(self, dimension: int, shifts: int, key: tuple[int, ...], device: torch.device) -> None:
        self.dimension = dimension
        self._key, self._device = key, device
        self._shifts = torch.stack([self._upload(self._words(0, shift)) for shift in range(shifts)])

    def normals(self, index: np.ndarray, shift: np.ndarray) -> Tensor:
        """Φ⁻¹ of the points `index` (B,) under the randomizations `shift` (B,): (B, dimension), float64."""
        distinct, position = np.unique(index, return_inverse=True)
        unshifted = self._unshifted(distinct).index_select(0, self._upload(position))
        words = self._randomize(unshifted, self._shifts.index_select(0, self._upload(shift)))
        # The centres of 2³² cells of (−1, 1), which keeps Φ⁻¹ finite.
        return words.double().add_(0.5).mul_(2.0**-31).erfinv_().mul_(math.sqrt(2))

    @abstractmethod
    def _unshifted(self, index: np.ndarray) -> Tensor:
        """The points before their randomization, (len(index), dimension or 1) in int32, on the device."""

    def _randomize(self, points: Tensor, shifts: Tensor) -> Tensor:
        """By default a shift modulo 1, which is int32's wrap-around."""
        return points.add_(shifts)

    def _words(self, *stream: int, count: int | None = None) -> np.ndarray:
        """Random int32, by default one a dimension. NumPy keeps raw bit streams the same in all releases."""
        count = self.dimension if count is None else count
        generator = np.random.PCG64(np.random.SeedSequence(self._key[0], spawn_key=self._key[1:] + stream))
        return generator.random_raw((count + 1) // 2).view(np.int32)[:count]

    def _upload(self, array: np.ndarray) -> Tensor:
        return upload(array, self._device)


def named_point_sets() -> dict[str, type[PointSet]]:
    return {kind.name: kind for kind in PointSet.__subclasses__() if kind.name}
