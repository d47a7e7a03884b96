"""Say why a sample of a nonlinear equation has no steady state. Masks such as `failed` are (C, 1, B)."""

import warnings

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.errors import InputWarning, format_point
from ouu_torch.model.solution import SampleFailure
from ouu_torch.solvers.base import Unsolvable
from ouu_torch.statement.residual import CELLS
from ouu_torch.statement.terms import Pointwise
from ouu_torch.steady.dry_cells import depends_on_dry_cells, dry_cells, sealed_cells
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.residual import Residual, Root, largest

_ZOOMS = 7  # Each narrows the interval to a quarter.
_NARROW = "Narrow the inputs, set `bounds` on the control, or give the equation another `initial_state`."
_SMOOTH = "Smooth the jump over a few cells' change of u, as with torch.sigmoid((u - threshold) / width)."
_UNSEAL = (
    "Keep Dirichlet values where the diffusion still counts, as at an aquifer's base, or solve for the potential "
    "∫ diffusion du."
)


def runaway(equation: BatchEquation, u: Tensor, failed: Tensor) -> SampleFailure:
    state = _first(u, failed)
    if (is_dry := failed & dry_cells(equation, u).any(-2, keepdim=True)).any():
        return _dry(equation, is_dry)
    way = "rises" if state.max() > -state.min() else "falls"
    within = "" if equation.terms.initial_state is None else " within reach of its `initial_state`"
    return _failure(equation, f"has no stable steady state{within}: u {way} without bound", failed, _NARROW)


def floating(function: Residual, u: Tensor, failed: Tensor) -> SampleFailure:
    """Nothing holds the level of u."""
    remedy = "Give a part of the boundary Dirichlet values, or add a reaction or a flux that keeps growing with u."
    net = float(_first(function(u, checked=False), failed).sum())
    if net == 0:
        return _failure(function.equation, "has a state that is not unique, but free up to a constant", failed, remedy)
    what = "has no steady state: more flows {} than can {}"
    return _failure(function.equation, what.format(*(("in", "leave") if net < 0 else ("out", "enter"))), failed, remedy)


def stuck(function: Residual, u: Tensor, step: Tensor, failed: Tensor, growth: Tensor) -> SampleFailure:
    """No step, however short, could be taken. The residual has had that `growth` on the way."""
    equation = function.equation
    onward = u + 1e-3 * largest(u) * (step / largest(step)).nan_to_num(0.0).where(failed, 0.0)
    try:
        function(onward)
    except SampleFailure as invalid:
        return invalid
    if equation.level.stiffness.floating is not None and not _first(function.slopes(u), failed).any():
        return floating(function, u, failed)
    if jump := _jump_within(equation, _first(u, failed)):
        return _failure(equation, f"has no solution on this mesh, since {jump}", failed, _SMOOTH)
    if (is_dry := failed & dry_cells(equation, u).any(-2, keepdim=True)).any():
        return _dry(equation, is_dry)
    if (is_running := failed & (growth > 1e6) & ~_has_pole(function, u, onward)).any():
        return runaway(equation, u, is_running)
    return _pole(equation, u, failed)


def check_no_pole(function: Residual, start: Tensor, end: Tensor) -> None:
    """A step can leap over a pole, which the dynamics cannot."""
    if (failed := _has_pole(function, start, end)).any():
        raise _pole(function.equation, torch.cat([start, end], -2), failed)


def unsettled(equation: BatchEquation, u: Tensor, failed: Tensor, steps: int) -> SampleFailure:
    if jump := _jump_within(equation, _first(u, failed)):
        return _failure(equation, f"has no solution on this mesh, since {jump}", failed, _SMOOTH)
    if (is_sealed := failed & sealed_cells(equation, u)).any():
        what = f"did not come to rest, since {_sealed(equation, is_sealed)}"
        return _failure(equation, what, is_sealed, _UNSEAL)
    remedy = "Give the equation an `initial_state` nearer to the solution, or refine the mesh where u has a front."
    return _failure(equation, f"did not come to rest in {steps} steps", failed, remedy)


def unsolvable(equation: BatchEquation, error: Unsolvable) -> SampleFailure:
    return equation.failure("The equation could not be solved", error.sample, str(error))


def check_derivatives(equation: BatchEquation, coupling: Matrices) -> None:
    for entries in coupling.tensors:
        if not (is_finite := entries.isfinite()).all():
            remedy = "Keep roots and powers away from 0, as with (u**2 + 1e-12).sqrt()."
            raise _failure(equation, "has a derivative that is not finite", ~is_finite, remedy)


