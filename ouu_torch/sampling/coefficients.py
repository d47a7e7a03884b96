"""Sample the coefficient a = exp(Z) on the cells of a level and of the one below."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import NumericalError
from ouu_torch.fields.base import Layout, Sampler
from ouu_torch.fields.choice import AdaptiveSampler
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.resolution import warn_if_unresolved
from ouu_torch.points.base import PointSet
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.grids import level_grids
from ouu_torch.sampling.options import Options
from ouu_torch.sparse import SparseMap

PILOT = 2**31 + 1
"""The generation that measures a problem's scale. It is the same under every seed."""


class FieldParameters(NamedTuple):
    """On one level, a = scale · interpolated exp(deviation · B y). Gradients reach the field through these."""

    factor: Tensor  # Of B, in the sampler's own form.
    deviation: Tensor  # σ, ()
    scale: Tensor  # exp(mean) on the cells, (E, 1) or (1, 1)


class FieldGrids(NamedTuple):
    """What a stored layer keeps, so that a learnt correlation length does not change its samples."""

    cells: list[list[int]] | None  # Of each level's grid.
    layouts: dict[str, Layout | None]  # Of the sampler, by its grid's cells.


@dataclass(frozen=True, eq=False)
class Generation:
    """One endless sequence of samples of `problem`. Another `number` gives an independent one. Keys are levels."""

    number: int
    problem: DiscreteProblem
    parameters: dict[int, FieldParameters]
    samplers: dict[int, Sampler]
    constant_variances: dict[int, float]  # τ_ℓ
    covariance_error: float
    fingerprint: tuple[object, ...]  # The number, and the field's values when this was made.

    def has_the_samples_of(self, other: "Generation") -> bool:
        finest = max(self.samplers)
        return (
            self.fingerprint == other.fingerprint
            and all(other.samplers.get(level, sampler) is sampler for level, sampler in self.samplers.items())
            and torch.equal(self.parameters[finest].scale, other.parameters[finest].scale)
        )


