"""Sample the coefficient a = exp(Z) on the cells of a level and of the one below."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import NumericalError
from ouu_torch.fem.data import cell_values
from ouu_torch.fem.domain import Domain
from ouu_torch.fields.base import Sampler
from ouu_torch.fields.choice import AdaptiveSampler
from ouu_torch.fields.covariance import Field, per_axis
from ouu_torch.fields.grid import Grid, nested_cells
from ouu_torch.fields.resolution import field_grids, warn_if_unresolved
from ouu_torch.geometry.hierarchy import cubic_resolution
from ouu_torch.multilevel.batches import Batch
from ouu_torch.options import Options
from ouu_torch.points.base import Points
from ouu_torch.points.lattice import SHIPPED_VECTOR, GeneratingVector, LatticePoints
from ouu_torch.points.random import RandomPoints
from ouu_torch.points.sobol import SobolPoints
from ouu_torch.problem import Problem
from ouu_torch.sparse import SparseMap

Cells = list[list[int]]
"""Those of each level's field grid, along each axis."""

PILOT = 2**31 + 1
"""The generation that measures a problem's scale. It is the same under every seed."""

Inputs = Mapping[tuple[str, int], Tensor]
"""Whatever a sample depends on and may be differentiated by, under the key (name, level)."""


@dataclass(frozen=True, eq=False)
class Samples:
    """One generation of samples, under the field's parameters at one moment. Keys are levels."""

    generation: int
    inputs: Inputs  # Each level's factor, deviation σ and scale exp(mean).
    samplers: dict[int, Sampler]
    constant_variances: dict[int, float]  # τ_ℓ
    covariance_error: float
    values: tuple[float, ...]

    def same_as(self, other: "Samples") -> bool:
        finest = "scale", max(self.samplers)
        return (
            (self.generation, self.values) == (other.generation, other.values)
            and all(other.samplers.get(level, sampler) is sampler for level, sampler in self.samplers.items())
            and torch.equal(self.inputs[finest], other.inputs[finest])
        )