def check_not_dry(equation: BatchEquation, root: Root) -> None:
    """With no diffusion anywhere, the state has an infinite derivative. Under a sink in dry cells, it has no value."""
    if not (is_dry := dry_cells(equation, root.state)).any():
        return
    if (failed := is_dry.all(-2, keepdim=True) & (root.state == root.state[:, :1]).all(-2, keepdim=True)).any():
        remedy = "Start from a control that makes u vary, or give the `diffusion` a small positive floor."
        raise _failure(equation, "has no diffusion anywhere", failed, remedy)
    if (failed := depends_on_dry_cells(equation, root, is_dry)).any():
        raise _dry(equation, failed)


def warn_of_sealed_cells(equation: BatchEquation, u: Tensor) -> None:
    """On the finest mesh, whose differences from the others make up for their errors."""
    is_finest = equation.level is equation.problem.discretization.finest
    if is_finest and (is_sealed := sealed_cells(equation, u)).any():
        message = f"The state may be far off, since {_sealed(equation, is_sealed)}. {_UNSEAL}"
        warnings.warn(message, InputWarning, stacklevel=1)


def warn_of_jumps(equation: BatchEquation, u: Tensor) -> None:
    if jump := _jump_within(equation, u):
        message = f"The state crosses a threshold: {jump}. The gradient misses how that front moves. {_SMOOTH}"
        warnings.warn(message, InputWarning, stacklevel=1)


def _has_pole(function: Residual, start: Tensor, end: Tensor) -> Tensor:
    """Whether a density is unbounded between a node's two values: it keeps growing as we close in on its peak."""
    shares = torch.linspace(0, 1, 9, dtype=start.dtype, device=start.device)[:, None, None, None]
    low, high, flanks = start, end, []
    for _ in range(_ZOOMS):
        places = torch.lerp(low, high, shares)
        sizes = torch.stack([function.local(u, end).abs().nan_to_num(torch.inf, torch.inf) for u in places])
        peak = sizes.argmax(0, keepdim=True).clamp(1, len(shares) - 2)
        beside = torch.cat([peak - 1, peak + 1])
        low, high = places.gather(0, beside)
        flanks.append(sizes.gather(0, beside).amax(0))
    is_growing = (flanks[-1] > 3 * flanks[-3]) & (flanks[-3] > 3 * flanks[-5]) & flanks[-1].isfinite()
    return is_growing.any(-2, keepdim=True)


def _pole(equation: BatchEquation, u: Tensor, failed: Tensor) -> SampleFailure:
    low, high = (float(x) for x in torch.aminmax(_first(u, failed)))
    what = f"has no steady state: with u between {low:.4g} and {high:.4g}, it runs into a pole of a term"
    return _failure(equation, what, failed, _NARROW)


def _dry(equation: BatchEquation, failed: Tensor) -> SampleFailure:
    remedy = "Take less out, as with `bounds` on the control, or let the sink fade where u runs dry."
    return _failure(equation, "has no steady state: it runs dry where a sink still draws on it", failed, remedy)


def _sealed(equation: BatchEquation, is_sealed: Tensor) -> str:
    where = format_point(equation.place(CELLS).points[int(is_sealed.nonzero()[0, -2])])
    return f"`diffusion` all but vanishes within the cell at {where}, which then blocks the flow"


def _jump_within(equation: BatchEquation, u: Tensor) -> str | None:
    """Words for a term's jump that has values of u on both sides."""
    terms = [x for whole in equation.terms.operator for x in whole.members() if isinstance(x, Pointwise)]
    for term in terms:
        for jump in term.quirks.jumps:
            margin = 10 * torch.finfo(u.dtype).eps ** 0.5 * largest(u)
            if ((u < jump - margin).any(-2) & (u > jump + margin).any(-2)).any():
                return f"`{term.name}` jumps at u = {jump:.6g}"
    return None


def _first(u: Tensor, failed: Tensor) -> Tensor:
    """The state (1, n, 1) of the first sample that has failed."""
    control, _, sample = failed.nonzero()[0].tolist()
    return u[control, :, sample][None, :, None]


def _failure(equation: BatchEquation, what: str, failed: Tensor, remedy: str) -> SampleFailure:
    names = " and ".join(dict.fromkeys(f"`{term.name}`" for term in equation.terms.operator if term.takes_state))
    return equation.failure(f"The equation with the nonlinear {names} {what},", int(failed.nonzero()[0, -1]), remedy)
