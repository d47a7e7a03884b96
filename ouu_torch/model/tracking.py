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


class Expansion(NamedTuple):
    """Q and its derivative ∂Q/∂u = `slope` + s · `curvature` (C, n, B), along a line with the parameter s."""

    coefficients: tuple[Tensor, Tensor, Tensor]  # Of 1, s and s² in Q. They broadcast to (C, B).
    slope: Tensor
    curvature: Tensor


class TrackingError(Functional):
    """Q = ½ uᵀM u − (M g)ᵀu + ½‖g‖², with a Gram matrix M and a target for each level.

    The terms cancel as u nears g, so they are always in float64.
    """

    name = "target"

    def __init__(self, grams: list[SparseMap], targets: list[Target], device: torch.device) -> None:
        self.grams, self.targets, self._device = grams, targets, device

    def whole_target(self, level: int) -> Target:
        """What tells the size of the terms that cancel."""
        return self.targets[level]

    def tensors(self, level: int) -> tuple[int, Target]:
        return level, Target(*(upload(own, self._device) for own in self.targets[level]))

    def values(self, solution: Solution, tensors: tuple[int, Target]) -> Tensor:
        return self._at(solution.state, tensors)[0]

    def derivatives(self, solution: Solution, tensors: tuple[int, Target]) -> Derivatives:
        values, mass_u = self._at(solution.state, tensors)
        return Derivatives(values, {"state": (mass_u - tensors[1].load).to(solution.state.dtype)})

    def along(self, offset: Tensor | None, direction: Tensor, tensors: tuple[int, Target]) -> Expansion:
        """On the line u = `offset` + s · `direction`."""
        (level, target), direction = tensors, direction.double()
        if offset is None:
            constant, slope = target.norm / 2, -target.load
            linear = (slope.mT @ direction).squeeze(-2)
        else:
            constant, mass_u = self._at(offset, tensors)
            slope = mass_u - target.load
            linear = (slope * direction).sum(-2)
        curvature = self.grams[level](direction)
        return Expansion((constant, linear, (direction * curvature).sum(-2) / 2), slope, curvature)

    def _at(self, state: Tensor, tensors: tuple[int, Target]) -> tuple[Tensor, Tensor]:
        """Q (C, B), and M u."""
        (level, target), u = tensors, state.double()
        mass_u = self.grams[level](u)
        return target.norm / 2 - (target.load.mT @ u).squeeze(-2) + (u * mass_u).sum(-2) / 2, mass_u
