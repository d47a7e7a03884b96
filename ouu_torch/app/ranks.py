"""Join the other processes of a job that torchrun started."""

import contextlib
import warnings
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ouu_torch.app.torchrun import COUNT, LOCAL_COUNT, LOCAL_RANK
from ouu_torch.devices import HOST
from ouu_torch.errors import Error, InputError, InputWarning
from ouu_torch.problems.options import Options
from ouu_torch.solvers import HOST_SOLVERS


def own_device(name: str, solver: str) -> torch.device:
    """One GPU a rank."""
    if name == "auto" and solver not in HOST_SOLVERS and 0 < (cards := torch.cuda.device_count()) < LOCAL_COUNT:
        note = f"Using the CPU, since there are more ranks than GPUs. For those, set --nproc-per-node to {cards}."
        warnings.warn(note, InputWarning, stacklevel=2)
        return HOST
    if COUNT > 1 and name in ("auto", "cuda") and solver not in HOST_SOLVERS and torch.cuda.device_count() > LOCAL_RANK:
        with contextlib.suppress(RuntimeError):  # The probe will give the cause.
            torch.cuda.set_device(LOCAL_RANK)  # Otherwise all ranks would probe the first card.
    device = Options(device=name, solver=solver).device
    if COUNT == 1 or device.type != "cuda":
        return device
    if device.index is not None:
        raise InputError("Under torchrun each rank takes its own GPU. Use `device`=cuda, without a number.")
    return Options(device=f"cuda:{LOCAL_RANK}").device


@contextlib.contextmanager
def joined(timeout: float) -> Iterator[None]:
    """Through gloo, since the device is known only once the config of a resumed run has been passed round."""
    if COUNT == 1:
        yield
        return
    with _as_error():
        dist.init_process_group("gloo", timeout=timedelta(seconds=timeout))
    try:
        yield
    finally:
        dist.destroy_process_group()


def group_for(device: torch.device, timeout: float) -> Any:
    """The group that sums the samples, or None for a single process. It takes nccl if every rank has a GPU."""
    if COUNT == 1:
        return None
    kinds: list[Any] = [None] * COUNT
    with _as_error():
        dist.all_gather_object(kinds, device.type)
        if set(kinds) != {"cuda"}:
            return dist.group.WORLD
        return dist.new_group(backend="nccl", timeout=timedelta(seconds=timeout))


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
