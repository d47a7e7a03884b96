"""The distribution of the loss in a few thousand points, where each sample has a distribution of its own.

It is good enough to find a risk's threshold, whose small error the sample objective corrects.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.model.outcomes import Spread
from ouu_torch.sampling.batches import Processes

_STEP = 0.01  # In x = asinh((Q − centre) / width): bins are narrow in the bulk, and grow along the tails.
_REACH = 2500  # Bins on each side.
_NEGLIGIBLE = 1e-8  # The weight of a tail that goes into the last bin before it.


class WeightedSpread(NamedTuple):
    spread: Spread
    weight: Tensor  # Of each sample (B,), with its sign in the multilevel sum.
    is_correction: bool


def histogram(parts: list[WeightedSpread], processes: Processes) -> tuple[Tensor, Tensor]:
    """Values and signed weights (C, bins), for all processes. Each outcome is shared between two, to keep its mean."""
    centre, width = (column[:, None] for column in _centre_and_width(parts, processes))
    ticks = torch.sinh(_STEP * torch.arange(-_REACH, _REACH + 1, dtype=centre.dtype, device=centre.device))
    weights = centre.new_zeros(len(centre), len(ticks))
    for spread, weight, _ in parts:
        values, shares = spread.nodes()
        shares = (weight * shares).flatten()
        scaled = ((values.movedim(0, 1).flatten(1) - centre) / width).nan_to_num(0.0)
        below = (scaled.asinh() / _STEP + _REACH).clamp(0, len(ticks) - 2).long()
        upper = shares * (scaled - ticks[below]) / (ticks[below + 1] - ticks[below])
        weights.scatter_add_(1, below, shares - upper).scatter_add_(1, below + 1, upper)
    (weights,) = processes.sum([weights])
    masses = weights.abs().cumsum(1)
    first, last = ((masses < bound).sum(1, keepdim=True) for bound in (_NEGLIGIBLE, masses[:, -1:] - _NEGLIGIBLE))
    used = slice(int(first.min()), int(last.max()) + 1)
    return centre + width * ticks[used].clamp(ticks[first], ticks[last]), weights[:, used]


def _centre_and_width(parts: list[WeightedSpread], processes: Processes) -> tuple[Tensor, Tensor]:
    """Of the first level's samples, (C,): about their mean, and a quarter of their standard deviation."""
    sums = []
    for spread, weight, is_correction in parts:
        if not is_correction:
            value, variance = spread.typical()
            sums.append(torch.stack([value, value**2 + variance]) @ weight)
    ((mean, square),) = processes.sum([torch.stack(sums).sum(0)])
    return mean, torch.maximum((square - mean**2).relu().sqrt(), 1e-7 * mean.abs()).clamp(min=1e-150) / 4
