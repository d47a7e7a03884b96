"""One call of a layer, as a function of nothing but tensors. Transforms and the compiler need it in that form."""

# ruff: noqa: SLF001

import contextlib
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree

from ouu_torch.errors import InputError
from ouu_torch.internals import is_transformed, is_transforming
from ouu_torch.layers.guard import RESAMPLED
from ouu_torch.transforms import Flags, Function, Tensors, applied

_CAPTURED = (
    "Under torch.func, a layer follows only its arguments, parameters and buffers, but one of its "
    "functions or terms has captured another tensor. Pass that as `given` data, or let an nn.Module own it."
)


class Call(Function):
    """A `layer` as a function of the tensors in its `arguments`, and then of its parameters and buffers."""

    def __init__(self, layer: Any, arguments: dict[str, Any]) -> None:
        self._layer, self._samples, self._is_transformed = layer, layer._samples_key, is_transforming()
        self._leaves, self._structure = _pytree.tree_flatten(arguments)
        self._names = [
            name for name, own in arguments.items() for x in _pytree.tree_leaves(own) if isinstance(x, Tensor)
        ]
        self._own_names = list(own_tensors(layer))

    def __call__(self, tensors: Tensors) -> Tensors:
        if self._layer._samples_key != self._samples:
            raise InputError(RESAMPLED)
        own = {f"layer.{name}": x for name, x in zip(self._own_names, tensors[len(self._names) :], strict=True)}
        with _RefuseTransformed() if self._is_transformed else contextlib.nullcontext():
            output = torch.func.functional_call(_Eager(self._layer), own, (self._arguments(tensors),))
        self._samples = self._layer._samples_key  # It may have dropped a level.
        return (output,)

    def values(self, tensors: Tensors, are_wanted: Flags) -> Tensors:
        return [x.detach() for x in self.graph(tensors, are_wanted).outputs] if any(are_wanted) else self(tensors)

    def captures_gradient(self, tensors: Tensors) -> bool:
        """Whether it uses a further tensor that needs one."""
        with torch.enable_grad():
            return self([x.detach() for x in tensors])[0].requires_grad

    def mapped(self, tensors: Tensors, are_mapped: Flags, size: int) -> tuple[Function, Tensors]:
        one = self._arguments([x[0] if is_mapped else x for x, is_mapped in zip(tensors, are_mapped, strict=True)])
        names = [name for name, is_mapped in zip(self._names, are_mapped, strict=False) if is_mapped]
        if any(are_mapped[len(self._names) :]) or not self._layer._takes_a_batch(one, names):
            return super().mapped(tensors, are_mapped, size)
        return self, tensors

    def _arguments(self, tensors: Tensors) -> dict[str, Any]:
        remaining = iter(tensors)
        return _pytree.tree_unflatten(
            [next(remaining) if isinstance(x, Tensor) else x for x in self._leaves], self._structure
        )


def transformed(layer: Any, arguments: dict[str, Any]) -> Tensor:
    """The `layer`'s output, while a transform is under way."""
    call = Call(layer, arguments)
    tensors = [*(x for x in _pytree.tree_leaves(arguments) if isinstance(x, Tensor)), *own_tensors(layer).values()]
    if torch.is_grad_enabled() and not layer._captures_nothing:
        applied(_CaptureCheck(call), tensors)
        layer._captures_nothing = True
    return applied(call, tensors)[0]


def last_call_of(layer: Any) -> dict[str, Call]:
    """Under torch.compile, by the names of its arguments, until its backward pass."""
    return layer._last_call


def own_tensors(layer: nn.Module) -> dict[str, Tensor]:
    """Its parameters and buffers of real numbers."""
    pairs = [*layer.named_parameters(), *layer.named_buffers()]
    return {name: x for name, x in pairs if x.is_floating_point()}


class _CaptureCheck(Function):
    """It raises if a gradient would be lost. One item of any batch tells that."""

    def __init__(self, call: Call) -> None:
        self._call = call

    def __call__(self, tensors: Tensors) -> Tensors:
        if self._call.captures_gradient(tensors):
            raise InputError(_CAPTURED)
        return []

    def mapped(self, tensors: Tensors, are_mapped: Flags, size: int) -> tuple[Function, Tensors]:
        return self, [x[0] if is_mapped else x for x, is_mapped in zip(tensors, are_mapped, strict=True)]


class _Eager(nn.Module):
    """Lets `functional_call` reach into a layer without running its hooks again."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer: Any = layer

    def forward(self, arguments: dict[str, Any]) -> Tensor:
        return self.layer._run_eagerly(arguments)


class _RefuseTransformed(TorchFunctionMode):
    """A transformed tensor that has come in by another way would pass for a constant."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for argument in (*args, *(kwargs or {}).values()):
            for own in argument if isinstance(argument, list | tuple) else (argument,):
                if isinstance(own, Tensor) and is_transformed(own):
                    raise InputError(_CAPTURED)
        return function(*args, **(kwargs or {}))
