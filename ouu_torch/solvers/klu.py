"""SuiteSparse's KLU through the optional package torch-sparse-solve."""

import importlib.util
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.errors import InputError, NumericalError
from ouu_torch.solvers.base import Solver


class Klu(Solver):
    """Only the package's forward solve is used, in float64. It factors anew at every solve."""

    def __init__(self, stiffness: Stiffness) -> None:
        if importlib.util.find_spec("torch_sparse_solve") is None:
            raise InputError(
                "`solver`=klu needs the package torch-sparse-solve. Build it with 'make klu', or use `solver`=auto."
            )
        super().__init__(stiffness)
        self.free = torch.from_numpy(np.flatnonzero(~stiffness.fixed))
        rows, columns, self.entries = stiffness.pattern  # Sorted, which the package assumes without checking.
        self.pattern = torch.from_numpy(np.stack([rows, columns])).long()

    def prepare(self, batch_matrices: Matrices) -> "_Matrices":
        assert batch_matrices.skew is None
        assert batch_matrices.diagonal is None
        values = self.entries(batch_matrices.weights.double()).T
        samples, size = len(values), len(self.free)
        batch = torch.arange(samples).repeat_interleave(values.shape[1])
        indices = torch.vstack([batch, self.pattern.repeat(1, samples)])
        matrices = torch.sparse_coo_tensor(
            indices, values.flatten(), (samples, size, size), is_coalesced=True, check_invariants=False
        )
        return _Matrices(matrices, self.free, indices.nbytes + values.nbytes)


@dataclass(frozen=True, eq=False)
class _Matrices:
    matrices: Tensor
    free: Tensor
    nbytes: int

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        import torch_sparse_solve

        load = load.expand(-1, -1, len(self.matrices))
        state = load.new_zeros(load.shape)
        if len(self.free):
            sides = load[:, self.free].permute(2, 1, 0).double().contiguous()
            solution = torch_sparse_solve.solve(self.matrices, sides)
            # The package ignores KLU's status, and returns the right-hand side for a singular matrix.
            if (self.matrices.bmm(solution) - sides).norm() > 1e-6 * sides.norm():
                raise NumericalError("KLU met a matrix that is singular to rounding. Lower `variance`.")
            state[:, self.free] = solution.permute(2, 1, 0).to(load.dtype)
        return state
