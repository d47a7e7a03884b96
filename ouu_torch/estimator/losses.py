"""Every sample of the losses, for what is no plain mean: a risk's threshold, and quantiles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.histogram import WeightedParabola, histogram
from ouu_torch.quantities.losses import Losses, LossInputs
from ouu_torch.quantities.regrets import Fit
from ouu_torch.quantities.state import solve
from ouu_torch.quantities.tracking import TrackingError
from ouu_torch.sampling.batches import Processes
from ouu_torch.sampling.systems import BatchOnMesh
from ouu_torch.statement.constraint import Quantile
from ouu_torch.statement.risk import Regret
from ouu_torch.statement.statement import Statement

_CHUNK = 2**14  # Samples. A function of them may have a long leading axis.


@dataclass(frozen=True, eq=False)
class SampledLosses:
    """This process's `values` (rows, samples), with their signed multilevel `weights` (samples,) or (rows, samples)."""

    values: Tensor
    weights: Tensor
    processes: Processes

    @classmethod
    @torch.no_grad()
    def of(cls, corrections: Corrections[LossInputs], counts: Mapping[int, int]) -> "SampledLosses":
        losses, processes, device = (
            corrections.quantity,
            corrections.sampler.processes,
            corrections.sampler.options.device,
        )
        assert isinstance(losses, Losses)

        def weighted(samples: BatchOnMesh, own: LossInputs) -> "WeightedParabola | tuple[Tensor, Tensor]":
            batch = samples.batch
            sign = 1 if samples.level.number == batch.level else -1
            weight = sign * batch.weight(counts[batch.level]) * batch.shift_weights(device, samples.likelihoods).sum(1)
            if samples.constant is None or own.target is None:
                return losses.values(samples, own), weight
            parabola = TrackingError(samples, solve(samples), own.target).parabola
            return WeightedParabola(parabola, samples.constant, batch, weight)

        parts = [x for level, n in counts.items() for x in corrections.walk(weighted, level, level > min(counts), n)]
        if parabolas := [part for part in parts if isinstance(part, WeightedParabola)]:
            return cls(*histogram(parabolas, processes), Processes())
        values, weights = zip(*parts, strict=True)
        return cls(torch.cat(values, -1), torch.cat(weights), processes)

    def average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        chunks = zip(self.values.split(_CHUNK, -1), self.weights.split(_CHUNK, -1), strict=True)
        own = torch.stack([torch.linalg.vecdot(function(losses), weights) for losses, weights in chunks]).sum(0)
        return self.processes.sum([own])[0]

    def bounds(self) -> tuple[Tensor, Tensor]:
        negated_low, high = self.processes.max(torch.stack([-self.values.amin(-1), self.values.amax(-1)]))
        return -negated_low, high

    def fit(self, statement: Statement, sizes: list[int], limits: Tensor) -> Fit:
        """Of the statement's measures, each of which has as many rows as `sizes` says."""
        thresholds, is_quantile = [], []
        regrets: list[Regret] = []
        for measure, rows in zip(statement.measures, self.values.split(sizes), strict=True):
            of_mean = rows.new_zeros(len(rows)), torch.positive
            threshold, regret = of_mean if measure is None else measure.fit(replace(self, values=rows))
            thresholds.append(threshold)
            regrets.append(regret)
            is_quantile.append(torch.full_like(threshold, isinstance(measure, Quantile), dtype=torch.bool))

        def by_rows(excess: Tensor) -> Tensor:
            return torch.cat([regret(own) for regret, own in zip(regrets, excess.split(sizes, -2), strict=True)], -2)

        return Fit(torch.cat(thresholds), by_rows, torch.cat(is_quantile), limits)
