"""The preconditioner that any sensitivity gives."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.estimator.program import Program
from ouu_torch.model.curvature import Curvature, Preconditioner, Sensitivity

_LEAST_CURVATURE = 1e-6  # Of the Hessian's scale, in place of α = 0.


class LeastSquares(Preconditioner):
    """For H = Λ + SᵀLS with the diagonal Λ = `stiffness`, and L lumped: T w = H⁻¹ (Λ^½ w₁ + Sᵀ L^½ w₂)."""

    def __init__(self, sensitivity: Sensitivity, stiffness: np.ndarray) -> None:
        self._sensitivity, self._root = sensitivity, np.sqrt(stiffness)
        self._compliance = 1 / np.where(stiffness > 0, stiffness, np.inf)
        self._lumped = sensitivity.metric.sum(axis=1)
        self._inverse = sensitivity.factor(
            self._compliance, scipy.sparse.csr_array(scipy.sparse.diags_array(self._lumped))
        )

    def apply(self, w: Tensor) -> Tensor:
        first, second = np.split(w.numpy(), [len(self._root)])
        free = self._compliance * self._root * first
        wanted = second / np.sqrt(np.where(self._lumped > 0, self._lumped, np.inf))
        load = self._lumped * self._inverse(wanted - self._sensitivity.apply(free))
        return torch.as_tensor(free + self._compliance * self._sensitivity.transposed(load), device="cpu")

    def transposed(self, derivative: Tensor) -> Tensor:
        d = derivative.numpy()
        state = self._inverse(self._sensitivity.apply(self._compliance * d))
        newton = self._compliance * (d - self._sensitivity.transposed(self._lumped * state))
        both = np.concatenate([self._root * newton, np.sqrt(self._lumped) * state])
        return torch.as_tensor(both, device="cpu")


def least_squares(
    program: Program, curvature: Curvature, control: Tensor, damping: float = 1.0, is_free: np.ndarray | bool = True
) -> LeastSquares:
    """For J at a `control`, with the `damping` times α, and for those numbers that are free to change."""
    penalty, weights = program.penalty, program.control_space.weights.numpy()
    sensitivity = curvature.sensitivity(control, damping * penalty.alpha, is_factored_often=False)
    stiffness = penalty.alpha * weights + penalty.cost_derivatives(control)[1].numpy()
    if not penalty.alpha:
        stiffness = stiffness + _LEAST_CURVATURE * sensitivity.scales(weights)
    return LeastSquares(sensitivity, damping * stiffness * is_free)
