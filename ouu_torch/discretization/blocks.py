"""The graph of several unknowns at each node. Solvers treat it as that of one unknown on a larger mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.native.kernel import Kernel


@dataclass(frozen=True, eq=False)
class BlockGraph(Stiffness):
    """Component a of node i is unknown a·n + i. It joins all unknowns of the nodes of each cell."""

    @property
    def components(self) -> int:
        return len(self.fixed) // len(self.mesh.points)

    @property
    def points(self) -> np.ndarray:
        return np.tile(self.mesh.points, (self.components, 1))

    @cached_property
    def edges(self) -> np.ndarray:
        blocks = scipy.sparse.kron(np.ones((self.components,) * 2), self._neighbours())
        upper = scipy.sparse.triu(blocks, 1, format="csr")
        upper.eliminate_zeros()
        upper.sort_indices()
        return np.column_stack(upper.nonzero()).astype(self.mesh.edges.dtype)

    def edge_numbers(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of the edges between these unknowns, where `first` < `second`."""
        size = np.int64(len(self.fixed))
        return np.searchsorted(self.edges[:, 0] * size + self.edges[:, 1], first * size + second)

    @cached_property
    def colours(self) -> np.ndarray:
        """Of the unknowns, such that no two of one colour have a neighbour in common."""
        near = self._neighbours()
        within_two = near @ near
        of_nodes = _greedy_colours(within_two.indptr.astype(np.int64), within_two.indices.astype(np.int64))
        return (of_nodes + (of_nodes.max() + 1) * np.arange(self.components)[:, None]).ravel()

    def _neighbours(self) -> scipy.sparse.csr_array:
        """1 for two nodes of one cell, and on the diagonal."""
        count, (first, second) = len(self.mesh.points), self.mesh.edges.T
        pairs = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
        return scipy.sparse.csr_array(pairs + pairs.T + scipy.sparse.eye_array(count))


@Kernel
def _greedy_colours(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    count = len(starts) - 1
    colours, last_seen_by = np.zeros(count, np.int64), np.full(count + 1, -1)
    for node in range(count):
        for k in range(starts[node], starts[node + 1]):
            if neighbours[k] < node:
                last_seen_by[colours[neighbours[k]]] = node
        while last_seen_by[colours[node]] == node:
            colours[node] += 1
    return colours
