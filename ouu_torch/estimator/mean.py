"""The multilevel estimate of a quantity's mean, with its statistics."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.sums import Estimator, Rules, SavedSums
from ouu_torch.model.inputs import Field
from ouu_torch.risks.quantile import Quantile
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.importance import Importance
from ouu_torch.sampling.sampler import Sampler

_TAIL_SAMPLES = 15
_BRIEF_WORK = 1e6  # Samples times nodes, which take about as long as setting up. So brief a run keeps its levels.
LEAST_NODES = 200  # What a sample of a smaller model is taken to cost.
_LIGHT_KURTOSIS = 4.0  # The first counts grow in proportion to a larger one.


@dataclass(frozen=True)
class Level:
    """What one level adds to a multilevel estimate. Above the first, that is its difference from the level below.

    Attributes:
        level: its number, from the coarsest.
        nodes: of its mesh.
        stochastic_dimension: the random numbers in one sample.
        samples: N, the quasi-random points under each shift.
        shifts: R, the independent randomizations of those points. The level solves N · R samples.
        variance: of its mean. The levels' variances add up to the squared RMSE.
        cost: counted in samples on the finest level.
        correction: the norm of its mean.
        variance_by_samples: the variances seen at each N so far, without safety factors.

    Example:
        >>> result = ouu.estimate(ouu.Problem(ouu.unit_box(2, 3), ouu.Matern(), target=0.1), 1.0)
        >>> [level.nodes for level in result.levels]
        [25, 81, 289]
    """

    level: int
    nodes: int
    stochastic_dimension: int
    samples: int
    shifts: int
    variance: float
    cost: float
    correction: float
    variance_by_samples: dict[int, float] = field(repr=False)


class MultilevelMean:
    """With N_ℓ = `counts[ℓ]` to begin with. `saved` continues earlier sums."""

    def __init__(self, corrections: Corrections, counts: Mapping[int, int], saved: SavedSums | None = None) -> None:
        self.corrections, self.sampler = corrections, corrections.sampler
        options = self.sampler.options
        fastest_decay = 2**1.5 if options.quasi_random else 2.0
        level_decay = 2.0**4 if options.cautious and options.guard_fine_levels else None  # Errors fall as h² at best.
        nodes = max(corrections.model.description.levels[-1].size, LEAST_NODES)
        may_drop = options.adapts and options.cautious and corrections.quantity.measured and self.sampler.refines
        rules = Rules(
            fastest_decay if options.cautious else None,
            level_decay,
            options.quasi_random,
            _BRIEF_WORK / nodes if may_drop else math.inf,
            self.sampler.looks_ahead,
            self.sampler.workers,
        )
        self.estimator = Estimator(corrections, counts, rules, saved)
        self._known: tuple[dict[int, int], dict[str, Tensor]] = {}, {}  # Estimates, with the counts that they are for.

    def __getitem__(self, name: str) -> Tensor:
        """The estimate of one of the quantity's values. That of a field is on the finest level."""
        if self._known[0] != self.estimator.counts or torch.is_grad_enabled():
            self._known = dict(self.estimator.counts), {}
        known, spaces = self._known[1], self.corrections.quantity.spaces
        if name not in known:
            means = self.estimator.mean(name)
            first, *others = means.values()
            known[name] = spaces[name].telescope(means) if name in spaces else sum(others, first)
        return known[name]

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

    def refine(
        self,
        tolerance: float,
        budget: Budget,
        report: Callable[[], None] | None = None,
        variances: Callable[[], dict[int, float]] | None = None,
    ) -> str | None:
        """Add samples until the RMSE, or that of other `variances`, meets `tolerance`. Or return the reason why not."""
        if not variances and (reason := self.too_fine(tolerance)):
            return reason
        try:
            with budget.until():
                return self.estimator.refine(tolerance, budget, report, variances)
        except OutOfTime:
            return budget.spent

    def fill_first_level(self, budget: Budget) -> None:
        """Give it as many samples as any other level has, if the budget allows."""
        counts = self.estimator.counts
        first, most = min(counts), max(counts.values())
        if counts[first] < most and not self.estimator.refusal({first: most}, budget):
            with contextlib.suppress(OutOfTime), budget.until():
                self.estimator.extend(first, most)


def warm_up(sampler: Sampler, program: Program, importance: Importance | None = None) -> dict[int, int]:
    """The first N_ℓ on the levels that the estimator uses.

    Ten samples of a lognormal can all miss its tail. Caution takes more wherever they are cheap, on
    the first level, which carries the bulk of the variance, and everywhere if the tail is heavy. Pilot samples
    tell that in the `importance`, and otherwise the fields' variances have to. A probability needs some samples beyond
    its quantile on every level.
    """
    description = program.model.description
    first = description.first_level if sampler.options.multilevel else sampler.finest
    levels = range(first, sampler.finest + 1)
    if not sampler.options.cautious:
        return dict.fromkeys(levels, 1)
    counts = {level: 2 ** min(sampler.finest - level, 5) for level in levels}
    counts[first] = max(counts[first], 16)
    if importance is None:
        fields = [own for own in description.inputs.values() if isinstance(own, Field)]
        is_preintegrated = any(own.without_constant for own in fields)
        doublings = [sum(own.distribution.variance for own in fields) * (1 if is_preintegrated else 4)] * 2
    else:
        doublings = [max(0.0, math.log2(kurtosis / _LIGHT_KURTOSIS)) for kurtosis in importance.kurtosis]
    tails = [1 - own.probability for own in program.measures if isinstance(own, Quantile)]
    rarest = min((min(tail, 1 - tail) for tail in tails), default=math.inf)
    least = 2 ** math.ceil(math.log2(max(1, _TAIL_SAMPLES / (rarest * sampler.options.shifts))))
    is_smooth = importance is not None  # Corrections then count by a smooth step, and need fewer.
    fewest = {level: least // 4 if is_smooth and level > first else least for level in counts}
    return {
        level: max(fewest[level], count * 2 ** min(4, int(doublings[level > first]))) for level, count in counts.items()
    }
