"""Find the steady state of a nonlinear equation that its dynamics reach from the initial state.

Newton's method is fast, but finds any root or none. Picard's iteration and then continuation finish the samples that it
leaves. Continuation also judges those whose root may not be the only one.
"""

import warnings

import torch
from torch import Tensor

from ouu_torch.errors import InputWarning
from ouu_torch.model.solution import SampleFailure
from ouu_torch.solvers.base import Solver
from ouu_torch.steady import diagnosis
from ouu_torch.steady.continuation import is_stable, resolution_of, settle
from ouu_torch.steady.dry_cells import has_dried
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.local_model import LocalModel
from ouu_torch.steady.newton import newton
from ouu_torch.steady.picard import picard
from ouu_torch.steady.residual import Residual, Root, largest, with_diagonal
from ouu_torch.steady.start import initial_state
from ouu_torch.steady.uniqueness import is_only_root


def steady_state(equation: BatchEquation, solver: Solver, guess: Tensor | None) -> Root:
    """A `guess` (C, n, B) only saves time."""
    function = Residual(equation)
    start = initial_state(equation, function.free)
    guess = _usable(function, guess, start) if guess is not None and guess.shape == start.shape else None
    has_picard = any(term.takes_state for term in equation.terms.diffusion)
    state, converged, root = newton(function, solver, start if guess is None else guess, is_patient=not has_picard)
    is_judged = torch.zeros_like(converged)
    if root is None:
        if has_picard:
            state, converged = _with_iterated(equation, solver, state, ~converged, start)
        if not converged.all():
            state, is_judged = _completed(equation, solver, state, ~converged, start, None if has_picard else guess)
        root = _root(function, solver, state)
    if (is_doubtful := ~is_judged & ~is_only_root(equation, root, start)).any():
        root = _judged(function, solver, root, is_doubtful, start)
    diagnosis.check_not_dry(equation, root)
    diagnosis.warn_of_sealed_cells(equation, root.state)
    diagnosis.warn_of_jumps(equation, root.state)
    return root


def _usable(function: Residual, guess: Tensor, start: Tensor) -> Tensor:
    """Cells that another control has dried may stay dry by mistake. Such a sample starts afresh."""
    guess = torch.where(function.free, guess, start)
    if not (is_dry := has_dried(function.equation, start, guess)).any():
        return guess
    at_guess, at_start = (largest(function(u, checked=False) * function.free) for u in (guess, start))
    return torch.where(is_dry & ~(at_guess <= 10 * function.tolerance * at_start), start, guess)


def _with_iterated(
    equation: BatchEquation, solver: Solver, state: Tensor, missing: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """After Picard's iteration for the `missing` samples, and which samples have a root now."""
    columns, state, converged = missing.any(0)[0].nonzero()[:, 0], state.clone(), ~missing
    state[..., columns], converged[..., columns], _ = picard(equation.of_samples(columns), solver, start[..., columns])
    return state, converged


def _completed(
    equation: BatchEquation, solver: Solver, state: Tensor, missing: Tensor, start: Tensor, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    """With roots for the `missing` samples, and which of them were reached from the `start`."""
    if guess is not None:
        try:
            return _with_settled(equation, solver, state, missing, guess, is_timed=False), torch.zeros_like(missing)
        except SampleFailure:
            pass
    return _with_settled(equation, solver, state, missing, start, is_timed=True), missing


def _judged(function: Residual, solver: Solver, root: Root, is_doubtful: Tensor, start: Tensor) -> Root:
    """If even the default start is unstable, the equation may be one without dynamics, as Helmholtz's is."""
    equation = function.equation
    try:
        return _root(function, solver, _with_settled(equation, solver, root.state, is_doubtful, start, is_timed=True))
    except SampleFailure:
        if equation.terms.initial_state is not None:
            raise
        at_start = _root(function, solver, start)
        if is_stable(at_start.jacobian.solve((-at_start.slopes).relu())).all():
            raise
    warnings.warn(
        "The equation has no stable steady state, so an unstable solution is returned, which may be one of several. "
        "Check the signs: a positive `reaction` takes u away, and a positive `flux` brings it in.",
        InputWarning,
        stacklevel=1,
    )
    return root


def _with_settled(
    equation: BatchEquation, solver: Solver, state: Tensor, chosen: Tensor, start: Tensor, is_timed: bool
) -> Tensor:
    """`state`, where the `chosen` samples (C, 1, B) have come to rest from the `start`."""
    columns, state = chosen.any(0)[0].nonzero()[:, 0], state.clone()
    state[..., columns] = settle(equation.of_samples(columns), solver, start[..., columns], is_timed)
    return state


def _root(function: Residual, solver: Solver, state: Tensor) -> Root:
    state = state.where(largest(state) > torch.finfo(state.dtype).tiny ** 0.5, 0.0)  # Secants underflow beside 0.
    slopes = LocalModel.at(function, state, resolution_of(function, largest(state))).steepest_slopes()
    return Root(state, Factored.of(with_diagonal(function.coupling(state), slopes), function.equation, solver), slopes)
