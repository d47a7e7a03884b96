"""The tracking error ½‖u − g‖², as a functional."""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.model.functional import Derivatives, Functional
from ouu_torch.model.solution import Solution
from ouu_torch.sparse import SparseMap


class Target(NamedTuple):
    """What the tracking error needs of g on one level, for one target or a batch of C. Both are in float64."""

    load: Tensor  # M g, (C or 1, n, 1)
    norm: Tensor  # ‖g‖², (C or 1, 1)


class TrackingError(Functional):
    """Q = ½ uᵀM u − (M g)ᵀu + ½‖g‖², with a Gram matrix M and a target for each level.

    The terms cancel as u nears g, so they are always in float64.
    """

    name = "target"

    def __init__(self, grams: list[SparseMap], targets: list[Target], device: torch.device) -> None:
        self.grams, self.targets, self._device = grams, targets, device

    def tensors(self, level: int) -> tuple[int, Target]:
        return level, Target(*(upload(own, self._device) for own in self.targets[level]))

    def values(self, solution: Solution, tensors: tuple[int, Target]) -> Tensor:
        return self._with_moments(solution, *tensors)[0]

    def derivatives(self, solution: Solution, tensors: tuple[int, Target]) -> Derivatives:
        values, moments = self._with_moments(solution, *tensors)
        return Derivatives(values, {"state": (moments - tensors[1].load).to(solution.state.dtype)})

    def _with_moments(self, solution: Solution, level: int, target: Target) -> tuple[Tensor, Tensor]:
        """Q (C, B), and M u."""
        state = solution.state.double()
        moments = self.grams[level](state)
        return target.norm / 2 - (target.load.mT @ state).squeeze(-2) + (state * moments).sum(-2) / 2, moments
