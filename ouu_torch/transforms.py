"""Run the package's functions under `torch.func` and forward-mode differentiation.

Transforms wrap their tensors, and no compiled kernel can read those. So a call becomes one autograd function, within
which the tensors are ordinary. Its derivatives and its batches are again such functions, and so transforms nest freely.
"""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.internals import is_transforming, without_forward_mode

Tensors = Sequence[Tensor]
Flags = Sequence[bool]


class _Graph(NamedTuple):
    leaves: list[Tensor]
    outputs: Tensors


class Function(ABC):
    """Of ordinary tensors, and differentiable by ordinary autograd."""

    _graph: _Graph | None = None

    @abstractmethod
    def __call__(self, tensors: Tensors) -> Tensors: ...

    def values(self, tensors: Tensors, are_wanted: Flags) -> Tensors:
        """Without a graph. Derivatives by those that `are_wanted` may follow."""
        return self(tensors)

    def graph(self, tensors: Tensors, are_wanted: Flags) -> _Graph:
        """From copies of the `tensors`. The last one serves again, as for each row of a Jacobian."""
        last = self._graph
        if last is None or not all(map(_serves, last.leaves, tensors, are_wanted)):
            leaves = [x.detach().clone().requires_grad_(wanted) for x, wanted in zip(tensors, are_wanted, strict=True)]
            with torch.enable_grad():
                last = self._graph = _Graph(leaves, self(leaves))
        return last

    def mapped(self, tensors: Tensors, are_mapped: Flags, size: int) -> "tuple[Function, Tensors]":
        """Over the first axis of some `tensors`, with the tensors to call that with."""
        return _Loop(self, are_mapped, size), tensors


class Pullback(Function):
    """A `function`'s tensors and the cotangents of its outputs ↦ the gradients of those that `are_wanted`."""

    def __init__(self, function: Function, are_wanted: Flags) -> None:
        self._function, self._are_wanted = function, are_wanted

    def __call__(self, tensors: Tensors) -> Tensors:
        count, is_nested = len(self._are_wanted), torch.is_grad_enabled()
        inputs, cotangents = tensors[:count], tensors[count:]
        if is_nested:
            inputs = [_to_differentiate(x) if wanted else x for x, wanted in zip(inputs, self._are_wanted, strict=True)]
            outputs = self._function(inputs)
        else:
            inputs, outputs = self._function.graph(inputs, self._are_wanted)
        variables = [x for x, wanted in zip(inputs, self._are_wanted, strict=True) if wanted]
        with torch.enable_grad():
            product = torch.stack([(x * y).sum().double() for x, y in zip(outputs, cotangents, strict=True)]).sum()
        if not product.requires_grad:
            return [torch.zeros_like(x) for x in variables]
        return torch.autograd.grad(product, variables, None, True, is_nested, materialize_grads=True)

    def mapped(self, tensors: Tensors, are_mapped: Flags, size: int) -> tuple[Function, Tensors]:
        """If only the cotangents are mapped, one graph serves all. Otherwise each item needs its own variables."""
        count = len(self._are_wanted)
        if not any(are_mapped[:count]):
            return super().mapped(tensors, are_mapped, size)
        by_item = [a or b for a, b in zip(are_mapped, [*self._are_wanted, *[True] * len(tensors)], strict=False)]
        tensors = [
            x.expand(size, *x.shape) if a > b else x for x, a, b in zip(tensors, by_item, are_mapped, strict=True)
        ]
        function, inputs = self._function.mapped(tensors[:count], by_item[:count], size)
        return Pullback(function, self._are_wanted), [*inputs, *tensors[count:]]


class _Loop(Function):
    def __init__(self, function: Function, are_mapped: Flags, size: int) -> None:
        self._function, self._are_mapped, self._size = function, are_mapped, size

    def __call__(self, tensors: Tensors) -> Tensors:
        pairs = list(zip(tensors, self._are_mapped, strict=True))
        results = [self._function([x[k] if is_mapped else x for x, is_mapped in pairs]) for k in range(self._size)]
        return [torch.stack(own) for own in zip(*results, strict=True)]


