"""The state u of each sample, and the derivatives that its adjoint gives."""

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
    """Under a constant that was split off, u = held + s · state."""

    state: Tensor  # u, (C, n, B)
    jacobian: Factored  # ∂R/∂u there.
    held: Tensor | None = None  # The response to the Dirichlet values, (1, n, B), which that constant leaves alone.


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
    Unless each control has matrices of its own, the derivatives of several losses may follow each other.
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
            repeats = (len(adjoint) // len(solution.state), 1, 1)
            values = equation.forcing.control.detach().repeat(repeats).expand_as(gradient).clone().requires_grad_()
            u, part = _controlled_residual(equation.with_control(values), solution.state.detach().repeat(repeats))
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
    return transport if slopes is None else transport._replace(diagonal=slopes)


def _solve_linear(samples: BatchOnMesh) -> Solution:
    equation, factored = samples.equation, samples.memory.factored
    load = equation.load()
    if (at_zero := equation.reactions(_zero_state(equation))) is not None:
        load = load - at_zero
    if factored is None:
        factored = Factored.of(linear_matrices(equation), equation, samples.solver)
        if equation.problem.statement.terms.has_fixed_operator:
            samples.memory.factored = factored
    boundary = equation.boundary()
    if boundary is None or samples.constant is None:
        return Solution(factored.solve(load, boundary), factored)
    return Solution(factored.solve(load), factored, factored.solve(load.new_zeros(1, load.shape[1], 1), boundary))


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


def mean_state(samples: BatchOnMesh, solution: Solution) -> Tensor:
    """E u over any constant that was split off."""
    if samples.constant is None:
        return solution.state
    scaled = samples.constant.moment(1) * solution.state
    return scaled if solution.held is None else scaled + solution.held


def state_moments(samples: BatchOnMesh, solution: Solution) -> Values:
    """E u as `state`, E u² as `square`, and 1 as `unit`, whose mean under weights is 1 only roughly."""
    mean, constant = mean_state(samples, solution).double(), samples.constant
    square = mean * mean
    if constant is not None:
        square = square.addcmul(solution.state, solution.state, value=constant.moment(2) - constant.moment(1) ** 2)
    return {"state": mean, "square": square, "unit": torch.ones_like(mean[:, :1])}


class State(Quantity[None]):
    """u at the nodes as the `value`, or else its `moments`."""

    def __init__(self, discretization: Discretization, moments: bool = False) -> None:
        self.ladders, self._moments = {"value": discretization.nodal}, moments

    def own_inputs(self, level: int) -> None:
        return None

    def evaluate(self, samples: BatchOnMesh, own: None) -> Values:
        solution = solve(samples)
        return state_moments(samples, solution) if self._moments else {"value": mean_state(samples, solution)}
