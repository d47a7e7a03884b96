"""A system of equations, a body, or an equation under several actuators, as the forward problem."""

import itertools
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError, InputWarning
from ouu_torch.model.base import Workspace, trial_pattern
from ouu_torch.model.binding import COEFFICIENTS, TIME, UserFunction
from ouu_torch.model.curvature import Curvature
from ouu_torch.model.functional import Functional
from ouu_torch.model.goal_checks import check_goal, check_mesh_independence
from ouu_torch.model.inputs import Variables
from ouu_torch.model.tracking import TrackingError
from ouu_torch.model.user_functional import Call, UserFunctional
from ouu_torch.problems.equation_forward import EquationForward
from ouu_torch.problems.forward import AtTimes, Forward, Goal, Traits
from ouu_torch.problems.options import Options
from ouu_torch.problems.system_setting import SystemSetting
from ouu_torch.problems.transient_forward import TimeSetting, TransientForward, integral_weights
from ouu_torch.statement.coupling import coupled, parameter_of
from ouu_torch.statement.data import Data, as_data, as_data_over_time
from ouu_torch.statement.density import Densities
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.integral import Integral, IntegralGoal
from ouu_torch.statement.parts import Use
from ouu_torch.statement.residual import CELLS, NODES
from ouu_torch.statement.schedule import Scheduled
from ouu_torch.statement.several import ByName, check_known
from ouu_torch.statement.steady import SteadyProblem
from ouu_torch.statement.system import ONLY_ACTUATOR, System
from ouu_torch.statement.time import Time, checked_times
from ouu_torch.system.curvature import ReciprocalCurvature
from ouu_torch.system.instants import SystemIntegral
from ouu_torch.system.model import DiscreteSystem, SystemModel
from ouu_torch.system.tracking import StateTracking
from ouu_torch.transient.functionals import OverTime, Summand
from ouu_torch.transient.grid import TimeGrid
from ouu_torch.transient.instants import whole_schedule
from ouu_torch.transient.tables import table_jumps

_NO_TIME = TimeSetting(Time(1.0, 1))


