"""Newton's method on a whole batch, with each sample damped on its own. It gives up early on a hard sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.residual import Residual, Root, with_diagonal

_MAX_ITERATIONS = 20
_MAX_TRIALS = 10  # Of one step's length.
_PATIENCE = 6  # After that many iterations, the last few samples are not worth factoring the whole batch for.
_FEW = 1 / 8


class Attempt(NamedTuple):
    state: Tensor  # (C, n, B)
    converged: Tensor  # (C, 1, B)
    root: Root | None = None  # If all have.


def newton(function: Residual, solver: Solver, u: Tensor, is_patient: bool = True) -> Attempt:
    """From u. A step is accepted if the next one, under the same Jacobian, is shorter. That test knows no units.

    Unless it is patient, it leaves any few samples that would hold up the batch.
    """
    value = function(u, checked=False)
    is_done = is_lost = torch.zeros_like(u[:, :1], dtype=torch.bool)
    if not value.sum().isfinite():
        return Attempt(u, is_done)
    try:
        for iteration in range(_MAX_ITERATIONS):
            coupling, slopes = function.coupling(u), function.slopes(u)
            factored = Factored.of(with_diagonal(coupling, slopes), function.equation, solver)
            step = factored.solve(value)
            length, allowed = length_of(step), function.tolerance * length_of(u)
            is_done = length <= allowed
            if is_done.any():
                is_done = is_done & _is_balanced(function, value, allowed * function.conductances(coupling, u))
            if is_done.all():
                state = _last_step(u, step)
                return Attempt(state, is_done, Root(state, factored, slopes))
            is_lost = (is_lost | ~length.isfinite()) & ~is_done
            share_left = float((~is_done & ~is_lost).float().mean())
            if share_left <= (_FEW if iteration >= (_PATIENCE if is_patient else 3) else 0):
                break
            step = step.where(~is_lost, 0.0)
            u, value, is_lost = _damped(function, factored, u, step, is_done, is_lost, is_patient)
    except Unsolvable:
        pass
    return Attempt(u, is_done)


def _is_balanced(function: Residual, value: Tensor, allowed: Tensor) -> Tensor:
    """Whether the residual is small too. Where a density's slope is nearly infinite, any residual gives a tiny step."""
    return ((value * function.free).abs() <= 100 * allowed).all(-2, keepdim=True)


def _last_step(u: Tensor, step: Tensor) -> Tensor:
    """It changes no sign, since a term may have no value beyond 0."""
    state = u - step
    return state.where(state * u > 0, u)


def _damped(
    function: Residual, factored: Factored, u: Tensor, step: Tensor, is_done: Tensor, is_lost: Tensor, is_patient: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The next u, F there, and the samples for which no step helps."""
    length = length_of(step)
    damping = torch.ones_like(length)
    for trials in range(_MAX_TRIALS + 1):
        trial = torch.addcmul(u, damping, step, value=-1)
        value = function(trial, checked=False)
        is_valid = value.sum(-2, keepdim=True).isfinite()
        following = factored.solve(value if is_valid.all() else value.nan_to_num(0.0, 0.0, 0.0))
        contraction = (length_of(following) / length).nan_to_num(0.0).where(is_valid, 5.0)
        accepted = is_valid & (is_done | is_lost | (contraction <= 1 - damping / 4))
        if accepted.all():
            break
        is_last = trials == _MAX_TRIALS - 1 or (not is_patient and float((~accepted).float().mean()) <= _FEW)
        is_lost = is_lost | (~accepted & is_last)
        damping = torch.where(accepted, damping, damping / (2 * contraction.clamp(1, 5))) * ~is_lost
    return *_follow_up(function, factored, trial, value, following, contraction), is_lost


def _follow_up(
    function: Residual, factored: Factored, u: Tensor, value: Tensor, step: Tensor, contraction: Tensor
) -> tuple[Tensor, Tensor]:
    """u and F(u) after further steps under the same Jacobian, while they shrink so fast that a new one would not pay.

    The first `step` is known already, and was `contraction` times as long as the one before.
    """
    tolerance = function.tolerance
    for _ in range(3):
        is_quick = contraction < 0.1
        if not is_quick.any():
            break
        further = torch.addcmul(u, is_quick.to(u.dtype), step, value=-1)
        further_value = function(further, checked=False)
        if not further_value.sum().isfinite():
            break
        u, value, length = further, further_value, length_of(step)
        error = (contraction * length / length_of(u)).nan_to_num(0.0)
        # One more pays only if it is likely to spare a factorization.
        if (error <= tolerance / 4).all() or not (error * contraction**2 <= tolerance).all():
            break
        step = factored.solve(value)
        contraction = (length_of(step) / length).nan_to_num(0.0)
    return u, value


def length_of(values: Tensor) -> Tensor:
    """(C, n, B) ↦ (C, 1, B). In float32 the squares of SI values may overflow."""
    exact = values.double()
    return (exact * exact).sum(-2, keepdim=True).sqrt().to(values.dtype)
