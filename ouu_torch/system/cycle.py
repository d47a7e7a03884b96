"""Solve equations that take each other's states, by Newton's method on all their unknowns together."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.blocks import BlockGraph
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.model.solution import SampleFailure
from ouu_torch.solvers.base import Solver
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.newton import newton
from ouu_torch.steady.residual import Residual
from ouu_torch.steady.solve import with_derivatives
from ouu_torch.text import listed

States = dict[str, Tensor]
_SWEEPS = (0, 3, 30)  # Of solving each equation in turn, before each attempt.


class CycleResidual(Residual):
    """The `residuals` of some states, as one function of them all. Each is divided by its `scale`, to have no unit.

    Autograd gives its Jacobian, with one backward pass for each colour of the `graph`.
    """

    def __init__(
        self, residuals: Callable[[States, bool], States], like: States, graph: BlockGraph, equation: BatchEquation
    ) -> None:
        self.equation, self._residuals, self._graph, self._load = equation, residuals, graph, equation.forcing.load
        self._sizes = {name: own.shape[-2] for name, own in like.items()}
        self._scales = {name: float(own.abs().max()) or 1.0 for name, own in like.items()}

    def joined(self, states: States) -> Tensor:
        return torch.cat([states[name] / scale for name, scale in self._scales.items()], dim=-2)

    def states(self, u: Tensor) -> States:
        parts = u.split(list(self._sizes.values()), dim=-2)
        return {name: own * scale for (name, scale), own in zip(self._scales.items(), parts, strict=True)}

    def __call__(self, u: Tensor, checked: bool = True) -> Tensor:
        try:
            return torch.cat(list(self._residuals(self.states(u), checked).values()), dim=-2)
        except SampleFailure:
            if checked:
                raise
            return torch.full_like(u, torch.nan)

    @cached_property
    def free(self) -> Tensor:
        return upload(~self._graph.fixed[:, None], self._load.device)

    def slopes(self, u: Tensor) -> Tensor:
        return torch.zeros_like(u)

    def coupling(self, u: Tensor) -> Matrices:
        graph, (first, second) = self._graph, self._graph.edges.T.astype(int)
        colours, count = upload(graph.colours, u.device), len(graph.fixed)
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            value = self(u)
            totals = [(value * (colours == k)[:, None]).sum() for k in range(graph.colours.max() + 1)]
            rows = torch.cat([torch.autograd.grad(own, u, retain_graph=True)[0] for own in totals], dim=-2)
        rows = rows.where(rows.isfinite(), 0.0)  # Such as the slope of a length where that is zero, at the start.

        def entries(row: np.ndarray, column: np.ndarray) -> Tensor:
            return rows.index_select(-2, upload(graph.colours[row] * count + column, u.device))

        upper, lower = entries(first, second), entries(second, first)
        weights, skew = -(upper + lower) / 2, (lower - upper) / 2
        diagonal = entries(np.arange(count), np.arange(count)) - graph.ends.T(weights) - graph.differences.T(skew)
        return Matrices(weights, skew, diagonal)

    def conductances(self, coupling: Matrices, u: Tensor) -> Tensor:
        assert coupling.diagonal is not None
        return self._graph.ends.T(coupling.weights.abs()) + coupling.diagonal.abs()


def solve_cycle(
    residuals: Callable[[States, bool], States],
    sweep: Callable[[States], States],
    guess: States,
    boundaries: Mapping[str, Tensor | None],
    solver: Solver,
    equation: BatchEquation,
) -> States:
    """From a `guess` with the Dirichlet values of the `boundaries`. A `sweep` solves each equation under the others.

    The states have first and second derivatives, if gradients are enabled.
    """
    assert isinstance(solver.stiffness, BlockGraph)
    with torch.no_grad():
        for sweeps in _SWEEPS:
            for _ in range(sweeps):
                guess = sweep(guess)
            function = CycleResidual(residuals, guess, solver.stiffness, equation)
            if (attempt := newton(function, solver, function.joined(guess))).root is not None:
                break
        else:
            what = f"The equations of {listed(guess)}, which take each other's states, could not be solved"
            remedy = (
                "Narrow the inputs, set `bounds` on the control, or give each an `initial_state` near its solution."
            )
            raise equation.failure(what, int((~attempt.converged).nonzero()[0, -1]), remedy)
    state, jacobian, _ = attempt.root
    if torch.is_grad_enabled():
        values = {name: guess[name] * 0 + (0 if own is None else own) for name, own in boundaries.items()}
        state = with_derivatives(state, function.joined(values), function, jacobian)
    return function.states(state)
