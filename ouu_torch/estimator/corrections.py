"""A quantity's level corrections Y_ℓ = Q_ℓ − Q_(ℓ−1), summed by shift."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ouu_torch.devices import moved_together
from ouu_torch.estimator.accumulate import accumulate
from ouu_torch.estimator.quantities import COARSE_MOMENTS, MOMENTS, Quantity, Values
from ouu_torch.estimator.replay import Replay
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
    n_controls: int
    output_device: torch.device

    @classmethod
    def of(cls, quantity: Quantity, sampler: Sampler, stream: Stream, controls: Tensor) -> "Corrections":
        """At the `controls` (C, m)."""
        model, tensors = stream.model, {}
        forcing = model.forcing(controls)
        for level, inputs in stream.tensors.items():
            own = [functional.tensors(level) for functional in quantity.functionals]
            tensors[level] = LevelTensors(inputs, model.parameters(level), forcing[level], own)
        return cls(quantity, sampler, stream, tensors, len(controls), controls.device)

    @property
    def model(self) -> Model:
        return self.stream.model

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> Values:
        batches = self.batches(level, coupled, start, stop)
        given = [self.tensors[number] for number in batches.span.levels]
        names, inputs = list[str](), tensors_in(given)
        replay = Replay() if torch.is_grad_enabled() and any(x.requires_grad for x in inputs) else None

        def term(batch: Batch, tensors: Sequence[Tensor]) -> list[Tensor]:
            """The sums of all values on each level, the coarser first."""
            sums: list[Tensor] = []
            for solved in self.solve(batch, with_tensors(given, tensors)):
                if replay is not None:
                    replay.check(solved)
                values = self.quantity.evaluate(solved.outcomes)
                names[:] = values
                weights = batch.shift_weights(self.sampler.options.device, solved.likelihood_ratios)
                sums += [(value @ weights.to(value.dtype)).double() for value in values.values()]
            return sums

        totals = moved_together(accumulate(term, batches, self.sampler.processes, inputs), self.output_device)
        fine = dict(zip(names, totals[-len(names) :], strict=True))
        for name, coarse in zip(names, totals[: -len(names)], strict=False):
            if name in MOMENTS:
                fine[COARSE_MOMENTS[name]] = coarse
            elif name in self.quantity.spaces:
                fine[name] = fine[name] - self.quantity.spaces[name].prolongations[level - 1](coarse)
            else:
                fine[name] = fine[name] - coarse
        return fine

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
        return self.sampler.batches(self.model, level, coupled, start, stop, self.n_controls, adjoints)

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
