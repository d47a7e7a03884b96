"""Warn if steps leap over a peak of a storage that depends on u, such as a latent heat. Coarser levels would too."""

import warnings

import torch
from torch import Tensor

from ouu_torch.errors import InputWarning
from ouu_torch.transient.equation import TimeEquation, lumped_storage

_POINTS = 32  # On the way from one state to the next.
_LARGEST_SHARE = 0.05  # Of all that goes into or out of storage.


class StorageWatch:
    """Compares ∫ storage du along each step with what the step's two ends say of it."""

    def __init__(self, equation: TimeEquation) -> None:
        self._equation = equation
        self._missed = self._moved = equation.like.new_zeros(())

    @torch.no_grad()
    def step(self, instant: int, before: Tensor, after: Tensor) -> None:
        """For the step that ends at this `instant`. After the last one, it judges."""
        shares = torch.linspace(0, 1, _POINTS, device=after.device, dtype=after.dtype)[:, None, None, None]
        equation, way = self._equation.at(range(instant, instant + 1), _POINTS), torch.lerp(before, after, shares)
        storage = lumped_storage(equation, way.flatten(0, 1), checked=False).nan_to_num(0.0, 0.0).view_as(way)
        whole, by_ends, change = (
            torch.trapezoid(storage, dim=0) / (_POINTS - 1),
            storage[[0, -1]].mean(0),
            after - before,
        )
        self._missed = self._missed + ((whole - by_ends) * change).abs().sum(-2)
        self._moved = self._moved + (whole * change).abs().sum(-2)
        if instant == 2 * self._equation.grid.steps and (self._missed > _LARGEST_SHARE * self._moved).any():
            warnings.warn(
                "`storage` changes so much with u within a step that some of what is stored gets lost, and `bias` may "
                "not show that. Raise `steps` until this warning ends, or spread its peak over a wider range of u.",
                InputWarning,
                stacklevel=1,
            )
