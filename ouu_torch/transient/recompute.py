"""Differentiate a function without holding its graph: the backward pass computes it again."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.nests import tensors_in, with_tensors

_Nest = TypeVar("_Nest")


def recomputed(function: Callable[[_Nest], tuple[Tensor, ...]], nest: _Nest) -> tuple[Tensor, ...]:
    """`function(nest)`, differentiable to any order by the tensors in the `nest`, and by nothing else.

    Unlike under torch.utils.checkpoint, the first pass has no graph at all, and so takes the quicker ways.
    """
    return _Recomputed.apply(lambda tensors: function(with_tensors(nest, tensors)), *tensors_in(nest))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[[Sequence[Tensor]], tuple[Tensor, ...]], *inputs: Tensor) -> Any:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(output.clone() for output in function([x.detach() for x in inputs]))

    @staticmethod
    @one_by_one
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        are_needed, is_nested = ctx.needs_input_grad[1:], torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = [
                x.clone() if is_nested and is_needed else x.detach().requires_grad_(is_needed)
                for x, is_needed in zip(ctx.saved_tensors, are_needed, strict=True)
            ]
            pairs = zip(ctx.function(inputs), cotangents, strict=True)
            product = sum((output * cotangent).sum() for output, cotangent in pairs if cotangent is not None)
            if not (isinstance(product, Tensor) and product.requires_grad):
                return (None,) * (1 + len(inputs))
            variables = [x for x in inputs if x.requires_grad]
            slopes = iter(torch.autograd.grad(product, variables, create_graph=is_nested, allow_unused=True))
        return None, *(next(slopes) if is_needed else None for is_needed in are_needed)
