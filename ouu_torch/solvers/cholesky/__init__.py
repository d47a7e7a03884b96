"""Sparse Cholesky factorization of eight samples at a time, for CPUs.

All samples share one sparsity pattern. It is ordered and analysed once; after that every scalar
operation of a supernodal factorization is one vector instruction over eight samples.
"""

import contextlib
import weakref
from collections import deque
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.errors import check_memory
from ouu_torch.native import lanes
from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.solvers.cholesky.numeric import factorize, substitute
from ouu_torch.solvers.cholesky.symbolic import Structure, analyse


class Cholesky(Solver):
    """Computes in float64, whatever the dtype of its input."""

    def __init__(self, stiffness: Stiffness) -> None:
        super().__init__(stiffness)
        self.structure = analyse(stiffness)
        # The room of the last factors to be dropped. Fresh memory costs a third of a factorization.
        self._spare: deque[np.ndarray] = deque(maxlen=1)

    def prepare(self, matrices: Matrices) -> "_Factors":
        weights = matrices.weights
        assert matrices.skew is None
        diagonal = np.empty(0) if matrices.diagonal is None else _flat(matrices.diagonal.expand(-1, weights.shape[1]))
        samples = weights.shape[1]
        groups = -(-samples // lanes.WIDTH)
        entries = groups * int(self.structure.panels[-1])
        remedy = "Use `solver`=cg, or lower `levels`."
        check_memory(8 * lanes.WIDTH * entries, f"The Cholesky factors of {samples} samples", remedy)
        values, pivots = self._room(entries), lanes.empty(groups)
        factorize.parallel(groups, self.structure, _flat(weights), diagonal, samples, values, pivots)
        failed = ~np.isfinite(pivots[:samples])
        if failed.any():
            raise Unsolvable(
                "A stiffness matrix is singular to rounding: the coefficient's contrast is too high. "
                "Lower `variance`, or set `coefficient_bounds`.",
                int(failed.argmax()),
            )
        factors = _Factors(self.structure, values, samples)
        weakref.finalize(factors, self._spare.append, values)
        return factors

    def _room(self, entries: int) -> np.ndarray:
        with contextlib.suppress(IndexError):
            if len(spare := self._spare.pop()) == entries * lanes.WIDTH:
                return spare
        return lanes.empty(entries)


@dataclass(frozen=True, eq=False)
class _Factors:
    structure: Structure
    values: np.ndarray
    samples: int

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        loads, nodes, columns = load.shape
        state = torch.empty((loads, nodes, self.samples), dtype=torch.float64, device="cpu")
        tasks = -(-self.samples // lanes.WIDTH) * loads
        arrays = (self.values, _flat(load), state.numpy().ravel())
        substitute.parallel(tasks, self.structure, *arrays, loads, columns, self.samples)
        return state.to(load.dtype)


def _flat(tensor: Tensor) -> np.ndarray:
    return tensor.double().contiguous().numpy().ravel()
