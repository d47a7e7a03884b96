"""Find where a rising function crosses zero, for a batch of them at once."""

from collections.abc import Callable

import torch
from torch import Tensor

ValueAndSlope = Callable[[Tensor], tuple[Tensor, Tensor]]


def rising_root(function: ValueAndSlope, low: Tensor, start: Tensor, high: Tensor, accuracy: Tensor | float) -> Tensor:
    """The root (C,) between `low` and `high`, or else the nearer of those.

    Newton's steps, or bisection where they would leave the bracket or shrink too slowly.
    """
    x, last_step = start.clamp(low, high), high - low
    for _ in range(200):
        value, slope = function(x)
        low = torch.where(value < 0, x, low)
        high = torch.where(value < 0, high, x)
        newton = x - value / slope
        trusted = (low <= newton) & (newton <= high) & (2 * (newton - x).abs() <= last_step)
        moved = torch.where(trusted, newton, (low + high) / 2)
        settled = last_step <= accuracy
        last_step = torch.where(settled, 0.0, (moved - x).abs())
        x = torch.where(settled, x, moved)
        if (last_step <= accuracy).all():
            break
    return x
