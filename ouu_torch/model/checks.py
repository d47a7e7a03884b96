"""Tests of what the package assumes of a user's function, from its values at a few made-up arguments."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

OFFSETS = (-1.9e-4, -0.7e-4, 0.0, 1e-4, 2.3e-4)
"""Relative changes of an argument. They are uneven, so that no wave or rounding fits them all."""

_JUMP_HALVINGS = 22  # Down to the rounding of float32.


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


def not_pointwise(name: str) -> str:
    return (
        f"`{name}` must be pointwise, but its value at one point and sample changes with the others. "
        "Reduce and index along the last axis alone, as in x.norm(dim=-1) and x[..., 0]."
    )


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


def has_jump(tangent: Callable[[float], tuple[float, float]]) -> bool:
    """Whether a function, given by its value and its slope, jumps between 0.01 and 10⁴.

    The trapezoidal rule misses some of its change over an interval. Halving that toward the greater miss shrinks the
    miss of a curve or a kink, and swells that of a pole. That of a jump stays.
    """

    def at(x: float) -> _Tangent:
        return _Tangent(x, *tangent(x))

    for low, high in pairwise([at(1.07 * 10.0**power) for power in range(-2, 5)]):
        misses = [_miss(low, high)]
        while misses[-1] > 1e-3 * max(abs(low.value), abs(high.value)) and len(misses) <= _JUMP_HALVINGS:
            middle = at((low.x * high.x) ** 0.5)
            low, high = (low, middle) if _miss(low, middle) > _miss(middle, high) else (middle, high)
            misses.append(_miss(low, high))
        if len(misses) > _JUMP_HALVINGS and 0.9 < misses[-1] / misses[-4] < 1.1:
            return True
    return False


class _Tangent(NamedTuple):
    x: float
    value: float
    slope: float


def _miss(low: _Tangent, high: _Tangent) -> float:
    return abs(high.value - low.value - (high.x - low.x) * (low.slope + high.slope) / 2)
