"""What past steps have shown of the Hessian, beyond the nominal problem's."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ouu_torch.model.curvature import Sensitivity

_MEMORY = 10


@dataclass(frozen=True, eq=False)
class Secants:
    """`steps` s, and the `changes` y of the Lagrangian's derivative over them, each on one set of samples.

    Randomness adds curvature, since E SᵀS exceeds (E S)ᵀ(E S). So the model scales the nominal Hessian by the least
    factor seen, and adds the rest as a positive term of low rank.
    """

    steps: tuple[np.ndarray, ...] = ()
    changes: tuple[np.ndarray, ...] = ()

    def added(self, step: np.ndarray, change: np.ndarray) -> "Secants":
        kept = min(_MEMORY, len(step))
        return Secants((*self.steps, step)[-kept:], (*self.changes, change)[-kept:])

    def fit(self, sensitivity: Sensitivity, stiffness: np.ndarray, known: np.ndarray) -> tuple[float, np.ndarray]:
        """γ and U (r, m) with y ≈ (known + γ SᵀLS + UᵀU) s. The model's whole diagonal is `stiffness`."""
        if not self.steps:
            return 1.0, np.empty((0, len(stiffness)))
        steps = np.stack(self.steps, axis=1)
        changes, nominal = np.stack(self.changes, axis=1) - known[:, None] * steps, sensitivity.hessian(steps)
        seen, expected = (steps * changes).sum(axis=0), (steps * nominal).sum(axis=0)
        telling = expected > 0.02 * (stiffness @ steps**2)
        factor = (
            float(np.clip((seen / np.where(telling, expected, 1.0))[telling][-3:].min(), 0.3, 1e3))
            if telling.any()
            else 1.0
        )

        # Nyström's approximation of the rest, in the directions where it is a fair share of the model.
        rest = changes - factor * nominal
        model = steps.T @ (stiffness[:, None] * steps + factor * nominal)
        lengths = np.sqrt(np.diag(model))
        sizes, axes = scipy.linalg.eigh(model / np.outer(lengths, lengths))
        independent = sizes > 1e-3
        basis = axes[:, independent] / np.sqrt(sizes[independent]) / lengths[:, None]
        curvature = basis.T @ steps.T @ rest @ basis
        shares, axes = scipy.linalg.eigh((curvature + curvature.T) / 2)
        fair = shares > 0.05
        return factor, (rest @ (basis @ axes[:, fair] / np.sqrt(shares[fair]))).T
