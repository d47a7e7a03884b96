"""Choose a device that works, and move data without making the host wait for it."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, InputWarning

HOST = torch.device("cpu")
_UNKNOWN_MEMORY = 8e9  # Of a device that does not tell.
_OTHER_BUILD = "Install a torch build for this card and driver (see docs/devices.md), or use `device`=cpu."


def resolve_device(name: str | torch.device) -> torch.device:
    """The device called `name`, once it has computed in float64."""
    if name == "auto":
        return automatic_device()
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"`device` must be one of auto, cpu, cuda, cuda:N, not {name!r}.") from None
    if device.type == "mps":
        raise InputError("`device`=mps has no float64, which sums and solvers need at any `dtype`. Use `device`=cpu.")
    if device.type in ("cpu", "meta"):
        return device
    backend: Any = getattr(torch, device.type, None)
    count = backend.device_count() if hasattr(backend, "device_count") else 0
    if (device.index or 0) >= count:
        raise InputError(f"`device`={name} is not available: torch finds {count} such devices. Use `device`=cpu.")
    if fault := _fault(device):
        raise InputError(f"`device`={name} cannot compute: {fault}. {_OTHER_BUILD}")
    return device


def automatic_device() -> torch.device:
    """CUDA if there is a card that works."""
    if not torch.cuda.device_count():
        return HOST
    if fault := _fault(torch.device("cuda")):
        warnings.warn(f"Using the CPU, since the GPU cannot compute: {fault}. {_OTHER_BUILD}", InputWarning, 2)
        return HOST
    return torch.device("cuda")


def _fault(device: torch.device) -> str | None:
    """A build counts the cards that it has no kernels for, too. Only running one tells."""
    try:
        with warnings.catch_warnings(action="ignore"):  # torch says the same in ten lines.
            total = _probed(device)
    except Exception as error:  # The type differs by cause and release.
        return (str(error).strip() or type(error).__name__).splitlines()[0][:160].rstrip(".")
    return None if total > 8 else "it rounds float64"


@functools.cache
def _probed(device: torch.device) -> float:
    """A failure is not cached, since the card may only have been busy."""
    matrix = torch.full((2, 2), 1 + 2.0**-40, dtype=torch.float64, device=device)
    return float((matrix @ matrix).sum())


def free_memory(device: torch.device) -> float:
    """In bytes, with what torch's allocator holds idle."""
    if device.type != "cuda":
        return _UNKNOWN_MEMORY
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def warn_of_short_products(device: torch.device, dtype: torch.dtype) -> None:
    """If torch is set to multiply float32 matrices with fewer digits."""
    backend: Any = torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda
    if dtype == torch.float32 and (precision := backend.matmul.fp32_precision) in ("tf32", "bf16"):
        if device.type == "cpu" and not _host_obeys(precision):
            return
        warnings.warn(
            f"torch is set to multiply float32 matrices in {precision.upper()}, which may keep only three digits. No "
            "error bar shows that. Use `dtype`=float64, or call torch.set_float32_matmul_precision('highest').",
            InputWarning,
            stacklevel=2,
        )


@functools.cache
def _host_obeys(precision: str) -> bool:
    """Most processors have no instructions for it."""
    matrix = torch.full((128, 128), 1 + 2.0**-14, dtype=torch.float32, device=HOST)
    return float((matrix @ matrix)[0, 0]) == len(matrix)


def upload(values: Tensor | np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A plain copy to a GPU first waits for all its queued work. This one does not."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(values)
    if tensor.device == device and dtype in (None, tensor.dtype):
        return tensor
    return tensor.to(device, dtype or tensor.dtype, non_blocking=device.type != "cpu")


def moved_together(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Of one dtype and device, in one transfer."""
    if tensors[0].device == device:
        return list(tensors)
    flat = upload(torch.cat([tensor.flatten() for tensor in tensors]), device)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(like.shape) for part, like in zip(parts, tensors, strict=True)]


def placed(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Like `upload`, but integers stay integers."""
    return upload(tensor, device, dtype if tensor.is_floating_point() else tensor.dtype)
