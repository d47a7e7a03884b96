"""The mean and the standard deviation of the state."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.estimator.quantities import COARSE_MOMENTS
from ouu_torch.estimator.sums import Estimator
from ouu_torch.model.space import Space


class StateMoments(NamedTuple):
    """On the finest level, (n,)."""

    mean: Tensor
    std: Tensor
    rmse: float  # Of the mean, in the norm of the states' space.


def moments_of(estimator: Estimator, space: Space) -> StateMoments:
    """From sums that include the `MOMENTS`, under one control.

    The standard deviations of the levels are telescoped, not their second moments: those interpolate so badly
    where u is small that their noise would swamp the variance there.
    """
    means, stds, variance = {}, {}, 0.0
    for level, sums in estimator.sums.items():
        count = estimator.counts[level]
        by_shift, stds[level] = sums["state"] / count, _std(sums["state"], sums["square"], sums["unit"])
        if coarse := {name: sums[key] for name, key in COARSE_MOMENTS.items() if key in sums}:
            prolongation = space.prolongations[level - 1]
            by_shift = by_shift - prolongation(coarse["state"] / count)
            stds[level] -= prolongation.vector(_std(coarse["state"], coarse["square"], sums["unit"]))
        else:  # Under importance sampling, this keeps the noise of the weights from growing with an offset.
            weights = sums["unit"] / count
            by_shift = by_shift + (1 - weights) * (by_shift.sum(-1) / weights.sum(-1))[..., None]
        means[level], shifts = by_shift.mean(-1), by_shift.shape[-1]
        squares = space.squared_norm(level, by_shift - means[level][..., None])
        variance += estimator.student(shifts) * float(squares.mean()) / max(1, shifts - 1)
    return StateMoments(space.telescope(means)[0], space.telescope(stds)[0].clamp(min=0), math.sqrt(max(0, variance)))


def _std(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    """From the sums of u, u² and 1 by shift."""
    total = weight.sum(-1)
    return torch.sqrt((second.sum(-1) / total - (first.sum(-1) / total) ** 2).clamp(min=0))
