"""What is fixed when a problem with a simulator is made."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ouu_torch.simulator.simulator import Simulator
from ouu_torch.statement.actuation import PlainNumbers
from ouu_torch.statement.data import Data
from ouu_torch.statement.domain import Meshes
from ouu_torch.statement.setting import box_of


@dataclass(eq=False)
class Findings:
    """What trial calls have shown of a simulator, so that later runs need not repeat them."""

    shape: torch.Size | None = None  # Of one state.
    dtype: torch.dtype = torch.float64  # The narrowest that it has returned for arguments in float64.
    is_checked: bool = False
    bytes_a_sample: dict[int, float] = field(default_factory=dict)  # By level, with the graph.


@dataclass(frozen=True, eq=False)
class SimulatorSetting:
    """The `levels` and `meshes` are the simulator's own, unless a run has added some."""

    simulator: Simulator
    levels: int
    meshes: Meshes | None
    bounds: tuple[Data, Data] | None
    findings: Findings = field(default_factory=Findings)

    @cached_property
    def actuation(self) -> PlainNumbers:
        return PlainNumbers(self.simulator.control_size)

    @cached_property
    def box(self) -> tuple[Tensor, Tensor] | None:
        return box_of(self.bounds, self.actuation)

    def refined(self) -> "SimulatorSetting":
        """With one more level."""
        return replace(self, levels=self.levels + 1, meshes=self.meshes and self.meshes.refined())
