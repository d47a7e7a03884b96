"""How steeply the densities can fall within a range of states."""

import torch
from torch import Tensor

from ouu_torch.statement.residual import CELLS, Density
from ouu_torch.statement.terms import GRADIENT, Pointwise
from ouu_torch.steady.equation import BatchEquation

_SECANTS = 32  # Across the range of u.
_SECANTS_BY_CELL = 6  # Of a density that varies from cell to cell, which costs that many times more.
_FOR_HUMPS = 10  # Times as many, for a term that has some.


def least_secants(equation: BatchEquation, u: Tensor, other: Tensor) -> Tensor | None:
    """∫ σ φ_i (C, n, B) for the densities' least secants σ, from the lowest to the highest value of two states.

    It is NaN if a term is invalid in between, and None if none takes u.
    """
    low = torch.minimum(u.amin(-2, keepdim=True), other.amin(-2, keepdim=True))
    high = torch.maximum(u.amax(-2, keepdim=True), other.amax(-2, keepdim=True))
    least = [_of_density(equation, own, u, low, high) for own in equation.terms.densities if "u" in own.term.depends]
    return sum(least[1:], least[0]) if least else None


def may_have_humps(equation: BatchEquation, u: Tensor, other: Tensor) -> bool:
    """Whether the densities' sum may rise, fall and rise again between two states. One convex term cannot."""
    terms = [term for own in equation.terms.densities for term in own.term.members() if "u" in term.depends]
    if len(terms) < 2 and not any(isinstance(term, Pointwise) and term.quirks.has_inflection for term in terms):
        return False
    least = least_secants(equation, u, other)
    return least is not None and not (least >= 0).all()


def _of_density(equation: BatchEquation, density: Density, u: Tensor, low: Tensor, high: Tensor) -> Tensor:
    is_cheap = equation.is_nodal(density) or density.place != CELLS
    has_humps = any(isinstance(term, Pointwise) and term.quirks.has_humps for term in density.term.members())
    count = (_SECANTS if is_cheap else _SECANTS_BY_CELL) * (_FOR_HUMPS if has_humps else 1)
    shares = torch.arange(count + 1, device=u.device).to(u.dtype)[:, None, None, None] / count
    zero = torch.zeros_like(low).clamp(low, high)  # A narrow pole next to it shows in no other value.
    levels = torch.cat([torch.lerp(low, high, shares), zero[None]]).sort(0).values
    gradient = {GRADIENT: equation.gradient(u, density.place)} if GRADIENT in density.term.depends else {}

    def least_between(levels: Tensor) -> Tensor:
        (values,) = equation.values_at_levels(density.term, density.place, {"u": levels} | gradient)
        widths = levels.diff(dim=0)
        secants = values.diff(dim=0) * (density.sign / widths)
        is_wide = widths > 100 * torch.finfo(u.dtype).eps * levels.abs().amax(0)
        return secants.where(is_wide, torch.finfo(u.dtype).max ** 0.5).amin(0)

    at_once = count + 1 if is_cheap else _SECANTS_BY_CELL + 1  # More would take too much memory.
    least = least_between(levels[: at_once + 1])
    for first in range(at_once, count + 1, at_once):
        least = torch.minimum(least, least_between(levels[first : first + at_once + 1]))
    place = equation.place(density.place)
    return least * place.lumped.to(least) if least.shape[-2] == 1 else place.midpoint_rule(least)
