"""A system of equations as a `Model`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.elastic import ElasticLevel
from ouu_torch.discretization.level_mesh import Received
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.model.base import TRIAL_SAMPLES, Description, Workspace, trial_pattern, trial_samples
from ouu_torch.model.binding import COEFFICIENTS
from ouu_torch.model.solution import Samples, SolveCache
from ouu_torch.model.space import Space
from ouu_torch.nests import mapped
from ouu_torch.solvers import make_solver
from ouu_torch.solvers.base import Solver
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.actuation import Actuation
from ouu_torch.statement.density import Densities
from ouu_torch.statement.schedule import Scheduled
from ouu_torch.statement.several import by_actuator
from ouu_torch.statement.system import System
from ouu_torch.steady.equation import Forcing
from ouu_torch.steady.model import EquationModel, SteadyModel
from ouu_torch.system.controls import Actuators
from ouu_torch.system.equation import SystemEquation
from ouu_torch.system.solvers import SystemSolvers
from ouu_torch.system.trajectory import SystemTrajectory
from ouu_torch.transient.equation import TimeEquation, TimeForcing
from ouu_torch.transient.grid import SteadyGrid, TimeGrid
from ouu_torch.transient.instants import whole_schedule
from ouu_torch.transient.model import Timeline, TransientModel
from ouu_torch.transient.spaces import Kronecker, Outputs, TimeControls

_CYCLE_COST = 8  # Of a batch's memory, beside that of one equation.


class SystemForcing(NamedTuple):
    fixed: dict[str, Forcing]  # By member.
    controls: dict[str, Tensor]  # By actuator.


@dataclass(frozen=True, eq=False)
class DiscreteSystem:
    """The `problems` of its members, of which the first evaluates the goals' inputs, and the levels of its `bodies`."""

    system: System
    problems: dict[str, DiscreteProblem]
    bodies: dict[str, list[ElasticLevel]]
    actuations: Mapping[str, Actuation]

    def graphs(self, level: int) -> dict[str, Stiffness]:
        of_scalars = {name: own.discretization.levels[level].stiffness for name, own in self.problems.items()}
        return of_scalars | {name: own[level].graph for name, own in self.bodies.items()}


@dataclass(eq=False)
class _Caches:
    """What the members keep for the next evaluation, in the place of one equation's factors."""

    by_member: dict[str, SolveCache] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        return sum(own.nbytes for own in self.by_member.values())


