"""Data on a mesh or grid of its own, as a function of points."""

import contextlib
import itertools
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.locate import BoxTree

SLACK = 1e-6  # Of the extent: files round their coordinates.
_KEPT_CALLS, _KEPT_POINTS = 16, 10**6


@dataclass(frozen=True, eq=False)
class Edge:
    """How far beyond its last points data serves, with the nearest value. Lengths are by axis, (d,) or one for all.

    That is half a `cell` plus the coordinates' `rounding`, or with `fill` any distance.
    """

    cell: np.ndarray | float = 0.0
    rounding: np.ndarray | float = 0.0
    fill: bool = False

    def widened(self, cell: np.ndarray) -> "Edge":
        return replace(self, cell=np.maximum(self.cell, cell))

    def reaches(self, offsets: np.ndarray, extent: float) -> np.ndarray:
        """Which `offsets` (m, d) from data of that `extent` are small enough: (m,)."""
        return self.fill | (np.abs(offsets) <= self.cell / 2 + self.rounding + SLACK * extent).all(axis=1)


def typical_cell(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The median extent of `cells` (E, k) along each axis: (d,)."""
    sample = cells[:: 1 + len(cells) // 10_000]
    return np.median(np.ptp(points[sample], axis=1), axis=0)


class Interpolant(ABC):
    """Fixed data as a function: points (..., d) ↦ values (...) in float64. It never changes, and can be pickled."""

    source: str
    may_be_blocks: bool = False  # It interpolates a grid, and the user has not said whether that is meant.

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """The data's lowest and highest coordinates, (2, d)."""

    @abstractmethod
    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (m,) at the data's nearest places to `queries` (m, d), and whether those are near enough (m,)."""

    def __call__(self, points: Tensor, _time: object = None) -> Tensor:
        """It holds at any time, as a table may whose column of times makes no difference."""
        if self.may_be_blocks and (substitution := _SUBSTITUTION.get(None)):
            substitutes, called = substitution
            called[self] = None
            if self in substitutes:
                return substitutes[self](points)
        points = torch.as_tensor(points)
        rows = points.flatten(end_dim=-2) if points.ndim > 2 else points
        queries = checked_points(rows, self.bounds.shape[1], f"The data of {self.source}")
        return torch.tensor(self._kept_values(queries), device=points.device).reshape(points.shape[:-1])

    def _kept_values(self, queries: np.ndarray) -> np.ndarray:
        """A term asks for the same points in every batch."""
        calls = _CALLS.setdefault(self, [])
        for points, values in calls:
            if np.array_equal(points, queries):
                return values
        values = self._covered_values(queries)
        if len(queries) <= _KEPT_POINTS:
            calls[:] = [(queries.copy(), values), *calls[: _KEPT_CALLS - 1]]
        return values

    def _covered_values(self, queries: np.ndarray) -> np.ndarray:
        values, covered = self.nearest(queries)
        if not covered.all():
            low, high = map(format_point, self.bounds)
            raise InputError(
                f"The data of {self.source} does not cover the point {format_point(queries[covered.argmin()])}. It "
                f"lies between {low} and {high}. Check its extent and its units, or read its file with `fill`=nearest "
                "to give such points the nearest value."
            )
        return values


_CALLS: weakref.WeakKeyDictionary[Interpolant, list[tuple[np.ndarray, np.ndarray]]] = weakref.WeakKeyDictionary()
_SUBSTITUTION: ContextVar[tuple[Mapping[Interpolant, Interpolant], dict[Interpolant, None]]] = ContextVar(
    "substitution"
)


@contextlib.contextmanager
def substituted(substitutes: Mapping[Interpolant, Interpolant]) -> Iterator[dict[Interpolant, None]]:
    """Within, interpolants that `may_be_blocks` answer through any `substitutes`. It gives those that were called."""
    called: dict[Interpolant, None] = {}
    token = _SUBSTITUTION.set((substitutes, called))
    try:
        yield called
    finally:
        _SUBSTITUTION.reset(token)


@dataclass(frozen=True, eq=False)
class MeshFunction(Interpolant):
    """The P1 interpolant of `values` (n,) on simplices `cells` (E, k), or `on_cells` one value in each, (E,).

    With k ≤ d the simplices form a line or a surface. The `edge` is by default half a typical cell wide.
    """

    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    source: str
    edge: Edge | None = None
    on_cells: bool = False
    may_be_blocks: bool = False

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(self.points, self.cells)

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._tree.locate(queries)
        nodes = self.cells[found.cells]
        values = self.values[found.cells] if self.on_cells else (found.weights * self.values[nodes]).sum(axis=1)
        offsets = np.einsum("mv,mvd->md", found.weights, self.points[nodes] - queries[:, None])
        edge = self.edge or Edge(typical_cell(self.points, self.cells))
        return values, edge.reaches(offsets, np.ptp(self.bounds, axis=0).max())


@dataclass(frozen=True, eq=False)
class GridFunction(Interpolant):
    """The multilinear interpolant of `values` (n₁, ..., n_d) on rising `axes`. Next to a NaN, `gaps` takes over.

    Taken as blocks, the values hold between the `faces` of each axis, which by default lie halfway.
    """

    axes: tuple[np.ndarray, ...]
    values: np.ndarray
    source: str
    edge: Edge
    gaps: Interpolant | None = None
    faces: tuple[np.ndarray, ...] = ()
    may_be_blocks: bool = False

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.array([axis[[0, -1]] for axis in self.axes]).T

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = queries.clip(*self.bounds)
        values = np.zeros(len(queries))
        for corner in itertools.product(*map(_neighbours, self.axes, inside.T)):
            index, weights = zip(*corner, strict=True)
            values += np.prod(weights, axis=0) * self.values[index]
        first_steps = [np.ptp(axis[:2]) for axis in self.axes]
        last_steps = [np.ptp(axis[-2:]) for axis in self.axes]
        edge = self.edge.widened(np.where(queries < inside, first_steps, last_steps))
        covered = edge.reaches(queries - inside, np.ptp(self.bounds, axis=0).max())
        if self.gaps is not None and (missing := np.isnan(values)).any():
            values[missing], covered[missing] = self.gaps.nearest(queries[missing])
        return values, covered


def _neighbours(axis: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The index (m,) and the weight (m,) of the ticks on either side of `x` (m,)."""
    if len(axis) == 1:
        return [(np.zeros(len(x), int), np.ones(len(x)))]
    right = np.searchsorted(axis, x).clip(min=1)
    share = (x - axis[right - 1]) / (axis[right] - axis[right - 1])
    return [(right - 1, 1 - share), (right, share)]


def checked_points(points: Tensor, dim: int, what: str) -> np.ndarray:
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(f"{what} is {dim}-D, but is needed at points of shape {tuple(points.shape)}.")
    if not points.isfinite().all():
        raise InputError(f"{what} is needed at points that are not finite.")
    return points.detach().cpu().double().numpy()
