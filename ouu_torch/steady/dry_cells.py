"""Cells in which a diffusion that depends on u vanishes, or nearly so. States are (C, n, B)."""

from functools import reduce

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.transport import Coefficients
from ouu_torch.statement.residual import CELLS
from ouu_torch.steady.equation import BatchEquation, StateValues
from ouu_torch.steady.residual import Root, largest

_SEALED = 10  # How many times more than all cells one would dissipate, with the diffusion at its corners.


def dry_cells(equation: BatchEquation, u: Tensor) -> Tensor:
    """Those without any diffusion along some axis: (C, E, B), or (C, 1, B) if it does not depend on u."""
    if not any(term.takes_state for term in equation.terms.diffusion):
        return torch.zeros_like(u[:, :1], dtype=torch.bool)
    return _least_diffusion(equation, equation.on_cells(u)) == 0


def has_dried(equation: BatchEquation, start: Tensor, u: Tensor) -> Tensor:
    """Whether some cell has lost nearly all the diffusion that it had at the `start`: (C, 1, B)."""
    if not any("u" in term.depends for term in equation.terms.diffusion):
        return torch.zeros_like(u[:, :1], dtype=torch.bool)
    before, after = (_least_diffusion(equation, equation.on_cells(state)) for state in (start, u))
    return ~(after >= 0.01 * before).all(-2, keepdim=True)


def depends_on_dry_cells(equation: BatchEquation, root: Root, is_dry: Tensor) -> Tensor:
    """Whether the state would change with the trace of diffusion that dry cells keep: (C, 1, B)."""
    u, level = root.state, equation.level
    traces = [x * is_dry for x in equation.coefficients(equation.on_cells(u)).diffusion]
    flow = level.transport.matrices(Coefficients(traces, [], [])).multiply(level.stiffness, u)
    return largest(root.jacobian.solve(flow)) > 0.05 * _spread(u) + 1e-6 * largest(u)


def sealed_cells(equation: BatchEquation, u: Tensor) -> Tensor:
    """Those that block the flow, since the diffusion is taken at their mean u, and all but vanishes there.

    Only those count that Dirichlet values have forced to be so steep, and no sink.
    """
    if not any("u" in term.depends for term in equation.terms.diffusion):
        return torch.zeros_like(u[:, :1], dtype=torch.bool)
    mesh, on_cells = equation.level.mesh, equation.on_cells(u)
    low, high = torch.aminmax(equation.place(CELLS).corners(u).unflatten(-2, (mesh.dim + 1, -1)), dim=-3)
    is_steep = high - low > 0.1 * _spread(u) + 1e-4 * largest(u)
    if not is_steep.any():
        return is_steep
    is_fixed = upload(equation.level.stiffness.fixed[:, None], u.device)
    is_steep = is_steep & (low >= u.where(is_fixed, torch.inf).amin(-2, keepdim=True) - 0.01 * _spread(u))
    at_corners = sum(_least_diffusion(equation, on_cells | {"u": end}) for end in (low, high)) / 2
    squares = upload(mesh.volumes, u.device, u.dtype)[:, None] * equation.gradient(u, CELLS).square().sum(-1)
    dissipated = (squares * _least_diffusion(equation, on_cells)).sum(-2, keepdim=True)
    return is_steep & (squares * at_corners > _SEALED * dissipated)


def _least_diffusion(equation: BatchEquation, state: StateValues) -> Tensor:
    """Over the axes, as the terms give it: (C, E, B)."""
    values = [x for term in equation.terms.diffusion for x in equation.values(term, CELLS, state, checked=False)]
    dim = equation.level.mesh.dim
    return reduce(torch.minimum, values[:: dim + 1] if len(values) > dim else values)


def _spread(u: Tensor) -> Tensor:
    return u.amax(-2, keepdim=True) - u.amin(-2, keepdim=True)