class SystemModel(TransientModel):
    """Without a `timeline` it is steady, which is to have a start and no steps."""

    def __init__(
        self,
        discrete: DiscreteSystem,
        timeline: Timeline | None,
        options: MeshOptions,
        workspace: Workspace,
        is_certain: bool,
        memory: float,
    ) -> None:
        self.discrete, self.is_steady = discrete, timeline is None
        self.members = {
            name: SteadyModel(own, options, replace(workspace, cache=workspace.cache.setdefault(name, {})), is_certain)
            for name, own in discrete.problems.items()
        }
        first = next(iter(discrete.problems.values()))
        super().__init__(
            first, timeline or Timeline(np.arange(2.0), np.empty(0)), options, workspace, is_certain, memory
        )

    @property
    def components(self) -> dict[str, int]:
        dim = self.problem.statement.finest.mesh.dim
        return {name: dim if name in self.discrete.bodies else 1 for name in self.members}

    def parameters(self, level: int) -> Any:
        return {name: own.parameters(level) for name, own in self.members.items()}

    def forcing(self, controls: Tensor) -> list[SystemForcing]:  # type: ignore[override]
        no_load = controls.new_zeros(1, self.description.levels[-1].nodes, 1)
        fixed = {name: own.forcing_of(no_load) for name, own in self.members.items()}
        values = mapped(
            lambda x: upload(x, self.workspace.device, self.workspace.dtype), self.actuators.on_levels(controls)
        )
        return [SystemForcing({name: own[k] for name, own in fixed.items()}, x) for k, x in enumerate(values)]

    def solve(self, samples: Samples) -> SystemTrajectory:
        level, (fixed, controls), members = samples.level, samples.forcing, {}
        system, count = self.discrete.system, next(iter(controls.values())).shape[1]
        controlled = system.controlled(controls)
        for name, member in self.members.items():
            steady = member.equation(replace(samples, parameters=samples.parameters[name], forcing=fixed[name]))
            rows = count if name in controlled or not self.is_steady else 1
            forcing = TimeForcing(fixed[name], fixed[name].load.new_zeros(1, rows, 0, 1), None)
            members[name] = TimeEquation.of(steady, self.grids[level], self.controls, forcing)
        bodies = {name: own[level] for name, own in self.discrete.bodies.items()}
        equation = SystemEquation(system, members, bodies, self.actuators, controls, self._scheduled)
        if self.is_steady and not isinstance(samples.cache.factors, _Caches):
            samples.cache.factors = _Caches()
        caches = samples.cache.factors.by_member if isinstance(samples.cache.factors, _Caches) else None
        geometries, outputs = {name: own.geometry for name, own in self.members.items()}, self.outputs.weights[level]
        trajectory = SystemTrajectory(
            equation,
            partial(self._solvers(level).for_batch, system, self.is_steady),
            outputs,
            geometries,
            self._batch_memory,
            caches,
        )
        if samples.needs_adjoint and self.is_steady and not trajectory.needs_graph(None):
            trajectory.expect_gradients()
        return trajectory

    def solver(self, level: int) -> Solver:
        return self._solvers(level)((next(iter(self.members)),))

    def accuracy(self) -> float:
        """A body's stiffness is worse conditioned."""
        solvers = [self._solvers(self.description.finest)((name,)) for name in self.members]
        return max(own.accuracy for own in solvers) * (100 if self.discrete.bodies else 1)

    def batch_size(self, levels: list[int], controls: int, adjoints: int = 1) -> int:
        """Each state counts as a control would, and more in a cycle."""
        has_cycle = any(len(group) > 1 for group in self.discrete.system.order)
        weight = sum(self.components.values()) * (_CYCLE_COST if has_cycle else 1)
        if self.is_steady:  # The equations of a chain take turns in a CPU's cache.
            takes_turns = self.workspace.device.type == "cpu" and not has_cycle
            return EquationModel.batch_size(
                self, levels, controls * (max(self.components.values()) if takes_turns else weight)
            )
        return super().batch_size(levels, controls * weight)

    def trial_arguments(self, names: Collection[str], level: int, leading: torch.Size) -> dict[str, Any]:
        inputs = set(names) & self.problem.statement.inputs.keys()
        given, mesh = (
            EquationModel.trial_arguments(self, {"u", *inputs}, level, leading),
            self.problem.discretization.levels[level].mesh,
        )
        like, nodes, dim = given["u"], len(mesh.points), mesh.dim

        def made_up(phase: int, *shape: int) -> Tensor:
            return trial_samples(trial_pattern(phase, TRIAL_SAMPLES, *shape).to(like), leading).clone()

        for phase, name in enumerate(self.members):
            given[name] = made_up(phase, *[dim] * (name in self.discrete.bodies), nodes)
        numbers: dict[str, dict[str, Tensor]] = {COEFFICIENTS: {}, whole_schedule(COEFFICIENTS): {}}
        for phase, (name, own) in enumerate(self.actuators.controls.items(), len(self.members)):
            size = len(mesh.cells) if isinstance(self.actuators.actuations[name], Densities) else nodes
            periods = [] if own.schedule is None else [len(own.periods) - 1]
            given |= {name: made_up(phase, size), whole_schedule(name): made_up(phase, *periods, size)}
            for key, shape in zip(numbers, ([], periods), strict=True) if numbers.keys() & set(names) else ():
                numbers[key][name] = made_up(phase, *shape, len(own.spatial.weights))
        given |= {key: by_actuator(own) for key, own in numbers.items()}
        received = [self._made_up(name, given[name], level) for name in self.members]
        return given | {"mesh": self.geometry.meshes[level].for_call(*received)}

    def _made_up(self, name: str, state: Tensor, level: int) -> Received:
        """What a trial's mesh says of a state. It has the right shapes, and changes with the state."""
        if name not in self.discrete.bodies:
            return Received(state, outflow=partial(self.members[name].trial_outflow, state, level))
        own = self.problem.discretization.levels[level]
        mesh = self.geometry.meshes[level]

        def stress() -> Tensor:
            return own.gradient.vector(state).unflatten(-1, (own.mesh.dim, -1))

        return Received(state, stress=stress, compliance=lambda: mesh.integrate(state).sum(-1))

    def _solvers(self, level: int) -> SystemSolvers:
        workspace, key = self.workspace, ("solvers", level)
        with self._analysing[level]:
            if key not in workspace.cache:
                make = partial(make_solver, self.options.solver, device=workspace.device, memory=workspace.free_memory)
                workspace.cache[key] = SystemSolvers(self.discrete.graphs(level), make)
        return workspace.cache[key]

    def _time_grids(self) -> list[TimeGrid]:
        return [SteadyGrid()] * len(self.description.levels) if self.is_steady else super()._time_grids()

    def _spaces(self) -> tuple[TimeControls, Outputs]:
        system, actuations = self.discrete.system, self.discrete.actuations
        self.actuators = Actuators(actuations, self.problem.statement.setting, self.grids)
        scheduled = [name for name, own in actuations.items() if isinstance(own, Scheduled)]
        self._scheduled, self.has_initial_state = system.inputs_from(system.reached(scheduled)), True
        nodal, count = self.problem.discretization.nodal, sum(self.components.values())
        each = SparseMap(scipy.sparse.eye_array(count))
        states = Space([Kronecker(each, x) for x in nodal.grams], [Kronecker(each, x) for x in nodal.prolongations])
        controls = max(self.actuators.controls.values(), key=lambda own: len(own.space.controlled))
        return controls, self._outputs_in(states)

    def _over_time(self, steady: Description) -> Description:
        """A level on which a body can move freely is left out, with those beneath it."""
        system, whole = self.discrete.system, steady if self.is_steady else super()._over_time(steady)
        own = [member.description for member in self.members.values()]
        loose = [k for levels in self.discrete.bodies.values() for k, level in enumerate(levels) if level.free_motion]
        first = max([whole.first_level, *(level + 1 for level in loose)])
        return replace(
            whole,
            controls=self.actuators.space,
            states=self.outputs.space,
            first_given_level=max(first, whole.first_given_level),
            state_shape=torch.Size([*whole.state_shape[:-1], whole.state_shape[-1] * sum(self.components.values())]),
            first_level=first,
            pilot_level=max(first, whole.pilot_level),
            is_affine=False,
            is_linear=system.is_linear,
            is_learnt=any(description.is_learnt for description in own),
            is_thread_safe=steady.is_thread_safe and (self.is_steady or system.is_linear),
            nodal=self.problem.discretization.nodal,
        )
