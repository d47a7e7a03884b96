"""The circulant embeddings that consecutive points cut their fields from, kept while batches need them."""

import threading
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Windows = Callable[[np.ndarray], Tensor]
"""Under some shifts (k,), the fields in all W windows of their embeddings: (grid nodes, W, k)."""

_CACHED_MODES = 2**18  # On a CPU, as many are transformed at once.


class Embeddings:
    """One under each shift, of that many `modes`. Workers that need them at the same time share the work."""

    def __init__(self, windows: Windows, shifts: int, modes: int, device: torch.device) -> None:
        step = max(1, _CACHED_MODES // modes) if device.type == "cpu" else shifts
        self._windows, self._shifts = windows, shifts
        self._groups = [np.arange(first, min(first + step, shifts)) for first in range(0, shifts, step)]
        self._locks = [threading.Lock() for _ in self._groups]
        self._fields: dict[int, Tensor] = {}
        self._joining, self._joined = threading.Lock(), list[Tensor]()

    def samples(self, start: int, stop: int) -> Tensor:
        """(grid nodes, B). Sample j is window j // R under shift j % R."""
        for blocking in (False, True):
            for group, lock in enumerate(self._locks):
                if lock.acquire(blocking):
                    try:
                        if group not in self._fields and not self._joined:
                            self._fields[group] = self._windows(self._groups[group])
                    finally:
                        lock.release()
        with self._joining:
            if not self._joined:
                parts = [self._fields[group] for group in range(len(self._groups))]
                self._joined.append((parts[0] if len(parts) == 1 else torch.cat(parts, -1)).flatten(1))
                self._fields.clear()
        return self._joined[0][:, start:stop]


class RecentEmbeddings:
    """Keeps the last `capacity` of them."""

    def __init__(self, capacity: int, shifts: int, device: torch.device) -> None:
        self._capacity, self._shifts, self._device = capacity, shifts, device
        self._kept: dict[object, Embeddings] = {}
        self._lock = threading.Lock()

    def get(self, key: object | None, windows: Windows, modes: int) -> Embeddings:
        """Without a `key`, they are not kept."""
        new = Embeddings(windows, self._shifts, modes, self._device)
        if key is None:
            return new
        with self._lock:
            self._kept[key] = found = self._kept.pop(key, new)
            if len(self._kept) > self._capacity:
                del self._kept[next(iter(self._kept))]
        return found
