"""Refuse a backward pass on other samples than those of the forward pass."""

from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputError

RESAMPLED = (
    "The backward pass would compute this layer again on other samples, under torch.utils.checkpoint or torch.func. "
    "Call resample() and adapt() outside the checkpointed function, and not between it and backward()."
)


def refuse_other_samples(output: Tensor, samples: list[int]) -> Tensor:
    """For an `output` on the `samples` that these numbers stand for. A checkpoint may compute it again on others."""
    return _SameSamples.apply(output, hash(tuple(samples))) if output.requires_grad else output


class _SameSamples(torch.autograd.Function):
    """A checkpoint replaces the tensors that it has saved by those of the second computation, and keeps the rest."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, samples: int) -> Tensor:
        ctx.samples = samples
        ctx.save_for_backward(torch.tensor(samples, device="cpu"))
        return output.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        if int(ctx.saved_tensors[0]) != ctx.samples:
            raise InputError(RESAMPLED)
        return cotangent, None
