"""Refuse a backward pass through a layer's output that would be wrong."""

from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputError

RESAMPLED = (
    "Under torch.utils.checkpoint, this layer was computed again on other samples. Call resample() and adapt() outside "
    "the checkpointed function, and not between it and backward()."
)


def refuse_second_order(output: Tensor, case: str) -> Tensor:
    """For an `output` whose graph gives right first derivatives only."""
    return _FirstOrder.apply(output, case) if output.requires_grad else output


def refuse_other_samples(output: Tensor, samples: list[int]) -> Tensor:
    """For an `output` on the `samples` that these numbers stand for. A checkpoint may compute it again on others."""
    return _SameSamples.apply(output, hash(tuple(samples))) if output.requires_grad else output


def is_in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() >= 0  # noqa: SLF001


class _FirstOrder(torch.autograd.Function):
    """A hook would be lost if the output were changed in place."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, case: str) -> Tensor:
        ctx.case = case
        return output.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise InputError(f"Under {ctx.case}, this layer has no second derivatives. Drop create_graph.")
        return cotangent, None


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
