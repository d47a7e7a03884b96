"""The tracking error Q = ½‖u − g‖² of each sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.problem import Target
from ouu_torch.quantities.state import Solution
from ouu_torch.sampling.systems import BatchOnMesh


class Parabola(NamedTuple):
    """Q(s) = offset + linear · s + quadratic · s², with coefficients that broadcast to (C, B)."""

    offset: Tensor
    linear: Tensor
    quadratic: Tensor

    def at(self, scales: Tensor) -> Tensor:
        """(K, C, B), at values of s (K, 1, B)."""
        return self.offset + scales * (self.linear + scales * self.quadratic)


class TrackingError:
    """For u = held + s · state, Q is a `parabola` in s, and ∂Q/∂u = r₀ + s r₁. Without a split constant, s = 1.

    The terms cancel as u nears g, so they are always in float64.
    """

    def __init__(self, samples: BatchOnMesh, solution: Solution, target: Target) -> None:
        mass, state, constant = samples.level.observed_mass, solution.state.double(), samples.constant
        self._dtype = solution.state.dtype
        self._moments = (1.0, 1.0) if constant is None else (constant.moment(1), constant.moment(2))
        self._scaled = mass(state)  # r₁
        quadratic = (state * self._scaled).sum(-2) / 2
        if solution.held is None:
            self._fixed = -target.load  # r₀
            self.parabola = Parabola(target.norm / 2, (self._fixed.mT @ state).squeeze(-2), quadratic)
        else:
            held = solution.held.double()
            self._fixed = mass(held) - target.load
            offset = ((held * self._fixed).sum(-2) - (target.load.mT @ held).squeeze(-2) + target.norm) / 2
            self.parabola = Parabola(offset, (self._fixed * state).sum(-2), quadratic)

    def mean(self) -> Tensor:
        """Over s, (C, B)."""
        (first, second), (offset, linear, quadratic) = self._moments, self.parabola
        return offset + first * linear + second * quadratic

    def mean_load(self) -> Tensor:
        """E s ∂Q/∂u, (C, n, B). The adjoint is scaled by s as the state is, so this is the load of its mean."""
        first, second = self._moments
        return torch.add(first * self._fixed, self._scaled, alpha=second).to(self._dtype)

    def load(self, scales: Tensor, weights: Tensor) -> Tensor:
        """Σ weights · s ∂Q/∂u over the values of s, for `weights` (K, C, B)."""
        first, second = ((weights * scales**power).sum(0)[:, None] for power in (1, 2))
        return torch.addcmul(second * self._scaled, first, self._fixed).to(self._dtype)
