"""Keep torch's threads from spinning while other programs want the same cores."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator

import torch

_WINDOW_SECONDS = 0.05
_LEAST_SHARE = 0.75  # Of that time, for which a thread that never sleeps must have run.


@contextlib.contextmanager
def sharing_cores() -> Iterator[Callable[[], None]]:
    """Yields a function to call often. Once that finds the cores contended, threads sleep at once until the end.

    A spinning thread takes the core of the one that it waits for. GNU OpenMP reads its settings only when it loads,
    but it also stops spinning while it has more threads than cores. So idle teams are added, and later removed.
    """
    ended, holders = threading.Event(), list[threading.Thread]()
    wall, running = time.perf_counter(), time.thread_time()

    def hold() -> None:
        torch.ones(2**16 * torch.get_num_threads(), device="cpu")  # Starts a team for this thread.
        ended.wait()

    def look() -> None:
        nonlocal wall, running
        elapsed, workers = time.perf_counter() - wall, torch.get_num_threads() - 1
        if holders or not workers or elapsed < _WINDOW_SECONDS:
            return
        if time.thread_time() - running < _LEAST_SHARE * elapsed:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
            holders.extend(threading.Thread(target=hold, daemon=True) for _ in range(math.ceil(cores / workers) - 1))
            for holder in holders:
                holder.start()
        wall, running = time.perf_counter(), time.thread_time()

    try:
        yield look
    finally:
        ended.set()
        for holder in holders:
            holder.join()
