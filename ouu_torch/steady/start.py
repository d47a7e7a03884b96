"""The state from which a nonlinear equation's dynamics start."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ouu_torch.statement.residual import CELLS, NODES
from ouu_torch.statement.terms import GRADIENT
from ouu_torch.steady.equation import BatchEquation


def initial_state(equation: BatchEquation, free: Tensor) -> Tensor:
    """(C, n, B), with the Dirichlet values where the nodes are not `free` (n, 1).

    Unless the user has given one, it is their mean, or 0. If a term is invalid there, it is a constant nearby.
    """
    load, boundary, given = equation.forcing.load, equation.boundary(), equation.terms.initial_state
    shape = (len(load), load.shape[1], equation.samples)
    fixed = load.new_zeros(()).expand(shape) if boundary is None else boundary.expand(shape)
    if given is not None:
        return torch.where(free, equation.values(given, NODES, {}, checked=True)[0], fixed)
    mean = fixed.sum(-2, keepdim=True) / max(1, int(equation.level.stiffness.fixed.sum()))
    level, is_valid = mean, _is_valid(equation, mean)
    for offset in _offsets():
        if is_valid.all():
            break
        is_found = ~is_valid & _is_valid(equation, mean + offset)
        level, is_valid = torch.where(is_found, mean + offset, level), is_valid | is_found
    return torch.where(free, level, fixed)


def _offsets() -> Iterator[float]:
    """In any units, and first upward."""
    for sign in (1, -1):
        for exponent in sorted(range(-96, 97), key=abs):
            yield sign * 10 ** (exponent / 4)


def _is_valid(equation: BatchEquation, level: Tensor) -> Tensor:
    """Whether the terms in u are finite at this constant (C, 1, B), and such a diffusion is positive."""
    terms, is_valid = equation.terms, torch.ones_like(level, dtype=torch.bool)
    placed = [*((CELLS, term) for term in terms.transport), *((own.place, own.term) for own in terms.densities)]
    for place, term in placed:
        if "u" in term.depends and GRADIENT not in term.depends:
            first, *others = equation.values_at_levels(term, place, {"u": level})
            is_valid = is_valid & sum(others, first).sum(-2, keepdim=True).isfinite()
            if term is terms.diffusion[0]:
                is_valid = is_valid & (first.amin(-2, keepdim=True) > 0)
    return is_valid
