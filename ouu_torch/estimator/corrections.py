"""A quantity's level corrections Y_ℓ = Q_ℓ − Q_(ℓ−1), summed by shift."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ouu_torch.devices import moved_together
from ouu_torch.estimator.accumulate import accumulate
from ouu_torch.nests import tensors_in, with_tensors
from ouu_torch.quantities.base import MOMENTS, LevelInputs, Own, Quantity, Values, level_inputs
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.generation import Generation
from ouu_torch.sampling.systems import BatchOnMesh, SystemSampler

_Outcome = TypeVar("_Outcome")
_COST_EXPONENT = 1.13  # The paper's unit: a mesh with four times the cells costs 2^2.26 times as much.


@dataclass(frozen=True, eq=False)
class Corrections(Generic[Own]):
    """The integrand of the estimator. Its sums are differentiable in all that `inputs` holds for each level.

    They come `home` to the controls' device. A run keeps its controls on the host, where deciding costs no wait.
    """

    quantity: Quantity[Own]
    sampler: SystemSampler
    generation: Generation
    inputs: dict[int, LevelInputs[Own]]
    controls: int
    home: torch.device

    @classmethod
    def of(
        cls, quantity: Quantity[Own], sampler: SystemSampler, generation: Generation, controls: Tensor
    ) -> "Corrections[Own]":
        """At the `controls` (C, m)."""
        inputs = level_inputs(quantity, generation, controls, sampler.options)
        return cls(quantity, sampler, generation, inputs, len(controls), controls.device)

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> Values:
        batches = self.sampler.batches(level, coupled, start, stop, self.controls * self.quantity.rows)
        inputs = [self.inputs[number] for number in batches.span.levels]
        names: list[str] = []

        def term(batch: Batch, tensors: Sequence[Tensor]) -> list[Tensor]:
            """The sums of all values on each mesh, the coarser first."""
            sums: list[Tensor] = []
            for samples, own in self._on_meshes(batch, with_tensors(inputs, tensors)):
                values = self.quantity.evaluate(samples, own)
                names[:] = values
                weights = batch.shift_weights(self.sampler.options.device, samples.likelihoods)
                sums += [(value @ weights.to(value.dtype)).double() for value in values.values()]
            return sums

        totals = moved_together(accumulate(term, batches, self.sampler.processes, tensors_in(inputs)), self.home)
        fine = dict(zip(names, totals[-len(names) :], strict=True))
        for name, coarse in zip(names, totals[: -len(names)], strict=False):
            if name in MOMENTS:
                fine[f"{name} below"] = coarse
            elif name in self.quantity.ladders:
                fine[name] = fine[name] - self.quantity.ladders[name].prolongations[level - 1](coarse)
            else:
                fine[name] = fine[name] - coarse
        return fine

    def walk(
        self, function: Callable[[BatchOnMesh, Own], _Outcome], level: int, coupled: bool, count: int
    ) -> Iterator[_Outcome]:
        """Over this process's share of the first `count` points, on each of their meshes, for what is no plain sum."""

        def outcomes(batch: Batch) -> list[_Outcome]:
            inputs = [self.inputs[number] for number in batch.levels]
            return [function(samples, own) for samples, own in self._on_meshes(batch, inputs)]

        for own in self.sampler.batches(level, coupled, 0, count, self.controls * self.quantity.rows).map(outcomes):
            yield from own

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        return self.quantity.squared_error(level, deviations)

    def cost(self, level: int, coupled: bool) -> float:
        cells = [len(own.mesh.cells) for own in self.sampler.discretization.levels]
        solved = cells[level - 1 : level + 1] if coupled else [cells[level]]
        return self.sampler.options.shifts * sum((count / cells[-1]) ** _COST_EXPONENT for count in solved)

    def _on_meshes(self, batch: Batch, inputs: list[LevelInputs[Own]]) -> Iterator[tuple[BatchOnMesh, Own]]:
        parameters, forcings = [own.parameters for own in inputs], [own.forcing for own in inputs]
        on_meshes = self.sampler.on_meshes(batch, self.generation, parameters, forcings)
        return zip(on_meshes, (level.own for level in inputs), strict=True)
