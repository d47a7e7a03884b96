"""The equation with every input at its mean, linearized on the host."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.devices import HOST
from ouu_torch.discretization.control import CoefficientSpace
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.model.base import Workspace
from ouu_torch.model.functional import Functional
from ouu_torch.model.inputs import MeanDraw
from ouu_torch.model.solution import Samples
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.model import SteadyModel
from ouu_torch.steady.residual import Residual
from ouu_torch.steady.solution import SteadySolution


class Linearization(NamedTuple):
    """A δu = B δz on one level, where the rows of the fixed nodes say that δu is the change of their values."""

    matrix: scipy.sparse.csr_array  # A, (n, n)
    response: scipy.sparse.csr_array  # B, (n, m). It is exact for coefficients, and for smooth changes of a field.
    metric: scipy.sparse.csr_array  # L, (n, n): the loss's Hessian by u, or one that is like it and not indefinite.


class NominalEquation:
    """Linearizes a `problem` whose loss is a tracking error if it `tracks`, plus what `loss` makes for a model."""

    def __init__(
        self,
        problem: DiscreteProblem,
        options: MeshOptions,
        tracks: bool,
        loss: Callable[[SteadyModel], Functional] | None,
    ) -> None:
        self.problem, self._tracks = problem, tracks
        self._model = SteadyModel(problem, options, Workspace(HOST, torch.float64, math.inf), is_certain=True)
        self._loss = None if loss is None else loss(self._model)
        self._loads = cache(partial(_loads, problem))

    def linearized(self, level: int, control: Tensor) -> Linearization:
        """At the state that `control` (m,) gives on that level."""
        model = self._model
        draw = MeanDraw(model.description.inputs, model.workspace.like, level)
        forcing = model.forcing(control.cpu()[None])
        solution = model.solve(Samples(level, draw, model.parameters(level), forcing[level]))
        (state, jacobian), stiffness = solution.solved, solution.equation.level.stiffness
        matrix = jacobian.system.matrices.to_scipy(stiffness)
        pivots = stiffness.fixed * np.abs(matrix.diagonal())  # Rows of like size keep a factorization stable.
        matrix = _scaled(~stiffness.fixed, matrix) + scipy.sparse.diags_array(pivots)
        response = _scaled(pivots + ~stiffness.fixed, self._response(solution.equation, state))
        return Linearization(matrix.tocsr(), response, self._metric(solution))

    def _response(self, equation: BatchEquation, state: Tensor) -> scipy.sparse.csr_array:
        space, level, terms = self.problem.control_space, equation.level.number, self.problem.statement.terms
        loads, gain = self._loads(level), terms.gain * ~equation.level.stiffness.fixed
        if "control" not in terms.depends:
            return _scaled(gain, loads)
        count = loads.shape[1]
        is_exact = isinstance(space, CoefficientSpace)
        directions = torch.as_tensor(np.eye(count) if is_exact else np.ones((1, count)))
        slopes = _slopes(equation, state, space.values(level, directions, space.duals(directions)[level]))
        if is_exact:
            return _scaled(gain, loads) + scipy.sparse.csr_array(slopes)
        totals = loads.sum(axis=1)
        return _scaled(gain + slopes[:, 0] / np.where(totals > 0, totals, np.inf), loads)

    def _metric(self, solution: SteadySolution) -> scipy.sparse.csr_array:
        """A user's loss weighs the mass by the row sums of its Hessian, which is exact for ∫ u²."""
        level = solution.equation.level
        metric = level.observed_mass.matrix * self._tracks
        if self._loss is None:
            return metric
        with torch.enable_grad():
            solution.state = u = solution.state.clone().requires_grad_()
            slope = self._loss.derivatives(solution, self._loss.tensors(level.number)).partials["state"]
            if not slope.requires_grad:
                return metric
            (sums,) = torch.autograd.grad(slope.sum(), u, materialize_grads=True)
        roots = scipy.sparse.diags_array((sums[0] / level.lumped_mass).nan_to_num(0, 0).relu().sqrt()[:, 0].numpy())
        return (metric + roots @ level.mass.matrix @ roots).tocsr()


def _loads(problem: DiscreteProblem, level: int) -> scipy.sparse.csr_array:
    """z ↦ ∫ z φ_i. Beneath the finest level a lumped mass is as good, and couples fewer nodes."""
    space, transfers = problem.control_space, problem.discretization.hierarchy.transfers
    loads = scipy.sparse.diags_array(space.weights.numpy()) if transfers[level:] else space.gram.matrix
    if (spread := space.spread(len(transfers))) is not None:
        loads = spread.matrix @ loads
    for transfer in reversed(transfers[level:]):
        loads = transfer.prolongation.T.matrix @ loads
    return scipy.sparse.csr_array(loads)


def _slopes(equation: BatchEquation, state: Tensor, directions: Tensor) -> np.ndarray:
    """−∂R/∂z, or on fixed nodes ∂u/∂z, along D `directions` (D, k, 1): (n, D). Two reverse passes make it."""
    assert equation.forcing.control is not None
    fixed = torch.from_numpy(equation.level.stiffness.fixed[:, None])
    with torch.enable_grad():
        steps = directions.new_zeros(len(directions), 1, 1, requires_grad=True)
        varied = equation.with_control(equation.forcing.control + steps * directions)
        boundary, states = varied.boundary(), state.expand(len(directions), -1, -1)
        values = torch.where(fixed, 0.0 if boundary is None else boundary, -Residual(varied)(states))
        if not values.requires_grad:
            return np.zeros((len(fixed), len(directions)))
        weights = torch.zeros_like(values, requires_grad=True)
        (pulled_back,) = torch.autograd.grad((weights * values).sum(), steps, create_graph=True)
        return torch.autograd.grad(pulled_back.sum(), weights)[0][..., 0].T.numpy()


def _scaled(rows: np.ndarray, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(scipy.sparse.diags_array(rows.astype(float)) @ matrix)
