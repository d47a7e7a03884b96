"""Cut a level's samples into batches, and share them among processes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.errors import Error


@dataclass(frozen=True)
class Batch:
    """The samples `start:stop` of a level. Sample j is point j // R under shift j % R."""

    level: int
    coupled: bool  # Whether the level below is subtracted.
    shifts: int
    start: int
    stop: int
    counted: bool = True  # A process without a share runs one sample, to learn the shapes of the sums.

    @property
    def levels(self) -> list[int]:
        """Those that it is solved on, the coarser first."""
        return [self.level - 1, self.level] if self.coupled else [self.level]

    def weight(self, points: int) -> float:
        """Of each of its samples, in a mean over that many points under all shifts."""
        return self.counted / (points * self.shifts)

    @property
    def index_and_shift(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.arange(self.start, self.stop), self.shifts)

    def shift_weights(self, device: torch.device, likelihood_ratios: Tensor | None = None) -> Tensor:
        """(B, R), in float64: values (..., B) times this are their sums under each shift."""
        shift = np.arange(self.start, self.stop) % self.shifts
        members = upload((shift[:, None] == np.arange(self.shifts)) * float(self.counted), device)
        return members if likelihood_ratios is None else members * likelihood_ratios[:, None]


@dataclass(frozen=True)
class Processes:
    """The processes that share the samples: those of a `torch.distributed` group, or this one alone."""

    group: Any = None

    @property
    def size(self) -> int:
        return 1 if self.group is None else self.group.size()

    def batches(self, span: Batch, size: int) -> Iterator[Batch]:
        """This process's part of `span`, in batches of at most `size` samples."""
        rank = 0 if self.group is None else self.group.rank()
        count = span.stop - span.start
        start, stop = (span.start + count * r // self.size for r in (rank, rank + 1))
        if start == stop:
            yield Batch(span.level, span.coupled, span.shifts, span.start, span.start + 1, counted=False)
        for first in range(start, stop, size):
            yield Batch(span.level, span.coupled, span.shifts, first, min(first + size, stop))

    def sum(self, tensors: list[Tensor]) -> list[Tensor]:
        """Sums over all processes, in one message."""
        if self.group is None:
            return tensors
        flat = self._reduce(torch.cat([tensor.flatten().double() for tensor in tensors]), "SUM")
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [part.reshape(like.shape).to(like.dtype) for part, like in zip(parts, tensors, strict=True)]

    def max(self, tensor: Tensor) -> Tensor:
        return tensor if self.group is None else self._reduce(tensor.clone(), "MAX")

    def first(self, item: Any) -> Any:
        """Of the items of all processes that are not None."""
        items = [None] * self.size
        torch.distributed.all_gather_object(items, item, self.group)
        return next(own for own in items if own is not None)

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        try:
            torch.distributed.all_reduce(tensor, getattr(torch.distributed.ReduceOp, operation), self.group)
        except RuntimeError as failure:
            raise Error(
                "Another process of this job died or stopped answering. Continue with `resume`, on any "
                f"number of processes. ({str(failure).splitlines()[0][:200]})"
            ) from failure
        return tensor
