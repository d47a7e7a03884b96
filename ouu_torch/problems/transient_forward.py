"""A time-dependent equation as the forward problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.geometry.sites import Sites
from ouu_torch.model.base import Workspace
from ouu_torch.model.binding import COEFFICIENTS, TIME, UserFunction
from ouu_torch.model.curvature import Curvature
from ouu_torch.model.functional import Functional
from ouu_torch.model.tracking import TrackingError
from ouu_torch.model.user_functional import Call
from ouu_torch.problems.equation_forward import EquationForward, has_derivatives
from ouu_torch.problems.forward import AtTimes, Goal, Traits
from ouu_torch.problems.options import Options
from ouu_torch.statement.actuation import MeshActuation
from ouu_torch.statement.actuators import Schedule
from ouu_torch.statement.data import Data, as_data_over_time, time_keywords
from ouu_torch.statement.distributions import RandomInput, with_time
from ouu_torch.statement.probe import Probe, total_of
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.schedule import Scheduled
from ouu_torch.statement.setting import Setting, as_bounds, as_pair, box_of
from ouu_torch.statement.steady import SteadyProblem
from ouu_torch.statement.terms import Pointwise
from ouu_torch.statement.time import Time, checked_times, needs_time, partition
from ouu_torch.transient.functionals import OverTime, Summand
from ouu_torch.transient.gauss_newton import TransientGaussNewton
from ouu_torch.transient.grid import TimeGrid, finest_nodes, snapped
from ouu_torch.transient.instants import SCHEDULE, SCHEDULE_COEFFICIENTS
from ouu_torch.transient.model import Timeline, TransientModel
from ouu_torch.transient.tables import table_jumps
from ouu_torch.transient.tracking import InstantTracking
from ouu_torch.transient.weights import InstantWeights

_SNAPSHOT_ENTRIES, _SNAPSHOTS = 10**6, (4, 64)  # Of all that a result keeps, and the least and most steps between them.
_SIGNED_TIMES, _SIGNED_CELLS = 1000, 20  # At which data is compared with that of a stored run.


@dataclass(frozen=True, eq=False)
class TimeSetting:
    """What is fixed about time when a problem is made.

    Attributes:
        bounds: of a `schedule`. Those of a constant control are in the `Setting`.
        halvings: of the steps, as levels have been added.
        table_jumps: the times at which the data jumps.
    """

    time: Time
    schedule: Scheduled | None = None
    bounds: tuple[Data, Data] | None = None
    halvings: int = 0
    table_jumps: tuple[float, ...] = ()

    @cached_property
    def box(self) -> tuple[Tensor, Tensor] | None:
        return None if self.schedule is None else box_of(self.bounds, self.schedule)

    def nodes(self, stops: np.ndarray) -> np.ndarray:
        """The ends of the finest steps, which meet the `stops` and the schedule's jumps."""
        jumps = stops[:0] if self.schedule is None else self.schedule.periods
        return finest_nodes(self.time, np.concatenate([jumps, stops]), self.halvings)

    def refined(self, setting: Setting) -> "TimeSetting":
        """For a `setting` with one more level."""
        transfer = setting.meshes.hierarchy.transfers[-1]
        bounds = self.bounds and (self.bounds[0].refined(transfer), self.bounds[1].refined(transfer))
        schedule = self.schedule and replace(self.schedule, spatial=setting.actuation)
        return replace(self, schedule=schedule, bounds=bounds, halvings=self.halvings + 1)


def time_setting(
    time: Time | None, schedule: Schedule | None, actuation: MeshActuation, bounds: object
) -> TimeSetting | None:
    """From a problem's arguments."""
    if schedule is None:
        for bound in () if time is None else as_pair("bounds", bounds):
            _check_constant("bounds", bound)
        return None if time is None else TimeSetting(time)
    if time is None:
        raise needs_time("A Schedule")
    scheduled = Scheduled(actuation, partition("periods", schedule.periods, time.end))
    return TimeSetting(time, scheduled, as_bounds(bounds, scheduled))


