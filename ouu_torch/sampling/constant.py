"""The constant c ~ N(0, τ) that was split off a lognormal diffusion. It scales the response to loads by s = e^−c."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.sampling.batches import Batch

_STEP = 0.4  # Of the rule, in deviations of c.
_REACH = 6.0  # Likewise. What lies beyond has a weight of 1e-9.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class SplitConstant:
    variance: float  # τ
    offsets: np.ndarray  # Uniform random numbers, one for each shift.

    def moment(self, power: int) -> float:
        """E sᵏ."""
        return math.exp(power**2 * self.variance / 2)

    def rule(self, batch: Batch, device: torch.device) -> tuple[Tensor, Tensor]:
        """Values of s and their weights, (K, 1, B), for functions that grow at most as s⁴.

        It is the trapezoidal rule, shifted at random for each sample. So it has no bias, even for a kink.
        """
        index, shift = batch.index_and_shift
        deviation = math.sqrt(self.variance)
        steps = np.arange(math.ceil((2 * _REACH + 4 * deviation) / _STEP))[:, None, None]
        nodes = upload(_STEP * (steps + (self.offsets[shift] + _GOLDEN * index) % 1) - _REACH, device)
        return torch.exp(deviation * nodes), _STEP / math.sqrt(2 * math.pi) * torch.exp(-(nodes**2) / 2)