class Coefficients:
    """A sample is a function of (seed, generation, level, shift, index), however it is batched.

    With `split_constant`, the samples lack an independent constant c ~ N(0, τ_ℓ) of Z, over which the
    caller integrates exactly.
    """

    def __init__(self, problem: Problem, options: Options, split_constant: bool, cells: Cells | None = None) -> None:
        self._problem, self._options, self.split_constant = problem, options, split_constant
        domain, field = problem.domain, problem.field
        self.coarsest = domain._hierarchy.beneath if options.edition == 1 else 0
        self._grids = level_grids(domain, field, options.field_coarsening, options.edition, cells)
        warn_if_unresolved(field, self._grids[-1], domain._hierarchy.cell_extents, options.field_coarsening)
        self.samplers = {grid: AdaptiveSampler(field, grid, options.sampler, options.padding) for grid in self._grids}
        self._vector = None
        if options.points == "lattice" and options.quasi_random:
            self._vector = GeneratingVector.read(options.generating_vector or SHIPPED_VECTOR)
        self.capacity = (self._vector or Points).capacity
        self._points: dict[int, tuple[tuple[int, int], Points]] = {}
        self._maps: dict[tuple[Grid, int], tuple[SparseMap | None, SparseMap]] = {}

    @property
    def cells(self) -> Cells:
        return [list(grid.cells) for grid in self._grids]

    def samples(self, generation: int, first: int) -> Samples:
        """For the levels from `first` on, with the field as it is now."""
        field, options = self._problem.field, self._options
        grids = dict(list(enumerate(self._grids))[first:])
        factors = {
            grid: self.samplers[grid].factor(options.device, options.dtype, self.split_constant)
            for grid in dict.fromkeys(grids.values())
        }
        values, means = field._values(), cell_means(self._problem)
        deviation = torch.as_tensor(field.variance, dtype=torch.float64).sqrt().reshape(())
        inputs = {}
        for level, grid in grids.items():
            inputs["factor", level] = factors[grid].values
            inputs["deviation", level] = deviation.to(options.device, options.dtype)
            inputs["scale", level] = means[level].exp().to(options.device, options.dtype)
        constants = {level: values[0] * factors[grid].constant for level, grid in grids.items()}
        if 2 * max(constants.values()) > math.log(torch.finfo(options.dtype).max) / 2:
            raise _overflow(options.dtype, "its second moment is too large")
        return Samples(
            generation=generation,
            inputs=inputs,
            samplers={level: self.samplers[grid].sampler for level, grid in grids.items()},
            constant_variances=constants,
            covariance_error=values[0] * max(factor.error for factor in factors.values()),
            values=values,
        )

    def sample(self, batch: Batch, samples: Samples, inputs: Inputs) -> list[Tensor]:
        """Cell values (E, B) on the batch's level and, if it is coupled, of the same fields a level down."""
        values = self._gaussian(batch, samples, inputs).exp_()
        coefficients = []
        for level in [batch.level, batch.level - 1][: 1 + batch.coupled]:
            injection, interpolation = self._interpolation(self._grids[batch.level], level)
            coefficient = interpolation(injection(values) if injection else values) * inputs["scale", level]
            if any(self._problem._coefficient_bounds):
                coefficient = coefficient.clamp(*self._problem._coefficient_bounds)
            coefficients.append(coefficient)
        check_range(coefficients[0])
        return coefficients

    def _gaussian(self, batch: Batch, samples: Samples, inputs: Inputs) -> Tensor:
        """Z − mean on the level's grid, (grid nodes, B)."""
        options, level = self._options, batch.level
        points, sampler = self._point_set(level, samples), samples.samplers[level]
        index, shift = batch.index_and_shift
        # Fields that fit the cache, and as many for each thread; the largest are split within their FFT.
        room, unit = (2**20, torch.get_num_threads()) if options.device.type == "cpu" else (2**25, 1)
        step = max(1, room // sampler.dimension // unit * unit)
        parts = (points.normals(index[k : k + step], shift[k : k + step]) for k in range(0, len(index), step))
        fields = [sampler.sample(inputs["factor", level], normals.to(options.dtype)) for normals in parts]
        return (fields[0] if len(fields) == 1 else torch.cat(fields, dim=1)) * inputs["deviation", level]

    def _point_set(self, level: int, samples: Samples) -> Points:
        options, state = self._options, (samples.generation, samples.samplers[level].dimension)
        if level not in self._points or self._points[level][0] != state:
            seed = 0 if samples.generation == PILOT else options.seed
            arguments = (state[1], options.shifts, (seed, samples.generation, level - self.coarsest), options.device)
            kind = SobolPoints if options.quasi_random else RandomPoints
            self._points[level] = state, LatticePoints(*arguments, self._vector) if self._vector else kind(*arguments)
        return self._points[level][1]

    def _interpolation(self, grid: Grid, level: int) -> tuple[SparseMap | None, SparseMap]:
        """From `grid` to the level's own, nested in it, and from there to the centroids."""
        own = self._grids[level]
        if (grid, level) not in self._maps:
            if grid == own:
                self._maps[grid, level] = (
                    None,
                    own.interpolation(self._problem.domain._hierarchy.meshes[level].centroids),
                )
            else:
                self._maps[grid, level] = grid.injection(own), self._interpolation(own, level)[1]
        return self._maps[grid, level]


def level_grids(domain: Domain, field: Field, coarsening: int, edition: int, cells: Cells | None = None) -> list[Grid]:
    """The field grid of each level: of the given `cells`, or else as the format `edition` chooses them."""
    hierarchy = domain._hierarchy
    points = hierarchy.finest.mesh.points
    if cells is None and edition == 1:
        coarsest = domain._seeds.resolutions[0] if domain._is_box else cubic_resolution(domain._given.mesh)
        finest = per_axis("cells", field.cells, domain.dim)
        levels = [0] * hierarchy.beneath + list(range(domain.levels))
        cells = [
            [nested_cells(a, (b << k) // coarsening) for a, b in zip(finest, coarsest, strict=True)] for k in levels
        ]
    if cells is not None:
        return [Grid.around(points, counts) for counts in cells]
    return field_grids(field, points, [[count // coarsening for count in counts] for counts in hierarchy.resolutions])


def cell_means(problem: Problem) -> list[Tensor]:
    """The mean of Z on each level's cells, (E, 1), or (1, 1) if it is constant."""
    mean, domain = problem.field.mean, problem.domain

    def compute() -> list[Tensor]:
        varies = callable(mean) or isinstance(mean, Mapping)
        if not varies and np.ndim(mean.detach().cpu() if isinstance(mean, Tensor) else mean) == 0:
            return [cell_values("mean", mean, domain._hierarchy.named[0])[:1, None]] * len(domain._hierarchy)
        finest = cell_values("mean", mean, domain._finest)[:, None]
        return domain._hierarchy.descend(finest, lambda transfer, fine: transfer.cell_mean(fine))

    return problem._remember("mean", mean, compute)


def check_range(coefficient: Tensor) -> None:
    """Refuse values whose squares leave the dtype's range."""
    limit = math.sqrt(torch.finfo(coefficient.dtype).max)
    low, high = torch.aminmax(coefficient.detach())
    if not (low * limit > 1) & (high < limit):
        raise _overflow(coefficient.dtype, f"it ranges from {float(low):.3g} to {float(high):.3g}")


def _overflow(dtype: torch.dtype, evidence: str) -> NumericalError:
    name = str(dtype).removeprefix("torch.")
    return NumericalError(f"exp(Z) overflows {name}: {evidence}. Lower `variance`, or bring `mean` nearer to 0.")
