"""Many solves with one batch of matrices, each of which takes the two before it, as the stages of time steps do.

For the stages j = 0, 1, ... and a diagonal D, the recurrence and its transpose are

    A x_j = f_j + D (a_j x_(j−1) + b_j x_(j−2)),        Aᵀ q_j = g_j + D (a_(j+1) q_(j+1) + b_(j+2) q_(j+2)).

Beyond the stages, x and q are zero. They are zero on the fixed nodes too.
"""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.devices import upload
from ouu_torch.solvers.base import Prepared, System, entry_cotangents


@runtime_checkable
class Recurrent(Protocol):
    """Prepared matrices that run through all stages in one call."""

    def recur(self, loads: Tensor, first: Tensor, inertia: Tensor, weights: np.ndarray, transposed: bool) -> Tensor:
        """Like `solve_recurrence`, but not differentiable, and with the `weights` in the order of solving."""


def solve_recurrence(
    system: System, loads: Tensor, first: Tensor, inertia: Tensor, weights: np.ndarray, transposed: bool = False
) -> Tensor:
    """x, or q if `transposed`, as (stages, rows, n, B). It is differentiable to any order.

    Args:
        loads: f or g, (stages, rows, n, B or 1).
        first: what is added to the loads of the two stages that are solved first, (2, rows, n, B or 1).
        inertia: D, (n, B or 1).
        weights: a and b, (stages, 2).
    """
    return _Recurrence.apply(loads, first, inertia, *system.matrices[:3], system, weights, transposed)


def earlier_stages(states: Tensor, weights: np.ndarray) -> Tensor:
    """a_j x_(j−1) + b_j x_(j−2), for `states` (stages, rows, n, B)."""
    factors = upload(weights, states.device, states.dtype)[..., None, None, None]
    padded = torch.cat([states.new_zeros(2, *states.shape[1:]), states])
    return factors[:, 0] * padded[1:-1] + factors[:, 1] * padded[:-2]


class _Recurrence(torch.autograd.Function):
    """The backward pass of each direction is the other."""

    @staticmethod
    def forward(
        ctx: Any,
        loads: Tensor,
        first: Tensor,
        inertia: Tensor,
        edge_weights: Tensor,
        skew: Tensor | None,
        diagonal: Tensor | None,
        system: System,
        weights: np.ndarray,
        transposed: bool,
    ) -> Tensor:
        distinct = loads.detach()[..., :1] if loads.stride(-1) == 0 else loads.detach()
        arguments = distinct, first.detach(), inertia.detach(), _in_order(weights, transposed), transposed
        prepared = system.prepared
        states = prepared.recur(*arguments) if isinstance(prepared, Recurrent) else _one_by_one(prepared, *arguments)
        ctx.save_for_backward(inertia, states)
        ctx.shared = system, weights, transposed
        return states

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (inertia, states), (system, weights, transposed) = ctx.saved_tensors, ctx.shared
        nothing = cotangent.new_zeros(2, *cotangent.shape[1:-1], 1)
        adjoints = solve_recurrence(system, cotangent, nothing, inertia, weights, not transposed)
        left, right = (states, adjoints) if transposed else (adjoints, states)
        of_first = adjoints[-2:].flip(0) if transposed else adjoints[:2]
        of_inertia = left * earlier_stages(right, weights) if ctx.needs_input_grad[2] else None
        of_entries = entry_cotangents(system.stiffness, left, right, ctx.needs_input_grad[3:6])
        return adjoints, of_first, of_inertia, *of_entries, None, None, None


def _in_order(weights: np.ndarray, transposed: bool) -> np.ndarray:
    """For each stage in the order of solving, the weights of the two that were solved last."""
    if not transposed:
        return np.ascontiguousarray(weights)
    padded = np.pad(weights, [(0, 2), (0, 0)])
    return np.column_stack([padded[1:-1, 0], padded[2:, 1]])[::-1].copy()


def _one_by_one(
    prepared: Prepared, loads: Tensor, first: Tensor, inertia: Tensor, weights: np.ndarray, transposed: bool
) -> Tensor:
    states: list[Tensor] = []
    for turn, load in enumerate(loads.unbind()[:: -1 if transposed else 1]):
        side = load + first[turn] if turn < len(first) else load
        for weight, state in zip(weights[turn].tolist(), reversed(states), strict=False):
            side = torch.addcmul(side, inertia, state, value=weight) if weight else side
        states.append(prepared.solve(side, transposed))
    return torch.stack(states[:: -1 if transposed else 1])
