"""The multilevel estimate of any quantity that a batch of samples gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ouu_torch.model.budget import Budget
from ouu_torch.model.coefficients import Inputs
from ouu_torch.model.ensemble import Draw, Ensemble, Values
from ouu_torch.multilevel.accumulate import accumulate
from ouu_torch.multilevel.batches import Batch
from ouu_torch.multilevel.estimator import Estimator
from ouu_torch.results import Level
from ouu_torch.sparse import SparseMap

_COST_EXPONENT = 1.13  # The paper's unit: a mesh with four times the cells costs 2^2.26 times as much.


class Average(ABC):
    """Estimates E `quantity` with N_ℓ = `counts[ℓ]`, differentiably in `inputs` and the field.

    Values have a leading axis for the `loads` controls. `saved` continues an earlier estimator.
    """

    measured = "value"
    """The name of the value whose error counts. If it is nodal, it must be among `nodal`."""

    nodal: frozenset[str] = frozenset()

    def __init__(
        self,
        ensemble: Ensemble,
        inputs: Inputs,
        loads: int,
        counts: Mapping[int, int],
        generation: int = 0,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self.ensemble, self.problem, self.inputs, self._loads = ensemble, ensemble.problem, inputs, loads
        self.samples = ensemble.samples(generation, min(counts))
        self._start(counts, saved)

    @abstractmethod
    def quantity(self, draw: Draw) -> Values:
        """By name, (C, ..., B); the `nodal` ones are (C, ..., nodes, B)."""

    def mean(self, name: str) -> Tensor:
        """The estimate; a nodal one on the finest mesh."""
        means = self.estimator.mean(name)
        if name in self.nodal:
            return self.problem.domain._telescope(means)
        first, *others = means.values()
        return sum(others, first)

    def levels(self) -> list[Level]:
        estimator = self.estimator
        return [
            Level(
                level=level,
                nodes=len(self.problem.domain._meshes[level].points),
                stochastic_dimension=self.samples.samplers[level].dimension,
                samples=estimator.counts[level],
                shifts=self.ensemble.options.shifts,
                variance=estimator.variance(level),
                cost=estimator.cost(level),
                correction=self._norm(level, mean.detach()[..., None]),
                variance_by_samples=dict(estimator.curves[level]),
            )
            for level, mean in estimator.mean(self.measured).items()
        ]

    @property
    def noise(self) -> float:
        """The error that rounding and the solver leave."""
        return self.ensemble.accuracy * sum(level.correction for level in self.levels())

    def refine(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        """Add samples until the RMSE meets `tolerance`, or return the reason why not."""
        if tolerance < (noise := self.noise):
            return budget.too_fine(noise)
        return self.estimator.refine(tolerance, budget, report)

    def sums(self, level: int, coupled: bool, start: int, stop: int) -> dict[str, Tensor]:
        ensemble, samples = self.ensemble, self.samples
        used = {key: x for key, x in {**samples.inputs, **self.inputs}.items() if level - coupled <= key[1] <= level}
        keys, names = list(used), list[str]()

        def term(batch: Batch, arguments: Sequence[Tensor]) -> list[Tensor]:
            fine, *coarse = ensemble.values(self.quantity, batch, samples, dict(zip(keys, arguments, strict=True)))
            totals = {name: batch.shift_sums(x) for name, x in fine.items()}
            for name, x in coarse[0].items() if coarse else ():
                below = batch.shift_sums(x)
                if name in self.nodal:
                    below = self.problem.domain._prolongations[level - 1](below)
                totals[name] = totals[name] - below
            names[:] = totals
            return list(totals.values())

        batches = list(ensemble.batches(level, coupled, start, stop, self._loads))
        totals = accumulate(term, batches, ensemble.team, list(used.values()))
        return dict(zip(names, totals, strict=True))

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        return self._squares(level, deviations[self.measured])

    def cost(self, level: int, coupled: bool) -> float:
        domain = self.problem.domain
        ratio = 2 ** (-domain.dim * _COST_EXPONENT)
        return self.ensemble.options.shifts * ratio ** (domain.levels - 1 - level) * (1 + coupled * ratio)

    def _start(self, counts: Mapping[int, int], saved: Mapping[str, Any] | None = None) -> None:
        options = self.ensemble.options
        decay = 2**1.5 if options.quasi_random else 2.0
        self.estimator = Estimator(self, counts, decay if options.cautious else None, saved)

    def _mass(self, level: int) -> SparseMap:
        return self.problem._masses[level]

    def _squares(self, level: int, values: Tensor) -> Tensor:
        """Squared norms of the measured value (C, ..., k): (C, k). In L² if it is nodal, else Euclidean."""
        squares = values * (self._mass(level)(values) if self.measured in self.nodal else values)
        return squares.reshape(len(values), -1, values.shape[-1]).sum(1)

    def _norm(self, level: int, values: Tensor) -> float:
        return math.sqrt(max(0.0, float(self._squares(level, values).max())))
