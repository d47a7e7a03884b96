"""A change of variables z = T w under which the Hessian of J is nearly the identity."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ouu_torch.model.coefficients import cell_means
from ouu_torch.problem import Problem

_MAX_NODES = {1: 10**6, 2: 70_000, 3: 6_000}  # Of the mesh that SuperLU factors here.


class Preconditioner:
    """T Tᵀ ≈ H⁻¹ on the `free` nodes, for the Hessian H = M(S² + α) at the mean field, with S = K⁻¹M.

    H⁻¹ has no sparse real square root. But S² + α = |S + i√α|², so with a complex w,

        T w = Re (I − (M + i√α K)⁻¹ M) M^(−½) w / √α

    gives T Tᵀ = H⁻¹ on any mesh. The correction to I is smooth: it is solved, on the host, on the
    coarsest mesh that resolves it. That leaves T a fixed linear map, which is all that L-BFGS needs.
    `damping` multiplies α, which shortens the steps along the modes that the PDE hardly sees.
    """

    def __init__(self, problem: Problem, free: Tensor, damping: float = 1.0, coarsest: int = 0) -> None:
        domain, meshes = problem.domain, problem.domain._hierarchy.meshes
        self._root = math.sqrt(damping * problem._alpha_value)
        self.damping = damping
        self.free, self._mass = free, problem._control_masses[-1]
        lumped = torch.as_tensor(self._mass.matrix.sum(axis=1), device=free.device)
        self._inverse_lumped = torch.where(free, 1 / lumped, 0.0)[:, None]

        # E a⁻² grows with the variance of the field's smooth part, taken to be half of all.
        means = [mean.detach().cpu().numpy().ravel() - problem.field._values()[0] / 2 for mean in cell_means(problem)]
        coefficients = [
            np.exp(mean).clip(*(problem._coefficient_bounds[0] or 0, problem._coefficient_bounds[1])) for mean in means
        ]
        level = coarsest
        while level + 1 < len(meshes) and len(meshes[level + 1].points) <= _MAX_NODES[domain.dim]:
            width = (meshes[level].volumes.max() * math.factorial(domain.dim)) ** (1 / domain.dim)
            if width**2 <= self._root * coefficients[level].min() / 2:
                break
            level += 1
        self._prolongations = [transfer.prolongation for transfer in domain._hierarchy.transfers[level:]]

        mask = scipy.sparse.diags_array(free.cpu().numpy().astype(float))
        mass = mask @ self._mass.matrix @ mask
        for prolongation in reversed(self._prolongations):
            mass = prolongation.T.matrix @ mass @ prolongation.matrix
        stiffness = problem._boundary.stiffness[level]
        self._unknowns = np.flatnonzero(~stiffness.fixed)
        laplacian = stiffness.matrix(np.broadcast_to(coefficients[level], len(stiffness.mesh.cells)))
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
