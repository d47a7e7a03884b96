"""A batch's matrices, factored. They are shared by all controls, or one for each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.solvers.base import Solver, System
from ouu_torch.steady.equation import BatchEquation


@dataclass(frozen=True, eq=False)
class Factored:
    """A `system` of `controls` × `samples` matrices. With one control, it serves the loads of any number."""

    system: System
    controls: int
    samples: int

    @classmethod
    def of(cls, matrices: Matrices, equation: BatchEquation, solver: Solver) -> "Factored":
        """Their tensors broadcast to (C, rows, B)."""
        controls = max(len(x) if x.ndim == 3 else 1 for x in matrices.tensors)
        folded = matrices.apply(lambda values: _columns(values, controls, equation.samples))
        return cls(solver.system(folded), controls, equation.samples)

    @property
    def nbytes(self) -> int:
        return self.system.nbytes

    def solve(self, load: Tensor, boundary: Tensor | None = None) -> Tensor:
        """u (C, n, B) with A u = load on the free nodes, and zero or `boundary` on the fixed ones."""
        if self.controls == 1:
            return self.system.solve(load, boundary)
        return self._unfolded(
            self.system.solve(self._folded(load), None if boundary is None else self._folded(boundary))
        )

    def solve_transposed(self, load: Tensor) -> Tensor:
        """The loads of several functionals may be stacked along the first axis."""
        if self.controls == 1:
            return self.system.solve_transposed(load)
        stacked = [self._unfolded(self.system.solve_transposed(self._folded(own))) for own in load.split(self.controls)]
        return stacked[0] if len(stacked) == 1 else torch.cat(stacked)

    def _folded(self, values: Tensor) -> Tensor:
        return _columns(values, self.controls, self.samples)

    def _unfolded(self, columns: Tensor) -> Tensor:
        return columns.unflatten(-1, (self.controls, self.samples)).movedim(-2, 0)


def _columns(values: Tensor, controls: int, samples: int) -> Tensor:
    """(..., rows, 1 or B) ↦ (rows, C·B)."""
    return values.expand(controls, -1, samples).movedim(0, 1).flatten(1)
