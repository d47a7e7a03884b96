"""Go over samples in batches, and split those for which the device has no memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from ouu_torch.errors import Error
from ouu_torch.model.solution import SampleFailure
from ouu_torch.native.workers import side_by_side
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.clock import Clock, OutOfTime
from ouu_torch.sampling.kept import KeptBatches

_Outcome = TypeVar("_Outcome")


class SizeLimits:
    """The most samples in a batch, for each level on which the device has run out of memory."""

    def __init__(self, kept: KeptBatches) -> None:
        self._kept = kept
        self.by_level: dict[int, int] = {}

    def shrink(self, batch: Batch) -> None:
        """After `batch` did not fit. No factors are kept from then on."""
        count, has_freed = batch.stop - batch.start, self._kept.give_up()
        if count == 1 and not has_freed:
            raise Error(
                f"The device has no memory for even one sample on level {batch.level}. Free some, lower `levels`, or "
                "use `solver`=cg or `device`=cpu."
            )
        self.by_level[batch.level] = (count + 1) // 2


@dataclass(frozen=True)
class Pass:
    """This process's batches of `span`, of at most `size` samples. It can be gone through again."""

    span: Batch
    size: int
    clock: Clock
    size_limits: SizeLimits

    def __iter__(self) -> Iterator[Batch]:
        return self.clock.processes.batches(self.span, self.size)

    def map(self, work: Callable[[Batch], _Outcome]) -> list[_Outcome]:
        outcomes: list[_Outcome] = []
        self.fold(work, outcomes.append)
        return outcomes

    def fold(self, work: Callable[[Batch], _Outcome], consume: Callable[[_Outcome], object]) -> None:
        """Consume the outcomes of all batches in order, or of their parts where they do not fit.

        A failure or the deadline ends it on all processes.
        """
        clock, failure, is_late = self.clock, None, False

        def timed(batch: Batch) -> list[_Outcome]:
            with clock.timed(batch):
                return list(self._parts(batch, work))

        try:
            side_by_side(timed, self, lambda parts: list(map(consume, parts)), clock.workers)
        except OutOfTime:
            is_late = True
        except SampleFailure as own:
            if clock.processes.group is None:
                raise
            failure = own
        if clock.deadline is not None and clock.agree(is_late):
            raise OutOfTime
        if clock.agree(failure is not None):
            message, level = clock.processes.first(None if failure is None else (str(failure), failure.level))
            raise SampleFailure(message, level) from failure

    def _parts(self, batch: Batch, work: Callable[[Batch], _Outcome]) -> Iterator[_Outcome]:
        start = batch.start
        while start < batch.stop:
            stop = min(batch.stop, start + self.size_limits.by_level.get(batch.level, self.size))
            part = batch if (start, stop) == (batch.start, batch.stop) else replace(batch, start=start, stop=stop)
            try:
                outcome, start = work(part), stop
            except torch.OutOfMemoryError:
                self.size_limits.shrink(part)
            else:
                yield outcome
