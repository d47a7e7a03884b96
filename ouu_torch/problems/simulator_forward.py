"""A user's simulator as the forward problem."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ouu_torch.devices import HOST
from ouu_torch.errors import InputError, InputWarning
from ouu_torch.model.base import Workspace
from ouu_torch.model.binding import UserFunction, captures_gradient
from ouu_torch.model.tracking import Target, TrackingError
from ouu_torch.problems.forward import Forward, Goal, Traits
from ouu_torch.problems.options import Options
from ouu_torch.simulator.model import SimulatorModel
from ouu_torch.simulator.setting import SimulatorSetting
from ouu_torch.statement.data import Data, Nodal, real_tensor
from ouu_torch.statement.distributions import RandomInput


class SimulatorForward(Forward[SimulatorModel]):
    """The simulator of a `setting`, which may take the random `inputs`."""

    state_is_on_mesh = False

    def __init__(self, setting: SimulatorSetting, inputs: Collection[str]) -> None:
        self.setting, self._names = setting, inputs
        known = ["level", *([] if setting.meshes is None else ["mesh"]), *inputs]
        self._function = UserFunction.parse("simulator", setting.simulator.function, ("control",), known)
        self.levels, self.meshes, self.depends = setting.levels, setting.meshes, self._function.depends
        self.actuation, self.box = setting.actuation, setting.box
        if setting.simulator.levels > 1 and setting.meshes is None and "level" not in self.depends:
            message = "The simulator does not take `level`, so all its `levels` are the same, and `bias` says nothing."
            warnings.warn(message, InputWarning, stacklevel=2)

    def model(
        self,
        inputs: dict[str, RandomInput],
        goals: Sequence[Goal],
        options: Options,
        workspace: Workspace,
        is_certain: bool,
    ) -> SimulatorModel:
        return SimulatorModel(self.setting, self._function, inputs, options, workspace, is_certain)

    def target(self, given: object, inputs: dict[str, RandomInput]) -> Data:
        if callable(given):
            raise InputError("A simulator's `target` must be a number, or a tensor in the shape of one state.")
        values, shape = real_tensor("target", given), self._state_shape(inputs)
        if not values.isfinite().all():
            raise InputError("`target` must be finite.")
        batch = values.shape[: max(0, values.ndim - len(shape))]
        try:
            return Nodal("target", values.expand((*batch, *shape)).reshape(*batch, -1))
        except RuntimeError:
            raise InputError(
                f"`target` must be a number, or have the shape {tuple(shape)} of one state, not {tuple(values.shape)}."
            ) from None

    def tracking(self, model: SimulatorModel, target: Data) -> TrackingError:
        assert isinstance(target, Nodal)
        values = target.values.reshape(-1, target.values.shape[-1], 1)
        targets = [Target(values, values.square().sum(-2))] * self.levels
        return TrackingError(model.description.states.grams, targets, model.workspace.device)

    def refined(self) -> "SimulatorForward":
        return SimulatorForward(self.setting.refined(), self._names)

    def check_gradients(self, model: SimulatorModel) -> None:
        if model.trial().output.requires_grad:
            raise captures_gradient("simulator")

    def traits(self, model: SimulatorModel) -> Traits:
        arrays = {"simulator": model.trial().output}
        if self.meshes is not None:
            mesh = self.meshes.last_given.mesh
            arrays["domain"] = torch.from_numpy(mesh.points[mesh.cells])
        return Traits({"work": [level.work for level in model.description.levels]}, dict(arrays))

    def field_mean(self, model: SimulatorModel, name: str) -> Tensor:
        return model.parameters(self.levels - 1).at_nodes[name]

    def goal_arrays(self, model: SimulatorModel, target: Data | None, control: Tensor) -> dict[str, Any]:
        return {"target": target.values if isinstance(target, Nodal) else None}

    def _state_shape(self, inputs: dict[str, RandomInput]) -> torch.Size:
        if self.setting.findings.shape is not None:
            return self.setting.findings.shape
        workspace = Workspace(HOST, torch.float64, math.inf)
        return self.model(inputs, [], Options(device=HOST), workspace, is_certain=True).description.state_shape
