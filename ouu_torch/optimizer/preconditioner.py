"""A change of variables z = T w under which the Hessian of J is nearly the identity."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem

MAX_NODES = {1: 10**6, 2: 70_000, 3: 6_000}  # Of the mesh that SuperLU factors here.


class Preconditioner(ABC):
    """T Tᵀ ≈ H⁻¹ on the `free` nodes, for H = αM plus the tracking error's Hessian in the nominal problem.

    That part is smooth, so it is inverted on the host, on the coarsest mesh that resolves it: the `level`. T is
    then a fixed linear map, which is all that L-BFGS needs. `damping` multiplies α, which shortens the steps along
    the modes that the PDE hardly sees.
    """

    def __init__(self, problem: DiscreteProblem, free: Tensor, damping: float, level: int) -> None:
        discretization = problem.discretization
        self.free, self.damping = free, damping
        self._root = (damping * problem.statement.alpha) ** 0.5
        self._mass = discretization.finest.control_mass
        lumped = torch.as_tensor(self._mass.matrix.sum(axis=1), device=free.device)
        self._inverse_lumped = torch.where(free, 1 / lumped, 0.0)[:, None]
        self._prolongations = [transfer.prolongation for transfer in discretization.hierarchy.transfers[level:]]
        self._unknowns = np.flatnonzero(~discretization.levels[level].stiffness.fixed)

    @abstractmethod
    def apply(self, w: Tensor) -> Tensor:
        """T w: (nodes, 2) ↦ (nodes,)."""

    @abstractmethod
    def transposed(self, derivative: Tensor) -> Tensor:
        """Tᵀ d: (nodes,) ↦ (nodes, 2)."""

    def _whitened(self, w: Tensor) -> Tensor:
        """M^(−½) w on the free nodes, (nodes, k): one Newton step from the lumped mass."""
        y = self._inverse_lumped.sqrt() * w
        return 1.5 * y - 0.5 * self._inverse_lumped * self._mass(y)

    def _whitened_transposed(self, v: Tensor) -> Tensor:
        return self._inverse_lumped.sqrt() * (1.5 * v - 0.5 * self._mass(self._inverse_lumped * v))

    def _coarse_mass(self, scale: np.ndarray) -> scipy.sparse.csr_array:
        """Pᵀ S M S P on the level's unknowns, for the diagonal S = `scale` (nodes,) on the free nodes."""
        diagonal = scipy.sparse.diags_array(self.free.cpu().numpy() * scale)
        mass = diagonal @ self._mass.matrix @ diagonal
        for prolongation in reversed(self._prolongations):
            mass = prolongation.T.matrix @ mass @ prolongation.matrix
        return mass.tocsr()[self._unknowns][:, self._unknowns]

    def _restricted(self, load: Tensor) -> np.ndarray:
        """Pᵀ load on the level's unknowns, (unknowns, k)."""
        for prolongation in reversed(self._prolongations):
            load = prolongation.T(load)
        return load.cpu().numpy()[self._unknowns]

    def _prolonged(self, values: np.ndarray) -> Tensor:
        """P values, (nodes, k)."""
        nodes = self._prolongations[0].matrix.shape[1] if self._prolongations else len(self.free)
        coarse = np.zeros((nodes, values.shape[1]))
        coarse[self._unknowns] = values
        result = torch.as_tensor(coarse, device=self.free.device)
        for prolongation in self._prolongations:
            result = prolongation(result)
        return result
