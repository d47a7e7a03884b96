"""Every sample of the losses, for what is no plain mean: a risk's threshold, and quantiles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.histogram import WeightedSpread, histogram
from ouu_torch.estimator.thresholds import Fit
from ouu_torch.risks.measures import CVaR, Regret, Risk, derivatives
from ouu_torch.risks.quantile import Measure, Quantile
from ouu_torch.sampling.batches import Processes
from ouu_torch.sampling.sampler import Solved

_CHUNK = 2**14  # Samples. A function of them may have a long leading axis.


@dataclass(frozen=True, eq=False)
class LossSamples:
    """This process's `values` (rows, samples), with their signed multilevel `weights` (samples,) or (rows, samples)."""

    values: Tensor
    weights: Tensor
    processes: Processes

    @classmethod
    @torch.no_grad()
    def of(cls, corrections: Corrections, counts: Mapping[int, int]) -> "LossSamples":
        """Of the functionals of the corrections' quantity."""
        processes, device = corrections.sampler.processes, corrections.sampler.options.device

        def weighted(solved: Solved) -> WeightedSpread | tuple[Tensor, Tensor]:
            batch, values = solved.batch, solved.outcomes.distribution()
            sign = 1 if solved.level == batch.level else -1
            weight = (
                sign * batch.weight(counts[batch.level]) * batch.shift_weights(device, solved.likelihood_ratios).sum(1)
            )
            return (values, weight) if isinstance(values, Tensor) else WeightedSpread(values, weight, batch.coupled)

        parts = [x for level, n in counts.items() for x in corrections.walk(weighted, level, level > min(counts), n)]
        if spreads := [part for part in parts if isinstance(part, WeightedSpread)]:
            return cls(*histogram(spreads, processes), Processes())
        values, weights = zip(*parts, strict=True)
        return cls(torch.cat(values, -1), torch.cat(weights), processes)

    def average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        chunks = zip(self.values.split(_CHUNK, -1), self.weights.split(_CHUNK, -1), strict=True)
        own = torch.stack([torch.linalg.vecdot(function(losses), weights) for losses, weights in chunks]).sum(0)
        return self.processes.sum([own])[0]

    def bounds(self) -> tuple[Tensor, Tensor]:
        negated_low, high = self.processes.max(torch.stack([-self.values.amin(-1), self.values.amax(-1)]))
        return -negated_low, high

    def fit(self, measures: list[Measure], sizes: list[int], at_most: Tensor) -> Fit:
        """Of the `measures`, each of which has as many rows as `sizes` says."""
        thresholds, is_quantile, usual_slopes, is_fitted, are_known = [], [], [], [], True
        regrets: list[Regret] = []
        for measure, rows in zip(measures, self.values.split(sizes), strict=True):
            losses, counts_most = replace(self, values=rows), _counts_most(measure, rows)
            if isinstance(measure, Risk):  # If most count, t solves E (v′ − 1) = 0, whatever the weights add up to.
                total = self.processes.sum([self.weights.sum(-1, keepdim=True)])[0]
                losses = replace(losses, weights=self.weights / total.where(counts_most[0], 1.0))
            of_mean = rows.new_zeros(len(rows)), torch.positive
            threshold, regret = of_mean if measure is None else measure.fit(losses)
            thresholds.append(threshold)
            regrets.append(regret)
            is_quantile.append(torch.full_like(threshold, isinstance(measure, Quantile), dtype=torch.bool))
            usual_slopes.append(counts_most.to(threshold))
            fits_smoothing = isinstance(measure, CVaR) and measure.smoothing is None
            is_fitted.append(torch.full_like(threshold, fits_smoothing, dtype=torch.bool))
            are_known &= fits_smoothing or not isinstance(measure, Risk) or regret == measure.regret

        def by_rows(excess: Tensor) -> Tensor:
            return torch.cat([regret(own) for regret, own in zip(regrets, excess.split(sizes, -2), strict=True)], -2)

        threshold, quantiles, slopes, fitted = map(torch.cat, (thresholds, is_quantile, usual_slopes, is_fitted))
        return Fit(threshold, by_rows, quantiles, at_most, slopes, fitted, are_known)


def _counts_most(measure: Measure, rows: Tensor) -> Tensor:
    """For each row, whether most samples count, as in the mean. A risk of a tail is steep right above its threshold."""
    if not isinstance(measure, Risk):
        return rows.new_zeros(len(rows), dtype=torch.bool)
    slopes, _ = derivatives(measure.regret, rows.new_full((len(rows), 1), 1e-100))
    return slopes[:, 0] < 2
