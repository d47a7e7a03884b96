"""The Gauss–Newton Hessian SᵀLS of the nominal problem, where S takes a change of the control to that of the state."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from torch import Tensor

from ouu_torch.quantities.linearization import Linearization, NominalEquation
from ouu_torch.statement.actuation import Combination


class Sensitivity(ABC):
    """S, on the host. Its arguments may have a second axis."""

    metric: scipy.sparse.csr_array  # L

    @abstractmethod
    def apply(self, change: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def transposed(self, load: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def factor(self, compliance: np.ndarray, metric: scipy.sparse.csr_array) -> "Inverse":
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


Inverse = Callable[[np.ndarray], np.ndarray]


class SparseSensitivity(Sensitivity):
    """S = A⁻¹B. Then y = (I + S D Sᵀ L)⁻¹ r solves A y + B D Bᵀ p = A r and Aᵀp = L y."""

    def __init__(self, linearization: Linearization) -> None:
        self._matrix, self._response, self.metric = linearization
        self._spread = self._response.T.tocsr()
        self._factor = scipy.sparse.linalg.splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", 0.01)

    def apply(self, change: np.ndarray) -> np.ndarray:
        return np.asarray(self._factor.solve(self._response @ change))

    def transposed(self, load: np.ndarray) -> np.ndarray:
        return np.asarray(self._spread @ self._factor.solve(load, "T"))

    def factor(self, compliance: np.ndarray, metric: scipy.sparse.csr_array) -> Inverse:
        coupling = self._response @ scipy.sparse.diags_array(compliance) @ self._spread
        balance = np.sqrt(coupling.max() / metric.max()) if coupling.max() > 0 and metric.max() > 0 else 1.0
        blocks = [[self._matrix, coupling / balance], [-balance * metric, self._matrix.T]]
        factor = scipy.sparse.linalg.splu(scipy.sparse.block_array(blocks, format="csc"), "MMD_AT_PLUS_A", 1e-6)

        def inverse(residual: np.ndarray) -> np.ndarray:
            load = np.concatenate([self._matrix @ residual, np.zeros_like(residual)])
            return np.asarray(factor.solve(load)[: len(residual)])

        return inverse


class DenseSensitivity(Sensitivity):
    """For a few coefficients: any `root` R with RᵀR = SᵀLS, in place of S. It may have no rows."""

    def __init__(self, root: np.ndarray) -> None:
        self._root, self.metric = root, scipy.sparse.csr_array(np.eye(len(root)))

    def apply(self, change: np.ndarray) -> np.ndarray:
        return self._root @ change

    def transposed(self, load: np.ndarray) -> np.ndarray:
        return self._root.T @ load

    def factor(self, compliance: np.ndarray, metric: scipy.sparse.csr_array) -> Inverse:
        matrix = np.eye(len(self._root)) + (self._root * compliance) @ self._root.T @ metric
        return lambda residual: np.linalg.solve(matrix, residual)


def sensitivity(nominal: NominalEquation, control: Tensor, alpha: float, max_nodes: int) -> Sensitivity:
    """At `control`, on a level of at most `max_nodes` nodes that resolves all that is large beside α."""
    statement, count = nominal.problem.statement, len(control)
    if statement.target is None and statement.loss is None:
        return DenseSensitivity(np.empty((0, count)))
    levels = nominal.problem.discretization.levels
    last = max((level.number for level in levels if len(level.mesh.points) <= max_nodes), default=0)
    if isinstance(statement.setting.actuation, Combination):
        hessian = SparseSensitivity(nominal.linearized(last, control)).hessian(np.eye(count))
        curvatures, axes = scipy.linalg.eigh(hessian)
        return DenseSensitivity((axes * np.sqrt(curvatures.clip(min=0))).T)
    for level in levels[0 if alpha else last : last + 1]:
        linearization = nominal.linearized(level.number, control)
        if not level.stiffness.fixed.all() and _resolves(linearization, level.lumped_mass[:, 0].numpy(), alpha):
            break
    return SparseSensitivity(linearization)


def _resolves(linearization: Linearization, masses: np.ndarray, alpha: float) -> bool:
    """Whether the shortest waves have SᵀLS well below α."""
    matrix, response, metric = linearization
    states = abs(response).sum(axis=1) / np.abs(matrix.diagonal())
    return bool((64 * states**2 * metric.sum(axis=1).max() <= alpha * masses.max()).all())
