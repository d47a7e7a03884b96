"""What a model can tell the optimizer about the Hessian, beyond gradients. Arrays are on the host.

It is that of the nominal problem, in which every input is at its mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from torch import Tensor

Inverse = Callable[[np.ndarray], np.ndarray]


class Sensitivity(ABC):
    """The Gauss–Newton Hessian SᵀLS, where S takes a change of the control to that of the state.

    Arguments may have a second axis.
    """

    metric: scipy.sparse.csr_array  # L: the loss's Hessian by the state, or one like it that is not indefinite.

    @abstractmethod
    def apply(self, change: np.ndarray) -> np.ndarray:
        """S change: the tangent."""

    @abstractmethod
    def transposed(self, load: np.ndarray) -> np.ndarray:
        """Sᵀ load: the adjoint."""

    @abstractmethod
    def factor(self, compliance: np.ndarray, metric: scipy.sparse.csr_array) -> Inverse:
        """(I + S D Sᵀ L)⁻¹, for the diagonal D = `compliance` and L = `metric`."""

    def hessian(self, change: np.ndarray) -> np.ndarray:
        return self.transposed(self.metric @ self.apply(change))

    def largest(self, weights: np.ndarray) -> float:
        """About the largest eigenvalue of SᵀLS over the diagonal `weights`, by a few steps of the power method."""
        change, size = 1.0 * (weights > 0), 0.0
        for _ in range(4):
            change = self.hessian(change / np.sqrt(weights @ change**2)) / np.where(weights > 0, weights, np.inf)
            if not (size := float(np.sqrt(weights @ change**2))):
                break
        return size

    def scales(self, weights: np.ndarray) -> np.ndarray:
        """A positive diagonal (m,) of the Hessian's size, given the row sums of the control's Gram matrix."""
        return (self.largest(weights) or 1.0) * weights


class DenseSensitivity(Sensitivity):
    """For a Hessian of low rank: any `root` R with RᵀR = SᵀLS, in place of S. It may have no rows."""

    def __init__(self, root: np.ndarray) -> None:
        self._root, self.metric = root, scipy.sparse.csr_array(np.eye(len(root)))

    @classmethod
    def of_hessian(cls, hessian: np.ndarray) -> "DenseSensitivity":
        curvatures, axes = scipy.linalg.eigh(hessian)
        return cls((axes * np.sqrt(curvatures.clip(min=0))).T)

    def apply(self, change: np.ndarray) -> np.ndarray:
        return self._root @ change

    def transposed(self, load: np.ndarray) -> np.ndarray:
        return self._root.T @ load

    def factor(self, compliance: np.ndarray, metric: scipy.sparse.csr_array) -> Inverse:
        matrix = np.eye(len(self._root)) + (self._root * compliance) @ self._root.T @ metric
        return partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(matrix, check_finite=False), check_finite=False)


class Preconditioner(ABC):
    """A change of variables z = T w with T Tᵀ ≈ H⁻¹, under which J's Hessian H is nearly the identity."""

    @abstractmethod
    def apply(self, w: Tensor) -> Tensor:
        """T w, (m,)."""

    @abstractmethod
    def transposed(self, derivative: Tensor) -> Tensor:
        """Tᵀ d, for d (m,)."""


class Curvature(ABC):
    """Of a loss through a model. It only speeds the optimizer up, and never changes the optimum."""

    is_smoothing = False
    """Whether fine detail in the control hardly changes the loss, so that coarse levels have nearly its Hessian."""

    @abstractmethod
    def sensitivity(self, control: Tensor, alpha: float, is_factored_often: bool) -> Sensitivity:
        """At `control` (m,). It need resolve only what is large beside `alpha` times the Gram matrix."""

    def diagonal(self, control: np.ndarray, derivative: np.ndarray, steps: Sequence[np.ndarray]) -> np.ndarray:
        """What it adds to the sensitivity's Hessian (m,), where J has this `derivative` after the last few `steps`."""
        return np.zeros_like(control)

    def preconditioner(self, alpha: float) -> Preconditioner | None:
        """One for the loss plus (α/2)‖z‖² at every control, if the model has a special one."""
        return None
