"""Picard's iteration, for a diffusion that depends on the state: freeze it, solve, and repeat.

Where cells fall dry, Newton's method and continuation stall at the kink of each one. This passes them all at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.jacobian import reaction_slopes
from ouu_torch.steady.newton import Attempt, newton
from ouu_torch.steady.residual import Residual, largest, with_diagonal

_ITERATIONS = 80  # In a round.


class _Round(NamedTuple):
    share: float  # Of each step, that is taken. Whole ones may go back and forth.
    tolerance: float  # The step, relative to u, at which Newton's method takes over.


_ROUNDS = (_Round(1.0, 1e-4), _Round(1.0, 1e-7), _Round(0.5, 1e-7), _Round(0.25, 1e-7))


def picard(equation: BatchEquation, solver: Solver, start: Tensor) -> Attempt:
    """From `start` (C, n, B). After each round, Newton's method finishes the samples that it can."""
    state, converged = start.clone(), torch.zeros_like(start[:, :1], dtype=torch.bool)
    for share, tolerance in _ROUNDS:
        left = (~converged).any(0)[0].nonzero()[:, 0]
        if not len(left):
            break
        function = Residual(equation.of_samples(left))
        try:
            u = _iterated(function, solver, state[..., left], share, tolerance)
        except Unsolvable:
            break
        finished = newton(function, solver, u)
        state[..., left], converged[..., left] = finished.state.where(finished.converged, u), finished.converged
    return Attempt(state, converged)


def _iterated(function: Residual, solver: Solver, u: Tensor, share: float, tolerance: float) -> Tensor:
    for _ in range(_ITERATIONS):
        transport = function.transport(u, checked=False)
        value = function.under(transport, u, checked=False)
        slopes = reaction_slopes(function.equation, u)
        matrices = transport if slopes is None else with_diagonal(transport, slopes.relu())
        step = Factored.of(matrices, function.equation, solver).solve(value)
        if not step.sum().isfinite():
            break
        u = u - share * step
        if (largest(step) <= tolerance * largest(u)).all():
            break
    return u
