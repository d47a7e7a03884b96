"""The regular grids on which fields are exact, and interpolation from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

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
        return cls(tuple(float(x.min()) for x in points.T), tuple(float(x.max()) for x in points.T), tuple(cells))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in self.cells)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> np.ndarray:
        return (np.array(self.high) - self.low) / self.cells

    @property
    def nodes(self) -> np.ndarray:
        """(nodes, d)."""
        return self.low + self.spacing * np.indices(self.shape).reshape(len(self.cells), -1).T

    def lags(self, lengths: Tensor) -> list[Tensor]:
        """From −cells to cells along each axis, in units of the `lengths` (d,)."""
        return [
            torch.arange(-count, count + 1, dtype=torch.float64, device="cpu") * step / length
            for count, step, length in zip(self.cells, self.spacing, lengths, strict=True)
        ]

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

    def widened(self, margins: Sequence[int]) -> "Grid":
        """With that many more cells at both ends of each axis."""
        reach = self.spacing * margins
        cells = tuple(count + 2 * margin for count, margin in zip(self.cells, margins, strict=True))
        return Grid(tuple((self.low - reach).tolist()), tuple((self.high + reach).tolist()), cells)

    def restriction(self, margins: Sequence[int], coarse: "Grid", averaged: bool) -> SparseMap:
        """From this grid, `widened`, to a nested one: the values at its nodes, or their local means."""
        matrix = scipy.sparse.csr_array([[1.0]])
        for count, margin, fewer in zip(self.cells, margins, coarse.cells, strict=True):
            weights = full_weighting(count // fewer if averaged else 1)
            centres = margin + count // fewer * np.arange(fewer + 1)
            columns = centres[:, None] + np.arange(len(weights)) - len(weights) // 2
            along = SparseMap.from_rows(columns, weights, count + 2 * margin + 1)
            matrix = scipy.sparse.kron(matrix, along.matrix, "csr")
        return SparseMap(matrix)


def full_weighting(ratio: int) -> np.ndarray:
    """The weights (2 ratio − 1,) of a hat. Averaging with two of them in turn gives that of the ratios' product."""
    return (ratio - np.abs(np.arange(1 - ratio, ratio))) / ratio**2


def nested_cells(finest: int, limit: int) -> int:
    """Halve `finest` until it is at most `limit`, or odd."""
    while finest > limit and finest % 2 == 0:
        finest //= 2
    return finest
