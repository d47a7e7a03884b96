"""Prove that a root is the one that the dynamics reach, so that they need not be followed."""

import torch
from torch import Tensor

from ouu_torch.steady.continuation import is_stable
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.residual import Root
from ouu_torch.steady.secants import least_secants


def is_only_root(equation: BatchEquation, root: Root, start: Tensor) -> Tensor:
    """Whether it is stable, and the only one within the range of itself and the `start`: (C, 1, B).

    That holds if the Jacobian A stays an M-matrix when the densities' slopes D′ give way to their least secants σ in
    that range. So it always does for densities that rise, and otherwise if A⁻¹(D′ − σ) < 1.
    """
    least = least_secants(equation, root.state, start)
    if least is None:
        return torch.ones_like(start[:, :1], dtype=torch.bool)
    secants = torch.minimum(least, root.slopes)
    is_rising = secants.amin(-2, keepdim=True) >= 0
    if is_rising.all():
        return is_rising
    shortfall = root.slopes - secants
    is_known = shortfall.sum(-2, keepdim=True).isfinite()
    is_near = root.jacobian.solve(shortfall.where(is_known, 0.0)).abs().amax(-2, keepdim=True) < 0.9
    return is_rising | (is_known & is_near & is_stable(root.jacobian.solve((-root.slopes).relu())))
