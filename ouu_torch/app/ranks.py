"""Join the other processes of a job that torchrun started."""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ouu_torch.errors import Error, InputError
from ouu_torch.sampling.options import resolve_device

RANK, COUNT = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def own_device(name: str) -> torch.device:
    """One GPU a rank."""
    device = resolve_device(name)
    if COUNT == 1 or device.type != "cuda":
        return device
    if device.index is not None:
        raise InputError("Under torchrun each rank takes its own GPU. Use `device`=cuda, without a number.")
    return resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}")


@contextlib.contextmanager
def joined(device: torch.device, timeout: float) -> Iterator[Any]:
    """The process group, or None for a single process."""
    if COUNT == 1:
        yield None
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    with _as_error():
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timedelta(seconds=timeout))
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def from_first(value: Any) -> Any:
    """Rank 0's value, so that only it needs to see the run's folder."""
    box = [value]
    if COUNT > 1:
        with _as_error():
            dist.broadcast_object_list(box)
    return box[0]


@contextlib.contextmanager
def _as_error() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as failure:
        raise Error(f"Cannot reach the job's other processes: {str(failure).splitlines()[0][:200]}") from failure
