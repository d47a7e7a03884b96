"""What is kept of a batch from one evaluation to the next."""

import threading
from typing import NamedTuple

from torch import Tensor

from ouu_torch.model.solution import SolveCache
from ouu_torch.sampling.batches import Batch


class KeptBatch(NamedTuple):
    caches: list[SolveCache]  # One for each of its levels.
    likelihood_ratios: Tensor | None  # So that it need not be drawn again.


class KeptBatches:
    """Keeps the first batches that fit in `capacity` bytes.

    Evaluations sweep all batches in turn, so replacing the least recently used would never score a hit.
    """

    def __init__(self, capacity: float) -> None:
        self._capacity, self._used = capacity, 0
        self._kept: dict[Batch, tuple[KeptBatch, int]] = {}
        self._lock = threading.Lock()

    def get(self, batch: Batch) -> KeptBatch | None:
        if batch in self._kept:
            return self._kept[batch][0]
        # As N_ℓ grows, its samples are cut into other batches.
        with self._lock:
            for old in list(self._kept):
                if old.level == batch.level and old.start < batch.stop and batch.start < old.stop:
                    self._used -= self._kept.pop(old)[1]
        return None

    def offer(self, batch: Batch, kept: KeptBatch) -> None:
        size = sum(cache.nbytes for cache in kept.caches)
        with self._lock:
            if size and batch not in self._kept and self._used + size <= self._capacity:
                self._kept[batch] = kept, size
                self._used += size

    def clear(self) -> None:
        self._kept.clear()
        self._used = 0

    def give_up(self) -> bool:
        """Keep nothing from now on. Returns whether that frees anything."""
        had_any, self._capacity = bool(self._kept), 0
        self.clear()
        return had_any
