"""Tests of what the package assumes of a user's function, from its values at a few made-up arguments."""

import torch
from torch import Tensor

OFFSETS = (-1.9e-4, -0.7e-4, 0.0, 1e-4, 2.3e-4)
"""Relative changes of an argument. They are uneven, so that no wave or rounding fits them all."""


def depends_on_batch(within: Tensor, apart: Tensor, share: float) -> bool:
    """Whether the values of some samples `within` a larger batch differ from those that they have `apart` from it.

    The samples lie along the first axis. An iterative solver may stop at another step, so a difference counts only
    beyond a `share` of how much the samples differ from each other.
    """
    within, apart = within.detach().double().cpu(), apart.detach().double().cpu()
    if not (within.isfinite().all() and apart.isfinite().all()):
        return False
    spread = (within.amax(0) - within.amin(0)).max()
    return bool((within - apart).abs().max() > share * spread + 1e-4 * within.abs().max())


def contradicts_derivative(values: Tensor, contributions: Tensor, accuracy: float) -> bool:
    """Whether a function's `values` at equal steps along a line rule out the change for one step that autograd gives.

    That change is the sum of the `contributions`. Kinks and noise make the steps disagree, and so widen the margin.
    """
    changes, predicted = values.diff(), contributions.sum()
    low, high = changes.min(), changes.max()
    size = torch.maximum(changes.abs().max(), contributions.abs().sum())
    margin = high - low + 0.05 * size + 10 * accuracy * values.abs().max()
    return bool(predicted < low - margin or predicted > high + margin)


def wide_range() -> Tensor:
    """Values of both signs and of all sizes that units give, 6 % apart, in order and with 0 among them."""
    sizes = 10 ** torch.linspace(-9.013, 12.987, 881, dtype=torch.float64, device="cpu")
    return torch.cat([-sizes.flip(0), sizes.new_zeros(1), sizes])


def hides_slope(values: Tensor, slopes: Tensor) -> bool:
    """Whether autograd's `slopes` (...) differ anywhere from that of a function's `values` (5, ...) at the `OFFSETS`.

    Only values that lie on a sloping line count. Kinks, rounding and fast waves do not give such.
    """
    steps = values.new_tensor(OFFSETS).diff().reshape(-1, *[1] * slopes.ndim)
    quotients = values.diff(dim=0) / steps
    mean = quotients.mean(0)
    is_line = ((quotients - mean).abs() < 0.005 * mean.abs()).all(0) & (mean.abs() > 1e-6 * values.abs().amax(0))
    return bool((is_line & ((slopes - mean).abs() > 0.02 * mean.abs())).any())
