"""Sample all random inputs from one point set, on a level and on the one below."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import placed, upload
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.guided import Guided
from ouu_torch.model.base import Description, Model
from ouu_torch.model.inputs import Draw, Field, GridValues, Variables
from ouu_torch.native.kernel import threads_at_hand
from ouu_torch.nests import mapped
from ouu_torch.points.base import PointSet
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.embeddings import RecentEmbeddings
from ouu_torch.sampling.field_source import FieldGrids, FieldSource
from ouu_torch.sampling.importance import Covariances, Importance, Proposal, suits_first_level
from ouu_torch.sampling.options import SamplingOptions
from ouu_torch.sampling.stream import PILOT, FieldScale, InputTensors, Stream

_INTERLEAVED = 256  # The leading normals of each input that take turns. QMC does little for later ones.
_SHIFTED = {Field: 16, Variables: 64}  # A field's later normals stand for other modes on each level.
_MAX_EMBEDDED = 2**24  # Normals under all shifts.
_KRONECKER_STEPS = {"model": (math.sqrt(5) - 1) / 2, "proposal": math.sqrt(2) - 1}  # Of two further uniform inputs.


class Drawn(NamedTuple):
    values: dict[str, Tensor]  # A field on its sampler's grid (grid nodes, B), or variables (B, m).
    likelihood_ratios: Tensor | None  # Under importance sampling: the true density over the one drawn from, (B,).
    leading: dict[str, Tensor]  # Of a pilot: the normals that a proposal may shift, (B, k).


class InputSampler:
    """A sample is a function of (seed, stream, level, shift, index), however it is batched.

    The inputs take the point's coordinates in turns, each its most important normal first.
    """

    def __init__(
        self,
        model: Description,
        options: SamplingOptions,
        importance_field: str | None,
        stored: dict[str, FieldGrids],
        workers: int,
        fields: dict[str, FieldSource] | None = None,
    ) -> None:
        self._options, self._importance_field, self._first_level = options, importance_field, model.first_level
        self.fields = fields or {
            name: FieldSource(field, options, stored.get(name, FieldGrids(None, {})))
            for name, field in model.inputs.items()
            if isinstance(field, Field)
        }
        self._ranks = {name: x.ranks() for name, x in model.inputs.items() if isinstance(x, Variables) and x.ranks}
        self._make_points, self.capacity = options.point_sets()
        self._points: dict[tuple[int, ...], tuple[tuple[int, int], PointSet]] = {}
        self._embeddings = RecentEmbeddings(workers * len(self.fields), options.shifts, options.device)

    def stream(
        self, model: Model, number: int, first: int, importance: Importance | None, injected: bool = False
    ) -> Stream:
        """For the levels from `first` on. Without an `importance`, that is guessed for the importance field."""
        inputs, options = model.description.inputs, self._options
        fields = {name: x.distribution for name, x in inputs.items() if isinstance(x, Field)}
        variables = {name: x for name, x in inputs.items() if isinstance(x, Variables)}
        factors = {name: source.factors(fields[name], first) for name, source in self.fields.items()}
        if injected:
            factors = {name: dict.fromkeys(own, own[max(own)]) for name, own in factors.items()}

        def covariances(name: str, level: int) -> Covariances | None:
            return self.fields[name].covariances(fields[name], -1 if injected else level, factors[name][level])

        def proposals(level: int) -> tuple[Proposal, Proposal]:
            if importance is not None or (name := self._importance_field) is None:
                return (importance.first, importance.corrections) if importance else (Proposal(), Proposal())
            guess = self.fields[name].guess(name, fields[name], -1 if injected else level, factors[name][level])
            scaling = model.description.scaling
            return guess if suits_first_level(guess) and not (scaling and scaling.has_offset) else Proposal(), guess

        tensors, samplers, dimensions, constants, error = {}, {}, {}, {}, 0.0
        for level in range(first, len(model.description.levels)):
            samplers[level] = {name: factors[name][level][0] for name in fields}
            own = {name: factors[name][level][1] for name in fields}
            scales = {name: FieldScale(own[name].values, field.std) for name, field in fields.items()}
            unplaced = InputTensors(scales, {name: x.affine for name, x in variables.items()})
            tensors[level] = mapped(lambda x: placed(x, options.device, options.dtype), unplaced)
            dimensions[level] = {
                name: samplers[level][name].dimension if name in fields else len(variables[name]) for name in inputs
            }
            constants[level] = sum(field.variance * own[name].constant for name, field in fields.items())
            error = max([error, *(field.variance * own[name].error for name, field in fields.items())])
        return Stream(
            number=number,
            model=model,
            tensors=tensors,
            samplers=samplers,
            dimensions=dimensions,
            constant_variances=constants if any(constants.values()) else {},
            importance=importance,
            proposals={level: proposals(level) for level in tensors},
            covariances=covariances,
            is_injected=injected,
            covariance_error=error,
            fingerprint=(number, *((field.variance, field.shape) for field in fields.values())),
            model_fingerprint=model.fingerprint(),
        )

    def draw(self, batch: Batch, stream: Stream, tensors: InputTensors) -> Drawn:
        options, inputs, samplers = self._options, stream.model.description.inputs, stream.samplers[batch.level]
        windowed = {name: own for name, own in samplers.items() if isinstance(own, Guided) and self._has_windows(own)}
        dimensions = stream.dimensions[batch.level] | {name: own.leading for name, own in windowed.items()}
        index, shift = batch.index_and_shift
        # Fields that fit the cache, and as many for each thread; the largest are split within their FFT.
        capacity, unit = (2**20, threads_at_hand()) if options.device.type == "cpu" else (2**25, 1)
        step = max(1, capacity // sum(dimensions.values()) // unit * unit)
        parts: dict[str, list[Tensor]] = {name: [] for name in inputs}
        proposal, leading = stream.proposal(batch), {name: list[Tensor]() for name in inputs if stream.number == PILOT}
        shifts = {shift.name: shift for shift in proposal.shifts}
        log_ratios = (
            torch.zeros(len(index), dtype=torch.float64, device=options.device) if stream.is_weighted(batch) else None
        )
        for first in range(0, len(index), step):
            chunk = slice(first, first + step)
            normals = self._normals(stream, (batch.level,), sum(dimensions.values()), index[chunk], shift[chunk])
            for name, own in _shared_out(normals, dimensions).items():
                if log_ratios is not None and name in shifts:
                    log_ratios[chunk] += shifts[name].apply(own)
                source = inputs[name]
                weights = source.weights if isinstance(source, Variables) else None
                if log_ratios is not None and weights is not None:
                    log_ratios[chunk] += weights(own.double()).log().sum(-1)
                if name in leading:
                    leading[name].append(own[:, : 0 if weights else _SHIFTED[type(source)]].clone())
                if isinstance(source, Variables):
                    ordered = own[:, self._ranks[name]] if name in self._ranks else own
                    parts[name].append(source.standard(ordered).to(options.dtype).T)
                elif name in windowed:
                    factor, start = tensors.fields[name].factor, batch.start + first
                    field = self._windows(stream, batch.level, name, factor, start, start + len(own))
                    parts[name].append(windowed[name].guided(factor, field, own.to(options.dtype)))
                else:
                    parts[name].append(samplers[name].sample(tensors.fields[name].factor, own.to(options.dtype)))
        drawn = {}
        for name, pieces in parts.items():
            standard = pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)
            if name in self.fields:
                drawn[name] = standard * tensors.fields[name].std
            else:
                offset, scale = tensors.variables[name]
                drawn[name] = offset + scale * standard.T
        spots = proposal.spots
        if spots and spots.name in self.fields and (covariances := stream.covariances(spots.name, batch.level)):
            field = covariances.with_spots(drawn[spots.name], spots.power, self.uniforms(batch, stream, "proposal"))
            assert log_ratios is not None
            drawn[spots.name], log_ratios = field, log_ratios + covariances.log_ratios(field, spots.power)
        ratios = None if log_ratios is None else log_ratios.exp()
        return Drawn(drawn, ratios, {name: torch.cat(own) for name, own in leading.items()})

    def uniforms(self, batch: Batch, stream: Stream, use: str) -> np.ndarray:
        """One more coordinate (B,) of the batch's points: a Kronecker sequence, moved at random for each shift."""
        spawn_key = (stream.number, batch.level, 3 + list(_KRONECKER_STEPS).index(use))
        offsets = np.random.SeedSequence(self._seed(stream.number), spawn_key=spawn_key).generate_state(batch.shifts)
        index, shift = batch.index_and_shift
        return (offsets[shift] / 2**32 + _KRONECKER_STEPS[use] * index) % 1

    def _seed(self, stream: int) -> int:
        return 0 if stream == PILOT else self._options.seed

    def _has_windows(self, sampler: Guided) -> bool:
        """Monte Carlo promises independent samples, and the embeddings of all shifts must fit in memory."""
        options = self._options
        return (
            options.quasi_random and options.variance_reduction and options.shifts * sampler.dimension <= _MAX_EMBEDDED
        )

    def _windows(self, stream: Stream, level: int, name: str, factor: Tensor, start: int, stop: int) -> Tensor:
        """Z₀ (grid nodes, B) for the samples `start:stop`. W points in a row share an embedding, under each shift.

        The next W may take the same windows with the opposite sign, which gives corrections no more variance.
        """
        sampler, shifts = stream.samplers[level][name], self._options.shifts
        assert isinstance(sampler, Guided)
        count, pieces = sampler.windows * shifts, []
        signs = 2 if self._options.adapts else 1
        owner, dimension = (level, 1 + list(self.fields).index(name)), sampler.dimension - sampler.leading

        def windows(number: int, chosen: np.ndarray) -> Tensor:
            modes = self._normals(stream, owner, dimension, np.full(len(chosen), number), chosen)
            return sampler.windowed(factor, modes.to(factor.dtype))

        for turn in range(start // count, (stop - 1) // count + 1):
            number, is_negated = divmod(turn, signs)
            key = None if factor.requires_grad else (stream.fingerprint, name, sampler, level, number)
            embeddings = self._embeddings.get(key, partial(windows, number), dimension)
            fields = embeddings.samples(max(0, start - turn * count), min(count, stop - turn * count))
            pieces.append(-fields if is_negated else fields)
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)

    def _normals(
        self, stream: Stream, owner: tuple[int, ...], dimension: int, index: np.ndarray, shift: np.ndarray
    ) -> Tensor:
        """(B, dimension), from the point set of an `owner`: a level, and for an embedding the field's number."""
        if owner not in self._points or self._points[owner][0] != (stream.number, dimension):
            key = (self._seed(stream.number), stream.number, owner[0] - self._first_level + 1000 * sum(owner[1:]))
            points = self._make_points(dimension, self._options.shifts, key, self._options.device)
            self._points[owner] = (stream.number, dimension), points
        return self._points[owner][1].normals(index, shift)


