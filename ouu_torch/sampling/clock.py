"""Time the samples as they are computed, and break off at a deadline."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch

from ouu_torch.native.kernel import Kernel
from ouu_torch.sampling.batches import Batch, Processes


class OutOfTime(Exception):
    """A pass over samples was broken off. Whoever set the deadline falls back on the last whole one."""


@dataclass
class Clock:
    """`deadline` is a reading of `time.perf_counter`, and must be set on all processes or on none."""

    processes: Processes
    device: torch.device
    work: list[float]  # Of a sample on each level.
    workers: int = 1
    deadline: float | None = None
    _timings: dict[int, list[tuple[int, float]]] = field(default_factory=dict)  # Samples and seconds of batches.
    _ignored: set[Batch] = field(default_factory=set)

    @contextlib.contextmanager
    def timed(self, batch: Batch) -> Iterator[None]:
        """Around its work. It raises `OutOfTime` if that would start too late."""
        started, kernels = time.perf_counter(), Kernel.loaded()
        if self.deadline is not None and started > self.deadline:
            raise OutOfTime
        self._ignored.discard(batch)
        yield
        if batch not in self._ignored and kernels == Kernel.loaded():
            timing = batch.stop - batch.start, time.perf_counter() - started
            self._timings[batch.level] = [*self._timings.get(batch.level, [])[-7:], timing]

    def ignore(self, batch: Batch) -> None:
        """It has found its factors kept, and so tells nothing of new ones."""
        self._ignored.add(batch)

    def agree(self, condition: bool) -> bool:
        """Whether it holds on any process."""
        return (
            condition
            if self.processes.group is None
            else bool(self.processes.max(torch.tensor(+condition, device=self.device)))
        )

    def seconds_a_sample(self) -> dict[int, float]:
        """For new samples on the levels timed so far, with all processes and workers busy."""
        rates: dict[int, float] = {}
        for level, timings in sorted(self._timings.items()):
            rates[level] = min(seconds / samples for samples, seconds in timings) / self.processes.size / self.workers
            if len(timings) == 1 and level - 1 in rates:  # A level's first batch pays for its set-up too.
                rates[level] = min(rates[level], 4 * rates[level - 1] * self.work[level] / self.work[level - 1])
        return rates
