"""Importance sampling of a field Z that scales the state by exp(−Z).

Draw low values more often, and weigh each sample to make up for it. The adjoint goes as exp(−2Z), so the samples with
low Z carry most of a correction's variance, and all of its tail.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.fields.base import Factor, FieldSampler
from ouu_torch.fields.distribution import FieldDistribution

_MEAN_POWER = 2.0  # Of exp(−Z), to which the density is made proportional.
_TILT_POWER = 1.5  # TiltedMixture lowers the field only locally, so the adjoint feels it less.
_MAX_MEAN_SHIFT = 1.5  # In standard deviations. The weights of larger shifts have a heavy tail themselves.
_MAX_TILT_SHIFT = 3.5
_TILT_VARIANCE = 1.5  # The variance within the domain from which on local lows weigh more than the mean.


class Proposal(ABC):
    """The distribution that samples are drawn from, in place of the true one."""

    @property
    def is_strong(self) -> bool:
        """Whether it is far from the true one, as a heavy tail asks."""
        return True

    def shift_normals(self, normals: Tensor) -> Tensor:
        """May change the field's `normals` (B, s) in place. Returns the first of them, (B,)."""
        return normals[:, 0].clone()

    @abstractmethod
    def weigh(self, field: Tensor, first_normals: Tensor, uniforms: Callable[[], np.ndarray]) -> tuple[Tensor, Tensor]:
        """The final field (nodes, B) and the likelihood ratios (B,). It may ask for one more uniform input (B,)."""


@dataclass(frozen=True, eq=False)
class MeanShift(Proposal):
    """The first normal, which drives the field's mean over the domain, is moved by `shift`."""

    shift: float

    @property
    def is_strong(self) -> bool:
        return abs(self.shift) > _MAX_MEAN_SHIFT / 2

    def shift_normals(self, normals: Tensor) -> Tensor:
        normals[:, 0] += self.shift
        return super().shift_normals(normals)

    def weigh(self, field: Tensor, first_normals: Tensor, uniforms: Callable[[], np.ndarray]) -> tuple[Tensor, Tensor]:
        return field, torch.exp(self.shift**2 / 2 - self.shift * first_normals)


@dataclass(frozen=True, eq=False)
class TiltedMixture(Proposal):
    """Z − κ C(·, x) for a random node x, and the covariance C. Its density is the mean of exp(−κ Z) over all nodes."""

    power: float  # κ
    covariances: Tensor  # C at all lags of the grid, flat.
    places: Tensor  # Of each node in that table, from the lag 0 at its centre: (nodes,).

    def weigh(self, field: Tensor, first_normals: Tensor, uniforms: Callable[[], np.ndarray]) -> tuple[Tensor, Tensor]:
        nodes = (uniforms() * len(self.places)).astype(np.int64)
        chosen, centre = self.places[upload(nodes, field.device)], len(self.covariances) // 2
        lowered = field.sub(self.covariances[centre + self.places[:, None] - chosen], alpha=self.power)
        density = torch.exp(-self.power * lowered).mean(0).double()
        return lowered, torch.exp(self.power**2 * self.covariances[centre].double() / 2) / density


@torch.no_grad()
def choose_proposal(distribution: FieldDistribution, sampler: FieldSampler, factor: Factor) -> Proposal | None:
    """For the `distribution` on the sampler's grid, without the constant that the `factor` lacks."""
    like, grid = factor.values, sampler.grid
    first = torch.eye(1, sampler.dimension, dtype=like.dtype, device=like.device)
    response = math.sqrt(distribution.variance) * round(float(sampler.sample(like, first).mean()), 3)
    is_stationary = distribution.measurements is None and not factor.error
    if not is_stationary or distribution.variance * (1 - factor.constant) - response**2 < _TILT_VARIANCE:
        shift = max(-_MAX_MEAN_SHIFT, min(_MAX_MEAN_SHIFT, -_MEAN_POWER * response))
        return MeanShift(shift) if shift else None
    table = distribution.variance * (distribution.correlation.table(grid.lags(distribution.lengths)) - factor.constant)
    places = np.ravel_multi_index(tuple(np.indices(grid.shape)), table.shape).ravel()
    power = min(_TILT_POWER, _MAX_TILT_SHIFT / math.sqrt(table.max()))
    return TiltedMixture(power, table.flatten().to(like), torch.as_tensor(places, device=like.device))
