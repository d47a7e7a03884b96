"""The preconditioner for the paper's equation, which needs one complex solve."""

import math

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.optimizer.preconditioner import MAX_NODES, Preconditioner


class ShiftedLaplacian(Preconditioner):
    """For H = M(S² + α) with S = K⁻¹M, where the control is a source and is observed wherever it acts.

    H⁻¹ has no sparse real square root. But S² + α = |S + i√α|², so with w as real and imaginary parts,

        T w = Re (I − (M + i√α K)⁻¹ M) M^(−½) w / √α

    gives T Tᵀ = H⁻¹ on any mesh. `coarsest` is the first level that may serve for the solve.
    """

    def __init__(self, problem: DiscreteProblem, free: Tensor, damping: float = 1.0, coarsest: int = 0) -> None:
        level = _resolving_level(problem, math.sqrt(damping * problem.statement.alpha), coarsest)
        super().__init__(problem, free, damping, level)
        laplacian = problem.discretization.levels[level].stiffness.matrix(_typical_coefficient(problem, level))
        shifted = self._coarse_mass(np.ones(len(free))) + 1j * self._root * laplacian
        self._factor = scipy.sparse.linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def apply(self, w: Tensor) -> Tensor:
        y = self._whitened(w)
        return (y - self._smooth(self._mass(y) * self.free[:, None]))[:, 0] * self.free / self._root

    def transposed(self, derivative: Tensor) -> Tensor:
        d = torch.stack([derivative * self.free, torch.zeros_like(derivative)], dim=1)
        v = d - self._mass(self._smooth(d, conjugate=True) * self.free[:, None])
        return self._whitened_transposed(v) / self._root

    def _smooth(self, load: Tensor, conjugate: bool = False) -> Tensor:
        """P (M + i√α K)⁻¹ Pᵀ load, for real and imaginary parts (nodes, 2)."""
        solution = self._factor.solve(self._restricted(load) @ np.array([1, 1j]))
        return self._prolonged(np.stack([solution.real, -solution.imag if conjugate else solution.imag], axis=1))


def _typical_coefficient(problem: DiscreteProblem, level: int) -> np.ndarray:
    """On the cells, (E,). E a⁻² grows with the variance of the field's smooth part, taken to be half of all."""
    term = problem.statement.terms.lognormal
    assert term is not None
    median = problem.term_tensors[level][term]["values"].detach().cpu()[:, 0]
    coefficient = term.clamp(median * math.exp(-problem.statement.fields[term.field].law.variance / 2))
    return np.broadcast_to(coefficient.numpy(), len(problem.discretization.levels[level].mesh.cells))


def _resolving_level(problem: DiscreteProblem, root: float, coarsest: int) -> int:
    """The first from `coarsest` on with h² ≤ √α a / 2, or the last that SuperLU can afford."""
    meshes = problem.discretization.hierarchy.meshes
    for level in range(coarsest, len(meshes) - 1):
        mesh = meshes[level]
        width = (mesh.volumes.max() * math.factorial(mesh.dim)) ** (1 / mesh.dim)
        resolves = width**2 <= root * _typical_coefficient(problem, level).min() / 2
        if resolves or len(meshes[level + 1].points) > MAX_NODES[mesh.dim]:
            return level
    return len(meshes) - 1
