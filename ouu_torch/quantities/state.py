"""The state u of each sample, and the derivatives that its adjoint gives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.levels import Discretization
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


def control_gradient(
    equation: BatchEquation, solution: Solution, by_state: Tensor, by_control: Tensor | None = None
) -> Tensor:
    """The gradient on this level (C, k, B) of a loss Q with these partial derivatives by u and the control's values.

    With the adjoint Jᵀq = ∂Q/∂u, it is that of Q − qᵀR. For nodal values that are a plain source, that is q itself.
    Under one control, the derivatives may be those of C losses.
    """
    try:
        adjoint = solution.jacobian.solve_transposed(by_state)
    except Unsolvable as error:
        raise unsolvable(error, equation) from None
    terms, space, level = equation.problem.statement.terms, equation.problem.control_space, equation.level.number
    gradient = space.by_load(level, adjoint)
    gradient = gradient if terms.gain == 1 else terms.gain * gradient
    if "control" in terms.depends:
        assert equation.forcing.control is not None
        with torch.enable_grad():
            values = equation.forcing.control.detach().expand_as(gradient).clone().requires_grad_()
            u, part = _controlled_residual(equation.with_control(values), solution.state.detach().expand_as(adjoint))
            lagrangian = (by_state.detach() * u).sum() - (adjoint.detach() * part).sum()
            if lagrangian.requires_grad:
                (through_terms,) = torch.autograd.grad(lagrangian, values, materialize_grads=True)
                by_control = through_terms if by_control is None else by_control + through_terms
    return gradient if by_control is None else gradient + space.by_values(level, by_control)


def _controlled_residual(equation: BatchEquation, state: Tensor) -> tuple[Tensor, Tensor]:
    """The state, whose Dirichlet values follow the control, and as much of R as the control changes."""
    terms = equation.problem.statement.terms
    if any("control" in term.depends for term in (*terms.transport, *(term for _, term in terms.dirichlet))):
        state = _with_boundary(state, equation.boundary())
        return state, residual(equation, state)
    parts = [equation.integral(density, state) for density in terms.densities if "control" in density.term.depends]
    return state, sum(parts, torch.zeros_like(state))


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

    def __init__(self, discretization: Discretization) -> None:
        self.ladders = {"value": discretization.nodal}

    def own_inputs(self, level: int) -> None:
        return None

    def evaluate(self, samples: BatchOnMesh, own: None) -> Values:
        return {"value": math.exp(samples.constant_variance / 2) * solve(samples).state}
