"""Randomly shifted, embedded rank-1 lattice rules."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.points.base import PointSet
from ouu_torch.text import read_text

SHIPPED_VECTOR = Path(__file__).with_name("generating_vector.txt")


@dataclass(frozen=True, eq=False)
class GeneratingVector:
    entries: np.ndarray
    capacity: int

    @classmethod
    def read(cls, path: str | Path) -> "GeneratingVector":
        """Read Kuo's format ("j z_j" on each line) or LDData's (dimensions, points, then z_j, with # notes)."""
        rows = []
        for number, line in enumerate(read_text(path).splitlines(), start=1):
            words = re.findall(r"[^\s,;]+", line.partition("#")[0])
            if not all(word.isdecimal() and len(word) < 19 for word in words):
                raise InputError(f"{path}, line {number}: a generating vector holds whole numbers, not {line!r}.")
            rows += [[int(word) for word in words]] if words else []
        if rows and all(len(row) == 2 and row[0] == j for j, row in enumerate(rows, start=1)):
            entries = [row[1] for row in rows]
            # Kuo's files give their size only in their names, such as lattice-32001-1024-1048576.3600.
            named = re.search(r"-(\d+)\.\d+", Path(path).name)
            capacity = int(named[1]) if named else max(2**20, 1 << max(entries).bit_length())
        elif len(rows) > 2 and all(len(row) == 1 for row in rows) and rows[0][0] == len(rows) - 2:
            capacity, *entries = (row[0] for row in rows[1:])
        else:
            raise InputError(
                f"{path} is no complete generating vector. Expected lines 'j z_j' for j = 1, 2, ..., or "
                "the number of dimensions, the number of points, and then that many entries, one a line."
            )
        if capacity.bit_count() != 1 or not all(entry % 2 for entry in entries):
            raise InputError(f"{path}: a generating vector must be for 2^k points, and its entries odd.")
        capacity = min(capacity, PointSet.capacity)
        return cls(np.array(entries) % capacity, capacity)


class LatticePoints(PointSet):
    """Point i is frac(φ(i) z + Δ). The radical inverse φ makes the first 2^k points a lattice for all k.

    Dimensions beyond the vector get random entries. These are odd, or they would repeat points.
    """

    name = "lattice"

    def __init__(
        self,
        dimension: int,
        shifts: int,
        key: tuple[int, ...],
        device: torch.device,
        vector: GeneratingVector,
    ) -> None:
        super().__init__(dimension, shifts, key, device)
        self.capacity = vector.capacity
        entries = self._words(1) % vector.capacity | 1
        entries[: len(vector.entries)] = vector.entries[:dimension]
        self._vector = self._upload(entries)

    def _unshifted(self, index: np.ndarray) -> Tensor:
        bits = np.arange(32)
        radical_inverse = ((index[:, None] >> bits & 1) << bits[::-1]).sum(axis=1).astype(np.uint32).view(np.int32)
        return self._upload(radical_inverse)[:, None] * self._vector  # The wrap-around takes the fractional part.
