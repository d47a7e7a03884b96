"""The multilevel estimate of an integrand, with its statistics."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ouu_torch.model.budget import Budget
from ouu_torch.model.integrand import Integrand
from ouu_torch.multilevel.clock import OutOfTime
from ouu_torch.multilevel.estimator import Estimator
from ouu_torch.results import Level


class Average:
    """With N_ℓ = `counts[ℓ]`. `saved` continues an earlier estimator."""

    def __init__(self, integrand: Integrand, counts: Mapping[int, int], saved: Mapping[str, Any] | None = None) -> None:
        self.integrand, self.ensemble, self.problem = integrand, integrand.ensemble, integrand.problem
        options = self.ensemble.options
        decay = 2**1.5 if options.quasi_random else 2.0
        self.estimator = Estimator(integrand, counts, decay if options.cautious else None, saved)

    def mean(self, name: str) -> Tensor:
        """The estimate; a nodal one on the finest mesh."""
        means = self.estimator.mean(name)
        if name in self.integrand.nodal:
            return self.problem.domain._hierarchy.telescope(means)
        first, *others = means.values()
        return sum(others, first)

    def norm(self, values: Tensor, level: int = -1) -> float:
        """Of values like the measured ones, (C, ...); the largest, for a batch."""
        return math.sqrt(max(0.0, float(self.integrand.squares(level, values.detach()[..., None]).max())))

    def levels(self) -> list[Level]:
        estimator = self.estimator
        return [
            Level(
                level=level,
                nodes=len(self.problem.domain._hierarchy.meshes[level].points),
                stochastic_dimension=self.integrand.samples.samplers[level].dimension,
                samples=estimator.counts[level],
                shifts=self.ensemble.options.shifts,
                variance=estimator.variance(level),
                cost=estimator.cost(level),
                correction=self.norm(mean, level),
                variance_by_samples=dict(estimator.curves[level]),
            )
            for level, mean in estimator.mean(self.integrand.measured).items()
        ]

    @property
    def noise(self) -> float:
        """The error that rounding and the solver leave."""
        return self.ensemble.accuracy * sum(level.correction for level in self.levels())

    def refine(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        """Add samples until the RMSE meets `tolerance`, or return the reason why not."""
        if tolerance < (noise := self.noise):
            return budget.too_fine(noise)
        try:
            with budget.until():
                return self.estimator.refine(tolerance, budget, report)
        except OutOfTime:
            return budget.spent
