"""Sample all random inputs from one point set, on a level and on the one below."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.guided import Guided
from ouu_torch.nests import mapped
from ouu_torch.points.base import PointSet
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.constant import SplitConstant
from ouu_torch.sampling.field_source import FieldGrids, FieldSource, check_range
from ouu_torch.sampling.generation import PILOT, FieldScale, Generation, Parameters, operator_data
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.tilt import MeanTilt, SpotTilt
from ouu_torch.statement.distributions import Expansion, GaussianField, Variables
from ouu_torch.statement.probe import placed
from ouu_torch.statement.terms import Lognormal

_INTERLEAVED = 256  # The leading normals of each input that take turns. QMC does little for later ones.
_MAX_EMBEDDED = 2**24  # Normals under all shifts.


class Drawn(NamedTuple):
    values: dict[str, Tensor]  # Z − mean on the sampler's grid (grid nodes, B) for a field, and else variables (B, m).
    likelihoods: Tensor | None  # Of a tilted batch: the true density over the one drawn from, (B,).


class InputSampler:
    """A sample is a function of (seed, generation, level, shift, index), however it is batched.

    The inputs take the point's coordinates in turns, each its most important normal first. `split_constant` says that
    the quantity can integrate a constant in the lognormal diffusion. Only such a quantity is known to gain from a tilt.
    """

    def __init__(
        self, problem: DiscreteProblem, options: Options, split_constant: bool, stored: dict[str, FieldGrids]
    ) -> None:
        statement = problem.statement
        self._options, self.split_constant = options, split_constant and options.integrate_constant
        self.coarsest = problem.discretization.hierarchy.beneath if options.edition == 1 else 0
        lognormal = statement.terms.lognormal if split_constant else None
        self._tilted = None if lognormal is None or options.is_plain else lognormal.field
        self.fields = {
            name: FieldSource(
                statement.setting.meshes,
                field.distribution,
                options,
                self.split_constant and lognormal is not None and name == lognormal.field,
                stored.get(name, FieldGrids(None, {})),
            )
            for name, field in statement.fields.items()
        }
        self._ranks = {
            name: _mode_ranks(problem, x) for name, x in statement.inputs.items() if isinstance(x, Expansion)
        }
        self._make_points, self.capacity = options.point_sets()
        self._points: dict[tuple[int, ...], tuple[tuple[int, int], PointSet]] = {}
        self._embedded: dict[str, tuple[object, Tensor]] = {}  # Each field's last windows, and what they are of.

    def generation(self, problem: DiscreteProblem, number: int, first: int, injected: bool = False) -> Generation:
        """For the levels from `first` on."""
        statement, options = problem.statement, self._options
        distributions = {name: field.distribution for name, field in statement.fields.items()}
        factors = {name: source.factors(distributions[name], first) for name, source in self.fields.items()}
        if injected:
            factors = {name: dict.fromkeys(own, own[max(own)]) for name, own in factors.items()}
        variables, tilts = statement.variables, {}
        if (name := self._tilted) is not None and number != PILOT:
            for level, (sampler, factor) in factors[name].items():
                tilts[level] = self.fields[name].tilt(distributions[name], -1 if injected else level, sampler, factor)
        parameters, samplers, dimensions, constants, error = {}, {}, {}, {}, 0.0
        for level in range(first, len(problem.discretization.levels)):
            samplers[level] = {name: factors[name][level][0] for name in distributions}
            own = {name: factors[name][level][1] for name in distributions}
            unplaced = Parameters(
                fields={
                    name: FieldScale(own[name].values, distribution.std) for name, distribution in distributions.items()
                },
                variables={name: x.affine for name, x in variables.items()},
                at_places={name: {k: x[level] for k, x in at.items()} for name, at in problem.input_tensors.items()},
                terms=problem.term_tensors[level],
            )
            parameters[level] = mapped(lambda x: placed(x, options.device, options.dtype), unplaced)
            dimensions[level] = {
                name: samplers[level][name].dimension if name in distributions else len(variables[name])
                for name in statement.inputs
            }
            variance = sum(distribution.variance * own[name].constant for name, distribution in distributions.items())
            constants[level] = SplitConstant(variance, self._uniforms(number, level, 0))
            error = max(
                [error, *(distribution.variance * own[name].error for name, distribution in distributions.items())]
            )
        if not any(constant.variance for constant in constants.values()):
            constants = {}
        fingerprint = (
            number,
            *((distribution.variance, distribution.shape) for distribution in distributions.values()),
        )
        operator = operator_data(statement.terms, parameters[max(parameters)])
        return Generation(
            number, problem, parameters, samplers, dimensions, constants, tilts, injected, error, fingerprint, operator
        )

    def draw(self, batch: Batch, generation: Generation, parameters: Parameters) -> "Drawn":
        options, statement, samplers = self._options, generation.problem.statement, generation.samplers[batch.level]
        windowed = {name: own for name, own in samplers.items() if isinstance(own, Guided) and self._has_windows(own)}
        dimensions = generation.dimensions[batch.level] | {name: own.leading for name, own in windowed.items()}
        index, shift = batch.index_and_shift
        # Fields that fit the cache, and as many for each thread; the largest are split within their FFT.
        room, unit = (2**20, torch.get_num_threads()) if options.device.type == "cpu" else (2**25, 1)
        step = max(1, room // sum(dimensions.values()) // unit * unit)
        parts: dict[str, list[Tensor]] = {name: [] for name in statement.inputs}
        tilt, likelihoods = generation.tilt(batch), []
        for first in range(0, len(index), step):
            chunk = slice(first, first + step)
            normals = self._normals(generation, (batch.level,), sum(dimensions.values()), index[chunk], shift[chunk])
            for name, own in _shared_out(normals, dimensions).items():
                if isinstance(tilt, MeanTilt) and name == self._tilted:
                    likelihoods.append(tilt.moved(own))
                if name in windowed:
                    factor, start = parameters.fields[name].factor, batch.start + first
                    field = self._windows(generation, batch.level, name, factor, start, start + len(own))
                    parts[name].append(windowed[name].guided(factor, field, own.to(options.dtype)))
                elif name in self.fields:
                    parts[name].append(samplers[name].sample(parameters.fields[name].factor, own.to(options.dtype)))
                else:
                    ordered = own[:, self._ranks[name]] if name in self._ranks else own
                    parts[name].append(statement.variables[name].standard(ordered).to(options.dtype).T)
        drawn = {}
        for name, pieces in parts.items():
            standard = pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)
            if name in self.fields:
                drawn[name] = standard * parameters.fields[name].std
            else:
                offset, scale = parameters.variables[name]
                drawn[name] = offset + scale * standard.T
        if isinstance(tilt, SpotTilt) and self._tilted is not None:
            offsets = self._uniforms(generation.number, batch.level, 1)[shift]
            drawn[self._tilted], ratios = tilt.moved(drawn[self._tilted], index, offsets)
            likelihoods.append(ratios)
        return Drawn(drawn, torch.cat(likelihoods) if likelihoods else None)

    def _uniforms(self, generation: int, level: int, stream: int) -> np.ndarray:
        """One for each shift."""
        seeds = np.random.SeedSequence(self._seed(generation), spawn_key=(generation, level, 3 + stream))
        return seeds.generate_state(self._options.shifts) / 2**32

    def _seed(self, generation: int) -> int:
        return 0 if generation == PILOT else self._options.seed

    def _has_windows(self, sampler: Guided) -> bool:
        """Monte Carlo promises independent samples, and the embeddings of all shifts must fit in memory."""
        options = self._options
        return options.quasi_random and not options.is_plain and options.shifts * sampler.dimension <= _MAX_EMBEDDED

    def _windows(self, generation: Generation, level: int, name: str, factor: Tensor, start: int, stop: int) -> Tensor:
        """Z₀ (grid nodes, B) for the samples `start:stop`. W points in a row share an embedding, under each shift."""
        sampler, shifts = generation.samplers[level][name], self._options.shifts
        assert isinstance(sampler, Guided)
        count, pieces = sampler.windows * shifts, []
        for number in range(start // count, (stop - 1) // count + 1):
            key = (generation.fingerprint, sampler, level, number)
            if factor.requires_grad or self._embedded.get(name, (None,))[0] != key:
                self._embedded.pop(name, None)
                stream = (level, 1 + list(self.fields).index(name))
                dimension, index = sampler.dimension - sampler.leading, np.full(shifts, number)
                modes = self._normals(generation, stream, dimension, index, np.arange(shifts))
                fields = sampler.windowed(factor, modes.to(factor.dtype)).flatten(1)
                self._embedded[name] = key, fields.detach()
            else:
                fields = self._embedded[name][1]
            pieces.append(fields[:, max(0, start - number * count) : stop - number * count])
        return torch.cat(pieces, dim=1)

    def _normals(
        self, generation: Generation, stream: tuple[int, ...], dimension: int, index: np.ndarray, shift: np.ndarray
    ) -> Tensor:
        """(B, dimension), from the point set of a `stream`: a level, and for an embedding the field's number."""
        options = self._options
        if generation.problem.statement.is_nominal:
            return torch.zeros(len(index), dimension, dtype=torch.float64, device=options.device)
        if stream not in self._points or self._points[stream][0] != (generation.number, dimension):
            key = (self._seed(generation.number), generation.number, stream[0] - self.coarsest + 1000 * sum(stream[1:]))
            points = self._make_points(dimension, options.shifts, key, options.device)
            self._points[stream] = (generation.number, dimension), points
        return self._points[stream][1].normals(index, shift)


