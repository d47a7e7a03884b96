"""Tests of what the package assumes of a user's function, from its values at a few made-up arguments."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor

from ouu_torch.errors import Error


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


@contextmanager
def noting_shapes(name: str, arguments: Mapping[str, object], advice: str = "") -> Iterator[None]:
    """Tell in an error of the user's function `name` what it was given. Most such errors are slips in broadcasting."""
    try:
        yield
    except (RuntimeError, IndexError) as error:
        shapes = ", ".join(f"{key} {tuple(x.shape)}" for key, x in arguments.items() if isinstance(x, Tensor))
        if shapes and not isinstance(error, Error):
            error.add_note(f"`{name}` was called with the shapes {shapes}. {advice}".strip())
        raise
