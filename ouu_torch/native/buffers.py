"""Large arrays that are used again. Fresh memory costs a third of a factorization, and in a virtual machine more."""

import threading
import weakref
from collections import deque

import numpy as np

from ouu_torch.native import lanes

_MAX_SPARE = 4
_MAX_WASTE = 1.5  # The most that a buffer may be longer than needed, as a factor.


class Buffers:
    """Keeps the last few whose owners are gone."""

    def __init__(self) -> None:
        self._spare: deque[np.ndarray] = deque(maxlen=_MAX_SPARE)
        self._lock = threading.Lock()

    def take(self, vectors: int) -> np.ndarray:
        """With space for at least that many `vectors` of lanes."""
        needed = vectors * lanes.WIDTH
        with self._lock:
            for _ in range(len(self._spare)):
                buffer = self._spare.popleft()
                if needed <= len(buffer) <= _MAX_WASTE * needed:
                    return buffer
                self._spare.append(buffer)
        return lanes.empty(vectors)

    def return_after(self, owner: object, buffer: np.ndarray) -> None:
        weakref.finalize(owner, self._spare.append, buffer)


_shared = weakref.WeakValueDictionary[str, Buffers]()


def shared_buffers() -> Buffers:
    """The same for all who hold them at one time. Their memory is freed with the last."""
    return _shared.setdefault("buffers", Buffers())
