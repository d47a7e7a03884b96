"""Sample all random inputs from one point set, on a level and on the one below."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.nests import mapped
from ouu_torch.points.base import PointSet
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.field_source import FieldGrids, FieldSource
from ouu_torch.sampling.generation import PILOT, FieldScale, Generation, Parameters
from ouu_torch.sampling.options import Options
from ouu_torch.statement.laws import Expansion, GaussianField, Variables
from ouu_torch.statement.probe import placed

_INTERLEAVED = 256  # The leading normals of each input that take turns. QMC does little for later ones.


class InputSampler:
    """A sample is a function of (seed, generation, level, shift, index), however it is batched.

    The inputs take the point's coordinates in turns, each its most important normal first.
    """

    def __init__(
        self, problem: DiscreteProblem, options: Options, split_constant: bool, stored: dict[str, FieldGrids]
    ) -> None:
        statement = problem.statement
        self._options, self.split_constant = options, split_constant
        self.coarsest = problem.discretization.hierarchy.beneath if options.edition == 1 else 0
        lognormal = statement.terms.lognormal if split_constant else None
        self.fields = {
            name: FieldSource(
                statement.setting.meshes,
                field.law,
                options,
                lognormal is not None and name == lognormal.field,
                stored.get(name, FieldGrids(None, {})),
            )
            for name, field in statement.fields.items()
        }
        self._ranks = {
            name: _mode_ranks(problem, x) for name, x in statement.inputs.items() if isinstance(x, Expansion)
        }
        self._make_points, self.capacity = options.point_sets()
        self._points: dict[int, tuple[tuple[int, int], PointSet]] = {}

    def generation(self, problem: DiscreteProblem, number: int, first: int) -> Generation:
        """For the levels from `first` on."""
        statement, options = problem.statement, self._options
        laws = {name: field.law for name, field in statement.fields.items()}
        factors = {name: source.factors(laws[name], first) for name, source in self.fields.items()}
        variables = statement.variables
        parameters, samplers, dimensions, constants, error = {}, {}, {}, {}, 0.0
        for level in range(first, len(problem.discretization.levels)):
            samplers[level] = {name: factors[name][level][0] for name in laws}
            own = {name: factors[name][level][1] for name in laws}
            unplaced = Parameters(
                fields={name: FieldScale(own[name].values, law.deviation) for name, law in laws.items()},
                variables={name: x.affine for name, x in variables.items()},
                at_places={name: {k: x[level] for k, x in at.items()} for name, at in problem.input_tensors.items()},
                terms=problem.term_tensors[level],
            )
            parameters[level] = mapped(lambda x: placed(x, options.device, options.dtype), unplaced)
            dimensions[level] = {
                name: samplers[level][name].dimension if name in laws else len(variables[name])
                for name in statement.inputs
            }
            constants[level] = sum(law.variance * own[name].constant for name, law in laws.items())
            error = max([error, *(law.variance * own[name].error for name, law in laws.items())])
        fingerprint = (number, *((law.variance, law.shape) for law in laws.values()))
        return Generation(number, problem, parameters, samplers, dimensions, constants, error, fingerprint)

    def draw(self, batch: Batch, generation: Generation, parameters: Parameters) -> dict[str, Tensor]:
        """Z − mean on the level's grid (grid nodes, B) for a field, and the variables (B, m) for any other input."""
        options, statement = self._options, generation.problem.statement
        index, shift = batch.index_and_shift
        # Fields that fit the cache, and as many for each thread; the largest are split within their FFT.
        room, unit = (2**20, torch.get_num_threads()) if options.device.type == "cpu" else (2**25, 1)
        step = max(1, room // generation.dimension(batch.level) // unit * unit)
        parts: dict[str, list[Tensor]] = {name: [] for name in statement.inputs}
        for first in range(0, len(index), step):
            normals = self._normals(batch.level, generation, index[first : first + step], shift[first : first + step])
            for name, own in _shared_out(normals, generation.dimensions[batch.level]).items():
                if name in self.fields:
                    sampler = generation.samplers[batch.level][name]
                    parts[name].append(sampler.sample(parameters.fields[name].factor, own.to(options.dtype)))
                else:
                    ordered = own[:, self._ranks[name]] if name in self._ranks else own
                    parts[name].append(statement.variables[name].standard(ordered).to(options.dtype).T)
        drawn = {}
        for name, pieces in parts.items():
            standard = pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)
            if name in self.fields:
                drawn[name] = standard * parameters.fields[name].deviation
            else:
                offset, scale = parameters.variables[name]
                drawn[name] = offset + scale * standard.T
        return drawn

    def _normals(self, level: int, generation: Generation, index: np.ndarray, shift: np.ndarray) -> Tensor:
        options, dimension = self._options, generation.dimension(level)
        if generation.problem.statement.is_nominal:
            return torch.zeros(len(index), dimension, dtype=torch.float64, device=options.device)
        if level not in self._points or self._points[level][0] != (generation.number, dimension):
            seed = 0 if generation.number == PILOT else options.seed
            key = (seed, generation.number, level - self.coarsest)
            points = self._make_points(dimension, options.shifts, key, options.device)
            self._points[level] = (generation.number, dimension), points
        return self._points[level][1].normals(index, shift)


@dataclass(eq=False)
class BatchDraw:
    """A batch's inputs. They are drawn only if a term asks for them, which none may once the factors are kept."""

    sampler: InputSampler
    batch: Batch
    generation: Generation
    parameters: Parameters

    @cached_property
    def values(self) -> dict[str, Tensor]:
        return self.sampler.draw(self.batch, self.generation, self.parameters)

    @cached_property
    def _exponentials(self) -> dict[str, Tensor]:
        return {}

    def exponential(self, name: str) -> Tensor:
        if name not in self._exponentials:
            self._exponentials[name] = self.values[name].exp()
        return self._exponentials[name]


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
            return self._interpolated(name, drawn, place) + self.parameters.at_places[name][place]
        if isinstance(source, Variables):
            return drawn if source.is_vector else drawn[:, 0]
        return self.parameters.at_places[name][place] @ drawn.T

    def exponential(self, name: str, place: int) -> Tensor:
        return self._interpolated(name, self.draw.exponential(name), place)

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

    def _interpolated(self, name: str, on_grid: Tensor, place: int) -> Tensor:
        source = self.draw.sampler.fields[name]
        if self.level < self.draw.batch.level:
            on_grid = source.injected(on_grid, self.level)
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
