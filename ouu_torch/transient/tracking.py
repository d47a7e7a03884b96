"""The tracking error at the instants of a trajectory, for a target that may vary in time."""

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.mass import integrate
from ouu_torch.model.functional import Derivatives
from ouu_torch.model.solution import Solution
from ouu_torch.model.tracking import Target, TrackingError
from ouu_torch.statement.data import Data
from ouu_torch.transient.instants import Instants
from ouu_torch.transient.model import TransientModel

_SITES = 2**20  # At which a target is evaluated at once, over all times.
_LEAST_MEMORY = 2**25


class InstantTracking(TrackingError):
    """A target that varies is integrated on the finest mesh, at each level's own times.

    Its loads are kept if they fit in a share of the model's memory, and are otherwise computed again for each batch.
    Its targets have a first axis more, which runs over the instants or has the length 1.
    """

    def __init__(self, model: TransientModel, target: Data) -> None:
        problem = model.problem
        steady = [] if target.varies_in_time else model.steady_targets(target)
        super().__init__([x.observed_mass for x in problem.discretization.levels], steady, model.workspace.device)
        self._model, self._target = model, target
        self._kept: dict[int, Target | None] = {}
        self._whole: dict[int, Target] = {}

    def tensors(self, level: int) -> tuple[int, Target | None]:  # type: ignore[override]
        kept = self._all(level)
        return level, None if kept is None else Target(*(upload(own, self._device) for own in kept))

    def values(self, solution: Solution, tensors: tuple[int, Target | None]) -> Tensor:
        return super().values(solution, self._at_instants(solution, tensors))

    def derivatives(self, solution: Solution, tensors: tuple[int, Target | None]) -> Derivatives:
        return super().derivatives(solution, self._at_instants(solution, tensors))

    def whole_target(self, level: int) -> Target:
        """Integrated over time, with its load shared among the model's output times."""
        level %= len(self.grams)
        if level not in self._whole:
            grid, kept, outputs = self._model.grids[level], self._all(level), len(self._model.outputs.weights[level])
            load, norm = kept or self._computed(level, grid.times[:: 1 + grid.steps // 16])
            load, norm = (grid.nodes[-1] * x.detach().abs().mean(0) for x in (load, norm))
            self._whole[level] = Target(load.repeat(1, outputs, 1) / outputs, norm)
        return self._whole[level]

    def _all(self, level: int) -> Target | None:
        if not self._target.varies_in_time:
            return Target(*(own[None] for own in self.targets[level]))
        if level not in self._kept:
            times, model = self._model.grids[level].term_times(slice(None)), self._model
            fits = 8 * len(times) * model.description.levels[level].nodes <= max(_LEAST_MEMORY, model.memory / 4)
            is_kept = fits or self._computed(level, times[:1]).load.requires_grad
            self._kept[level] = self._computed(level, times) if is_kept else None
        return self._kept[level]

    def _at_instants(self, solution: Solution, tensors: tuple[int, Target | None]) -> tuple[int, Target]:
        """With the first axis of the solution's state."""
        assert isinstance(solution, Instants)
        (level, target), own = tensors, slice(solution.instants.start, solution.instants.stop)
        if target is None:
            target = Target(
                *(upload(x, self._device) for x in self._computed(level, solution.equation.grid.term_times(own)))
            )
        elif len(target.load) > 1:
            target = Target(target.load[own], target.norm[own])
        if target.load.shape[:2] == (1, 1):
            return level, Target(target.load[0], target.norm[0])
        leading = len(solution.instants), solution.equation.shape[0]
        return level, Target(*(x.expand(*leading, *x.shape[2:]).flatten(0, 1) for x in target))

    def _computed(self, level: int, times: np.ndarray) -> Target:
        problem = self._model.problem
        times = np.where(times > 0, times, self._model.grids[level].times[1])  # The start has no weight.
        named, discretization, parts = problem.statement.finest, problem.discretization, []
        count = max(1, _SITES // named.mesh.cells.size)
        for first in range(0, len(times), count):
            data = self._target.at_times(times[first : first + count])
            load, norm = integrate(data, named, self.grams[-1], problem.statement.setting.observed_cells)
            load = load.T
            for transfer in reversed(discretization.hierarchy.transfers[level:]):
                load = transfer.prolongation.T(load)
            parts.append((load.T[:, None, :, None], norm[:, None, None]))
        return Target(*(torch.cat(own).contiguous() for own in zip(*parts, strict=True)))
