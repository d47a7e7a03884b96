"""SuiteSparse's KLU through the optional package torch-sparse-solve."""

import importlib.util
from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Pattern, Stiffness
from ouu_torch.errors import InputError
from ouu_torch.solvers.base import SINGULAR, Solver, raise_for_first


class Klu(Solver):
    """Only the package's forward solve is used, in float64. It factors anew at every solve."""

    def __init__(self, stiffness: Stiffness) -> None:
        if importlib.util.find_spec("torch_sparse_solve") is None:
            raise InputError(
                "`solver`=klu needs the package torch-sparse-solve. Build it with 'make klu', or use `solver`=auto."
            )
        super().__init__(stiffness)

    def prepare(self, matrices: Matrices) -> "_Entries":
        pattern = self.stiffness.pattern
        return _Entries(pattern, matrices.apply(Tensor.double).entries(pattern))


@dataclass(frozen=True, eq=False)
class _Entries:
    pattern: Pattern
    values: Tensor  # (entries, B)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        import torch_sparse_solve

        load = load.expand(-1, -1, self.values.shape[1])
        state = load.new_zeros(load.shape)
        free = torch.from_numpy(self.pattern.free)
        if len(free):
            matrices = self._sparse(transposed)
            sides = load[:, free].permute(2, 1, 0).double().contiguous()
            solution = torch_sparse_solve.solve(matrices, sides)
            # The package ignores KLU's status, and returns the right-hand side for a singular matrix.
            residual = (matrices.bmm(solution) - sides).abs().amax(1)
            size = sides.abs().amax(1)
            solved = (residual <= 1e-6 * size) | ~size.isfinite()  # The caller reports a load that overflowed.
            raise_for_first(~solved.T, SINGULAR)
            state[:, free] = solution.permute(2, 1, 0).to(load.dtype)
        return state

    def _sparse(self, transposed: bool) -> Tensor:
        """(B, free nodes, free nodes), with sorted indices, which the package assumes without checking."""
        rows, columns = torch.from_numpy(self.pattern.rows), torch.from_numpy(self.pattern.columns)
        values = self.values
        if transposed:  # The pattern is symmetric, so only the values move.
            values = values[columns.argsort(stable=True)]
        samples, size = values.shape[1], len(self.pattern.free)
        batch = torch.arange(samples).repeat_interleave(len(rows))
        indices = torch.stack([batch, rows.long().repeat(samples), columns.long().repeat(samples)])
        return torch.sparse_coo_tensor(
            indices, values.T.flatten(), (samples, size, size), is_coalesced=True, check_invariants=False
        )
