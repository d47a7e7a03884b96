"""The mean and the standard deviation of the state."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.ladder import Ladder
from ouu_torch.estimator.sums import Estimator


class StateMoments(NamedTuple):
    """On the finest mesh, (nodes,)."""

    mean: Tensor
    deviation: Tensor
    rmse: float  # Of the mean, in L².


def moments_of(estimator: Estimator, nodal: Ladder) -> StateMoments:
    """From sums that include the `MOMENTS`, under one control.

    The deviations of the levels are telescoped, not their second moments: those interpolate so badly
    where u is small that their noise would swamp the variance there.
    """
    means, deviations, variance = {}, {}, 0.0
    for level, sums in estimator.sums.items():
        count = estimator.counts[level]
        by_shift, deviations[level] = sums["state"] / count, _deviation(sums["state"], sums["square"], sums["unit"])
        if "state below" in sums:
            prolongation, below = nodal.prolongations[level - 1], sums["state below"] / count
            by_shift = by_shift - prolongation(below)
            deviations[level] -= prolongation.vector(
                _deviation(sums["state below"], sums["square below"], sums["unit"])
            )
        means[level], shifts = by_shift.mean(-1), by_shift.shape[-1]
        squares = nodal.squared_norm(level, by_shift - means[level][..., None])
        variance += estimator.student(shifts) * float(squares.mean()) / max(1, shifts - 1)
    return StateMoments(
        nodal.telescope(means)[0], nodal.telescope(deviations)[0].clamp(min=0), math.sqrt(max(0, variance))
    )


def _deviation(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    """From the sums of u, u² and 1 by shift."""
    total = weight.sum(-1)
    return torch.sqrt((second.sum(-1) / total - (first.sum(-1) / total) ** 2).clamp(min=0))
