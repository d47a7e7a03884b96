"""A differentiable sum over batches that never holds the graph of more than one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.internals import is_wanted
from ouu_torch.sampling.batches import Batch, Processes
from ouu_torch.sampling.passes import Pass

Term = Callable[[Batch, Sequence[Tensor]], Sequence[Tensor]]


def accumulate(term: Term, batches: Pass, processes: Processes, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Σ term(batch, inputs) over the batches of all processes.

    The derivative of a sum is again a sum over the same batches, so the backward pass calls this
    function too. It computes each batch anew, and memory stays constant at every order.
    """
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
        with torch.no_grad():
            return _total(term, batches, processes, inputs)
    return _Sum.apply(term, batches, processes, *inputs)


def _total(term: Term, batches: Pass, processes: Processes, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    constants = [x.detach() for x in inputs]
    totals: list[Tensor] = []

    def add(parts: Sequence[Tensor]) -> None:
        totals[:] = [total + part for total, part in zip(totals, parts, strict=True)] if totals else parts

    batches.fold(lambda batch: term(batch, constants), add)
    return tuple(processes.sum([total.detach() for total in totals]))


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, term: Term, batches: Pass, processes: Processes, *inputs: Tensor) -> Any:
        ctx.work = term, batches, processes
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return _total(term, batches, processes, inputs)

    @staticmethod
    @one_by_one
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        term, batches, processes = ctx.work
        inputs = ctx.saved_tensors
        wanted = [k for k, (node, _) in enumerate(ctx.next_functions) if is_wanted(node)]
        given = {k: cotangent for k, cotangent in enumerate(cotangents) if cotangent is not None}
        count = len(inputs)
        if not (wanted and given):
            return (None,) * (3 + count)

        def pullback(batch: Batch, arguments: Sequence[Tensor]) -> Sequence[Tensor]:
            nested = torch.is_grad_enabled()  # Set when this function is itself being differentiated.
            with torch.enable_grad():
                xs = [
                    x.detach().requires_grad_() if k in wanted and not x.requires_grad else x
                    for k, x in enumerate(arguments[:count])
                ]
                outputs = term(batch, xs)
                product = sum((outputs[k] * y).sum() for k, y in zip(given, arguments[count:], strict=True))
                if not (isinstance(product, Tensor) and product.requires_grad):
                    return [torch.zeros_like(xs[k]) for k in wanted]
                variables = [xs[k] for k in wanted]
                slopes = torch.autograd.grad(product, variables, create_graph=nested, materialize_grads=True)
                return [slope.clone() for slope in slopes]  # Two of them may share their memory.

        gradients = dict(zip(wanted, accumulate(pullback, batches, processes, [*inputs, *given.values()]), strict=True))
        return None, None, None, *(gradients.get(k) for k in range(count))
