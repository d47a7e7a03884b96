"""The controls of a system's actuators on every level, and the way back from derivatives to the gradient."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.control import control_space
from ouu_torch.model.space import ControlSpace, Space
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.actuation import Actuation, MeshActuation
from ouu_torch.statement.residual import CELLS, NODES, PlaceKey
from ouu_torch.statement.schedule import Scheduled
from ouu_torch.statement.setting import Setting
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.transient.grid import TimeGrid
from ouu_torch.transient.spaces import TimeControls


class StackedSpace(ControlSpace):
    """Of the controls of several `parts` in a row. Its squared norm is the sum of theirs."""

    def __init__(self, parts: Sequence[ControlSpace]) -> None:
        def joined(levels: list[list[SparseMap]]) -> list[SparseMap]:
            return [SparseMap(scipy.sparse.block_diag([x.matrix for x in own])) for own in zip(*levels, strict=True)]

        space = Space(joined([own.grams for own in parts]), joined([own.prolongations for own in parts]))
        super().__init__(space, torch.cat([own.controlled for own in parts]))
        self._parts = parts

    @cached_property
    def is_plain(self) -> bool:
        return all(own.is_plain for own in self._parts)

    def riesz(self, derivative: Tensor) -> Tensor:
        shares = derivative.split([len(own.controlled) for own in self._parts], dim=-2)
        return torch.cat([own.riesz(share) for own, share in zip(self._parts, shares, strict=True)], dim=-2)


class Actuators:
    """Terms take each of them as a field. A level has their values by name, each (periods, C, k, 1 or B)."""

    def __init__(self, actuations: Mapping[str, Actuation], setting: Setting, grids: Sequence[TimeGrid]) -> None:
        self.actuations = {name: spatial_of(own) for name, own in actuations.items()}
        self.controls = {
            name: TimeControls(
                control_space(setting, self.actuations[name]), x if isinstance(x, Scheduled) else None, grids
            )
            for name, x in actuations.items()
        }
        spaces = [own.space for own in self.controls.values()]
        self.space, self._sizes = (
            spaces[0] if len(spaces) == 1 else StackedSpace(spaces),
            [len(x.controlled) for x in spaces],
        )

    @property
    def jumps(self) -> np.ndarray:
        return np.unique(np.concatenate([own.periods for own in self.controls.values()]))

    def field(self, name: str, equation: BatchEquation, place: PlaceKey) -> SparseMap:
        """An actuator's values ↦ its field at a place. Each `equation` has its own numbers for places."""
        is_shared = place in (CELLS, NODES)
        space = (
            self.controls[name].spatial
            if is_shared
            else control_space(equation.problem.statement.setting, self.actuations[name])
        )
        return space.at(equation.level.number, place)

    def on_levels(self, controls: Tensor) -> list[dict[str, Tensor]]:
        """Of `controls` (C, m)."""
        shares = zip(self.controls.values(), controls.split(self._sizes, dim=-1), strict=True)
        by_actuator = [[values for _, values in own.on_levels(share, with_values=True)] for own, share in shares]
        return [dict(zip(self.controls, own, strict=True)) for own in zip(*by_actuator, strict=True)]

    def gradient(self, level: int, derivatives: Mapping[str, Tensor]) -> Tensor:
        """(rows, k, B), from the `derivatives` by a level's values."""
        parts = []
        for name, own in self.controls.items():
            gradient = own.spatial.by_values(level, derivatives[name])
            lengths = upload(own.lengths[level], gradient.device, gradient.dtype)[:, None, None, None]
            parts.append((gradient if own.schedule is None else gradient / lengths).movedim(0, 1).flatten(1, 2))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)


def spatial_of(actuation: Actuation) -> MeshActuation:
    spatial = actuation.spatial if isinstance(actuation, Scheduled) else actuation
    assert isinstance(spatial, MeshActuation)
    return spatial