class BatchDraw(Draw):
    """The inputs are drawn only when the model asks for them. With cached factors it may never do so."""

    def __init__(self, sampler: InputSampler, batch: Batch, stream: Stream, tensors: InputTensors) -> None:
        self.inputs = stream.model.description.inputs
        self.level, self.first, self.size = batch.level, batch.start, batch.stop - batch.start
        self.is_correction = batch.coupled
        self.constant_variance = stream.constant_variances.get(batch.level)
        self._sampler, self._batch, self._stream, self._tensors = sampler, batch, stream, tensors
        self._on_grids: dict[tuple[str, Grid], GridValues] = {}
        self._drawn: Drawn | None = None

    @property
    def likelihood_ratios(self) -> Tensor | None:
        return self.drawn.likelihood_ratios if self._stream.is_weighted(self._batch) else None

    def variables(self, name: str) -> Tensor:
        return self.drawn.values[name]

    def field(self, name: str, level: int) -> GridValues:
        source, injected = self._sampler.fields[name], self._stream.is_injected
        grid = source.grids[level]
        if (name, grid) not in self._on_grids:
            values = source.on_grid(self.drawn.values[name], -1 if injected else self._batch.level, level, injected)
            coarser = self._stream.coarser_grids.get(name, grid)
            values = values if coarser == grid else source.interpolated(values, grid, coarser)
            self._on_grids[name, grid] = GridValues(coarser, values)
        return self._on_grids[name, grid]

    def uniforms(self) -> Tensor:
        return upload(self._sampler.uniforms(self._batch, self._stream, "model"), self._stream.model.workspace.device)

    @property
    def drawn(self) -> Drawn:
        """No `cached_property`: in Python 3.11 its one lock for all instances would let only one worker draw."""
        self._drawn = self._drawn or self._sampler.draw(self._batch, self._stream, self._tensors)
        return self._drawn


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
