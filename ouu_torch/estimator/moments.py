"""The mean and the standard deviation of the state."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ouu_torch.estimator.corrections import Corrections


def mean_and_deviation(state: Corrections[None], counts: Mapping[int, int]) -> tuple[Tensor, Tensor]:
    """Both on the finest mesh, (C, nodes).

    The deviations of the levels are telescoped, not their second moments: those interpolate so badly
    where u is small that their noise would swamp the variance there.
    """
    discretization, corrections = state.sampler.discretization, {}
    for level, count in counts.items():
        *coarse, fine = _on_both_meshes(state, level, level > min(counts), count)
        corrections[level] = fine - discretization.prolongation(level).vector(coarse[0]) if coarse else fine
    mean, deviation = discretization.nodal.telescope(corrections)
    return mean, deviation.clamp(min=0)


def _on_both_meshes(state: Corrections[None], level: int, coupled: bool, count: int) -> list[Tensor]:
    """Mean and deviation (2, C, n) of one level's samples, on any mesh below and on its own."""
    sums: dict[int, Tensor] = {}
    for samples, own in state.walk(level, coupled, count):
        u = state.quantity.evaluate(samples, own)["value"].double()
        moments = torch.stack([u.sum(-1), math.exp(samples.constant_variance) * u.square().sum(-1)])
        number = samples.level.number
        sums[number] = sums.get(number, 0) + samples.batch.weight(count) * moments
    totals = state.sampler.processes.sum(list(sums.values()))
    return [torch.stack([mean, (square - mean**2).clamp(min=0).sqrt()]) for mean, square in totals]
