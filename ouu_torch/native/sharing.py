"""Keep torch's threads from spinning while other programs want the same cores.

A spinning thread takes the core of the one that it waits for. GNU OpenMP reads its settings only when it loads, but it
also stops spinning for as long as it has more threads than cores. So idle teams are added, and removed again.
"""

import contextlib
import math
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import torch

_WINDOW_SECONDS = 0.05
_CONTENDED_SHARE = 0.2  # Of a window, that the computing thread has queued for a core.
_CALM_WINDOWS = 10


@contextlib.contextmanager
def sharing_cores() -> Iterator[None]:
    """On Linux, for the work of the calling thread. It leaves nothing behind."""
    statistics, workers = Path(f"/proc/self/task/{threading.get_native_id()}/schedstat"), torch.get_num_threads() - 1
    if not workers or not statistics.exists():
        yield
        return
    ended, teams = threading.Event(), max(1, math.ceil(len(os.sched_getaffinity(0)) / workers) - 1)
    watcher = threading.Thread(target=_watch, args=(statistics, teams, ended), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def _watch(statistics: Path, teams: int, ended: threading.Event) -> None:
    windows = _contention(statistics, ended)
    for is_contended in windows:
        if is_contended:
            with _idle_teams(teams):
                calm = 0
                for still_contended in windows:
                    calm = 0 if still_contended else calm + 1
                    if calm == _CALM_WINDOWS:
                        break


def _contention(statistics: Path, ended: threading.Event) -> Iterator[bool]:
    """For one window after the other, whether the thread had to queue."""

    def reading() -> tuple[float, float]:
        return time.monotonic(), 1e-9 * int(statistics.read_text().split()[1])

    began, queued_before = reading()
    while not ended.wait(_WINDOW_SECONDS):
        now, queued = reading()
        yield queued - queued_before > _CONTENDED_SHARE * (now - began)
        began, queued_before = now, queued


@contextlib.contextmanager
def _idle_teams(count: int) -> Iterator[None]:
    released = threading.Event()

    def hold() -> None:
        torch.ones(2**16 * torch.get_num_threads(), device="cpu")  # The first parallel call starts a thread's team.
        released.wait()

    holders = [threading.Thread(target=hold, daemon=True) for _ in range(count)]
    for holder in holders:
        holder.start()
    try:
        yield
    finally:
        released.set()
        for holder in holders:
            holder.join()
