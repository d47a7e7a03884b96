"""The multilevel estimate of a quantity's mean, with its statistics."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.sums import Estimator, SavedSums
from ouu_torch.model.inputs import Field
from ouu_torch.risks.quantile import Quantile
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.sampler import Sampler

_TAIL_SAMPLES = 15


@dataclass(frozen=True)
class Level:
    """The statistics of one level's correction."""

    level: int
    nodes: int
    stochastic_dimension: int
    samples: int  # N_ℓ, the points under each shift.
    shifts: int  # R
    variance: float  # 𝒱_ℓ; these add up to the squared RMSE.
    cost: float  # In samples on the finest level.
    correction: float  # The norm of the level's mean.
    variance_by_samples: dict[int, float] = field(repr=False)


class MultilevelMean:
    """With N_ℓ = `counts[ℓ]` to begin with. `saved` continues earlier sums."""

    def __init__(self, corrections: Corrections, counts: Mapping[int, int], saved: SavedSums | None = None) -> None:
        self.corrections, self.sampler = corrections, corrections.sampler
        options = self.sampler.options
        fastest_decay = 2**1.5 if options.quasi_random else 2.0
        level_decay = 2.0**4 if options.cautious and options.guard_fine_levels else None  # Errors fall as h² at best.
        self.estimator = Estimator(corrections, counts, fastest_decay if options.cautious else None, saved, level_decay)

    def __getitem__(self, name: str) -> Tensor:
        """The estimate of one of the quantity's values. That of a field is on the finest level."""
        means, spaces = self.estimator.mean(name), self.corrections.quantity.spaces
        if name in spaces:
            return spaces[name].telescope(means)
        first, *others = means.values()
        return sum(others, first)

    def norm(self, values: Tensor, level: int = -1) -> float:
        """Of values like the measured ones, (C, ...); the largest, for a batch."""
        squares = self.corrections.quantity.squared_norm(level, values.detach()[..., None])
        return math.sqrt(max(0.0, float(squares.max())))

    def levels(self) -> list[Level]:
        estimator = self.estimator
        return [
            Level(
                level=level,
                nodes=self.corrections.model.description.levels[level].nodes,
                stochastic_dimension=self.corrections.stream.dimension(level),
                samples=estimator.counts[level],
                shifts=self.sampler.options.shifts,
                variance=estimator.variance(level),
                cost=estimator.cost(level),
                correction=self.norm(mean, level),
                variance_by_samples=dict(estimator.curves[level]),
            )
            for level, mean in estimator.mean(self.corrections.quantity.measured).items()
        ]

    @property
    def accuracy(self) -> float:
        """The relative error that rounding and the solver leave in a sample."""
        return max(self.corrections.model.accuracy(), 100 * torch.finfo(self.sampler.options.dtype).eps)

    @property
    def noise(self) -> float:
        """The error that they leave in the mean."""
        return self.accuracy * sum(level.correction for level in self.levels())

    def too_fine(self, tolerance: float) -> str | None:
        """A reason, if no number of samples could reach `tolerance`."""
        if tolerance >= (noise := self.noise):
            return None
        dtype = str(self.sampler.options.dtype).removeprefix("torch.")
        wider = "" if dtype == "float64" else "`dtype`=float64, and "
        return (
            f"The tolerance needs an RMSE beneath the accuracy of the solver in {dtype}, about {noise:.1g}. "
            f"Raise `tolerance`, or use {wider}for a PDE `solver`=cholesky."
        )

    def refine(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        """Add samples until the RMSE meets `tolerance`, or return the reason why not."""
        if reason := self.too_fine(tolerance):
            return reason
        try:
            with budget.until():
                return self.estimator.refine(tolerance, budget, report)
        except OutOfTime:
            return budget.spent


def warm_up(sampler: Sampler, program: Program) -> dict[int, int]:
    """The first N_ℓ on the levels that the estimator uses.

    Ten samples of a lognormal can all miss its tail. Caution takes more wherever they are cheap, on
    the first level, which carries the bulk of the variance, and everywhere if the tail is heavy. A probability
    needs some samples beyond its quantile on every level.
    """
    description = program.model.description
    first = description.first_level if sampler.options.multilevel else sampler.finest
    levels = range(first, sampler.finest + 1)
    if not sampler.options.cautious:
        return dict.fromkeys(levels, 1)
    counts = {level: 2 ** min(sampler.finest - level, 5) for level in levels}
    counts[first] = max(counts[first], 16)
    fields = [own for own in description.inputs.values() if isinstance(own, Field)]
    is_preintegrated = any(own.without_constant for own in fields)
    heaviness = sum(own.distribution.variance for own in fields) * (1 if is_preintegrated else 4)
    tails = [1 - own.probability for own in program.measures if isinstance(own, Quantile)]
    rarest = min((min(tail, 1 - tail) for tail in tails), default=math.inf)
    least = 2 ** math.ceil(math.log2(max(1, _TAIL_SAMPLES / (rarest * sampler.options.shifts))))
    return {level: max(least, count * 2 ** min(4, int(heaviness))) for level, count in counts.items()}
