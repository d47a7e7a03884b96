"""Spaces over time: of schedules, and of states at several times. A coarser level has fewer times, as it has nodes."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.control import MeshControls
from ouu_torch.model.space import ControlSpace, Space
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.schedule import Scheduled
from ouu_torch.transient.grid import TimeGrid, linear_interpolation, piecewise_means, snapped
from ouu_torch.transient.weights import InstantWeights, along_first_axis


class Kronecker(SparseMap):
    """A map `in_time` and one `in_space`, on vectors that hold one time after another."""

    def __init__(self, in_time: SparseMap, in_space: SparseMap) -> None:
        self._in_time, self._in_space = in_time, in_space

    @cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        return scipy.sparse.kron(self._in_time.matrix, self._in_space.matrix, format="csr")

    @cached_property
    def T(self) -> SparseMap:
        return Kronecker(self._in_time.T, self._in_space.T)

    def __call__(self, x: Tensor) -> Tensor:
        by_time = self._in_space(x.unflatten(-2, (self._in_time.matrix.shape[1], self._in_space.matrix.shape[1])))
        return self._in_time(by_time.flatten(-2)).unflatten(-1, by_time.shape[-2:]).flatten(-3, -2)


class ScheduleSpace(ControlSpace):
    """Of controls that are constant between the `ends` of each level, with the norm of L² over time."""

    def __init__(self, spatial: MeshControls, ends: list[np.ndarray], controlled: Tensor) -> None:
        self._spatial, self._lengths = spatial, np.diff(ends[-1])
        transfers = [piecewise_means(fine, coarse) for coarse, fine in pairwise(ends)]
        super().__init__(_over_time(spatial, [np.diff(own) for own in ends], transfers), controlled)

    @cached_property
    def weights(self) -> Tensor:
        with torch.inference_mode(False):
            return torch.outer(torch.from_numpy(self._lengths), self._spatial.weights).flatten()

    @cached_property
    def is_plain(self) -> bool:
        return self._spatial.is_plain

    def riesz(self, derivative: Tensor) -> Tensor:
        by_period = self._spatial.riesz(derivative.unflatten(-2, (len(self._lengths), -1)))
        return (by_period / by_period.new_tensor(self._lengths)[:, None, None]).flatten(-3, -2)


class TimeControls:
    """The control at each level's instants. Without a `schedule`, it has one period, which counts as 1 in its norm.

    A level with fewer steps than periods has the means of a field over its steps. Coefficients keep all their periods.

    Attributes:
        ends: by level, those of the periods that it has.
        lengths: their weights in the norm.
        shares: of each of them in the control at each instant.
    """

    def __init__(self, spatial: MeshControls, schedule: Scheduled | None, grids: Sequence[TimeGrid]) -> None:
        self.spatial, self.schedule = spatial, schedule
        self.periods = periods = grids[-1].nodes[[0, -1]] if schedule is None else schedule.periods
        fewer = [not spatial.is_plain and len(grid.nodes) < len(periods) for grid in grids[:-1]]
        self.ends = [grid.nodes if own else periods for grid, own in zip(grids, [*fewer, False], strict=True)]
        self.lengths = [np.ones(1) if schedule is None else np.diff(ends) for ends in self.ends]
        self.shares = [InstantWeights(grid.means(ends).T) for grid, ends in zip(grids, self.ends, strict=True)]
        self.space = spatial if schedule is None else ScheduleSpace(spatial, self.ends, schedule.controlled)
        self._coarsenings = [SparseMap(piecewise_means(coarse, fine)) for coarse, fine in pairwise(self.ends)]

    def on_levels(self, controls: Tensor, with_values: bool) -> list[tuple[Tensor, Tensor | None]]:
        """Of `controls` (C, P·m): each level's dual vectors and values, (its periods, C, k, 1)."""
        by_period = controls.unflatten(-1, (len(self.periods) - 1, -1)).movedim(1, 0)
        levels: list[tuple[Tensor, Tensor | None]] = []
        dual = self.spatial.gram(by_period[..., None])
        for level in reversed(range(len(self.ends))):
            if levels:
                dual = along_first_axis(self._coarsenings[level], self.spatial.prolongations[level].T(dual))
            levels.append((dual, self.spatial.values(level, by_period, dual) if with_values else None))
        return levels[::-1]

    def period(self, level: int, instant: int) -> int | None:
        """Which of a level's periods holds at an instant, or None if several share it."""
        rows = self.shares[level][range(instant, instant + 1)].rows
        return rows.start if rows.stop - rows.start == 1 else None

    def by_period(self, level: int, values: Tensor) -> Tensor:
        """A level's `values` (its periods, ...) on the schedule's own, (P, ...)."""
        if self.ends[level] is self.periods:
            return values
        return along_first_axis(SparseMap(piecewise_means(self.periods, self.ends[level])), values)


class Outputs:
    """The states at some `times` (T,), one after another. A level with fewer steps has those of its own steps.

    Attributes:
        weights: by level, of its instants in those states.
        space: its norm is that over all of the times, or with `counts_last` that of the last alone.
    """

    def __init__(
        self, nodal: Space, times: np.ndarray, grids: Sequence[TimeGrid], uses_start: bool, counts_last: bool
    ) -> None:
        self.times = times = snapped(times, grids[-1].nodes)
        own = [*(grid.nodes if len(grid.nodes) < len(times) else times for grid in grids[:-1]), times]
        self.weights = [InstantWeights(x.interpolation(y, uses_start)) for x, y in zip(grids, own, strict=True)]
        transfers = [
            scipy.sparse.eye_array(len(times)) if coarse is times else linear_interpolation(coarse, fine)
            for coarse, fine in pairwise(own)
        ]
        weights = [1.0 * (x == x[-1]) if counts_last else np.ones(len(x)) for x in own]
        self.space = nodal if len(times) == 1 else _over_time(nodal, weights, transfers)


def _over_time(spatial: Space, weights: list[np.ndarray], transfers: list[scipy.sparse.sparray]) -> Space:
    """Each level's times have these `weights` in its norm, and `transfers` take them to the next level's."""
    grams = zip(weights, spatial.grams, strict=True)
    return Space(
        [Kronecker(SparseMap(scipy.sparse.diags_array(in_time)), in_space) for in_time, in_space in grams],
        [Kronecker(SparseMap(x), y) for x, y in zip(transfers, spatial.prolongations, strict=True)],
    )
