"""One Gaussian field on the grids of all levels."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ouu_torch.fields.base import Factor, FieldSampler, Layout
from ouu_torch.fields.choice import AdaptiveSampler
from ouu_torch.fields.correlation import AveragedMatern, MaternCorrelation
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.overflow import overflow
from ouu_torch.fields.resolution import lost_share
from ouu_torch.model.inputs import Field
from ouu_torch.sampling.importance import Covariances, Proposal, can_have_spots, guessed_proposal
from ouu_torch.sampling.options import SamplingOptions
from ouu_torch.sparse import SparseMap

_Value = TypeVar("_Value")
_MAX_AVERAGED_CELLS = 2048  # Along an axis. The distribution of every level is computed at the finest grid's lags.
_MAX_AVERAGED_LOSS = 0.15  # Of variance, to interpolation on the coarser grid.


class FieldGrids(NamedTuple):
    """What a stored layer keeps, so that a learnt variance or length does not change its samples."""

    cells: list[list[int]] | None  # Of each level's grid.
    layouts: dict[str, Layout | None]  # Of the sampler, by its grid's cells.
    averaged_from: int | None = None  # The first level whose grid has local means of the one above, or is the finest.
    averageable: bool | None = None  # Of the distribution that the last two were chosen for.


class FieldSource:
    """A level's sample is drawn on its grid, widened by as much as the local means on the grid below need.

    Those means are a far better coarse field than its values at the nodes. For the sum to telescope, each level then
    has the distribution of such means of the finest grid's field.
    """

    def __init__(self, field: Field, options: SamplingOptions, stored: FieldGrids) -> None:
        self._options, self._split_constant, distribution = options, field.without_constant, field.distribution
        self._averageable = is_averageable(distribution, options)
        if stored.averageable not in (None, self._averageable):
            stored = FieldGrids(stored.cells, {})
        self.grids = (
            field.grids() if stored.cells is None else [replace(field.box, cells=tuple(x)) for x in stored.cells]
        )
        field.check_grid(self.grids[-1])
        self._averaged_from = (
            _first_averaged(self.grids, distribution, options) if stored.averaged_from is None else stored.averaged_from
        )
        self._averaged = set(self.grids[self._averaged_from :])
        distinct = list(dict.fromkeys(self.grids))
        self._margins = {
            grid: [ratio - 1 if below in self._averaged else 0 for ratio in _ratios(grid, below)]
            for grid, below in zip(distinct, [distinct[0], *distinct], strict=False)
        }
        self._samplers = {
            grid: AdaptiveSampler(
                grid.widened(margins) if any(margins) else grid,
                options.sampler,
                options.padding,
                stored.layouts.get(str(grid.cells)),
                shares_embeddings=options.adapts and options.quasi_random,
            )
            for grid, margins in self._margins.items()
        }
        self._restrictions: dict[tuple[Grid, Grid, bool | None], SparseMap] = {}
        self._cache: dict[tuple[object, ...], tuple[object, Any]] = {}  # With the distribution that each is for.

    @property
    def stored(self) -> FieldGrids:
        layouts = {str(grid.cells): sampler.layout for grid, sampler in self._samplers.items()}
        return FieldGrids([list(grid.cells) for grid in self.grids], layouts, self._averaged_from, self._averageable)

    def factors(self, distribution: FieldDistribution, first: int) -> dict[int, tuple[FieldSampler, Factor]]:
        """For the levels from `first` on."""
        options, by_grid = self._options, {}
        for grid in dict.fromkeys(self.grids[first:]):
            own = self._distribution_on(distribution, grid)
            factor = self._samplers[grid].factor(own, options.device, options.dtype, self._split_constant)
            by_grid[grid] = self._samplers[grid].sampler(own), factor
        largest = distribution.variance * max(factor.constant for _, factor in by_grid.values())
        if 2 * largest > math.log(torch.finfo(options.dtype).max) / 2:
            raise overflow(options.dtype, "its second moment is too large")
        return {level: by_grid[grid] for level, grid in enumerate(self.grids) if level >= first}

    def is_averaged(self, level: int) -> bool:
        """Whether the level has local means of the grid above."""
        return self.grids[level] in self._averaged and self.grids[level] != self.grids[level + 1]

    def guess(
        self, name: str, distribution: FieldDistribution, level: int, factor: tuple[FieldSampler, Factor]
    ) -> Proposal:
        """For what `factors` gave for a level."""
        return self._cached(("guess", factor[0]), distribution, level, lambda own: guessed_proposal(name, own, *factor))

    def covariances(
        self, distribution: FieldDistribution, level: int, factor: tuple[FieldSampler, Factor]
    ) -> Covariances | None:
        """Likewise; None unless the field can have spots."""
        if not can_have_spots(distribution, factor[1]):
            return None
        return self._cached(("table", factor[0]), distribution, level, lambda own: Covariances.of(own, *factor))

    def on_grid(self, drawn: Tensor, drawn_for: int, level: int, injected: bool) -> Tensor:
        """A sample that was drawn for one level, on the grid of another: as that has it, or else `injected`."""
        fine, grid = self.grids[drawn_for], self.grids[level]
        if fine == grid and not any(self._margins[fine]):
            return drawn
        key = fine, grid, grid in self._averaged and not injected
        if key not in self._restrictions:
            self._restrictions[key] = fine.restriction(self._margins[fine], *key[1:])
        return self._restrictions[key](drawn)

    def interpolated(self, values: Tensor, grid: Grid, other: Grid) -> Tensor:
        """From one grid's nodes to another's."""
        if (key := (grid, other, None)) not in self._restrictions:
            self._restrictions[key] = grid.interpolation(other.nodes)
        return self._restrictions[key](values)

    def _cached(
        self,
        key: tuple[object, ...],
        distribution: FieldDistribution,
        level: int,
        compute: Callable[[FieldDistribution], _Value],
    ) -> _Value:
        subject = distribution.shape, distribution.variance
        if self._cache.get(key, (None,))[0] != subject:
            with torch.inference_mode(False):
                self._cache[key] = subject, compute(self._distribution_on(distribution, self.grids[level]))
        return cast(_Value, self._cache[key][1])

    def _distribution_on(self, distribution: FieldDistribution, grid: Grid) -> FieldDistribution:
        ratios = _ratios(self.grids[-1], grid)
        widths = tuple(map(min, ratios, _ratios(self.grids[-1], self.grids[self._averaged_from])))
        if max(widths) == 1:
            return distribution
        assert isinstance(distribution.correlation, MaternCorrelation)
        return replace(distribution, correlation=AveragedMatern(distribution.correlation.nu, ratios, widths))


def is_averageable(distribution: FieldDistribution, options: SamplingOptions) -> bool:
    """Whether the distribution of its local means is known."""
    return (
        isinstance(distribution.correlation, MaternCorrelation)
        and (distribution.measurements is None or options.adapts)
        and not distribution.clip_eigenvalues
    )


def _first_averaged(grids: list[Grid], distribution: FieldDistribution, options: SamplingOptions) -> int:
    """Means pay while they lose little variance. In 3-D they gain nothing, and their margins cost much."""
    finest, dim = len(grids) - 1, len(grids[-1].cells)
    if (
        not options.variance_reduction
        or not is_averageable(distribution, options)
        or dim == 3
        or max(grids[-1].cells) > _MAX_AVERAGED_CELLS
    ):
        return finest
    losses = [distribution.variance * lost_share(distribution, grid.spacing) for grid in grids[:-1]]
    first = max((level + 1 for level, loss in enumerate(losses) if loss > _MAX_AVERAGED_LOSS), default=0)
    # On a field so rough that no grid qualifies, they still pay: they spare the coarse levels its local extremes.
    return 0 if options.adapts and grids[first] == grids[-1] else first


def _ratios(fine: Grid, coarse: Grid) -> tuple[int, ...]:
    return tuple(many // few for many, few in zip(fine.cells, coarse.cells, strict=True))
