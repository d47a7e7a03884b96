"""The state u of each sample, and the derivatives that its adjoint gives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.quantities.base import Quantity, Values
from ouu_torch.quantities.newton import newton, residual
from ouu_torch.sampling.equation import BatchEquation
from ouu_torch.sampling.factored import Factored, unsolvable
from ouu_torch.sampling.systems import BatchOnMesh
from ouu_torch.solvers.base import Unsolvable


class Solution(NamedTuple):
    state: Tensor  # u, (C, n, B)
    jacobian: Factored  # ∂R/∂u there.


def solve(samples: BatchOnMesh) -> Solution:
    """u is differentiable to any order if the equation is linear, and otherwise once."""
    try:
        return (
            _solve_linear(samples) if samples.equation.problem.statement.terms.is_linear else _solve_nonlinear(samples)
        )
    except Unsolvable as error:
        raise unsolvable(error, samples.equation) from None


def control_gradient(equation: BatchEquation, solution: Solution, by_state: Tensor) -> Tensor:
    """The L² gradient by the control (C, n, B) of a loss Q with ∂Q/∂u = `by_state`.

    With the adjoint Jᵀq = ∂Q/∂u, it is that of Q − qᵀR. For a control that is a plain source, that is q itself.
    """
    try:
        adjoint = solution.jacobian.solve_transposed(by_state)
    except Unsolvable as error:
        raise unsolvable(error, equation) from None
    gain, control = equation.problem.statement.terms.gain, equation.forcing.control
    gradient = adjoint if gain == 1 else gain * adjoint
    if control is None:
        return gradient
    with torch.enable_grad():
        field = control.detach().expand_as(adjoint).clone().requires_grad_()
        varied = equation.with_control(field)
        u = _with_boundary(solution.state.detach(), varied.boundary())
        lagrangian = (by_state.detach() * u).sum() - (adjoint.detach() * residual(varied, u)).sum()
        by_field = torch.zeros_like(field)
        if lagrangian.requires_grad:
            (by_field,) = torch.autograd.grad(lagrangian, field, materialize_grads=True)
    return gradient + equation.problem.control_maps.by_moments(equation.level, by_field)


def linear_matrices(equation: BatchEquation) -> Matrices:
    transport = equation.transport()
    slopes = equation.reaction_slopes(_zero_state(equation))
    return transport if slopes is None else Matrices(transport.weights, transport.skew, slopes)


def _solve_linear(samples: BatchOnMesh) -> Solution:
    equation, factored = samples.equation, samples.memory.factored
    load = equation.load()
    if (at_zero := equation.reactions(_zero_state(equation))) is not None:
        load = load - at_zero
    if factored is None:
        factored = Factored.of(linear_matrices(equation), equation, samples.solver)
        if equation.problem.statement.terms.has_fixed_operator:
            samples.memory.factored = factored
    return Solution(factored.solve(load, equation.boundary()), factored)


def _solve_nonlinear(samples: BatchOnMesh) -> Solution:
    """By the implicit function theorem, u has the derivative of one further Newton step under a fixed Jacobian."""
    equation = samples.equation
    boundary = equation.boundary()
    if torch.is_grad_enabled():
        equation.take_arguments()
    with torch.no_grad():
        state, jacobian = newton(equation, samples.solver, samples.guess())
    samples.memory.state = state
    if torch.is_grad_enabled():
        state = _with_boundary(state, boundary)
        step = jacobian.solve(residual(equation, state))
        state = state - (step - step.detach())
    return Solution(state, jacobian)


def _zero_state(equation: BatchEquation) -> Tensor:
    """One for each matrix of a linear equation."""
    load = equation.forcing.load
    controls = 1 if equation.problem.statement.terms.has_fixed_operator else len(load)
    return load.new_zeros(()).expand(controls, load.shape[1], equation.samples)


def _with_boundary(state: Tensor, boundary: Tensor | None) -> Tensor:
    """The same values, with the graph of the Dirichlet values that they hold."""
    return state if boundary is None else state + (boundary - boundary.detach())


class State(Quantity[None]):
    """u at the nodes. A constant c ~ N(0, τ) that was split off Z scales it by e^−c, whose mean is e^(τ/2)."""

    nodal = frozenset({"value"})

    def own_inputs(self, level: int) -> None:
        return None

    def evaluate(self, samples: BatchOnMesh, own: None) -> Values:
        return {"value": math.exp(samples.constant_variance / 2) * solve(samples).state}
