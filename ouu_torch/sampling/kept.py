"""What is kept of a batch from one evaluation to the next."""

from dataclasses import dataclass

from torch import Tensor

from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.factored import Factored


@dataclass(eq=False)
class Memory:
    """Of one batch on one mesh: the factors of a linear equation, or the last state of a nonlinear one."""

    factored: Factored | None = None
    state: Tensor | None = None
    likelihoods: Tensor | None = None  # Of a tilted batch, so that it need not be drawn again.

    @property
    def nbytes(self) -> int:
        return sum(kept.nbytes for kept in (self.factored, self.state) if kept is not None)


class KeptBatches:
    """Keeps the memories of the first batches that fit in `room` bytes.

    Evaluations sweep all batches in turn, so replacing the least recently used would never score a hit.
    """

    def __init__(self, room: float) -> None:
        self._room, self._held = room, 0
        self._kept: dict[Batch, tuple[list[Memory], int]] = {}

    def get(self, batch: Batch) -> list[Memory] | None:
        if batch in self._kept:
            return self._kept[batch][0]
        # As N_ℓ grows, its samples are cut into other batches.
        for old in list(self._kept):
            if old.level == batch.level and old.start < batch.stop and batch.start < old.stop:
                self._held -= self._kept.pop(old)[1]
        return None

    def offer(self, batch: Batch, memories: list[Memory]) -> None:
        size = sum(memory.nbytes for memory in memories)
        if size and batch not in self._kept and self._held + size <= self._room:
            self._kept[batch] = memories, size
            self._held += size

    def clear(self) -> None:
        self._kept.clear()
        self._held = 0

    def give_up(self) -> bool:
        """Keep nothing from now on. Returns whether that frees anything."""
        had_any, self._room = bool(self._kept), 0
        self.clear()
        return had_any
