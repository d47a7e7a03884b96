"""What `Solve` does for a system or a body."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.derivatives import exact_to_order
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError
from ouu_torch.layers.given import as_columns, given_equation, input_like, time_grid
from ouu_torch.problems.system_setting import SystemSetting
from ouu_torch.solvers import make_solver
from ouu_torch.statement.actuation import AtNodes, InCells, MeshActuation
from ouu_torch.statement.distributions import with_time
from ouu_torch.statement.domain import Meshes
from ouu_torch.statement.steady import SteadyProblem
from ouu_torch.statement.system import ONLY_ACTUATOR, ONLY_STATE, System, check_system_names, parse_system
from ouu_torch.statement.time import Time
from ouu_torch.steady.solution import GoalGeometry
from ouu_torch.system.controls import Actuators
from ouu_torch.system.equation import SystemEquation
from ouu_torch.system.model import DiscreteSystem
from ouu_torch.system.solvers import SystemSolvers
from ouu_torch.system.trajectory import SystemTrajectory
from ouu_torch.transient.equation import TimeEquation, TimeForcing
from ouu_torch.transient.grid import SteadyGrid
from ouu_torch.transient.weights import InstantWeights


class SystemSolve:
    """It keeps the meshes' matrices and their analyses from one call to the next."""

    def __init__(self, meshes: Meshes, equation: Any, solver: str) -> None:
        self._meshes, self._name, self._is_named = meshes, solver, isinstance(equation, Mapping)
        self._equations = dict(equation) if self._is_named else {ONLY_STATE: equation}
        check_system_names(self._equations, (), ())
        self._setting: SystemSetting | None = None
        self._solvers: dict[str, SystemSolvers] = {}
        self._actuations = AtNodes(meshes.finest, None), InCells(meshes.finest, None)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_setting": None, "_solvers": {}}

    def __call__(self, given: dict[str, Tensor], time: Time | None, times: np.ndarray | None, memory: float) -> Tensor:
        """All states in a row, (..., n) or (..., times, n)."""
        named, (shape, columns) = self._meshes.finest, as_columns(given)
        like, nodes = next(iter(columns.values())), len(named.mesh.points)
        control = columns.pop(ONLY_ACTUATOR, like.new_zeros(1, 1))
        inputs = {name: input_like(values, nodes, len(named.mesh.cells)) for name, values in columns.items()}
        check_system_names(self._equations, (), inputs)
        inputs = inputs if time is None else with_time(inputs, time.end)
        system = parse_system(self._equations, [ONLY_ACTUATOR], named, inputs)
        setting, taken = self._setting_for(system), {**inputs, **system.coupled}
        problems = {
            name: DiscreteProblem(SteadyProblem(own, taken, system.terms_of(name, [ONLY_ACTUATOR], time is not None)))
            for name, own in setting.settings.items()
        }
        first, wanted = next(iter(problems.values())), np.array([time.end if time else 1.0]) if times is None else times
        grid = SteadyGrid() if time is None else time_grid(time, wanted, [own.statement for own in problems.values()])
        actuation = self._actuation(control.shape[1])
        actuators = Actuators(
            {ONLY_ACTUATOR: actuation}, first.statement.setting, [grid] * len(first.discretization.levels)
        )
        members = {}
        for name, problem in problems.items():
            steady = given_equation(problem, columns, like, like.new_zeros(1, nodes, 1))
            forcing = TimeForcing(steady.forcing, like.new_zeros(1, 1, 0, 1), None)
            members[name] = TimeEquation.of(steady, grid, actuators.controls[ONLY_ACTUATOR], forcing)
        values = {ONLY_ACTUATOR: control.expand(len(like), len(actuation.points)).T[None, None]}
        bodies = {name: own[-1] for name, own in setting.bodies.items()}
        equation = SystemEquation(system, members, bodies, actuators, values, frozenset())
        if like.device.type not in self._solvers:
            graphs = DiscreteSystem(system, problems, setting.bodies, {}).graphs(-1)
            self._solvers[like.device.type] = SystemSolvers(
                graphs, partial(make_solver, self._name, device=like.device)
            )
        solvers = partial(self._solvers[like.device.type].for_batch, system, time is None)
        geometries = {name: GoalGeometry(own, like) for name, own in problems.items()}
        outputs = InstantWeights(grid.interpolation(wanted))
        state = SystemTrajectory(equation, solvers, outputs, geometries, memory).state
        state = state[0].T.reshape(*shape, *([] if times is None else [len(times)]), -1)
        return state if system.is_linear else exact_to_order(2, state, "a nonlinear equation")

    def states(self, values: Tensor) -> Any:
        assert self._setting is not None
        return self._setting.states(values)

    def _actuation(self, size: int) -> MeshActuation:
        """Of a control with that many numbers."""
        for own in self._actuations:
            if size in (1, len(own.points)):
                return own
        nodes, cells = (len(own.points) for own in self._actuations)
        raise InputError(
            f"`control` must have a value for each of the {nodes} nodes or {cells} cells along its last axis."
        )

    def _setting_for(self, system: System) -> SystemSetting:
        """That of the last call, unless a function or a tensor now gives other Dirichlet values."""
        last, given = self._setting, [x for own in system.members.values() for x in own.conditions.dirichlet]
        if last is not None and all(own.data is None or own.data.identity is not None for own in given):
            return last
        setting = SystemSetting.of(self._meshes, system, self._actuations[0], None, None, self._is_named)
        pairs = zip(setting.settings.values(), last.settings.values(), strict=True) if last else ()
        if last is not None and all(torch.equal(new.boundary.values, old.boundary.values) for new, old in pairs):
            return last
        self._setting, self._solvers = setting, {}
        return setting
