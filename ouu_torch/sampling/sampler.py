"""Has a model solve any batch of samples, and keeps its factors for the next control."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ouu_torch.devices import free_memory, warn_of_short_products
from ouu_torch.model.base import Model, Workspace
from ouu_torch.model.functional import Functional
from ouu_torch.model.outcomes import Outcomes
from ouu_torch.model.solution import Samples, SolveCache
from ouu_torch.native import lanes
from ouu_torch.nests import tensors_in
from ouu_torch.sampling.batches import Batch, Processes
from ouu_torch.sampling.clock import Clock
from ouu_torch.sampling.field_source import FieldGrids, FieldSource
from ouu_torch.sampling.importance import Importance
from ouu_torch.sampling.kept import KeptBatch, KeptBatches
from ouu_torch.sampling.options import SamplingOptions
from ouu_torch.sampling.passes import Pass, SizeLimits
from ouu_torch.sampling.random_inputs import BatchDraw, InputSampler
from ouu_torch.sampling.stream import InputTensors, Stream

_SPLIT_SHARE = 0.5  # Of a full batch. Less is not worth a second worker.

Keep = Literal["always", "never", "if repeated"]
"""When to keep factors. "if repeated" waits until the same samples are asked for a second time."""


class LevelTensors(NamedTuple):
    """All that a sample on one level depends on, and may be differentiated by."""

    inputs: InputTensors
    parameters: Any  # The model's.
    forcing: Any  # The model's, for the controls.
    functionals: list[Any]  # Each one's own.


class Solved(NamedTuple):
    """A batch on one of its two levels."""

    batch: Batch
    level: int
    outcomes: Outcomes
    likelihood_ratios: Tensor | None  # Under importance sampling, by which each sample's values must be weighed: (B,).


class Sampler:
    """Keeps the factors of one stream, as far as `options.memory` allows, and has the rest computed again.

    It serves every later model that has the same levels and kinds of input as the first.

    Attributes:
        looks_ahead: whether estimators may, since nobody will continue their samples to another tolerance.
        refines: whether its estimators may get more samples, and so must know which levels pay.

    Args:
        importance_field: the field whose low values are drawn more often, until samples have chosen otherwise.
        stored: the field grids of a stored layer.
        fields: those of a sampler that differs only in its seed. They take long to set up.
    """

    def __init__(
        self,
        model: Model,
        options: SamplingOptions,
        importance_field: str | None = None,
        keep: Keep = "always",
        stored: dict[str, FieldGrids] | None = None,
        fields: dict[str, FieldSource] | None = None,
    ) -> None:
        description = model.description
        self.options = options = options.without_sampling() if description.is_certain else options
        self.finest, self.processes = description.finest, Processes(options.group)
        self.workers = model.workspace.workers if description.is_thread_safe else 1
        self.clock = Clock(self.processes, options.device, [level.work for level in description.levels], self.workers)
        self.inputs = InputSampler(description, options, importance_field, stored or {}, self.workers, fields)
        self.looks_ahead, self.refines = False, True
        self._keep, self._keeping = keep, False
        most = math.inf if options.device.type == "cpu" else model.workspace.free_memory / 4
        self._kept = KeptBatches(min(options.memory * 1e9, most))
        self._size_limits = SizeLimits(self._kept)
        self._kept_for: Stream | None = None

    def stream(
        self, model: Model, number: int, first: int, importance: Importance | None = None, once: bool = False
    ) -> Stream:
        """Fix the samples for the levels from `first` on. Those for use `once` leave the kept factors alone."""
        warn_of_short_products(self.options.device, self.options.dtype)
        stream = self.inputs.stream(model, number, first, importance)
        if once:
            return stream
        repeated = self._kept_for is not None and stream.has_the_factors_of(self._kept_for)
        if not repeated:
            self._kept.clear()
        self._keeping = self._keep == "always" or (self._keep == "if repeated" and repeated)
        self._kept_for = stream
        return stream

    def batches(
        self, model: Model, level: int, coupled: bool, start: int, stop: int, controls: int, adjoints: int = 1
    ) -> Pass:
        """This process's batches for the points `start:stop`, sized for that many `controls`, with `adjoints` each."""
        shifts = self.options.shifts
        span = Batch(level, coupled, shifts, start * shifts, stop * shifts)
        size, samples = model.batch_size(span.levels, controls, adjoints), span.stop - span.start
        if self.workers > 1 and samples > _SPLIT_SHARE * size:  # Each worker gets as many batches.
            batches = self.workers * math.ceil(samples / size / self.workers)
            size = min(size, lanes.WIDTH * (math.ceil(samples / batches / lanes.WIDTH) | 1))
        return Pass(span, size, self.clock, self._size_limits)

    def solve(
        self,
        batch: Batch,
        stream: Stream,
        tensors: list[LevelTensors],
        functionals: Sequence[Functional],
        needs_adjoint: bool,
    ) -> Iterator[Solved]:
        """On each of the batch's levels in turn, the coarser first. `tensors` has an entry for each."""
        in_factors = tensors_in([(own.inputs, own.parameters) for own in tensors])
        differentiated = torch.is_grad_enabled() and any(x.requires_grad for x in in_factors)
        keep = self._keeping and not differentiated and stream is self._kept_for
        kept = self._kept.get(batch) if keep else None
        if kept is not None:
            self.clock.ignore(batch)
        draw, below = BatchDraw(self.inputs, batch, stream, tensors[-1].inputs), None
        if kept is None:
            kept = KeptBatch([SolveCache() for _ in batch.levels], draw.likelihood_ratios)
        for level, own, cache in zip(batch.levels, tensors, kept.caches, strict=True):
            samples = Samples(level, draw, own.parameters, own.forcing, needs_adjoint, cache, below)
            yield Solved(
                batch, level, stream.model.evaluate(samples, functionals, own.functionals), kept.likelihood_ratios
            )
            below = cache
        if keep:
            self._kept.offer(batch, kept)

    def first_samples(self, stream: Stream, control: Tensor, level: int, count: int) -> Samples:
        """Of one level, under a `control` (m,), for a caller who pictures or times the model itself."""
        model, batch = stream.model, Batch(level, False, self.options.shifts, 0, count)
        draw = BatchDraw(self.inputs, batch, stream, stream.tensors[level])
        return Samples(level, draw, model.parameters(level), model.forcing(control[None])[level])


def workspace_for(options: SamplingOptions, workers: int = 1) -> Workspace:
    """Only one process on the CPU has use for more `workers`."""
    free = free_memory(options.device)
    if options.group is not None:  # Ranks with different solvers would judge their sums differently.
        free = -float(Processes(options.group).max(torch.tensor(-free, dtype=torch.float64, device=options.device)))
    is_alone_on_cpu = options.device.type == "cpu" and options.group is None
    return Workspace(options.device, options.dtype, free, workers if is_alone_on_cpu else 1)
