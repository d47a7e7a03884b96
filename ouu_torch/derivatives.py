"""Tools for the package's own autograd functions."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.internals import BatchAxis, batch_axis

_Rule = Callable[..., tuple[Tensor | None, ...]]
_ORDINALS = {1: "second", 2: "third"}


def exact_to_order(order: int, output: Tensor, case: str) -> Tensor:
    """The same `output`, whose derivatives beyond the first or second `order` raise an error that names the `case`."""
    message = f"Under {case}, this layer has no {_ORDINALS[order]} derivatives. Take differences of the lower ones."
    return output + _Remainder.apply(output, order, message) if output.requires_grad else output


def one_by_one(rule: _Rule) -> Any:
    """Lets a `backward` or `jvp` rule take the batches of a vectorized Jacobian, which no compiled kernel can read."""

    @functools.wraps(rule)
    def batched(ctx: Any, *tensors: Tensor | None) -> tuple[Tensor | None, ...]:
        for tensor in tensors:
            if tensor is not None and (axis := batch_axis(tensor)):
                return _along(axis, functools.partial(batched, ctx), tensors)
        return rule(ctx, *tensors)

    return batched


def _along(axis: BatchAxis, rule: _Rule, tensors: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    revealed = [None if x is None else axis.reveal(x) for x in tensors]
    count = max(len(x) for x in revealed if x is not None)
    with axis.outside():
        results = [rule(*(None if x is None else x[k % len(x)] for x in revealed)) for k in range(count)]
        stacks = [None if own[0] is None else torch.stack(own) for own in zip(*results, strict=True)]
    return tuple(None if x is None else axis.hide(x) for x in stacks)


class _Remainder(torch.autograd.Function):
    """The unknown rest of a Taylor polynomial. It is 0, as are its derivatives up to the `order`."""

    @staticmethod
    def forward(ctx: Any, point: Tensor, order: int, message: str) -> Tensor:
        ctx.order, ctx.message, ctx.point = order, message, point
        ctx.set_materialize_grads(False)
        return torch.zeros_like(point)

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, None, None]:
        if cotangent is not None and not ctx.order:
            raise InputError(ctx.message)
        if cotangent is None or not torch.is_grad_enabled():
            return None, None, None
        return cotangent * _Remainder.apply(ctx.point, ctx.order - 1, ctx.message), None, None
