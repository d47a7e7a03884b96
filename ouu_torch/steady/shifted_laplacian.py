"""The preconditioner for the paper's equation, which needs one complex solve."""

import math

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.model.curvature import Preconditioner

MAX_NODES = {1: 10**6, 2: 70_000, 3: 6_000}  # Of the mesh that SuperLU factors once, for a preconditioner.


class ShiftedLaplacian(Preconditioner):
    """For H = M(S² + α) with S = K⁻¹M, where the control is a source and is observed wherever it acts.

    H⁻¹ has no sparse real square root. But S² + α = |S + i√α|², so with w as real and imaginary parts,

        T w = Re (I − (M + i√α K)⁻¹ M) M^(−½) w / √α

    gives T Tᵀ = H⁻¹ on any mesh. `coarsest` is the first level that may serve.
    """

    def __init__(self, problem: DiscreteProblem, alpha: float, coarsest: int = 0) -> None:
        discretization, space = problem.discretization, problem.control_space
        self._root = math.sqrt(alpha)
        level = _resolving_level(problem, self._root, coarsest)
        stiffness = discretization.levels[level].stiffness
        self._mass, self._prolongations = space.gram, space.prolongations[level:]
        self._controlled = problem.statement.setting.controlled
        self._inverse_lumped = torch.where(self._controlled, 1 / space.weights, 0.0)[:, None]
        self._is_unknown = ~stiffness.fixed
        mass = space.grams[level].matrix[self._is_unknown][:, self._is_unknown]
        shifted = mass + 1j * self._root * stiffness.matrix(_typical_coefficient(problem, level))
        self._factor = scipy.sparse.linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def apply(self, w: Tensor) -> Tensor:
        y = self._inverse_lumped.sqrt() * w
        y = 1.5 * y - 0.5 * self._inverse_lumped * self._mass(y)  # M^(−½) w, by one Newton step from the lumped mass.
        return (y - self._smooth(self._mass(y)))[:, 0] * self._controlled / self._root

    def transposed(self, derivative: Tensor) -> Tensor:
        d = torch.stack([derivative * self._controlled, torch.zeros_like(derivative)], dim=1)
        v = d - self._mass(self._smooth(d, conjugate=True))
        return self._inverse_lumped.sqrt() * (1.5 * v - 0.5 * self._mass(self._inverse_lumped * v)) / self._root

    def _smooth(self, load: Tensor, conjugate: bool = False) -> Tensor:
        """P (M + i√α K)⁻¹ Pᵀ load, for real and imaginary parts (nodes, 2)."""
        for prolongation in reversed(self._prolongations):
            load = prolongation.T(load)
        solution = np.zeros(len(load), complex)
        solution[self._is_unknown] = self._factor.solve(load.numpy()[self._is_unknown] @ np.array([1, 1j]))
        parts = np.stack([solution.real, -solution.imag if conjugate else solution.imag], axis=1)
        values = torch.from_numpy(parts)
        for prolongation in self._prolongations:
            values = prolongation(values)
        return values


def _typical_coefficient(problem: DiscreteProblem, level: int) -> np.ndarray:
    """On the cells, (E,). E a⁻² grows with the variance of the field's smooth part, taken to be half of all."""
    term = problem.statement.terms.lognormal
    assert term is not None
    median = problem.term_tensors[level][term]["values"].detach()[:, 0]
    coefficient = term.clamp(median * math.exp(-problem.statement.fields[term.field].distribution.variance / 2))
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
