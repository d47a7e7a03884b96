"""One Gaussian field on the grids of all levels."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.errors import NumericalError
from ouu_torch.fields.base import Factor, Layout, Sampler
from ouu_torch.fields.choice import AdaptiveSampler
from ouu_torch.fields.correlation import AveragedMatern, MaternCorrelation
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.resolution import lost_share, warn_if_unresolved
from ouu_torch.sampling.grids import level_grids
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.tilt import Tilt, choose_tilt
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.domain import Meshes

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
    has the distribution of such means of the finest grid's field. With `split_constant`, samples lack an independent constant
    c ~ N(0, τ), over which the caller integrates.
    """

    def __init__(
        self,
        meshes: Meshes,
        distribution: FieldDistribution,
        options: Options,
        split_constant: bool,
        stored: FieldGrids,
    ) -> None:
        self._options, self._split_constant = options, split_constant
        self._averageable = is_averageable(distribution)
        if stored.averageable not in (None, self._averageable):
            stored = FieldGrids(stored.cells, {})
        if stored.cells is None:
            self.grids = level_grids(meshes, distribution, options.field_coarsening, options.edition)
        else:
            self.grids = [Grid.around(meshes.finest.mesh.points, cells) for cells in stored.cells]
        warn_if_unresolved(distribution, self.grids[-1], meshes.hierarchy.cell_extents, options.field_coarsening)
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
            )
            for grid, margins in self._margins.items()
        }
        self._restrictions: dict[tuple[Grid, Grid, bool], SparseMap] = {}
        self._tilts: dict[Sampler, tuple[object, Tilt | None]] = {}
        self._edge_maps: dict[int, tuple[Tensor, SparseMap]] = {}
        self._interpolations: dict[tuple[int, int], SparseMap] = {}

    @property
    def stored(self) -> FieldGrids:
        layouts = {str(grid.cells): sampler.layout for grid, sampler in self._samplers.items()}
        return FieldGrids([list(grid.cells) for grid in self.grids], layouts, self._averaged_from, self._averageable)

    def factors(self, distribution: FieldDistribution, first: int) -> dict[int, tuple[Sampler, Factor]]:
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

    def tilt(self, distribution: FieldDistribution, level: int, sampler: Sampler, factor: Factor) -> Tilt | None:
        """For what `factors` gave for a level."""
        key = distribution.shape, distribution.variance
        if self._tilts.get(sampler, (None,))[0] != key:
            with torch.inference_mode(False):
                self._tilts[sampler] = (
                    key,
                    choose_tilt(self._distribution_on(distribution, self.grids[level]), sampler, factor),
                )
        return self._tilts[sampler][1]

    def on_grid(self, drawn: Tensor, drawn_for: int, level: int, injected: bool) -> Tensor:
        """A sample that was drawn for one level, on the grid of another: as that has it, or else `injected`."""
        fine, grid = self.grids[drawn_for], self.grids[level]
        if fine == grid and not any(self._margins[fine]):
            return drawn
        key = fine, grid, grid in self._averaged and not injected
        if key not in self._restrictions:
            self._restrictions[key] = fine.restriction(self._margins[fine], *key[1:])
        return self._restrictions[key](drawn)

    def interpolation(self, level: int, place: int, points: np.ndarray) -> SparseMap:
        """From the level's grid to the `points` of a place."""
        if (level, place) not in self._interpolations:
            self._interpolations[level, place] = self.grids[level].interpolation(points)
        return self._interpolations[level, place]

    def edge_map(self, level: int, stiffness: Stiffness, scale: Tensor) -> SparseMap:
        """From the level's grid, through its cells with their `scale` (E or 1, 1), to the weights of its edges."""
        if level not in self._edge_maps or not torch.equal(self._edge_maps[level][0], scale):
            on_cells = self.grids[level].interpolation(stiffness.mesh.centroids).matrix
            on_cells.data *= np.repeat(
                np.broadcast_to(scale[:, 0].numpy(), on_cells.shape[0]), np.diff(on_cells.indptr)
            )
            self._edge_maps[level] = scale.clone(), SparseMap(stiffness.weights.matrix @ on_cells)
        return self._edge_maps[level][1]

    def _distribution_on(self, distribution: FieldDistribution, grid: Grid) -> FieldDistribution:
        ratios = _ratios(self.grids[-1], grid)
        widths = tuple(map(min, ratios, _ratios(self.grids[-1], self.grids[self._averaged_from])))
        if max(widths) == 1:
            return distribution
        assert isinstance(distribution.correlation, MaternCorrelation)
        return replace(distribution, correlation=AveragedMatern(distribution.correlation.nu, ratios, widths))


def is_averageable(distribution: FieldDistribution) -> bool:
    """Whether the distribution of its local means is known."""
    return (
        isinstance(distribution.correlation, MaternCorrelation)
        and distribution.measurements is None
        and not distribution.clip_eigenvalues
    )


def _first_averaged(grids: list[Grid], distribution: FieldDistribution, options: Options) -> int:
    """Means pay while they lose little variance. In 3-D they gain nothing, and their margins cost much."""
    finest, dim = len(grids) - 1, len(grids[-1].cells)
    if options.is_plain or not is_averageable(distribution) or dim == 3 or max(grids[-1].cells) > _MAX_AVERAGED_CELLS:
        return finest
    losses = [distribution.variance * lost_share(distribution, grid.spacing) for grid in grids[:-1]]
    return max((level + 1 for level, loss in enumerate(losses) if loss > _MAX_AVERAGED_LOSS), default=0)


def _ratios(fine: Grid, coarse: Grid) -> tuple[int, ...]:
    return tuple(many // few for many, few in zip(fine.cells, coarse.cells, strict=True))


def check_range(coefficient: Tensor) -> None:
    """Refuse values of exp(Z) whose squares leave the dtype's range."""
    limit = math.sqrt(torch.finfo(coefficient.dtype).max)
    low, high = torch.aminmax(coefficient.detach())
    if not (low * limit > 1) & (high < limit):
        raise overflow(coefficient.dtype, f"it ranges from {float(low):.3g} to {float(high):.3g}")


def overflow(dtype: torch.dtype, evidence: str) -> NumericalError:
    name = str(dtype).removeprefix("torch.")
    return NumericalError(f"exp(Z) overflows {name}: {evidence}. Lower `variance`, or bring `mean` nearer to 0.")
