"""Run a layer under `torch.compile`: as one operator in the graph, or else between two graphs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ouu_torch.errors import Error
from ouu_torch.internals import is_in_func_transform, is_transforming, with_autograd
from ouu_torch.layers.base import LAYERS, Arguments, Layer
from ouu_torch.layers.call import Call, last_call_of, own_tensors
from ouu_torch.transforms import Pullback

_Kind = tuple[str, tuple[int, ...], torch.dtype, torch.device]  # An argument's name, and the form of one item.
_TRIAL_VALUES = (1.0, 1e-3)


def compiled(layer: nn.Module, handle: str, arguments: Arguments, batch: torch.Size | None) -> Tensor | None:
    """As one operator, for arguments with this `batch` shape. None if that cannot be. The compiler traces this."""
    if batch is None or is_in_func_transform():
        return None
    kinds = tuple((name, tuple(int(size) for size in x.shape[-1:]), x.dtype, x.device) for name, x in arguments.items())
    if (item := _output_item(handle, kinds)) is None:
        return None
    tensors = [*arguments.values(), *own_tensors(layer).values()]
    are_wanted = [x.requires_grad and torch.is_grad_enabled() for x in tensors]
    shape, dtype, device = item
    return _forward(tensors, handle, " ".join(arguments), are_wanted, [*batch, *shape], dtype, device)


@torch.compiler.disable(
    reason="Of ouu_torch's layers, only Solve and RandomField fit into one graph, and not under torch.func or with "
    "captured parameters. Compile without fullgraph=True."
)
def between_graphs(run: Callable[[Arguments], Tensor], arguments: Arguments) -> Tensor:
    return run(arguments)


@torch.compiler.assume_constant_result
def constant(handle: str, method: str) -> Any:
    """What a layer's `method` gives while the compiler traces."""
    return getattr(LAYERS[handle], method)()


@torch.compiler.assume_constant_result
def _output_item(handle: str, kinds: tuple[_Kind, ...]) -> tuple[tuple[int, ...], torch.dtype, torch.device] | None:
    """From a trial. None if that fails, or if a captured tensor needs a gradient, which an operator would lose."""
    layer = LAYERS[handle]
    own = list(own_tensors(layer).values())
    for value in () if is_transforming() else _TRIAL_VALUES:
        arguments = {name: torch.full(shape, value, dtype=dtype, device=device) for name, shape, dtype, device in kinds}
        try:
            with torch.enable_grad():
                (output,) = Call(layer, arguments)([*arguments.values(), *(x.detach() for x in own)])
        except Error:  # The real call will say why, if it fails too.
            continue
        return None if output.requires_grad else (tuple(output.shape), output.dtype, output.device)
    return None


@torch.library.custom_op("ouu_torch::layer", mutates_args=())
def _forward(
    tensors: Sequence[Tensor],
    handle: str,
    names: str,
    are_wanted: Sequence[bool],
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    layer = LAYERS[handle]
    with with_autograd():
        call = _call(layer, names, tensors)
        (output,) = call.values(tensors, are_wanted)
    last_call_of(layer).clear()
    if any(are_wanted):
        last_call_of(layer)[names] = call
    return output.reshape(shape).clone(memory_format=torch.contiguous_format)


@torch.library.custom_op("ouu_torch::layer_backward", mutates_args=())
def _backward(
    tensors: Sequence[Tensor], handle: str, names: str, are_wanted: Sequence[bool], cotangent: Tensor
) -> list[Tensor]:
    """The layer's last call has kept its graph. Any other is computed again."""
    layer = LAYERS[handle]
    with with_autograd():
        call = last_call_of(layer).pop(names, None) or _call(layer, names, tensors)
        gradients = Pullback(call, are_wanted)([*tensors, cotangent])
    return [own.clone(memory_format=torch.contiguous_format) for own in gradients]


@_forward.register_fake
def _(
    tensors: Any, handle: str, names: str, are_wanted: Any, shape: Any, dtype: torch.dtype, device: torch.device
) -> Tensor:
    return tensors[0].new_empty(shape, dtype=dtype, device=device)


@_backward.register_fake
def _(tensors: Any, handle: str, names: str, are_wanted: Any, cotangent: Tensor) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, is_wanted in zip(tensors, are_wanted, strict=True) if is_wanted]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[0])
    ctx.call = inputs[1:4]


def _gradients(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
    gradients = iter(_backward(list(ctx.saved_tensors), *ctx.call, cotangent))
    return [next(gradients) if is_wanted else None for is_wanted in ctx.call[-1]], *[None] * 6


def _call(layer: Layer, names: str, tensors: Sequence[Tensor]) -> Call:
    return Call(layer, dict(zip(names.split(), tensors, strict=False)))


_forward.register_autograd(_gradients, setup_context=_keep)