class TransientForward(EquationForward):
    """The steps meet the `stops`, whatever goals are then asked for. A goal without times is integrated over time."""

    names: tuple[str, ...] = ("control", TIME)

    def __init__(
        self,
        setting: Setting,
        terms: Terms,
        timing: TimeSetting,
        stops: np.ndarray,
        outputs: np.ndarray | None = None,
        keeps_snapshots: bool = False,
    ) -> None:
        super().__init__(setting, terms)
        self.timing, self._stops, self._outputs, self._keeps_snapshots = timing, stops, outputs, keeps_snapshots
        if timing.schedule is not None:
            self.actuation, self.box = timing.schedule, timing.box

    @property
    def levels_at_risk(self) -> int:
        return self.levels_beneath + self.levels - 1

    def term_inputs(self, inputs: dict[str, RandomInput]) -> dict[str, RandomInput]:
        return with_time(inputs, self.timing.time.end)

    def meeting_tables(self, inputs: dict[str, RandomInput], target: Data | None) -> TimeSetting:
        """Its `timing`, with the jumps of the tables that its terms and the `target` use."""
        problem = SteadyProblem(self.setting, self.term_inputs(inputs), self.terms)
        jumps = table_jumps([problem], [] if target is None else [target], TimeGrid(self.timing.nodes(self._stops)))
        return replace(self.timing, table_jumps=tuple(jumps))

    def model(
        self,
        inputs: dict[str, RandomInput],
        goals: Sequence[Goal],
        options: Options,
        workspace: Workspace,
        is_certain: bool,
    ) -> TransientModel:
        problem = self._discrete_problem(inputs, [_of_one_state(goal) for goal in goals], options)
        return TransientModel(problem, self._timeline(goals), options, workspace, is_certain, 1e9 * options.memory)

    def target(self, given: object, inputs: dict[str, RandomInput]) -> Data:
        """If it varies, its values are at the end until other times are asked for."""
        data = as_data_over_time("target", given, self.setting.meshes.finest, rest=None)
        return data.at_times(np.array([self.timing.time.end]))

    def tracking(self, model: TransientModel, target: Data) -> Functional:  # type: ignore[override]
        return OverTime(TrackingError.name, [Summand(InstantTracking(model, target), integral_weights(model), True)])

    def refined(self) -> "TransientForward":
        steady = super().refined()
        timing = self.timing.refined(steady.setting)
        return TransientForward(steady.setting, steady.terms, timing, self._stops, self._outputs, self._keeps_snapshots)

    def with_outputs(self, times: object) -> "TransientForward":
        outputs = None if times is None else checked_times("times", times, self.timing.time.end)
        return TransientForward(self.setting, self.terms, self.timing, self._stops, outputs)

    def with_snapshots(self) -> "TransientForward":
        return TransientForward(self.setting, self.terms, self.timing, self._stops, keeps_snapshots=True)

    def control_data(self, name: str, given: object) -> Data:
        if self.timing.schedule is None:
            _check_constant(name, given)
        return super().control_data(name, given)

    def at_times(self, goal: Goal, times: object) -> Goal:
        assert not isinstance(goal, AtTimes)
        return AtTimes(goal, None if times is None else checked_times("times", times, self.timing.time.end))

    def constrained(self, goal: Goal, times: object) -> Goal:
        """Without `times` it must leave the state alone, and gets a whole schedule."""
        if times is not None:
            return self.at_times(goal, times)
        if (
            self.takes_state(goal)
            or TIME in goal.depends
            or (self.timing.schedule and not isinstance(goal, UserFunction))
        ):
            raise self._needs_times(goal)
        if self.timing.schedule and isinstance(goal, UserFunction):
            whole = {"control": SCHEDULE, COEFFICIENTS: SCHEDULE_COEFFICIENTS}
            goal = replace(goal, keywords={key: whole.get(name, name) for key, name in goal.keywords.items()})
        return self.at_times(goal, None)

    def functional(self, model: TransientModel, goal: Goal, call: Call = Call()) -> OverTime:  # type: ignore[override]
        is_integral, times = not isinstance(goal, AtTimes), None
        if isinstance(goal, AtTimes):
            times = goal.times
            goal = goal.goal
        wanted = model.timeline.nodes[-1:] if times is None else times
        weights = integral_weights(model) if is_integral else _interpolation(model, wanted)
        takes_state = self.takes_state(goal)
        summand = Summand(self._functional_of_one_state(model, goal, call), weights, is_integral, takes_state)
        return OverTime(goal.name, [summand], times)

    def total(self, parts: Sequence[Functional]) -> Functional:
        """One adjoint serves them all."""
        summands = [summand for part in parts if isinstance(part, OverTime) for summand in part.summands]
        return parts[0] if len(parts) == 1 else OverTime("loss", summands)

    def curvature(  # type: ignore[override]
        self, model: TransientModel, tracks: bool, losses: Sequence[tuple[Goal, Functional]]
    ) -> Curvature | None:
        if any(has_derivatives(*own) for own in losses):
            return None
        return TransientGaussNewton(model, tracks, [partial(self.functional, goal=goal) for goal, _ in losses])

    def control_field(self, model: TransientModel, control: Tensor) -> Tensor:  # type: ignore[override]
        return super().control_field(model, control.reshape(self.actuation.shape))

    def time_fields(self, model: TransientModel) -> dict[str, np.ndarray]:  # type: ignore[override]
        periods = {} if self.timing.schedule is None else {"periods": self.timing.schedule.periods}
        return periods | {"times": model.outputs.times}

    def traits(self, model: TransientModel) -> Traits:  # type: ignore[override]
        steady, arrays = super().traits(model), {"time": model.timeline.nodes, "periods": model.controls.periods}
        return Traits(
            steady.settings, {**steady.arrays, **arrays, **self._terms_over_time(model, model.problem.statement)}
        )

    def goal_arrays(self, model: TransientModel, target: Data | None, control: Tensor) -> dict[str, Any]:  # type: ignore[override]
        steady = None if target is None or target.varies_in_time else target
        arrays = super().goal_arrays(model, steady, control.reshape(-1, self.actuation.shape[-1]))
        if target is not None and target.varies_in_time:
            arrays["target"] = self._target_over_time(model, target)
        return arrays

    def trial_values(self, model: TransientModel, goal: Goal, functional: Functional) -> Tensor:  # type: ignore[override]
        if not isinstance(goal, AtTimes):
            return super().trial_values(model, goal, functional)
        times = torch.empty(0) if goal.times is None else torch.from_numpy(goal.times)
        return torch.cat([super().trial_values(model, goal.goal, functional), times.cpu().double()])

    def _timeline(self, goals: Sequence[Goal]) -> Timeline:
        asked = [self._outputs, *(goal.times for goal in goals if isinstance(goal, AtTimes))]
        stops = np.unique(
            np.concatenate([self._stops, self.timing.table_jumps, *(own for own in asked if own is not None)])
        )
        nodes = self.timing.nodes(np.concatenate([stops, self._jumps()]))
        timeline = Timeline(nodes, stops, self.timing.schedule, self._outputs, jumps=self._jumps())
        if self._keeps_snapshots:
            return replace(timeline, outputs=self._snapshots(timeline), are_snapshots=True)
        return timeline

    def _jumps(self) -> np.ndarray:
        """Of its schedules."""
        return np.empty(0) if self.timing.schedule is None else self.timing.schedule.periods

    def _needs_times(self, goal: Goal) -> InputError:
        example = f"times=[{self.timing.time.end / 2:g}, {self.timing.time.end:g}]"
        return InputError(f"`{goal.name}` changes in time, so say when the constraint must hold, as with {example}.")

    def _functional_of_one_state(self, model: TransientModel, goal: Goal, call: Call) -> Functional:
        return super().functional(model, goal, call)

    def _terms_over_time(self, model: TransientModel, problem: SteadyProblem) -> dict[str, Tensor]:
        """What tells those of a `problem` from others."""
        centroids, times = problem.finest.mesh.centroids, torch.from_numpy(_signed_times(model))[:, None, None]
        probe = Probe(centroids[:: 1 + len(centroids) // _SIGNED_CELLS], problem.inputs).replaced({TIME: times})
        values: dict[str, list[Tensor]] = {}
        for term in (member for _, whole in problem.placed() for member in whole.members()):
            if isinstance(term, Pointwise) and TIME in term.depends:
                values.setdefault(f"{term.name} over time", []).append(total_of(term, probe).detach().flatten())
        return {name: torch.cat(own) for name, own in values.items()}

    def _target_over_time(self, model: TransientModel, target: Data) -> Tensor:
        sites = Sites.quadrature(self.setting.meshes.finest, self.setting.observed_cells)
        few = sites.subset(np.arange(len(sites.simplices)) % (1 + len(sites.simplices) // _SIGNED_CELLS**2) == 0)
        return target.at_times(_signed_times(model)).at(few)

    def _snapshots(self, timeline: Timeline) -> np.ndarray:
        """The ends of evenly spaced steps, and the jumps and stops unless those are many."""
        nodes, (least, most) = timeline.nodes, _SNAPSHOTS
        count = min(most, max(least, _SNAPSHOT_ENTRIES // len(self.setting.meshes.finest.mesh.points)))
        marked = [timeline.stops, timeline.jumps]
        few = [snapped(own, nodes) for own in marked if len(own) <= count / 2 + 1]
        return np.unique(np.concatenate([nodes[:: -(-(len(nodes) - 1) // count)], nodes[-1:], *few]))


def _check_constant(name: str, given: object) -> None:
    if callable(given) and time_keywords(given):
        raise InputError(f"`{name}` varies in time, but the control is constant. Make the `actuator` a Schedule.")


def integral_weights(model: TransientModel) -> list[InstantWeights]:
    return [InstantWeights(grid.quadrature_weights[None]) for grid in model.grids]


def _interpolation(model: TransientModel, times: np.ndarray) -> list[InstantWeights]:
    return [InstantWeights(grid.interpolation(times, model.has_initial_state)) for grid in model.grids]


def _of_one_state(goal: Goal) -> Goal:
    """As the steady equation knows it: a whole schedule takes the control's values too."""
    goal = goal.goal if isinstance(goal, AtTimes) else goal
    if isinstance(goal, UserFunction) and goal.depends & {SCHEDULE, SCHEDULE_COEFFICIENTS}:
        return replace(goal, positional=("control",))
    return goal


def _signed_times(model: TransientModel) -> np.ndarray:
    times = model.grids[-1].times[1:]
    return times[:: 1 + len(times) // _SIGNED_TIMES].copy()
