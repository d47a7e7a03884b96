"""Go over samples in batches that fit the cache of a CPU, or the memory of a GPU."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from ouu_torch.errors import Error
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.clock import Clock
from ouu_torch.sampling.kept import KeptBatches

_Outcome = TypeVar("_Outcome")
_DEVICE_CELLS = 2**24  # In a batch. More would not keep a GPU busier.
_BYTES_A_CELL = 150  # Of a sample's coefficients, states and adjoints, under one control.
_MEMORY_SHARE = 0.5


class Room:
    """The sizes of batches. They start from the device's free memory, and halve whenever it runs out."""

    def __init__(self, free: float, kept: KeptBatches) -> None:
        self._kept, self._bytes = kept, _MEMORY_SHARE * free
        self.limits: dict[int, int] = {}  # By level.

    def on_host(self, cells: int, cached_cells: int) -> int:
        """Stay in the cache if possible, but give each thread its eight lanes while memory allows."""
        unit = 8 * max(1, min(torch.get_num_threads(), 2**25 // (8 * cells)))
        units = max(1, cached_cells // (cells * unit))
        # An odd multiple: rows a power of two apart would compete for the same cache sets.
        return unit * (units if units % 2 else units - 1)

    def on_device(self, cells: int, solver_bytes: float) -> int:
        return max(1, min(_DEVICE_CELLS // cells, int(self._bytes / (solver_bytes + _BYTES_A_CELL * cells))))

    def shrink(self, batch: Batch) -> None:
        """After `batch` did not fit. No factors are kept from then on."""
        count, has_freed = batch.stop - batch.start, self._kept.give_up()
        if count == 1 and not has_freed:
            raise Error(
                f"The device has no memory for even one sample on level {batch.level}. Free some, lower `levels`, or "
                "use `solver`=cg or `device`=cpu."
            )
        self.limits[batch.level] = (count + 1) // 2


@dataclass(frozen=True)
class Pass:
    """This process's batches of `span`, of at most `size` samples. It can be gone through again."""

    span: Batch
    size: int
    clock: Clock
    room: Room

    def __iter__(self) -> Iterator[Batch]:
        return self.clock.timed(self.clock.processes.batches(self.span, self.size))

    def map(self, work: Callable[[Batch], _Outcome]) -> Iterator[_Outcome]:
        """The outcomes of all batches, or of their parts where they do not fit."""
        for batch in self:
            start = batch.start
            while start < batch.stop:
                stop = min(batch.stop, start + self.room.limits.get(batch.level, self.size))
                part = replace(batch, start=start, stop=stop)
                try:
                    outcome, start = work(part), stop
                except torch.OutOfMemoryError:
                    self.room.shrink(part)
                else:
                    yield outcome
