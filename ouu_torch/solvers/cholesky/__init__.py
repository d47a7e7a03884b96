"""Sparse Cholesky and LU factorizations of eight samples at a time, for CPUs.

All samples share one sparsity pattern. It is ordered and analysed once; after that every scalar
operation of a supernodal factorization is one vector instruction over eight samples.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.memory import check_memory
from ouu_torch.native import lanes
from ouu_torch.native.buffers import shared_buffers
from ouu_torch.solvers.base import CONTRAST, Prepared, Solver, Unsolvable
from ouu_torch.solvers.cholesky.factorization import factorize_cholesky, factorize_lu
from ouu_torch.solvers.cholesky.substitution import recur, substitute
from ouu_torch.solvers.cholesky.symbolic import Structure, analyse
from ouu_torch.solvers.refinement import Refined

_GRAIN_ENTRIES = 50_000
# Beyond either, solutions are checked and refined.
_MAX_GROWTH = 30.0  # Of the rows of L and U over those of A, as a root mean square.
_MAX_CANCELLATION = 1e7  # Of the rows of A over their pivots.


class Cholesky(Solver):
    """Takes LU for a batch that is not symmetric and positive definite. Computes in float64, whatever its input."""

    def __init__(self, stiffness: Stiffness) -> None:
        super().__init__(stiffness)
        self.structure = analyse(stiffness)
        self._buffers = shared_buffers()

    def prepare(self, matrices: Matrices) -> Prepared:
        if matrices.skew is None:
            factors, cancellations = self._cholesky(matrices)
            definite = np.isfinite(cancellations)
            if matrices.is_diffusion:
                if not definite.all():
                    raise Unsolvable(CONTRAST, int(definite.argmin()))
                return factors
            if definite.all():
                return self._guarded(factors, matrices, cancellations <= _MAX_CANCELLATION)
            del factors  # Before the larger ones take their memory.
        factors, cancellations, growths = self._lu(matrices)
        stable = growths <= _MAX_GROWTH**2 * len(self.structure.nodes)
        return self._guarded(factors, matrices, stable & (cancellations <= _MAX_CANCELLATION**2))

    def _guarded(self, factors: Prepared, matrices: Matrices, trusted: np.ndarray) -> Prepared:
        return factors if trusted.all() else Refined(self.stiffness, matrices, factors)

    def _cholesky(self, matrices: Matrices) -> tuple["_Factors", np.ndarray]:
        samples = matrices.weights.shape[1]
        factors = self._empty_factors(samples, triangles=1)
        weights, _, diagonal = _flat_entries(matrices)
        cancellations = lanes.empty(_groups(samples))
        arrays = (weights, diagonal, samples, factors.values, cancellations)
        factorize_cholesky.parallel(_groups(samples), self.structure, *arrays, grain=_grain(self.structure, 4))
        return factors, cancellations[:samples]

    def _lu(self, matrices: Matrices) -> tuple["_Factors", np.ndarray, np.ndarray]:
        samples = matrices.weights.shape[1]
        factors = self._empty_factors(samples, triangles=2)
        cancellations, growths = lanes.empty(_groups(samples)), lanes.empty(_groups(samples))
        arrays = (*_flat_entries(matrices), samples, factors.values, cancellations, growths)
        factorize_lu.parallel(_groups(samples), self.structure, *arrays, grain=_grain(self.structure, 8))
        return factors, cancellations[:samples], growths[:samples]

    def _empty_factors(self, samples: int, triangles: int) -> "_Factors":
        entries = _groups(samples) * triangles * int(self.structure.panels[-1])
        what = f"The {'Cholesky' if triangles == 1 else 'LU'} factors of {samples} samples"
        check_memory(8 * lanes.WIDTH * entries, what, "Use `solver`=cg, or lower `levels`.")
        factors = _Factors(self.structure, self._buffers.take(entries), samples, triangles)
        self._buffers.return_after(factors, factors.values)
        return factors


@dataclass(frozen=True, eq=False)
class _Factors:
    structure: Structure
    values: np.ndarray
    samples: int
    triangles: int  # One for L Lᵀ, and two for L U.

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        loads, nodes, columns = load.shape
        state = lanes.empty_array(loads, nodes, self.samples)
        tasks = _groups(self.samples) * loads
        arrays = (self.values, self.triangles, transposed, lanes.flat(load), state.ravel())
        substitute.parallel(tasks, self.structure, *arrays, loads, columns, self.samples, grain=_grain(self.structure))
        return lanes.like(state, load)

    def recur(self, loads: Tensor, first: Tensor, inertia: Tensor, weights: np.ndarray, transposed: bool) -> Tensor:
        stages, rows, nodes, columns = loads.shape
        states = lanes.empty_array(stages, rows, nodes, self.samples)
        given = [lanes.flat(x.expand(*x.shape[:-1], self.samples)) for x in (first, inertia)]
        arrays = (self.values, self.triangles, transposed, lanes.flat(loads), *given, weights, states.ravel())
        recur.parallel(_groups(self.samples) * rows, self.structure, *arrays, rows, columns, self.samples)
        return lanes.like(states, loads)


def _grain(structure: Structure, substitutions: int = 1) -> int:
    """How many groups are worth waking a thread for, if each costs about so many `substitutions`."""
    return 1 + _GRAIN_ENTRIES // (1 + substitutions * int(structure.panels[-1]))


def _groups(samples: int) -> int:
    return -(-samples // lanes.WIDTH)


def _flat_entries(matrices: Matrices) -> list[np.ndarray]:
    """w, s and d, each with a column for every sample, or empty."""
    samples = matrices.weights.shape[1]
    return [np.empty(0) if x is None else lanes.flat(x.expand(-1, samples)) for x in matrices[:3]]
