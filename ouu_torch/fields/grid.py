"""The regular grids on which fields are exact, and interpolation from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ouu_torch.sparse import SparseMap


@dataclass(frozen=True)
class Grid:
    """The nodes of a box cut into `cells` along each axis, numbered in C order."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    cells: tuple[int, ...]

    @classmethod
    def around(cls, points: np.ndarray, cells: Sequence[int]) -> "Grid":
        """On the bounding box of `points` (n, d)."""
        return cls(tuple(points.min(axis=0).tolist()), tuple(points.max(axis=0).tolist()), tuple(cells))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in self.cells)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> np.ndarray:
        return (np.array(self.high) - self.low) / self.cells

    def interpolation(self, points: np.ndarray) -> SparseMap:
        """Multilinear interpolation from the nodes to `points` (n, d) in the box."""
        columns, weights = [np.zeros(len(points), np.int32)], [np.ones(len(points))]
        for x, low, step, count in zip(points.T, self.low, self.spacing, self.cells, strict=True):
            position = (x - low) / step
            cell = position.astype(np.int32).clip(0, count - 1)
            fraction = (position - cell).clip(0, 1)
            columns = [column * (count + 1) + end for column in columns for end in (cell, cell + 1)]
            weights = [weight * share for weight in weights for share in (1 - fraction, fraction)]
        return SparseMap.from_rows(np.stack(columns, axis=1), np.stack(weights, axis=1), self.size)

    def injection(self, coarse: "Grid") -> SparseMap:
        """Picks the nodes of a nested coarser grid."""
        steps = tuple(slice(None, None, a // b) for a, b in zip(self.cells, coarse.cells, strict=True))
        return SparseMap.from_rows(np.arange(self.size).reshape(self.shape)[steps].reshape(-1, 1), 1.0, self.size)


def nested_cells(finest: int, limit: int) -> int:
    """Halve `finest` until it is at most `limit`, or odd."""
    while finest > limit and finest % 2 == 0:
        finest //= 2
    return finest
