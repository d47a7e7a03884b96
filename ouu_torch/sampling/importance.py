"""Importance sampling of a field Z that scales the state by exp(−Z).

Draw low values more often, and weigh each sample to make up for it. The adjoint goes as exp(−2Z), so the samples with
low Z carry most of a correction's variance, and all of its tail.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.fields.base import Factor, Sampler
from ouu_torch.fields.distribution import FieldDistribution

_MEAN_POWER = 2.0  # Of exp(−Z), to which the density is made proportional.
_SPOT_POWER = 1.5  # A spot is small, so the adjoint feels it less.
_MAX_MEAN_SHIFT = 1.5  # In standard deviations. The weights of larger shifts have a heavy tail themselves.
_MAX_SPOT_SHIFT = 3.5
_SPOT_VARIANCE = 1.5  # The variance within the domain from which on single spots weigh more than the mean.


@dataclass(frozen=True, eq=False)
class LoweredMean:
    """The first normal, which drives the field's mean over the domain, is moved by `shift`."""

    shift: float

    @property
    def is_strong(self) -> bool:
        return abs(self.shift) > _MAX_MEAN_SHIFT / 2

    def moved(self, normals: Tensor) -> Tensor:
        """Moves the `normals` (B, s) in place, and returns the likelihood ratios (B,)."""
        normals[:, 0] += self.shift
        return torch.exp(self.shift**2 / 2 - self.shift * normals[:, 0])


@dataclass(frozen=True, eq=False)
class LoweredSpot:
    """Z − κ C(·, x) for a random node x, and the covariance C. Its density is the mean of exp(−κ Z) over all nodes."""

    power: float  # κ
    covariances: Tensor  # C at all lags of the grid, flat.
    places: Tensor  # Of each node in that table, from the lag 0 at its centre: (nodes,).

    is_strong = True

    def moved(self, field: Tensor, uniforms: np.ndarray) -> tuple[Tensor, Tensor]:
        """The lowered `field` (nodes, B) and the likelihood ratios (B,), for `uniforms` (B,) that choose x."""
        nodes = (uniforms * len(self.places)).astype(np.int64)
        spots, centre = self.places[upload(nodes, field.device)], len(self.covariances) // 2
        lowered = field.sub(self.covariances[centre + self.places[:, None] - spots], alpha=self.power)
        density = torch.exp(-self.power * lowered).mean(0).double()
        return lowered, torch.exp(self.power**2 * self.covariances[centre].double() / 2) / density


Proposal = LoweredMean | LoweredSpot
"""The distribution that samples are drawn from, in place of the true one."""


@torch.no_grad()
def choose_proposal(distribution: FieldDistribution, sampler: Sampler, factor: Factor) -> Proposal | None:
    """For the `distribution` on the sampler's grid, without the constant that the `factor` lacks."""
    like, grid = factor.values, sampler.grid
    first = torch.eye(1, sampler.dimension, dtype=like.dtype, device=like.device)
    response = math.sqrt(distribution.variance) * round(float(sampler.sample(like, first).mean()), 3)
    is_stationary = distribution.measurements is None and not factor.error
    if not is_stationary or distribution.variance * (1 - factor.constant) - response**2 < _SPOT_VARIANCE:
        shift = max(-_MAX_MEAN_SHIFT, min(_MAX_MEAN_SHIFT, -_MEAN_POWER * response))
        return LoweredMean(shift) if shift else None
    table = distribution.variance * (distribution.correlation.table(grid.lags(distribution.lengths)) - factor.constant)
    places = np.ravel_multi_index(tuple(np.indices(grid.shape)), table.shape).ravel()
    power = min(_SPOT_POWER, _MAX_SPOT_SHIFT / math.sqrt(table.max()))
    return LoweredSpot(power, table.flatten().to(like), torch.as_tensor(places, device=like.device))
