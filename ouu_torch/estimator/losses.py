"""Every sample of the loss, for what is no plain mean: a risk's threshold, and quantiles."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ouu_torch.discretization.problem import Target
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.quantities.state import solve
from ouu_torch.quantities.tracking import tracking_error

_CHUNK = 2**14  # Samples. A function of them may have a long leading axis.


class SampledLosses:
    """This process's `values` of Q (C, samples) with their signed multilevel weights: two numbers a sample."""

    @torch.no_grad()
    def __init__(self, tracking: Corrections[Target], counts: Mapping[int, int]) -> None:
        values, weights = [], []
        for level, count in counts.items():
            for samples, target in tracking.walk(level, level > min(counts), count):
                losses, _ = tracking_error(samples, solve(samples).state, target)
                sign = 1 if samples.level.number == level else -1
                values.append(losses)
                weights.append(torch.full_like(losses[0], sign * samples.batch.weight(count)))
        self._processes = tracking.sampler.processes
        self.values, self._weights = torch.cat(values, -1), torch.cat(weights)

    def average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        chunks = zip(self.values.split(_CHUNK, -1), self._weights.split(_CHUNK), strict=True)
        own = torch.stack([function(losses) @ weights for losses, weights in chunks]).sum(0)
        return self._processes.sum([own])[0]

    def bounds(self) -> tuple[Tensor, Tensor]:
        negated_low, high = self._processes.max(torch.stack([-self.values.amin(-1), self.values.amax(-1)]))
        return -negated_low, high
