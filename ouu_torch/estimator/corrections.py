"""A quantity's level corrections Y_ℓ = Q_ℓ − Q_(ℓ−1), summed by shift."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import moved_together, upload
from ouu_torch.estimator.accumulate import accumulate
from ouu_torch.estimator.quantities import COARSE_MOMENTS, MOMENTS, Quantity, Values
from ouu_torch.estimator.replay import Replay
from ouu_torch.estimator.sums import Sums
from ouu_torch.model.base import Model
from ouu_torch.nests import tensors_in, with_tensors
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.passes import Pass
from ouu_torch.sampling.sampler import LevelTensors, Sampler, Solved
from ouu_torch.sampling.stream import Stream

_Outcome = TypeVar("_Outcome")


@dataclass(frozen=True, eq=False)
class Corrections:
    """The integrand of the estimator. Its sums are differentiable in all that `tensors` holds for each level.

    They arrive on the `output_device`, which is that of the controls. A run keeps its controls on the host, where
    deciding costs no wait.
    """

    quantity: Quantity
    sampler: Sampler
    stream: Stream
    tensors: dict[int, LevelTensors]
    controls: Tensor  # (C, m), without a graph.

    @classmethod
    def of(cls, quantity: Quantity, sampler: Sampler, stream: Stream, controls: Tensor) -> "Corrections":
        """At the `controls` (C, m)."""
        model, tensors = stream.model, {}
        forcing = model.forcing(controls)
        for level, inputs in stream.tensors.items():
            own = [functional.tensors(level) for functional in quantity.functionals]
            tensors[level] = LevelTensors(inputs, model.parameters(level), forcing[level], own)
        return cls(quantity, sampler, stream, tensors, controls.detach())

    @property
    def output_device(self) -> torch.device:
        return self.controls.device

    @property
    def model(self) -> Model:
        return self.stream.model

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> Sums:
        batches = self.batches(level, coupled, start, stop)
        given = [self.tensors[number] for number in batches.span.levels]
        names, inputs = list[str](), tensors_in(given) if torch.is_grad_enabled() else []
        replay = Replay() if any(x.requires_grad for x in inputs) else None
        is_weighted = self.stream.is_weighted(batches.span)

        def term(batch: Batch, tensors: Sequence[Tensor]) -> list[Tensor]:
            """The sums of all values on each level, the coarser first, and then those of the weights."""
            sums: list[Tensor] = []
            weights = None
            for solved in self.solve(batch, with_tensors(given, tensors) if inputs else given):
                if replay is not None:
                    replay.check(solved)
                values = self.quantity.evaluate(solved.outcomes)
                names[:] = values
                if weights is None:
                    weights = batch.shift_weights(self.sampler.options.device, solved.likelihood_ratios)
                sums += [(value @ weights.to(value.dtype)).double() for value in values.values()]
            return [*sums, weights.sum(0)] if is_weighted and weights is not None else sums

        totals = list(moved_together(accumulate(term, batches, self.sampler.processes, inputs), self.output_device))
        missing = stop - start - totals.pop() if is_weighted else None
        fine, coarse = (dict(zip(names, own, strict=False)) for own in (totals[-len(names) :], totals[: -len(names)]))
        alone = fine if missing is None else self._with_baseline(fine, missing)
        return Sums(self.difference(level, fine, coarse), alone) if coupled else Sums(alone, alone)

    def difference(self, level: int, fine: Values, coarse: Values) -> Values:
        """Of values on a level and on the one below."""
        values = dict(fine)
        for name, own in coarse.items():
            if name in MOMENTS:
                values[COARSE_MOMENTS[name]] = own
            elif name in self.quantity.spaces:
                values[name] = fine[name] - self.quantity.spaces[name].prolongations[level - 1](own)
            else:
                values[name] = fine[name] - own
        return values

    def summed(self, tensors: list[Tensor]) -> list[Tensor]:
        """Over all processes, on the output device."""
        if self.sampler.processes.group is None:
            return tensors
        shared = self.sampler.processes.sum([own.to(self.sampler.options.device) for own in tensors])
        return [own.to(self.output_device) for own in shared]

    def walk(
        self, function: Callable[[Solved], _Outcome], level: int, coupled: bool, count: int, adjoints: bool = False
    ) -> Iterator[_Outcome]:
        """Over this process's share of the first `count` points, on each of their levels, for what is no plain sum."""

        def outcomes(batch: Batch) -> list[_Outcome]:
            tensors = [self.tensors[number] for number in batch.levels]
            return list(map(function, self.sampler.solve(batch, self.stream, tensors, functionals, adjoints)))

        functionals = self.quantity.functionals
        for own in self.batches(level, coupled, 0, count).map(outcomes):
            yield from own

    def batches(self, level: int, coupled: bool, start: int, stop: int) -> Pass:
        adjoints = max(1, self.quantity.adjoints)
        return self.sampler.batches(self.model, level, coupled, start, stop, len(self.controls), adjoints)

    def solve(self, batch: Batch, tensors: list[LevelTensors] | None = None) -> Iterator[Solved]:
        """On each of the batch's levels, with `tensors` in place of their own."""
        tensors = tensors or [self.tensors[number] for number in batch.levels]
        return self.sampler.solve(batch, self.stream, tensors, self.quantity.functionals, self.quantity.adjoints > 0)

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        return self.quantity.squared_error(level, deviations)

    def cost(self, level: int, coupled: bool) -> float:
        levels = self.model.description.levels
        solved = levels[level - 1 : level + 1] if coupled else [levels[level]]
        return self.sampler.options.shifts * sum(own.work / levels[-1].work for own in solved)

    def _with_baseline(self, sums: Values, missing: Tensor) -> Values:
        """The weights have the mean 1, so the baseline can make up for what their sums are `missing` (R,)."""
        baseline = self.stream.importance.baseline if self.stream.importance else ()
        if "loss" not in sums or len(baseline) * len(self.controls) != len(sums["loss"]):
            return sums
        rows = upload(np.repeat(baseline, len(self.controls)), self.output_device)
        return sums | {"loss": sums["loss"] + rows[:, None] * missing}