class _ByItem(Function):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function

    def __call__(self, tensors: Tensors) -> Tensors:
        return [self._function(*tensors)]

    def mapped(self, tensors: Tensors, are_mapped: Flags, size: int) -> tuple[Function, Tensors]:
        return self, tensors


def transformable(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a method whose first argument is a tensor with any batch axes, and the only one that may need a gradient."""
    name = list(inspect.signature(method).parameters)[1]

    @functools.wraps(method)
    def wrapped(self: object, *args: Any, **kwargs: Any) -> Tensor:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(wrapped)(self, *args, **kwargs)
        if not is_transforming() or not isinstance(args[0] if args else kwargs.get(name), Tensor):
            return method(self, *args, **kwargs)
        values, *others = args or [kwargs.pop(name)]
        return applied(_ByItem(lambda x: method(self, x, *others, **kwargs)), [values])[0]

    return wrapped


def applied(function: Function, tensors: Tensors) -> Tensors:
    """Its outputs, which any transform can follow."""
    return _Opaque.apply(function, _Wanted([x.requires_grad and torch.is_grad_enabled() for x in tensors]), *tensors)


class _Wanted:
    """Transforms would look into a list."""

    def __init__(self, flags: Flags) -> None:
        self.flags = flags


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(function: Function, wanted: _Wanted, *tensors: Tensor) -> tuple[Tensor, ...]:
        with torch.no_grad(), without_forward_mode():
            return tuple(x.clone() for x in function.values([x.detach() for x in tensors], wanted.flags))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function, ctx.kinds = inputs[0], [(x.shape, x.dtype, x.device) for x in output]
        ctx.save_for_backward(*inputs[2:])
        ctx.save_for_forward(*inputs[2:])
        ctx.set_materialize_grads(False)

    @staticmethod
    @one_by_one
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        are_wanted = ctx.needs_input_grad[2:]
        given = [zero if own is None else own for own, zero in zip(cotangents, _zeros(ctx), strict=True)]
        gradients = iter(applied(Pullback(ctx.function, are_wanted), [*ctx.saved_tensors, *given]))
        return None, None, *(next(gradients) if wanted else None for wanted in are_wanted)

    @staticmethod
    @one_by_one
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        """The pullback is linear in its cotangents, and so its own pullback by those is the pushforward."""
        are_moved, zeros = [own is not None for own in tangents[2:]], _zeros(ctx)
        if not (any(are_moved) and zeros):
            return tuple(zeros)
        pushforward = Pullback(Pullback(ctx.function, are_moved), [False] * len(are_moved) + [True] * len(zeros))
        return tuple(applied(pushforward, [*ctx.saved_tensors, *zeros, *(x for x in tangents if x is not None)]))

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], function: Function, _: _Wanted, *tensors: Tensor) -> Any:
        moved = [x if axis is None else x.movedim(axis, 0) for x, axis in zip(tensors, axes[2:], strict=True)]
        outputs = applied(*function.mapped(moved, [axis is not None for axis in axes[2:]], info.batch_size))
        return tuple(outputs), (0,) * len(outputs)


def _zeros(ctx: Any) -> list[Tensor]:
    return [torch.zeros(shape, dtype=dtype, device=device) for shape, dtype, device in ctx.kinds]


def _serves(leaf: Tensor, tensor: Tensor, is_wanted: bool) -> bool:
    return leaf.requires_grad >= is_wanted and leaf.shape == tensor.shape and torch.equal(leaf, tensor)


def _to_differentiate(tensor: Tensor) -> Tensor:
    """One of its own, since two arguments may be the same tensor."""
    return tensor.clone() if tensor.requires_grad else tensor.detach().requires_grad_()
