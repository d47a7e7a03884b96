"""A change of variables z = T w under which the Hessian of J is nearly the identity."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem

_MAX_NODES = {1: 10**6, 2: 70_000, 3: 6_000}  # Of the mesh that SuperLU factors here.


class Preconditioner:
    """T Tᵀ ≈ H⁻¹ on the `free` nodes, for the Hessian H = M(S² + α) at the mean field, with S = K⁻¹M.

    H⁻¹ has no sparse real square root. But S² + α = |S + i√α|², so with a complex w,

        T w = Re (I − (M + i√α K)⁻¹ M) M^(−½) w / √α

    gives T Tᵀ = H⁻¹ on any mesh. The correction to I is smooth: it is solved, on the host, on the
    coarsest mesh that resolves it. That leaves T a fixed linear map, which is all that L-BFGS needs.
    `damping` multiplies α, which shortens the steps along the modes that the PDE hardly sees.
    """

    def __init__(self, problem: DiscreteProblem, free: Tensor, damping: float = 1.0, coarsest: int = 0) -> None:
        discretization = problem.discretization
        self.free, self.damping = free, damping
        self._root = math.sqrt(damping * problem.statement.alpha)
        self._mass = discretization.finest.control_mass
        lumped = torch.as_tensor(self._mass.matrix.sum(axis=1), device=free.device)
        self._inverse_lumped = torch.where(free, 1 / lumped, 0.0)[:, None]

        level = _resolving_level(problem, self._root, coarsest)
        self._prolongations = [transfer.prolongation for transfer in discretization.hierarchy.transfers[level:]]
        mask = scipy.sparse.diags_array(free.cpu().numpy().astype(float))
        mass = mask @ self._mass.matrix @ mask
        for prolongation in reversed(self._prolongations):
            mass = prolongation.T.matrix @ mass @ prolongation.matrix
        stiffness = discretization.levels[level].stiffness
        self._unknowns = np.flatnonzero(~stiffness.fixed)
        laplacian = stiffness.matrix(_typical_coefficient(problem, level))
        shifted = mass.tocsr()[self._unknowns][:, self._unknowns] + 1j * self._root * laplacian
        self._factor = scipy.sparse.linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def apply(self, w: Tensor) -> Tensor:
        """T w: real and imaginary parts (nodes, 2) ↦ (nodes,)."""
        y = self._inverse_lumped.sqrt() * w
        y = 1.5 * y - 0.5 * self._inverse_lumped * self._mass(y)  # One Newton step towards M^(−½).
        return (y - self._smooth(self._mass(y) * self.free[:, None]))[:, 0] * self.free / self._root

    def transposed(self, derivative: Tensor) -> Tensor:
        """Tᵀ d: (nodes,) ↦ (nodes, 2)."""
        d = torch.stack([derivative * self.free, torch.zeros_like(derivative)], dim=1)
        v = d - self._mass(self._smooth(d, conjugate=True) * self.free[:, None])
        v = 1.5 * v - 0.5 * self._mass(self._inverse_lumped * v)
        return self._inverse_lumped.sqrt() * v / self._root

    def _smooth(self, load: Tensor, conjugate: bool = False) -> Tensor:
        """P (M + i√α K)⁻¹ Pᵀ load, for real and imaginary parts (nodes, 2)."""
        for prolongation in reversed(self._prolongations):
            load = prolongation.T(load)
        coarse = load.cpu().numpy() @ np.array([1, 1j])
        solution = np.zeros_like(coarse)
        solution[self._unknowns] = self._factor.solve(coarse[self._unknowns])
        parts = np.stack([solution.real, -solution.imag if conjugate else solution.imag], axis=1)
        result = torch.as_tensor(parts, device=load.device)
        for prolongation in self._prolongations:
            result = prolongation(result)
        return result


def _typical_coefficient(problem: DiscreteProblem, level: int) -> np.ndarray:
    """On the cells, (E,). E a⁻² grows with the variance of the field's smooth part, taken to be half of all."""
    statement, mean = problem.statement, problem.cell_means[level].detach().cpu()[:, 0]
    coefficient = statement.coefficient_bounds.clamp((mean - statement.field.variance / 2).exp())
    return np.broadcast_to(coefficient.numpy(), len(problem.discretization.levels[level].mesh.cells))


def _resolving_level(problem: DiscreteProblem, root: float, coarsest: int) -> int:
    """The first from `coarsest` on with h² ≤ √α a / 2, or the last that SuperLU can afford."""
    meshes = problem.discretization.hierarchy.meshes
    for level in range(coarsest, len(meshes) - 1):
        mesh = meshes[level]
        width = (mesh.volumes.max() * math.factorial(mesh.dim)) ** (1 / mesh.dim)
        resolves = width**2 <= root * _typical_coefficient(problem, level).min() / 2
        if resolves or len(meshes[level + 1].points) > _MAX_NODES[mesh.dim]:
            return level
    return len(meshes) - 1
