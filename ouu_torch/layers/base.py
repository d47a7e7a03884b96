"""What the layers share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError


class Layer(nn.Module, ABC):
    """Subclasses compute in `_forward`, which runs eagerly and on ordinary tensors in every mode."""

    def _run(self, *args: object) -> Tensor:
        if torch.compiler.is_compiling():
            # Not a decorator, which would import the compiler with the package.
            return torch.compiler.disable(self._run_eagerly)(*args)
        return self._run_eagerly(*args)

    def _run_eagerly(self, *args: object) -> Tensor:
        # Tensors that outlive the call must not be inference tensors, or a later backward pass would fail.
        gradients = torch.is_grad_enabled()
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(gradients),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
        ):
            return self._forward(*(x.clone() if isinstance(x, Tensor) and x.is_inference() else x for x in args))

    @abstractmethod
    def _forward(self, *args: Any, **kwargs: Any) -> Tensor: ...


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
        listed = " and ".join(f"{tuple(shape)} of `{name}`" for name, shape in shapes.items())
        raise InputError(f"The batch shapes {listed} do not broadcast.") from None
