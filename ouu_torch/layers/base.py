"""What the layers share."""

import itertools
import weakref
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError
from ouu_torch.internals import is_transforming
from ouu_torch.layers.call import transformed

Arguments = dict[str, Any]
"""Of one call, by name."""

LAYERS = weakref.WeakValueDictionary[str, "Layer"]()
"""By their handles. A compiled graph can hold a string, but no object."""
_numbers = itertools.count()


class Layer(nn.Module, ABC):
    """Subclasses compute in `_forward`, which runs eagerly and on ordinary tensors in every mode."""

    _captures_nothing = False  # Whether it is known to use no tensor with a gradient but its arguments and its own.

    def __init__(self) -> None:
        super().__init__()
        self._register()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_last_call": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register()

    @abstractmethod
    def _forward(self, arguments: Arguments) -> Tensor: ...

    def _takes_a_batch(self, arguments: Arguments, names: Collection[str]) -> bool:
        """Whether a further first axis on those `names` only adds that axis to the result."""
        return False

    def _batch_shape(self, arguments: Arguments) -> torch.Size | None:
        """Of a layer that compiles without a graph break, for tensors whose last axis is one item."""
        return None

    @property
    def _samples_key(self) -> list[int]:
        """It changes whenever the layer becomes another function."""
        return []

    def _run(self, arguments: Arguments) -> Tensor:
        arguments = {name: _widened(value) for name, value in arguments.items()}
        if torch.compiler.is_compiling():
            from ouu_torch.layers.compiled import between_graphs, compiled  # It imports the compiler, which is slow.

            output = compiled(self, self._handle, arguments, self._batch_shape(arguments))
            return between_graphs(self._run_uncompiled, arguments) if output is None else output
        return self._run_uncompiled(arguments)

    def _run_uncompiled(self, arguments: Arguments) -> Tensor:
        return transformed(self, arguments) if is_transforming() else self._run_eagerly(arguments)

    def _run_eagerly(self, arguments: Arguments) -> Tensor:
        if not (torch.is_inference_mode_enabled() or torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled()):
            return self._forward(_ordinary(arguments))
        # Tensors that outlive the call must not be inference tensors, or a later backward pass would fail.
        gradients = torch.is_grad_enabled()
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(gradients),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
        ):
            return self._forward(_ordinary(arguments))

    def _register(self) -> None:
        self._handle = f"{type(self).__name__} {next(_numbers)}"
        self._last_call: dict[str, Any] = {}
        LAYERS[self._handle] = self


def check_floating(name: str, tensor: object) -> None:
    if not isinstance(tensor, Tensor) or tensor.dtype not in (torch.float32, torch.float64):
        kind = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise InputError(f"`{name}` must be a float32 or float64 tensor, not {kind}.")
    if tensor.numel() == 0:
        raise InputError(f"`{name}` is empty: it has the shape {tuple(tensor.shape)}.")


def broadcast(**shapes: torch.Size) -> torch.Size:
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listed = " and ".join(f"{tuple(shape)} of `{name}`" for name, shape in shapes.items() if shape)
        raise InputError(f"The batch shapes {listed} do not broadcast.") from None


def _widened(value: object) -> object:
    """Under autocast, half precision becomes float32, as for torch's own solvers."""
    if isinstance(value, dict):
        return {key: _widened(own) for key, own in value.items()}
    is_half = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    is_cast = torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled()
    return value.float() if is_half and is_cast else value  # type: ignore[attr-defined]


def _ordinary(arguments: Arguments) -> Arguments:
    return {name: x.clone() if isinstance(x, Tensor) and x.is_inference() else x for name, x in arguments.items()}