@dataclass(eq=False)
class BatchDraw:
    """A batch's inputs. They are drawn only if a term asks for them, which none may once the factors are kept."""

    sampler: InputSampler
    batch: Batch
    generation: Generation
    parameters: Parameters

    @cached_property
    def drawn(self) -> Drawn:
        return self.sampler.draw(self.batch, self.generation, self.parameters)

    @property
    def values(self) -> dict[str, Tensor]:
        return self.drawn.values

    @cached_property
    def _on_grids(self) -> dict[tuple[str, Grid, bool], Tensor]:
        return {}

    def on_grid(self, name: str, level: int, exponential: bool) -> Tensor:
        """A field, or its exponential, on the grid of one of the batch's levels."""
        source, injected = self.sampler.fields[name], self.generation.is_injected
        key = name, source.grids[level], exponential
        if key not in self._on_grids:
            values = source.on_grid(self.values[name], -1 if injected else self.batch.level, level, injected)
            self._on_grids[key] = values.exp() if exponential else values
        return self._on_grids[key]


@dataclass(frozen=True, eq=False)
class DrawnInputs:
    """A `BatchDraw` at the places of one of its levels, under that level's `parameters`."""

    draw: BatchDraw
    level: int
    parameters: Parameters

    def at(self, name: str, place: int) -> Tensor:
        """A field (m, B), a vector (B, components), or a number (B,)."""
        source, drawn = self.draw.generation.problem.statement.inputs[name], self.draw.values[name]
        if isinstance(source, GaussianField):
            return self._interpolated(name, place, exponential=False) + self.parameters.at_places[name][place]
        if isinstance(source, Variables):
            return drawn if source.is_vector else drawn[:, 0]
        return self.parameters.at_places[name][place] @ drawn.T

    def exponential(self, name: str, place: int) -> Tensor:
        return self._interpolated(name, place, exponential=True)

    def edge_weights(self, term: Lognormal, scale: Tensor) -> Tensor | None:
        """One fixed map from the grid. A mesh has far more cells than its grid has nodes, or than it has edges."""
        if scale.requires_grad or not scale.is_cpu or not scale.min() > 0:
            return None
        source, exponential = self.draw.sampler.fields[term.field], self.draw.on_grid(term.field, self.level, True)
        check_range(torch.stack(torch.aminmax(exponential.detach())) * torch.stack(torch.aminmax(scale)))
        stiffness = self.draw.generation.problem.discretization.levels[self.level].stiffness
        return source.edge_map(self.level, stiffness, scale)(exponential)

    def describe(self, sample: int) -> str:
        """For an error about one of the batch's samples."""
        if not self.draw.generation.problem.statement.inputs:
            return ""
        words = []
        for name, drawn in self.draw.values.items():
            if name in self.draw.sampler.fields:
                low, high = torch.aminmax(drawn.detach()[:, sample])
                words.append(f"{name} from {float(low):.3g} to {float(high):.3g} about its mean")
            else:
                words.append(f"{name} = {format_numbers(drawn.detach()[sample])}")
        return f" The sample has {', '.join(words)}."

    def _interpolated(self, name: str, place: int, exponential: bool) -> Tensor:
        source, on_grid = self.draw.sampler.fields[name], self.draw.on_grid(name, self.level, exponential)
        points = self.draw.generation.problem.discretization.places(place)[self.level].points
        return source.interpolation(self.level, place, points)(on_grid)


