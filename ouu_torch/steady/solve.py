"""Solve a batch's equation for the state u, and its adjoint for a gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.model.solution import Partials, SolveCache
from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.steady.diagnosis import unsolvable
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.jacobian import reaction_slopes
from ouu_torch.steady.nonlinear import steady_state
from ouu_torch.steady.residual import Residual


class StateAndJacobian(NamedTuple):
    state: Tensor  # u, (C, n, B)
    jacobian: Factored  # ∂R/∂u there.


def solve(
    equation: BatchEquation, solver: Solver, cache: SolveCache, below: SolveCache | None = None
) -> StateAndJacobian:
    """u is differentiable to any order if the equation is linear, and otherwise twice."""
    try:
        if not equation.terms.is_linear:
            return _solve_nonlinear(equation, solver, cache, below)
        load, factored = _linear_system(equation, solver, cache)
        return StateAndJacobian(factored.solve(load, equation.boundary()), factored)
    except Unsolvable as error:
        raise unsolvable(equation, error) from None


def solve_split(equation: BatchEquation, solver: Solver, cache: SolveCache) -> tuple[StateAndJacobian, Tensor | None]:
    """Of a linear equation: the response to the loads, and that to the Dirichlet values (1, n, B) if there are any."""
    try:
        (load, factored), boundary = _linear_system(equation, solver, cache), equation.boundary()
        offset = None if boundary is None else factored.solve(load.new_zeros(1, load.shape[1], 1), boundary)
        return StateAndJacobian(factored.solve(load), factored), offset
    except Unsolvable as error:
        raise unsolvable(equation, error) from None


def control_gradient(equation: BatchEquation, solved: StateAndJacobian, partials: Partials) -> Tensor:
    """The gradient on this level (C, k, B) of a functional Q, from its `partials` for `state`, `control` and `load`.

    With the residual F, its Jacobian A and the adjoint Aᵀq = ∂Q/∂u, it is the gradient of Q − qᵀF. For nodal values
    that are a plain source, that is q itself.
    The derivatives of several functionals may be stacked along the first axis.
    """
    by_state, by_control = partials["state"], partials.get("control")
    try:
        adjoint = solved.jacobian.solve_transposed(by_state)
    except Unsolvable as error:
        raise unsolvable(equation, error) from None
    terms, space, level = equation.terms, equation.problem.control_space, equation.level.number
    gradient = space.by_load(level, adjoint + partials["load"] if "load" in partials else adjoint)
    gradient = gradient if terms.gain == 1 else terms.gain * gradient
    if "control" in terms.depends:
        state = solved.state.detach().repeat(len(adjoint) // len(solved.state), 1, 1)
        through_terms = control_derivative(equation, len(adjoint), partial(lagrangian, state, by_state, adjoint))
        by_control = through_terms if by_control is None else by_control + through_terms
    if by_control is None:
        return gradient
    check_control_derivative(equation, by_control)
    return gradient + space.by_values(level, by_control)


def control_derivative(equation: BatchEquation, rows: int, function: Callable[[BatchEquation], Tensor]) -> Tensor:
    """Of the number that `function` makes of an equation, by the control's values in each row: (rows, k, B)."""
    control = equation.forcing.control
    assert control is not None
    with torch.enable_grad():
        values = control.detach().repeat(rows // len(control), 1, 1).expand(-1, -1, equation.samples)
        values = values.clone().requires_grad_()
        total = function(equation.with_control(values))
        if not total.requires_grad:
            return torch.zeros_like(values)
        return torch.autograd.grad(total, values, materialize_grads=True)[0]


def lagrangian(state: Tensor, by_state: Tensor, adjoint: Tensor, equation: BatchEquation) -> Tensor:
    """As much of Q − qᵀF as the control changes through the terms."""
    u, part = _controlled_residual(equation, state)
    return (by_state.detach() * u).sum() - (adjoint.detach() * part).sum()


def check_control_derivative(equation: BatchEquation, by_control: Tensor) -> None:
    if not (is_finite := by_control.detach().isfinite()).all():
        what = "The derivative of a term or a goal by `control` is not finite"
        remedy = (
            "Keep roots and powers of it away from 0, with `bounds` and `initial`, and in both branches of a where."
        )
        raise equation.failure(what, int((~is_finite).nonzero()[0, -1]), remedy)


def linear_load(equation: BatchEquation) -> Tensor:
    """−F(0) of a linear equation."""
    load = equation.load()
    if _has_reactions(equation) and (at_zero := equation.reactions(_zero_state(equation))) is not None:
        return load - at_zero
    return load


def linear_matrices(equation: BatchEquation) -> Matrices:
    transport = equation.transport()
    slopes = reaction_slopes(equation, _zero_state(equation)) if _has_reactions(equation) else None
    return transport if slopes is None else transport._replace(diagonal=slopes)


def _controlled_residual(equation: BatchEquation, state: Tensor) -> tuple[Tensor, Tensor]:
    """The state, whose Dirichlet values follow the control, and as much of R as the control changes."""
    terms = equation.terms
    if any("control" in term.depends for term in (*terms.transport, *(term for _, term in terms.dirichlet))):
        state = _with_boundary(state, equation.boundary())
        return state, Residual(equation)(state)
    parts = [equation.integral(density, state) for density in terms.densities if "control" in density.term.depends]
    return state, sum(parts, torch.zeros_like(state))


def _linear_system(equation: BatchEquation, solver: Solver, cache: SolveCache) -> tuple[Tensor, Factored]:
    """The load, and the factored matrices."""
    load, factored = linear_load(equation), cache.factors
    if not isinstance(factored, Factored):
        factored = Factored.of(linear_matrices(equation), equation, solver)
        if equation.terms.has_fixed_operator:
            cache.factors = factored
    return load, factored


def _solve_nonlinear(
    equation: BatchEquation, solver: Solver, cache: SolveCache, below: SolveCache | None
) -> StateAndJacobian:
    """Newton's method starts from the last evaluation's state, or else from the coarser mesh's."""
    boundary, guess = equation.boundary(), cache.state
    if torch.is_grad_enabled():
        equation.take_arguments()
    with torch.no_grad():
        if guess is None and below is not None and below.state is not None:
            guess = equation.problem.discretization.prolongation(equation.level.number)(below.state)
        state, jacobian, _ = steady_state(equation, solver, guess)
    cache.state = state
    if torch.is_grad_enabled():
        state = with_derivatives(state, boundary, Residual(equation), jacobian)
    return StateAndJacobian(state, jacobian)


def with_derivatives(root: Tensor, boundary: Tensor | None, function: Residual, jacobian: Factored) -> Tensor:
    """A `root` has the first derivatives of one further step under its Jacobian, and the second derivatives of two."""
    state = _with_boundary(root, boundary)
    step = jacobian.solve(function(state))
    state = state - (step - step.detach())
    return state - _SecondStep.apply(function(state, checked=False), jacobian) if state.requires_grad else state


class _SecondStep(torch.autograd.Function):
    """A⁻¹F. It is 0 to first order, so only a backward pass that is itself differentiated needs it."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, jacobian: Factored) -> Tensor:
        ctx.jacobian = jacobian
        return torch.zeros_like(residual)

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, None]:
        return ctx.jacobian.solve_transposed(cotangent) if torch.is_grad_enabled() else None, None


def _has_reactions(equation: BatchEquation) -> bool:
    return any(density.term.takes_state for density in equation.terms.densities)


def _zero_state(equation: BatchEquation) -> Tensor:
    """One for each matrix of a linear equation."""
    load = equation.forcing.load
    controls = 1 if equation.terms.has_fixed_operator else len(load)
    return load.new_zeros(()).expand(controls, load.shape[1], equation.samples)


def _with_boundary(state: Tensor, boundary: Tensor | None) -> Tensor:
    """The same values, with the graph of the Dirichlet values that they hold."""
    return state if boundary is None else state + (boundary - boundary.detach())
