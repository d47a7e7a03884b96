"""A time-dependent equation as a `Model`."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.memory import check_memory
from ouu_torch.model.base import TRIAL_SAMPLES, Description, Workspace, trial_pattern, trial_samples
from ouu_torch.model.solution import Samples
from ouu_torch.model.space import Space
from ouu_torch.native.lanes import WIDTH
from ouu_torch.nests import mapped
from ouu_torch.statement.schedule import Scheduled
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.model import EquationModel
from ouu_torch.transient.checkpoints import least_memory
from ouu_torch.transient.equation import TimeEquation, TimeForcing
from ouu_torch.transient.grid import TimeGrid, level_grids
from ouu_torch.transient.instants import SCHEDULE, SCHEDULE_COEFFICIENTS
from ouu_torch.transient.spaces import Outputs, TimeControls
from ouu_torch.transient.steppers import has_fixed_matrix
from ouu_torch.transient.trajectory import Trajectory, graph_states

_TRAJECTORY_ENTRIES = 2**21  # Of a batch's states on a CPU, if eight samples have no more.
_WORKING_STATES = 24  # What a sweep holds beside the trajectory, for each adjoint.
_LEAST_BATCH_MEMORY = 2**25  # Batches that are cut to less would be slow, and save nothing to speak of.
_PILOT_SIZE = 20_000


@dataclass(frozen=True, eq=False)
class Timeline:
    """What a model needs to know of time.

    Attributes:
        nodes: the ends of the finest level's steps.
        stops: the times that coarser levels should meet too, beside the `jumps` of all schedules.
        outputs: the times of the model's states, or None for the end alone and no axis of times.
        are_snapshots: whether those only picture a result, so that the error of the last alone counts.
        is_coarsened: whether coarser meshes take fewer steps.
    """

    nodes: np.ndarray
    stops: np.ndarray
    schedule: Scheduled | None = None
    outputs: np.ndarray | None = None
    are_snapshots: bool = False
    is_coarsened: bool = True
    jumps: np.ndarray = field(default_factory=lambda: np.empty(0))


class TransientModel(EquationModel):
    """Its levels coarsen the steps together with the mesh. All its batches together hold `memory` bytes at the most."""

    def __init__(
        self,
        problem: DiscreteProblem,
        timeline: Timeline,
        options: MeshOptions,
        workspace: Workspace,
        is_certain: bool,
        memory: float,
    ) -> None:
        super().__init__(problem, options, workspace, is_certain)
        self.timeline, self.memory = timeline, memory
        self.grids = self._time_grids()
        self.has_initial_state = problem.statement.terms.storage is not None
        self.controls, self.outputs = self._spaces()
        self.description = self._over_time(self.description)
        what = f"A trajectory of {self.grids[-1].steps:,} steps on {self.description.levels[-1].nodes:,} nodes"
        remedy = "Lower `levels` or `steps`, or ask for fewer `times` or `periods`."
        check_memory(WIDTH * self._bytes_a_sample(self.description.finest, 1, 1), what, remedy)

    def forcing(self, controls: Tensor) -> list[TimeForcing]:
        own = self.controls.on_levels(controls, with_values="control" in self.problem.statement.depends)
        own = mapped(lambda x: upload(x, self.workspace.device, self.workspace.dtype), own)
        no_load = controls.new_zeros(1, self.description.levels[-1].nodes, 1)
        return [TimeForcing(fixed, *x) for fixed, x in zip(self.forcing_of(no_load), own, strict=True)]

    def solve(self, samples: Samples) -> Trajectory:
        steady = self.equation(replace(samples, forcing=samples.forcing.fixed))
        level = samples.level
        equation = TimeEquation.of(steady, self.grids[level], self.controls, samples.forcing)
        return Trajectory(equation, self.solver(level), self.outputs.weights[level], self.geometry, self._batch_memory)

    def final_equation(self, samples: Samples) -> BatchEquation:
        equation = self.solve(samples).equation
        return equation.at(range(len(equation.grid.times))[-1:])

    def batch_size(self, levels: list[int], controls: int, adjoints: int = 1) -> int:
        level, size = levels[-1], super().batch_size(levels, controls, adjoints)
        if self.workspace.device.type == "cpu" and has_fixed_matrix(self.problem.statement.terms):
            entries = 2 * controls * self.description.levels[level].size
            size = min(size, WIDTH * (_TRAJECTORY_ENTRIES // (WIDTH * entries) | 1))
        memory = max(self._batch_memory, _LEAST_BATCH_MEMORY)
        fitting = int(memory / self._bytes_a_sample(level, controls, adjoints))
        return max(1, min(size, fitting if fitting < WIDTH else fitting // WIDTH * WIDTH))

    def trial_arguments(self, names: Collection[str], level: int, leading: torch.Size) -> dict[str, Any]:
        given, periods = super().trial_arguments(names, level, leading), len(self.controls.periods) - 1
        sizes = {
            SCHEDULE: self.description.levels[level].nodes,
            SCHEDULE_COEFFICIENTS: len(self.controls.spatial.weights),
        }
        for name in sizes.keys() & set(names):
            values = trial_pattern(1, TRIAL_SAMPLES, periods, sizes[name]).to(self.workspace.like)
            given[name] = trial_samples(values, leading).clone()
        return given

    @property
    def _batch_memory(self) -> float:
        """A target's loads and the coarser level take their shares too."""
        return (
            min(self.memory, self.workspace.free_memory / 2)
            / 2
            / (self.workspace.workers if self.description.is_thread_safe else 1)
        )

    def _bytes_a_sample(self, level: int, controls: int, adjoints: int) -> float:
        terms, state = self.problem.statement.terms, 8 * controls * self.description.levels[level].nodes
        step = state * (2 if has_fixed_matrix(terms) else graph_states(False) / 2)
        gradient = 8 * controls * len(self.controls.lengths[level]) * self.controls.spatial.grams[level].matrix.shape[0]
        outputs = len(self.outputs.weights[level]) * state
        return (
            least_memory(self.grids[level].steps, state, step)
            + adjoints * (_WORKING_STATES * state + 3 * gradient)
            + 3 * outputs
        )

    def _spaces(self) -> tuple[TimeControls, Outputs]:
        controls = TimeControls(self.problem.control_space, self.timeline.schedule, self.grids)
        return controls, self._outputs_in(self.problem.discretization.nodal)

    def _outputs_in(self, states: Space) -> Outputs:
        timeline = self.timeline
        times = timeline.nodes[-1:] if timeline.outputs is None else timeline.outputs
        return Outputs(states, times, self.grids, self.has_initial_state, timeline.are_snapshots)

    def _time_grids(self) -> list[TimeGrid]:
        timeline = self.timeline
        ratios = [own.refinement if timeline.is_coarsened else 1.0 for own in self.description.levels[1:]]
        return level_grids(timeline.nodes, ratios, timeline.jumps, timeline.stops)

    def _over_time(self, steady: Description) -> Description:
        """Any level but the finest may have too few steps for a nonlinear equation, and so may be dropped."""
        steps, outputs = [grid.steps for grid in self.grids], self.timeline.outputs
        levels = [x._replace(work=x.work * n / steps[-1], steps=n) for x, n in zip(steady.levels, steps, strict=True)]
        cheap = [level for level, own in enumerate(levels[: steady.pilot_level + 1]) if own.size <= _PILOT_SIZE]
        return replace(
            steady,
            levels=levels,
            controls=self.controls.space,
            states=self.outputs.space,
            state_shape=steady.state_shape if outputs is None else torch.Size([len(outputs), *steady.state_shape]),
            first_given_level=steady.finest,
            # Steps that Python takes one by one would only queue for its lock.
            is_thread_safe=steady.is_thread_safe and has_fixed_matrix(self.problem.statement.terms),
            pilot_level=max([steady.first_level, *cheap]),
        )