def format_numbers(values: Tensor) -> str:
    shown = ", ".join(f"{x:.6g}" for x in values[:12].tolist())
    return shown if len(values) == 1 else f"({shown}{', ...' if len(values) > 12 else ''})"


def _shared_out(normals: Tensor, dimensions: dict[str, int]) -> dict[str, Tensor]:
    """(B, Σ dimensions) ↦ each input's own. They take the leading columns in turns, and then a block each."""
    if len(dimensions) == 1:
        return dict.fromkeys(dimensions, normals)
    leading = [min(dimension, _INTERLEAVED) for dimension in dimensions.values()]
    turns = np.concatenate([np.arange(count) for count in leading])
    columns = np.split(np.argsort(np.argsort(turns, kind="stable")), np.cumsum(leading)[:-1])
    blocks = normals[:, len(turns) :].split([a - b for a, b in zip(dimensions.values(), leading, strict=True)], dim=1)
    return {
        name: torch.cat([normals[:, torch.from_numpy(own)], block], dim=1)
        for name, own, block in zip(dimensions, columns, blocks, strict=True)
    }


@torch.no_grad()
def _mode_ranks(problem: DiscreteProblem, series: Expansion) -> Tensor:
    """Each mode's place in the order of falling size, (m,). Learnt modes keep their order, and so their samples."""
    count, affine = len(series.variables), series.variables.affine
    if series.is_learnt:
        return torch.arange(count, device="cpu")
    centroids = problem.statement.finest.mesh.centroids
    sizes = (series.modes_at(centroids[:: 1 + len(centroids) // 2000]).cpu() * affine.scale).square().sum(0)
    # Rounded, so that modes which are equal by symmetry keep their order on every machine.
    return (-4 * sizes.clamp(min=1e-300).log2()).round().argsort(stable=True).argsort()
