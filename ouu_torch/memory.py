"""Refuse work that the memory of this process cannot hold, before it is allocated."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

from ouu_torch.errors import InputError


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a request for `size` bytes."""
    limit, owner = min((_machine_memory(), "machine has"), (_process_memory(), "process is limited to"))
    if size > limit:
        gigabytes = min(size, sys.float_info.max) / 1e9
        raise InputError(f"{what} would take about {gigabytes:.3g} GB, and this {owner} {limit / 1e9:.3g} GB. {remedy}")


@functools.cache
def _machine_memory() -> float:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 64e9


def _process_memory() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    soft = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    unused = [limit - _in_use(entry) for limit, entry in zip(soft, ("VmSize", "VmData"), strict=True) if limit >= 0]
    return max(0, min([cgroup_memory(), *unused]))


def _in_use(entry: str) -> int:
    """Bytes, by Linux's account. Libraries alone can take gigabytes of address space."""
    with contextlib.suppress(OSError, IndexError, ValueError):
        return 1024 * int(Path("/proc/self/status").read_bytes().partition(f"{entry}:".encode())[2].split()[0])
    return 0


@functools.cache
def cgroup_memory(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """The lowest limit of this process's control groups and their parents, as containers and Slurm set them."""
    files = [root / "memory.max", root / "memory" / "memory.limit_in_bytes"]
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            if not controllers:  # Version 2.
                files += [root / folder / "memory.max" for folder in (group, *group.parents)]
            elif "memory" in controllers.split(","):
                files += [root / "memory" / folder / "memory.limit_in_bytes" for folder in (group, *group.parents)]
    limits = [math.inf]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)
