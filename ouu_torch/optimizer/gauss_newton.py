"""The preconditioner for any equation: the Gauss–Newton Hessian of the nominal problem."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ouu_torch.optimizer.preconditioner import MAX_NODES, Preconditioner
from ouu_torch.quantities.linearization import Linearization, NominalEquation


class GaussNewton(Preconditioner):
    """H = αM + SᵀS with S = L^½ A⁻¹ B: A is the Jacobian, L the observed mass, lumped, and B = Pᵀ β M.

    β is the load that a unit of control brings. Then T w = H⁻¹ (√α M^½ w₁ + Sᵀ w₂) has T Tᵀ = H⁻¹. It is the
    least-squares solution z of S z ≈ w₂ and z ≈ y = M^(−½) w₁ / √α, which is z = y − β P p / √α with

        L u − √α Aᵀ p = L^½ w₂,    √α A u + (Pᵀ β M β P) p = √α B y.
    """

    def __init__(self, nominal: NominalEquation, control: Tensor, free: Tensor, damping: float) -> None:
        problem = nominal.problem
        level, (matrix, response) = _resolving_level(nominal, control, damping * problem.statement.alpha)
        super().__init__(problem, free, damping, level)
        for prolongation in self._prolongations:
            response = prolongation.matrix @ response
        self._response = torch.as_tensor(response[:, None], device=free.device) * free[:, None]
        unknowns = self._unknowns
        observed = problem.discretization.levels[level].observed_mass.matrix.sum(axis=1)[unknowns]
        self._observed_root = np.sqrt(observed)
        shifted = self._root * matrix[unknowns][:, unknowns]
        blocks = [[shifted, self._coarse_mass(response)], [scipy.sparse.diags_array(-observed), shifted.T]]
        self._factor = scipy.sparse.linalg.splu(scipy.sparse.block_array(blocks, format="csc"))

    def apply(self, w: Tensor) -> Tensor:
        y = self._whitened(w[:, :1])
        forcing = self._restricted(self._response * self._mass(y))[:, 0]
        wanted = self._observed_root * w[: len(self._unknowns), 1].cpu().numpy()
        _, p = self._factor.solve(np.concatenate([forcing, -wanted])).reshape(2, -1)
        return (y - self._response * self._prolonged(p[:, None]))[:, 0] * self.free / self._root

    def transposed(self, derivative: Tensor) -> Tensor:
        d = (derivative * self.free)[:, None] / self._root
        coarse = self._restricted(self._response * d)[:, 0]
        of_forcing, of_wanted = self._factor.solve(np.concatenate([0 * coarse, coarse]), "T").reshape(2, -1)
        first = self._whitened_transposed(d - self._mass(self._response * self._prolonged(of_forcing[:, None])))
        second = np.zeros((len(d), 1))
        second[: len(coarse), 0] = self._observed_root * of_wanted
        return torch.cat([first, torch.as_tensor(second, device=d.device)], dim=1)


def _resolving_level(nominal: NominalEquation, control: Tensor, alpha: float) -> tuple[int, Linearization]:
    """The first on which the shortest waves have S² well below α, or the last that SuperLU can afford."""
    levels = nominal.problem.discretization.levels
    for level, above in zip(levels, [*levels[1:], None], strict=True):
        linearization = nominal.linearized(level.number, control)
        free = ~level.stiffness.fixed
        stiffness = np.abs(linearization.matrix.diagonal()) / level.lumped_mass[:, 0].numpy()
        resolves = free.any() and (alpha**0.5 * stiffness >= 8 * np.abs(linearization.response))[free].all()
        if above is None or resolves or 2 * len(above.mesh.points) > MAX_NODES[level.mesh.dim]:
            break
    return level.number, linearization
