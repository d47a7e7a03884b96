"""The Gauss–Newton Hessian SᵀLS of a steady problem, from the sparse matrices of its nominal equation."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from torch import Tensor

from ouu_torch.discretization.options import MeshOptions
from ouu_torch.model.curvature import Curvature, DenseSensitivity, Inverse, Preconditioner, Sensitivity
from ouu_torch.model.functional import Functional
from ouu_torch.statement.actuation import AtNodes, Combination
from ouu_torch.steady.linearization import Linearization, NominalEquation
from ouu_torch.steady.model import EquationModel, SteadyModel
from ouu_torch.steady.shifted_laplacian import MAX_NODES, ShiftedLaplacian

_OFTEN_FACTORED_NODES = {1: 20_000, 2: 5_000, 3: 2_000}  # Of a mesh that is factored many times a step.


class GaussNewton(Curvature):
    """For a loss that is a tracking error if it `tracks`, plus what `loss` makes for a model.

    It is smooth, so it is inverted on the host, on the coarsest mesh that resolves it.
    """

    is_smoothing = True

    def __init__(self, model: EquationModel, tracks: bool, loss: Callable[[SteadyModel], Functional] | None) -> None:
        self._problem, self._options, self._first_level = model.problem, model.options, model.description.first_level
        self._tracks, self._loss = tracks, loss

    def sensitivity(self, control: Tensor, alpha: float, is_factored_often: bool) -> Sensitivity:
        if not self._tracks and self._loss is None:
            return DenseSensitivity(np.empty((0, len(control))))
        levels, dim = self._problem.discretization.levels, self._problem.statement.finest.mesh.dim
        max_nodes = _OFTEN_FACTORED_NODES[dim] if is_factored_often else MAX_NODES[dim] // 2
        last = max([self._first_level, *(level.number for level in levels if len(level.mesh.points) <= max_nodes)])
        if isinstance(self._problem.statement.setting.actuation, Combination):
            sparse = SparseSensitivity(self._nominal.linearized(last, control))
            return DenseSensitivity.of_hessian(sparse.hessian(np.eye(len(control))))
        for level in levels[self._first_level if alpha else last : last + 1]:
            linearization = self._nominal.linearized(level.number, control)
            if not level.stiffness.fixed.all() and _resolves(linearization, level.lumped_mass[:, 0].numpy(), alpha):
                break
        return SparseSensitivity(linearization)

    def preconditioner(self, alpha: float) -> Preconditioner | None:
        setting, terms = self._problem.statement.setting, self._problem.statement.terms
        is_papers_equation = terms.lognormal and abs(terms.gain) == 1 and terms.is_affine_in_control
        is_papers_goal = (
            self._loss is None and setting.observed_cells is None and isinstance(setting.actuation, AtNodes)
        )
        if is_papers_equation and is_papers_goal and alpha:
            return ShiftedLaplacian(self._problem, alpha, self._first_level)
        return None

    @cached_property
    def _nominal(self) -> NominalEquation:
        return NominalEquation(
            self._problem,
            MeshOptions(integrate_goals_as_terms=self._options.integrate_goals_as_terms),
            self._tracks,
            self._loss,
        )


class SparseSensitivity(Sensitivity):
    """S = A⁻¹B. Then y = (I + S D Sᵀ L)⁻¹ r solves A y + B D Bᵀ p = A r and Aᵀp = L y.

    A `factor` of A solves as SuperLU's does, which is the default.
    """

    def __init__(self, linearization: Linearization, factor: Any = None) -> None:
        self._matrix, self._response, self.metric = linearization
        self._spread = self._response.T.tocsr()
        self._factor = factor or scipy.sparse.linalg.splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", 0.01)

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


def _resolves(linearization: Linearization, masses: np.ndarray, alpha: float) -> bool:
    """Whether the shortest waves have SᵀLS well below α."""
    matrix, response, metric = linearization
    states = abs(response).sum(axis=1) / np.abs(matrix.diagonal())
    return bool((64 * states**2 * metric.sum(axis=1).max() <= alpha * masses.max()).all())