class CoefficientSampler:
    """A sample is a function of (seed, generation, level, shift, index), however it is batched.

    With `split_constant`, the samples lack an independent constant c ~ N(0, τ_ℓ) of Z, over which the
    caller integrates exactly.
    """

    def __init__(self, problem: DiscreteProblem, options: Options, split_constant: bool, stored: FieldGrids) -> None:
        statement, hierarchy = problem.statement, problem.discretization.hierarchy
        self._options, self._meshes, self.split_constant = options, hierarchy.meshes, split_constant
        self.coarsest = hierarchy.beneath if options.edition == 1 else 0
        if stored.cells is None:
            self._grids = level_grids(
                statement.setting.meshes, statement.field, options.field_coarsening, options.edition
            )
        else:
            self._grids = [Grid.around(hierarchy.finest.mesh.points, cells) for cells in stored.cells]
        warn_if_unresolved(statement.field, self._grids[-1], hierarchy.cell_extents, options.field_coarsening)
        self._samplers = {
            grid: AdaptiveSampler(grid, options.sampler, options.padding, stored.layouts.get(str(grid.cells)))
            for grid in self._grids
        }
        self._make_points, self.capacity = options.point_sets()
        self._points: dict[int, tuple[tuple[int, int], PointSet]] = {}
        self._injections: dict[int, SparseMap] = {}
        self._interpolations: dict[int, SparseMap] = {}

    @property
    def grids(self) -> FieldGrids:
        layouts = {str(grid.cells): sampler.layout for grid, sampler in self._samplers.items()}
        return FieldGrids([list(grid.cells) for grid in self._grids], layouts)

    def generation(self, problem: DiscreteProblem, number: int, first: int) -> Generation:
        """For the levels from `first` on."""
        law, options = problem.statement.field, self._options
        grids = dict(list(enumerate(self._grids))[first:])
        factors = {
            grid: self._samplers[grid].factor(law, options.device, options.dtype, self.split_constant)
            for grid in dict.fromkeys(grids.values())
        }
        constants = {level: law.variance * factors[grid].constant for level, grid in grids.items()}
        if 2 * max(constants.values()) > math.log(torch.finfo(options.dtype).max) / 2:
            raise _overflow(options.dtype, "its second moment is too large")
        deviation = options.place(law.deviation)
        return Generation(
            number=number,
            problem=problem,
            parameters={
                level: FieldParameters(factors[grid].values, deviation, options.place(problem.cell_means[level].exp()))
                for level, grid in grids.items()
            },
            samplers={level: self._samplers[grid].sampler(law) for level, grid in grids.items()},
            constant_variances=constants,
            covariance_error=law.variance * max(factor.error for factor in factors.values()),
            fingerprint=(number, law.variance, law.shape),
        )

    def sample(self, batch: Batch, generation: Generation, parameters: list[FieldParameters]) -> list[Tensor]:
        """Cell values (E, B) on each of the batch's levels, under that level's `parameters`, from the same fields."""
        on_grid = self._gaussian(batch, generation, parameters[0]).exp_()
        coefficients = []
        for level, own in zip(batch.levels, parameters, strict=True):
            if self._grids[level] != self._grids[batch.level]:
                on_grid = self._injection(level)(on_grid)
            coefficient = self.interpolation(level)(on_grid) * own.scale
            coefficients.append(generation.problem.statement.coefficient_bounds.clamp(coefficient))
        check_range(coefficients[0])
        return coefficients

    def interpolation(self, level: int) -> SparseMap:
        """From the level's grid to its centroids."""
        if level not in self._interpolations:
            self._interpolations[level] = self._grids[level].interpolation(self._meshes[level].centroids)
        return self._interpolations[level]

    def _injection(self, level: int) -> SparseMap:
        """From the grid above to the level's own."""
        if level not in self._injections:
            self._injections[level] = self._grids[level + 1].injection(self._grids[level])
        return self._injections[level]

    def _gaussian(self, batch: Batch, generation: Generation, parameters: FieldParameters) -> Tensor:
        """Z − mean on the level's grid, (grid nodes, B)."""
        options, sampler = self._options, generation.samplers[batch.level]
        points = self._point_set(batch.level, generation)
        index, shift = batch.index_and_shift
        # Fields that fit the cache, and as many for each thread; the largest are split within their FFT.
        room, unit = (2**20, torch.get_num_threads()) if options.device.type == "cpu" else (2**25, 1)
        step = max(1, room // sampler.dimension // unit * unit)
        fields = []
        for first in range(0, len(index), step):
            normals = points.normals(index[first : first + step], shift[first : first + step])
            fields.append(sampler.sample(parameters.factor, normals.to(options.dtype)))
        return (fields[0] if len(fields) == 1 else torch.cat(fields, dim=1)) * parameters.deviation

    def _point_set(self, level: int, generation: Generation) -> PointSet:
        options, dimension = self._options, generation.samplers[level].dimension
        if level not in self._points or self._points[level][0] != (generation.number, dimension):
            seed = 0 if generation.number == PILOT else options.seed
            key = (seed, generation.number, level - self.coarsest)
            points = self._make_points(dimension, options.shifts, key, options.device)
            self._points[level] = (generation.number, dimension), points
        return self._points[level][1]


def check_range(coefficient: Tensor) -> None:
    """Refuse values whose squares leave the dtype's range."""
    limit = math.sqrt(torch.finfo(coefficient.dtype).max)
    low, high = torch.aminmax(coefficient.detach())
    if not (low * limit > 1) & (high < limit):
        raise _overflow(coefficient.dtype, f"it ranges from {float(low):.3g} to {float(high):.3g}")


def _overflow(dtype: torch.dtype, evidence: str) -> NumericalError:
    name = str(dtype).removeprefix("torch.")
    return NumericalError(f"exp(Z) overflows {name}: {evidence}. Lower `variance`, or bring `mean` nearer to 0.")