class SystemForward(TransientForward):
    """The `system` in its setting `whole`. If that has no time, the goals are taken at the start alone."""

    def __init__(
        self,
        whole: SystemSetting,
        system: System,
        timing: TimeSetting | None,
        stops: np.ndarray,
        outputs: np.ndarray | None = None,
        keeps_snapshots: bool = False,
    ) -> None:
        first = next(iter(system.members))
        terms = system.members[first].terms
        super().__init__(whole.settings[first], terms, timing or _NO_TIME, stops, outputs, keeps_snapshots)
        self.whole, self.system, self._timing = whole, system, timing
        self.actuation, self.box = whole.actuation, whole.box
        self.is_density = whole.is_density if whole.is_density.any() else None
        self.depends = frozenset().union(*(own.terms.depends for own in system.members.values()))
        self.names = (*system.members, "mesh", *whole.actuations, *[TIME] * (timing is not None))

    @property
    def leading(self) -> tuple[str, ...]:
        return () if self.whole.has_named_states else ("u", "mesh")

    @property
    def levels_at_risk(self) -> int:
        return self.levels_beneath if self._timing is None else super().levels_at_risk

    @cached_property
    def members(self) -> dict[str, EquationForward]:
        """Each on its own, for what can be checked of it alone."""
        return {name: _Member(self, name) for name in self.system.members}

    def term_inputs(self, inputs: dict[str, RandomInput]) -> dict[str, RandomInput]:
        return {**(inputs if self._timing is None else super().term_inputs(inputs)), **self.system.coupled}

    def meeting_tables(self, inputs: dict[str, RandomInput], target: Data | None) -> TimeSetting:
        grid, targets = TimeGrid(self.timing.nodes(self._stops)), [*getattr(target, "parts", {}).values()]
        problems = [SteadyProblem(own.setting, self.term_inputs(inputs), own.terms) for own in self.members.values()]
        return replace(self.timing, table_jumps=tuple(table_jumps(problems, targets, grid)))

    def model(
        self,
        inputs: dict[str, RandomInput],
        goals: Sequence[Goal],
        options: Options,
        workspace: Workspace,
        is_certain: bool,
    ) -> SystemModel:
        plain, taken = [getattr(goal, "goal", goal) for goal in goals], self.term_inputs(inputs)
        problems: dict[str, DiscreteProblem] = {}
        at_nodes = frozenset({"u"}).union(
            *(goal.depends & taken.keys() for goal in plain if isinstance(goal, UserFunction))
        )
        integrals = tuple(goal.density for goal in plain if isinstance(goal, IntegralGoal))
        loads = {name: own for name, own in self.whole.as_loads.items() if self._is_load(name, taken, plain)}
        for name, member in self.members.items():
            terms = replace(member.terms, nodal_states=member.terms.nodal_states | self.system.inputs_from(loads))
            of_goals = (frozenset({"u"}), ()) if problems else (at_nodes, integrals)
            problems[name] = DiscreteProblem(SteadyProblem(member.setting, taken, terms, *of_goals))
        discrete = DiscreteSystem(self.system, problems, self.whole.bodies, self.whole.actuations | loads)
        timeline = None if self._timing is None else self._timeline(goals)
        return SystemModel(discrete, timeline, options, workspace, is_certain, 1e9 * options.memory)

    def target(self, given: object, inputs: dict[str, RandomInput]) -> Data:
        """By state and axis."""
        named, states, parts = self.setting.meshes.finest, self.system.members, {}
        if hasattr(given, "mean_state"):
            given = self._earlier_states(given)
        elif not self.whole.has_named_states:
            given = {"u": given}
        if not isinstance(given, Mapping):
            raise InputError(f"`target` must map states to data, as in {{{next(iter(states))!r}: 1.0}}.")
        check_known("target", given, states, "state")
        for name, own in given.items():
            if name in self.whole.bodies and not (isinstance(own, tuple | list) and len(own) == named.mesh.dim):
                raise InputError(f"The `target` of {name!r} must be a tuple with data or None for each axis.")
            for axis, data in enumerate(own if name in self.whole.bodies else [own]):
                if data is not None and self._timing is None:
                    parts[name, axis] = as_data("target", data, named, rest=None)
                elif data is not None:
                    parts[name, axis] = as_data_over_time("target", data, named, rest=None)
        return ByName("target", parts)

    def tracking(self, model: SystemModel, target: Data) -> Functional:  # type: ignore[override]
        assert isinstance(target, ByName)
        parts = [StateTracking(model, data, *key) for key, data in target.parts.items()]
        return OverTime(TrackingError.name, [Summand(own, integral_weights(model), True) for own in parts])

    def refined(self) -> "SystemForward":
        whole = self.whole.refined()
        system = self.system.refined(whole.meshes.hierarchy.transfers[-1])
        timing = self._timing and replace(self._timing, halvings=self._timing.halvings + 1)
        return SystemForward(whole, system, timing, self._stops, self._outputs, self._keeps_snapshots)

    def with_outputs(self, times: object) -> "SystemForward":
        if self._timing is None:
            return Forward.with_outputs(self, times)  # type: ignore[return-value]
        outputs = None if times is None else checked_times("times", times, self.timing.time.end)
        return SystemForward(self.whole, self.system, self._timing, self._stops, outputs)

    def with_snapshots(self) -> "SystemForward":
        return SystemForward(self.whole, self.system, self._timing, self._stops, keeps_snapshots=True)

    def control_data(self, name: str, given: object) -> Data:
        if isinstance(given, Mapping) and list(given) == [ONLY_ACTUATOR] and not self.whole.has_named_actuators:
            given = given[ONLY_ACTUATOR]
        data = self.actuation.data(name, given)
        if self.is_density is not None and ((self.actuation.at(data).cpu()[self.is_density] - 0.5).abs() > 0.501).any():
            warnings.warn(f"`{name}` has a density that is not between 0 and 1.", InputWarning, stacklevel=2)
        return data

    def goal(self, name: str, given: object, inputs: Collection[str]) -> Goal:
        if not isinstance(given, Integral):
            return Forward.goal(self, name, given, inputs)
        known = [*self.term_inputs({}), *inputs]
        return IntegralGoal.of_system(name, given, self.setting.meshes.finest, known)

    def at_times(self, goal: Goal, times: object) -> Goal:
        return Forward.at_times(self, goal, times) if self._timing is None else super().at_times(goal, times)

    def takes_state(self, goal: Goal) -> bool:
        return any(parameter_of(name).removeprefix("grad_") in self.system.members for name in goal.depends)

    def constrained(self, goal: Goal, times: object) -> Goal:
        if self._timing is None or times is not None:
            return self.at_times(goal, times)
        has_schedule = any(isinstance(own, Scheduled) for own in self.whole.actuations.values())
        if self.takes_state(goal) or TIME in goal.depends or (has_schedule and not isinstance(goal, UserFunction)):
            raise self._needs_times(goal)
        if isinstance(goal, UserFunction):
            whole = {name: whole_schedule(name) for name in (*self.whole.actuations, COEFFICIENTS)}
            goal = replace(goal, keywords={key: whole.get(name, name) for key, name in goal.keywords.items()})
        return self.at_times(goal, None)

    def curvature(  # type: ignore[override]
        self, model: SystemModel, tracks: bool, losses: Sequence[tuple[Goal, Functional]]
    ) -> Curvature | None:
        if self.is_density is None:
            return None
        return ReciprocalCurvature(self.is_density, model.description.controls.weights.numpy())

    def control_field(self, model: SystemModel, control: Tensor) -> Tensor:  # type: ignore[override]
        return control.new_empty(0) if self.whole.has_named_actuators else self._fields(model, control)[ONLY_ACTUATOR]

    def actuator_fields(self, model: SystemModel, arrays: Mapping[str, Tensor]) -> dict[str, dict[str, Any]]:  # type: ignore[override]
        if not self.whole.has_named_actuators:
            return {}
        fields, shares = self._fields(model, arrays["control"]), {key: self.whole.split(x) for key, x in arrays.items()}
        return {
            name: {key: own[name] for key, own in shares.items()}
            | {"control_points": torch.tensor(actuation.points, device="cpu"), "control_field": fields[name]}
            | ({"periods": torch.tensor(actuation.periods, device="cpu")} if isinstance(actuation, Scheduled) else {})
            | {"_control_on": actuation.kind}
            for name, actuation in self.whole.actuations.items()
        }

    def time_fields(self, model: SystemModel) -> dict[str, np.ndarray]:  # type: ignore[override]
        periods = {"periods": self.actuation.periods} if isinstance(self.actuation, Scheduled) else {}
        return {} if self._timing is None else periods | {"times": model.outputs.times}

    def states(self, values: Tensor) -> Any:
        return self.whole.states(values)

    def check_gradients(self, model: SystemModel) -> None:  # type: ignore[override]
        for name, member in self.members.items():
            member.check_gradients(model.members[name])

    def check_goal(self, model: SystemModel, functional: UserFunctional, wants_gradient: bool) -> None:  # type: ignore[override]
        check_goal(functional, model, wants_gradient)
        if not functional.is_nodal:
            counts = {name: len(own.points) for name, own in self.whole.spatial.items() if own.has_coefficients}
            check_mesh_independence(functional, model, counts)

    def at_all_sizes(self, model: SystemModel, goals: Sequence[Goal]) -> Iterator[tuple[str, Callable[[], Tensor]]]:  # type: ignore[override]
        return itertools.chain(*(own.at_all_sizes(model.members[name], []) for name, own in self.members.items()))

    def uses(self) -> list[Use]:
        uses = [use for own in self.whole.spatial.values() for use in own.uses()]
        for name, member in self.members.items():
            body, prefix = self.system.members[name].body, f"{name}: " * self.whole.has_named_states
            own = member.uses() if body is None else body.uses(self.setting.meshes.finest)
            uses += [use._replace(label=prefix + use.label) for use in own]
        return uses

    def conditions_of(self, name: str) -> list[Use]:
        body = self.system.members[name].body
        return self.whole.settings[name].boundary.uses if body is None else body.uses(self.setting.meshes.finest)

    def traits(self, model: SystemModel) -> Traits:  # type: ignore[override]
        settings: dict[str, Any] = {"equation": list(self.system.members), "actuators": list(self.whole.actuations)}
        arrays: dict[str, Any] = {"time": model.timeline.nodes, "periods": model.actuators.jumps}
        for name, member in self.members.items():
            own = member.traits(model.members[name]).arrays | self._terms_over_time(
                model, model.members[name].problem.statement
            )
            arrays |= {f"{name}.{key}": values for key, values in own.items()}
            if (body := self.system.members[name].body) is not None:
                arrays[f"{name}.supports"] = self.whole.bodies[name][self.levels_beneath].held
                settings[f"{name}.loads"] = repr((body.is_plane_stress, [point for point, _ in body.point_forces]))
                arrays[f"{name}.traction"] = np.concatenate(
                    [x.simplices.ravel() for x in body.uses(self.setting.meshes.finest)]
                )
        return Traits(settings, arrays)

    def goal_arrays(self, model: SystemModel, target: Data | None, control: Tensor) -> dict[str, Any]:  # type: ignore[override]
        uneven = trial_pattern(0, len(control))  # Within a density's bounds, the `control` tells nothing of its filter.
        arrays = {f"actuator {name}": own for name, own in self._fields(model, uneven).items()}
        for (name, axis), data in target.parts.items() if isinstance(target, ByName) else ():
            arrays[f"target of {name}[{axis}]"] = (
                self._target_over_time(model, data) if data.varies_in_time else model.problem.targets(data)[-1].load
            )
        return arrays

    def _functional_of_one_state(self, model: Any, goal: Goal, call: Call) -> Functional:
        assert not isinstance(goal, AtTimes)
        return SystemIntegral(goal) if isinstance(goal, IntegralGoal) else UserFunctional(goal, model, call)

    def _is_load(self, actuator: str, inputs: dict[str, RandomInput], goals: Sequence[Goal]) -> bool:
        """Whether nothing takes it but sources that are the same function of it everywhere."""
        own, numbers = coupled(actuator), {name for name, source in inputs.items() if isinstance(source, Variables)}
        members = [member.terms for member in self.members.values()]
        sources = [
            x.term
            for terms in members
            for x in terms.densities
            if x.place == CELLS and x.term.depends <= {own, *numbers}
        ]
        is_in_terms = any(
            own in term.depends and term not in sources for terms in members for _, term in terms.placed()
        )
        names = {own, actuator, COEFFICIENTS, whole_schedule(actuator), whole_schedule(COEFFICIENTS)}
        return not is_in_terms and not any(goal.depends & names for goal in goals)

    def _earlier_states(self, result: Any) -> dict[str, object]:
        """Those of a `result`, as a target."""
        theirs = list(result.mean_state) if isinstance(result.mean_state, Mapping) else None
        if theirs != (list(self.system.members) if self.whole.has_named_states else None):
            raise InputError("`target` is a result with other states. Take one, as with result.interpolate('mean_h').")
        prefix = "mean_trajectory" if len(result.times) and self._timing else "mean"
        letters, states = "xyz"[: self.setting.meshes.finest.mesh.dim], dict[str, object]()
        for name in self.system.members:
            key = f"{prefix}_{name}" if self.whole.has_named_states else "mean_state" if prefix == "mean" else prefix
            is_body = name in self.whole.bodies
            states[name] = [result.interpolate(f"{key}_{x}") for x in letters] if is_body else result.interpolate(key)
        return states

    def _jumps(self) -> np.ndarray:
        return np.concatenate([[], *(x.periods for x in self.whole.actuations.values() if isinstance(x, Scheduled))])

    def _fields(self, model: SystemModel, control: Tensor) -> dict[str, Tensor]:
        """Of each actuator: a density on the cells, and any other at the nodes."""
        finest, fields = model.description.finest, {}
        for name, own in self.whole.split(control).items():
            place = CELLS if isinstance(self.whole.spatial[name], Densities) else NODES
            fields[name] = model.actuators.controls[name].spatial.at(finest, place).vector(own)
        return fields


class _Member(EquationForward):
    """One equation of a system, whose terms are told what varies with the controls and in time."""

    def __init__(self, whole: SystemForward, name: str) -> None:
        self._whole = whole
        terms = whole.system.terms_of(name, whole.whole.actuations, TIME in whole.names)
        super().__init__(whole.whole.settings[name], terms)

    def term_inputs(self, inputs: dict[str, RandomInput]) -> dict[str, RandomInput]:
        return self._whole.term_inputs(inputs)
