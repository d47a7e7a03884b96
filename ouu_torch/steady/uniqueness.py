"""Prove that a root is the one that the dynamics reach, so that they need not be followed."""

import torch
from torch import Tensor

from ouu_torch.statement.residual import CELLS, Density
from ouu_torch.statement.terms import GRADIENT
from ouu_torch.steady.continuation import is_stable
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.residual import Root

_SECANTS = 32  # Across the range of u.
_SECANTS_BY_CELL = 6  # Of a density that varies from cell to cell, which costs that many times more.


def is_only_root(equation: BatchEquation, root: Root, start: Tensor) -> Tensor:
    """Whether it is stable, and the only one within the range of itself and the `start`: (C, 1, B).

    That holds if the Jacobian A stays an M-matrix when the densities' slopes D′ give way to their least secants σ in
    that range. So it always does for densities that rise, and otherwise if A⁻¹(D′ − σ) < 1.
    """
    u = root.state
    low = torch.minimum(u.amin(-2, keepdim=True), start.amin(-2, keepdim=True))
    high = torch.maximum(u.amax(-2, keepdim=True), start.amax(-2, keepdim=True))
    least = [_least_secants(equation, own, u, low, high) for own in equation.terms.densities if "u" in own.term.depends]
    if not least:
        return torch.ones_like(low, dtype=torch.bool)
    secants = torch.minimum(sum(least[1:], least[0]), root.slopes)
    is_rising = secants.amin(-2, keepdim=True) >= 0
    if is_rising.all():
        return is_rising
    shortfall = root.slopes - secants
    is_known = shortfall.sum(-2, keepdim=True).isfinite()
    is_near = root.jacobian.solve(shortfall.where(is_known, 0.0)).abs().amax(-2, keepdim=True) < 0.9
    return is_rising | (is_known & is_near & is_stable(root.jacobian.solve((-root.slopes).relu())))


def _least_secants(equation: BatchEquation, density: Density, u: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """∫ σ φ_i (C, n, B), for u between `low` and `high` (C, 1, B). It is NaN if the term is invalid in between."""
    is_cheap = equation.is_nodal(density) or density.place != CELLS
    count = _SECANTS if is_cheap else _SECANTS_BY_CELL
    shares = torch.arange(count + 1, device=u.device).to(u.dtype)[:, None, None, None] / count
    zero = torch.zeros_like(low).clamp(low, high)  # A narrow pole next to it shows in no other value.
    levels = torch.cat([torch.lerp(low, high, shares), zero[None]]).sort(0).values
    gradient = {GRADIENT: equation.gradient(u, density.place)} if GRADIENT in density.term.depends else {}
    (values,) = equation.values_at_levels(density.term, density.place, {"u": levels} | gradient)
    widths = levels.diff(dim=0)
    secants = values.diff(dim=0) * (density.sign / widths)
    is_wide = widths > 100 * torch.finfo(u.dtype).eps * levels.abs().amax(0)
    least = secants.where(is_wide, torch.finfo(u.dtype).max ** 0.5).amin(0)
    place = equation.place(density.place)
    return least * place.lumped.to(least) if least.shape[-2] == 1 else place.midpoint_rule(least)
