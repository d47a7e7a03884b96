"""The tracking error Q = ½‖u − g‖² of each sample."""

import math

import torch
from torch import Tensor

from ouu_torch.discretization.problem import Target
from ouu_torch.sampling.systems import BatchOnMesh


def tracking_error(samples: BatchOnMesh, state: Tensor, own: Target) -> tuple[Tensor, Tensor]:
    """Q = ½ uᵀMu − uᵀb + ½‖g‖² (C, B), and ∂Q/∂u (C, n, B).

    A constant c ~ N(0, τ) in Z scales u by e^−c. Its expectation is taken here, by E e^−kc = e^(k²τ/2).
    The three terms cancel as u nears g, so they are always in float64.
    """
    dtype, state, tau = state.dtype, state.double(), samples.constant_variance
    target = math.exp(tau / 2) * own.load
    residual = torch.add(-target, samples.level.observed_mass(state), alpha=math.exp(2 * tau))
    twice = (state * residual).sum(-2) - (target.mT @ state).squeeze(-2) + own.norm
    return twice / 2, residual.to(dtype)
