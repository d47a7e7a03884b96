"""Newton's method on a whole batch, with each sample damped on its own."""

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.model.solution import SampleFailure
from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.jacobian import added, density_derivative, reaction_slopes, transport_derivative

_MAX_ITERATIONS = 80
_MAX_TRIALS = 25  # Of one step's length.
_PICARD_STEPS = 4  # In a row, for a sample whose Newton step had to be cut very short.
_REMEDY = (
    "The equation may have no solution there: narrow the inputs or bound the control, or use a finer coarsest mesh."
)


def residual(equation: BatchEquation, u: Tensor, checked: bool = True) -> Tensor:
    """R(u), (C, n, B)."""
    return _Residual(equation, checked)(u)


def newton(equation: BatchEquation, solver: Solver, guess: Tensor | None) -> tuple[Tensor, Factored]:
    """The root u (C, n, B) and the factored Jacobian there. If a start fails, the next is tried."""
    load, boundary = equation.forcing.load, equation.boundary()
    shape = (len(load), load.shape[1], equation.samples)
    fixed = torch.tensor(equation.level.stiffness.fixed[:, None], device=load.device)
    values = load.new_zeros(shape) if boundary is None else boundary.expand(shape)
    typical = values.sum(-2, keepdim=True) / max(1, int(equation.level.stiffness.fixed.sum()))
    starts = [typical, typical + 1]  # At 0, a radiation condition has no slope.
    if guess is not None and guess.shape == shape:
        starts.insert(0, guess)
    failures = []
    for start in starts:
        try:
            return _iterate(_Residual(equation), solver, torch.where(fixed, values, start))
        except (SampleFailure, Unsolvable) as failure:
            failures.append(failure)
    raise failures[-2]


class _Residual:
    """Keeps what does not depend on u."""

    def __init__(self, equation: BatchEquation, checked: bool = True) -> None:
        self.equation, self._load = equation, equation.load(checked)
        self.is_quasilinear = any(term.takes_state for term in equation.terms.transport)
        self._transport = None if self.is_quasilinear else equation.transport(checked=checked)

    def __call__(self, u: Tensor, checked: bool = True) -> Tensor:
        equation = self.equation
        transport = self._transport or equation.transport(u, checked)
        total = transport.multiply(equation.level.stiffness, u) - self._load
        reactions = equation.reactions(u, checked)
        return total if reactions is None else total + reactions

    def jacobian(self, u: Tensor, exact: Tensor) -> Matrices:
        """Where `exact` (C, 1, B) is 0, it freezes the transport's coefficients, as Picard's iteration does."""
        transport = self._transport or self.equation.transport(u)
        matrices = transport._replace(diagonal=reaction_slopes(self.equation, u))
        if (through_gradient := density_derivative(self.equation, u)) is not None:
            matrices = added(matrices, through_gradient)
        if not self.is_quasilinear:
            return matrices
        return added(matrices, transport_derivative(self.equation, u).apply(lambda values: exact * values))


def _iterate(function: _Residual, solver: Solver, u: Tensor) -> tuple[Tensor, Factored]:
    """A step is accepted if the next one, under the same Jacobian, is shorter. That test knows no units."""
    equation = function.equation
    tolerance = torch.finfo(u.dtype).eps ** 0.5  # The step after it would be at rounding.
    picard = torch.zeros_like(u[:, :1])  # How many such steps each sample has still to take.
    value = function(u)
    for _ in range(_MAX_ITERATIONS):
        factored = Factored.of(function.jacobian(u, picard == 0), equation, solver)
        step = factored.solve(value)
        length = _length(step)
        is_done = length <= tolerance * _length(u)
        if (is_done & (picard == 0)).all():
            return u - step, factored
        damping = torch.ones_like(length)
        for _ in range(_MAX_TRIALS):
            trial = torch.addcmul(u, damping, step, value=-1)
            value = function(trial, checked=False)
            is_valid = value.sum(-2, keepdim=True).isfinite()
            following = factored.solve(value if is_valid.all() else value.nan_to_num(0.0, 0.0, 0.0))
            contraction = (_length(following) / length).nan_to_num(0.0)
            accepted = is_valid & (is_done | (picard > 0) | (contraction <= 1 - damping / 4))
            if accepted.all():
                break
            damping = torch.where(accepted, damping, damping / (2 * contraction.clamp(1, 5)))
        else:
            function(trial)  # Names the term, if one is to blame.
            if not function.is_quasilinear:
                raise _no_convergence(equation, ~accepted, "found no step that brings it nearer")
        picard = (picard - 1).clamp(min=0) * ~is_done
        if function.is_quasilinear:
            picard = torch.where(damping < 1 / 64, _PICARD_STEPS, picard)
        u, value = _follow_up(function, factored, trial, value, following, contraction, tolerance)
    raise _no_convergence(equation, ~is_done, f"did not converge in {_MAX_ITERATIONS} iterations")


def _follow_up(
    function: _Residual,
    factored: Factored,
    u: Tensor,
    value: Tensor,
    step: Tensor,
    contraction: Tensor,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    """u and R(u) after further steps under the same Jacobian, while they shrink so fast that a new one would not pay.

    The first `step` is known already, and was `contraction` times as long as the one before.
    """
    for _ in range(3):
        is_quick = contraction < 0.1
        if not is_quick.any():
            break
        further = torch.addcmul(u, is_quick.to(u.dtype), step, value=-1)
        further_value = function(further, checked=False)
        if not further_value.sum().isfinite():
            break
        u, value, length = further, further_value, _length(step)
        error = (contraction * length / _length(u)).nan_to_num(0.0)
        # One more pays only if it is likely to spare a factorization.
        if (error <= tolerance / 4).all() or not (error * contraction**2 <= tolerance).all():
            break
        step = factored.solve(value)
        contraction = (_length(step) / length).nan_to_num(0.0)
    return u, value


def _length(values: Tensor) -> Tensor:
    """(C, n, B) ↦ (C, 1, B)."""
    return (values * values).sum(-2, keepdim=True).sqrt()


def _no_convergence(equation: BatchEquation, failed: Tensor, how: str) -> SampleFailure:
    sample = int(failed.nonzero()[0, -1]) if failed.any() else 0
    return equation.newton_failure(how, sample, _REMEDY)
