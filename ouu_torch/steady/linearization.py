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
from ouu_torch.discretization.levels import MeshLevel
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.model.base import Workspace
from ouu_torch.model.functional import Functional
from ouu_torch.model.inputs import MeanDraw
from ouu_torch.model.solution import Samples, Solution
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.model import SteadyModel
from ouu_torch.steady.residual import Residual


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
        self._loads = cache(partial(control_loads, problem))

    def linearized(self, level: int, control: Tensor) -> Linearization:
        """At the state that `control` (m,) gives on that level."""
        model = self._model
        draw = MeanDraw(model.description.inputs, model.workspace.like, level)
        forcing = model.forcing(control.cpu()[None])
        solution = model.solve(Samples(level, draw, model.parameters(level), forcing[level]))
        own = solution.equation.level
        matrix, response = linearized_rows(solution.equation, *solution.solved, self._loads(level))
        metric = own.observed_mass.matrix * self._tracks
        metric = metric if self._loss is None else (metric + loss_metric(self._loss, solution, own)).tocsr()
        return Linearization(matrix, response, metric)


def linearized_rows(
    equation: BatchEquation, state: Tensor, jacobian: Factored, loads: scipy.sparse.csr_array
) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """A and B of one sample at its `state`, given its `control_loads`."""
    stiffness, terms = equation.level.stiffness, equation.terms
    matrix = jacobian.system.matrices.to_scipy(stiffness)
    pivots = stiffness.fixed * np.abs(matrix.diagonal())  # Rows of like size keep a factorization stable.
    matrix = _scaled(~stiffness.fixed, matrix) + scipy.sparse.diags_array(pivots)
    response = _scaled(terms.gain * ~stiffness.fixed, loads)
    if "control" in terms.depends:
        response = response + response_through(equation, partial(_imbalance, state), loads)
    return matrix.tocsr(), _scaled(pivots + ~stiffness.fixed, response)


def response_through(
    equation: BatchEquation, function: Callable[[BatchEquation], Tensor], loads: scipy.sparse.csr_array
) -> scipy.sparse.csr_array:
    """The derivative (n, m) of a nodal `function` of the equation by the control that its terms take."""
    space, level, count = equation.problem.control_space, equation.level.number, loads.shape[1]
    is_exact = isinstance(space, CoefficientSpace)
    directions = torch.as_tensor(np.eye(count) if is_exact else np.ones((1, count)))
    slopes = _slopes(equation, function, space.values(level, directions, space.duals(directions)[level]))
    if is_exact:
        return scipy.sparse.csr_array(slopes)
    totals = loads.sum(axis=1)
    return _scaled(slopes[:, 0] / np.where(totals > 0, totals, np.inf), loads)


def loss_metric(loss: Functional, solution: Solution, level: MeshLevel) -> scipy.sparse.csr_array:
    """A user's loss weighs the mass by the row sums of its Hessian, which is exact for ∫ u²."""
    with torch.enable_grad():
        u = solution.state.clone().requires_grad_()
        slope = loss.derivatives(solution.at_state(u), loss.tensors(level.number)).partials["state"]
        if not slope.requires_grad:
            return scipy.sparse.csr_array(level.mass.matrix.shape)
        (sums,) = torch.autograd.grad(slope.sum(), u, materialize_grads=True)
    roots = scipy.sparse.diags_array((sums[0] / level.lumped_mass).nan_to_num(0, 0).relu().sqrt()[:, 0].numpy())
    return roots @ level.mass.matrix @ roots


def control_loads(problem: DiscreteProblem, level: int) -> scipy.sparse.csr_array:
    """z ↦ ∫ z φ_i. Beneath the finest level a lumped mass is as good, and couples fewer nodes."""
    space, transfers = problem.control_space, problem.discretization.hierarchy.transfers
    loads = scipy.sparse.diags_array(space.weights.numpy()) if transfers[level:] else space.gram.matrix
    if (spread := space.spread(len(transfers))) is not None:
        loads = spread.matrix @ loads
    for transfer in reversed(transfers[level:]):
        loads = transfer.prolongation.T.matrix @ loads
    return scipy.sparse.csr_array(loads)


def _imbalance(state: Tensor, equation: BatchEquation) -> Tensor:
    """−R under each of the equation's controls, and on fixed nodes their values."""
    assert equation.forcing.control is not None
    fixed, boundary = torch.from_numpy(equation.level.stiffness.fixed[:, None]), equation.boundary()
    states = state.expand(len(equation.forcing.control), -1, -1)
    return torch.where(fixed, 0.0 if boundary is None else boundary, -Residual(equation)(states))


def _slopes(equation: BatchEquation, function: Callable[[BatchEquation], Tensor], directions: Tensor) -> np.ndarray:
    """Of the `function` along D `directions` (D, k, 1) of the control: (n, D). Two reverse passes make it."""
    assert equation.forcing.control is not None
    with torch.enable_grad():
        steps = directions.new_zeros(len(directions), 1, 1, requires_grad=True)
        values = function(equation.with_control(equation.forcing.control + steps * directions))
        if not values.requires_grad:
            return np.zeros((values.shape[-2], len(directions)))
        weights = torch.zeros_like(values, requires_grad=True)
        (pulled_back,) = torch.autograd.grad((weights * values).sum(), steps, create_graph=True)
        return torch.autograd.grad(pulled_back.sum(), weights)[0][..., 0].T.numpy()


def _scaled(rows: np.ndarray, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(scipy.sparse.diags_array(rows.astype(float)) @ matrix)
