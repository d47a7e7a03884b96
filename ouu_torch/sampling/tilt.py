"""Importance sampling of a lognormal diffusion: draw low values more often, and weigh each sample to make up for it.

The adjoint goes as a⁻², so the samples with low a carry most of a correction's variance, and all of its tail.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.fields.base import Factor, Sampler
from ouu_torch.fields.distribution import FieldDistribution

_MEAN_POWER = 2.0  # Of 1/a, to which the density is made proportional.
_SPOT_POWER = 1.5  # A spot is small, so the adjoint feels it less.
_MAX_MEAN_SHIFT = 1.5  # In deviations. The weights of larger shifts have a heavy tail themselves.
_MAX_SPOT_SHIFT = 3.5
_SPOTTY = 1.5  # The variance within the domain from which on single spots weigh more than the mean.
_SILVER = math.sqrt(2) - 1


@dataclass(frozen=True, eq=False)
class MeanTilt:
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
class SpotTilt:
    """Z − κ C(·, x) for a random node x, and the covariance C. Its density is the mean of exp(−κ Z) over all nodes."""

    power: float  # κ
    covariances: Tensor  # C at all lags of the grid, flat.
    places: Tensor  # Of each node in that table, from the lag 0 at its centre: (nodes,).

    is_strong = True

    def moved(self, field: Tensor, index: np.ndarray, offsets: np.ndarray) -> tuple[Tensor, Tensor]:
        """The tilted `field` (nodes, B) and the likelihood ratios (B,), at points `index` with uniform `offsets`."""
        nodes = ((offsets + _SILVER * index) % 1 * len(self.places)).astype(np.int64)
        spots, centre = self.places[upload(nodes, field.device)], len(self.covariances) // 2
        tilted = field.sub(self.covariances[centre + self.places[:, None] - spots], alpha=self.power)
        density = torch.exp(-self.power * tilted).mean(0).double()
        return tilted, torch.exp(self.power**2 * self.covariances[centre].double() / 2) / density


Tilt = MeanTilt | SpotTilt


@torch.no_grad()
def choose_tilt(distribution: FieldDistribution, sampler: Sampler, factor: Factor) -> Tilt | None:
    """For the `distribution` on the sampler's grid, without the constant that the `factor` lacks."""
    like, grid = factor.values, sampler.grid
    first = torch.eye(1, sampler.dimension, dtype=like.dtype, device=like.device)
    response = math.sqrt(distribution.variance) * round(float(sampler.sample(like, first).mean()), 3)
    is_stationary = distribution.measurements is None and not factor.error
    if not is_stationary or distribution.variance * (1 - factor.constant) - response**2 < _SPOTTY:
        shift = max(-_MAX_MEAN_SHIFT, min(_MAX_MEAN_SHIFT, -_MEAN_POWER * response))
        return MeanTilt(shift) if shift else None
    table = distribution.variance * (distribution.correlation.table(grid.lags(distribution.lengths)) - factor.constant)
    places = np.ravel_multi_index(tuple(np.indices(grid.shape)), table.shape).ravel()
    power = min(_SPOT_POWER, _MAX_SPOT_SHIFT / math.sqrt(table.max()))
    return SpotTilt(power, table.flatten().to(like), torch.as_tensor(places, device=like.device))
