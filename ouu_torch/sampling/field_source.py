"""One Gaussian field on the grids of all levels."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import NumericalError
from ouu_torch.fields.base import Factor, Layout, Sampler
from ouu_torch.fields.choice import AdaptiveSampler
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.law import FieldLaw
from ouu_torch.fields.resolution import warn_if_unresolved
from ouu_torch.sampling.grids import level_grids
from ouu_torch.sampling.options import Options
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.domain import Meshes


class FieldGrids(NamedTuple):
    """What a stored layer keeps, so that a learnt correlation length does not change its samples."""

    cells: list[list[int]] | None  # Of each level's grid.
    layouts: dict[str, Layout | None]  # Of the sampler, by its grid's cells.


class FieldSource:
    """With `split_constant`, samples lack an independent constant c ~ N(0, τ), over which the caller integrates."""

    def __init__(
        self, meshes: Meshes, law: FieldLaw, options: Options, split_constant: bool, stored: FieldGrids
    ) -> None:
        self._options, self._split_constant = options, split_constant
        if stored.cells is None:
            self.grids = level_grids(meshes, law, options.field_coarsening, options.edition)
        else:
            self.grids = [Grid.around(meshes.finest.mesh.points, cells) for cells in stored.cells]
        warn_if_unresolved(law, self.grids[-1], meshes.hierarchy.cell_extents, options.field_coarsening)
        self._samplers = {
            grid: AdaptiveSampler(grid, options.sampler, options.padding, stored.layouts.get(str(grid.cells)))
            for grid in self.grids
        }
        self._injections: dict[int, SparseMap] = {}
        self._interpolations: dict[tuple[int, int], SparseMap] = {}

    @property
    def stored(self) -> FieldGrids:
        layouts = {str(grid.cells): sampler.layout for grid, sampler in self._samplers.items()}
        return FieldGrids([list(grid.cells) for grid in self.grids], layouts)

    def factors(self, law: FieldLaw, first: int) -> dict[int, tuple[Sampler, Factor]]:
        """For the levels from `first` on."""
        options = self._options
        by_grid = {
            grid: self._samplers[grid].factor(law, options.device, options.dtype, self._split_constant)
            for grid in dict.fromkeys(self.grids[first:])
        }
        largest = law.variance * max(factor.constant for factor in by_grid.values())
        if 2 * largest > math.log(torch.finfo(options.dtype).max) / 2:
            raise overflow(options.dtype, "its second moment is too large")
        grids = dict(list(enumerate(self.grids))[first:])
        return {level: (self._samplers[grid].sampler(law), by_grid[grid]) for level, grid in grids.items()}

    def injected(self, values: Tensor, level: int) -> Tensor:
        """Values on the grid above ↦ those on the level's own."""
        if self.grids[level] == self.grids[level + 1]:
            return values
        if level not in self._injections:
            self._injections[level] = self.grids[level + 1].injection(self.grids[level])
        return self._injections[level](values)

    def interpolation(self, level: int, place: int, points: np.ndarray) -> SparseMap:
        """From the level's grid to the `points` of a place."""
        if (level, place) not in self._interpolations:
            self._interpolations[level, place] = self.grids[level].interpolation(points)
        return self._interpolations[level, place]


def check_range(coefficient: Tensor) -> None:
    """Refuse values of exp(Z) whose squares leave the dtype's range."""
    limit = math.sqrt(torch.finfo(coefficient.dtype).max)
    low, high = torch.aminmax(coefficient.detach())
    if not (low * limit > 1) & (high < limit):
        raise overflow(coefficient.dtype, f"it ranges from {float(low):.3g} to {float(high):.3g}")


def overflow(dtype: torch.dtype, evidence: str) -> NumericalError:
    name = str(dtype).removeprefix("torch.")
    return NumericalError(f"exp(Z) overflows {name}: {evidence}. Lower `variance`, or bring `mean` nearer to 0.")
