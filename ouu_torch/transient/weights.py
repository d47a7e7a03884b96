"""Linear maps along time, which are applied to a few instants at a time."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.sparse import SparseMap


class Block(NamedTuple):
    """The weights of J instants in a row, in those `rows` that have any."""

    rows: slice
    weights: SparseMap

    def apply(self, values: Tensor) -> Tensor:
        """(J, ...) ↦ (rows, ...)."""
        return along_first_axis(self.weights, values)

    def transposed(self, values: Tensor) -> Tensor:
        """(rows, ...) ↦ (J, ...)."""
        return along_first_axis(self.weights.T, values)

    def dense(self, like: Tensor) -> Tensor:
        """(rows, J)."""
        return upload(self.weights.matrix.toarray(), like.device, like.dtype)


class InstantWeights:
    """A `matrix` (R, instants), whose rows are in the order of time: integrals, means, or values at chosen times."""

    def __init__(self, matrix: scipy.sparse.sparray | np.ndarray) -> None:
        self.matrix = scipy.sparse.csc_array(matrix)
        self._blocks: dict[range, Block] = {}

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def uses(self, instants: range) -> bool:
        return bool(self.matrix.indptr[instants.stop] > self.matrix.indptr[instants.start])

    def used(self, instants: range) -> list[range]:
        """Those that have a weight, one by one."""
        counts = np.diff(self.matrix.indptr[instants.start : instants.stop + 1])
        return [instants[k : k + 1] for k in np.flatnonzero(counts)]

    def __getitem__(self, instants: range) -> Block:
        """For instants that it `uses`."""
        if instants not in self._blocks:
            starts = self.matrix.indptr[instants.start : instants.stop + 1]
            entries = slice(starts[0], starts[-1])
            rows = self.matrix.indices[entries]
            first, stop = int(rows.min()), int(rows.max()) + 1
            arrays = self.matrix.data[entries], rows - first, starts - starts[0]
            weights = SparseMap(scipy.sparse.csc_array(arrays, (stop - first, len(instants))))
            self._blocks[instants] = Block(slice(first, stop), weights)
        return self._blocks[instants]


def along_first_axis(weights: SparseMap, values: Tensor) -> Tensor:
    return weights(values.flatten(1)).unflatten(1, values.shape[1:])
