"""Factors that are kept from one evaluation to the next."""

from ouu_torch.sampling.batches import Batch
from ouu_torch.solvers.base import System


class KeptSystems:
    """Keeps the systems of the first batches that fit in `room` bytes.

    Evaluations sweep all batches in turn, so replacing the least recently used would never score a hit.
    """

    def __init__(self, room: float) -> None:
        self._room, self._held = room, 0
        self._systems: dict[Batch, list[System]] = {}

    def get(self, batch: Batch) -> list[System] | None:
        if batch not in self._systems:
            # As N_ℓ grows, its samples are cut into other batches.
            for old in list(self._systems):
                if old.level == batch.level and old.start < batch.stop and batch.start < old.stop:
                    self._held -= sum(system.nbytes for system in self._systems.pop(old))
        return self._systems.get(batch)

    def offer(self, batch: Batch, systems: list[System]) -> None:
        size = sum(system.nbytes for system in systems)
        if self._held + size <= self._room:
            self._systems[batch] = systems
            self._held += size

    def clear(self) -> None:
        self._systems.clear()
        self._held = 0
