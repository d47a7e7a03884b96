"""The tracking error of one of a system's states."""

import torch
from torch import Tensor

from ouu_torch.model.solution import Solution
from ouu_torch.model.tracking import Target
from ouu_torch.statement.data import Data
from ouu_torch.system.model import SystemModel
from ouu_torch.transient.tracking import InstantTracking


class StateTracking(InstantTracking):
    """Of the state `name`, or of its component along an `axis`."""

    def __init__(self, model: SystemModel, target: Data, name: str, axis: int) -> None:
        super().__init__(model, target)
        counts = model.components
        self._count, self._place = sum(counts.values()), sum(list(counts.values())[: list(counts).index(name)]) + axis

    def values(self, solution: Solution, tensors: tuple[int, Target | None]) -> Tensor:
        return super().values(solution.at_state(solution.state.chunk(self._count, dim=-2)[self._place]), tensors)

    def whole_target(self, level: int) -> Target:
        (load, norm), nodes = super().whole_target(level), self.grams[level].matrix.shape[0]
        padding = (0, 0, self._place * nodes, (self._count - 1 - self._place) * nodes)
        return Target(torch.nn.functional.pad(load.unflatten(1, (-1, nodes)), padding).flatten(1, 2), norm)
