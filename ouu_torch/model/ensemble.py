"""The PDE's matrices for any batch of samples."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ouu_torch.model.coefficients import Cells, Coefficients, Inputs, Samples
from ouu_torch.multilevel.batches import Batch, Team
from ouu_torch.multilevel.clock import Clock, Pass
from ouu_torch.options import Options
from ouu_torch.problem import Problem
from ouu_torch.solvers import make_solver
from ouu_torch.solvers.base import Solver, System

_FIELD_INPUTS = ("factor", "deviation", "scale")


class Draw(NamedTuple):
    """One batch of samples on one mesh, as a quantity sees it."""

    batch: Batch
    level: int
    system: System
    inputs: Mapping[str, Tensor]
    constant_variance: float  # τ of the constant that was split off Z.


Values = dict[str, Tensor]


class Ensemble:
    """Keeps the factors of one generation, as far as `options.memory` allows, and recomputes the rest."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        quadratic: bool = False,
        keep: Literal["always", "never", "if repeated"] = "always",
        cells: Cells | None = None,
    ) -> None:
        """`quadratic` says that all quantities are polynomials in the state, which know about τ.

        "if repeated" keeps factors only once the same samples are asked for a second time.
        """
        self._keep, self._keeping = keep, False
        self.problem, self.options, self.team = problem, options, Team(options.group)
        self.coefficients = Coefficients(problem, options, quadratic and splits_constant(problem, options), cells)
        self.clock = Clock(self.team, options.device)
        self.finest = len(problem.domain._hierarchy) - 1
        self._solvers: dict[int, Solver] = {}
        self._kept = _Store(options.memory * 1e9)
        self._kept_for: Samples | None = None

    def warm_up(self) -> dict[int, int]:
        """The first N_ℓ on the levels that the estimator uses.

        Ten samples of a lognormal can all miss its tail. Caution takes more wherever they are cheap, on
        the first level, which carries the bulk of the variance, and everywhere if the tail is heavy.
        """
        finest = self.finest
        first = self.coefficients.coarsest if self.options.multilevel else finest
        if not self.options.cautious:
            return dict.fromkeys(range(first, finest + 1), 1)
        counts = {level: 2 ** min(finest - level, 5) for level in range(first, finest + 1)}
        counts[first] = max(counts[first], 16)
        tail = self.problem.field._values()[0] * (1 if self.coefficients.split_constant else 4)
        return {level: count << min(4, int(tail)) for level, count in counts.items()}

    def samples(self, generation: int, first: int) -> Samples:
        """Fix the samples for the levels from `first` on."""
        self.problem._check()
        samples = self.coefficients.samples(generation, first)
        repeated = self._kept_for is not None and samples.same_as(self._kept_for)
        if not repeated:
            self._kept.clear()
        self._keeping = self._keep == "always" or (self._keep == "if repeated" and repeated)
        self._kept_for = samples
        return samples

    def solver(self, level: int) -> Solver:
        if level not in self._solvers:
            stiffness = self.problem._boundary.stiffness[level]
            self._solvers[level] = make_solver(self.options.solver, stiffness, self.options.device)
        return self._solvers[level]

    @property
    def accuracy(self) -> float:
        """The relative accuracy of a sample."""
        solver = self.solver(self.finest)
        return max(solver.accuracy, 100 * torch.finfo(self.options.dtype).eps)

    def batches(self, level: int, coupled: bool, start: int, stop: int, loads: int) -> Pass:
        """This process's batches for the points `start:stop`, sized for `loads` right-hand sides."""
        cells, shifts = len(self.problem.domain._hierarchy.meshes[level].cells) * loads, self.options.shifts
        if self.options.device.type == "cpu":
            # Stay in the cache if possible, but give each thread its eight lanes while memory allows.
            unit = 8 * max(1, min(torch.get_num_threads(), 2**24 // (8 * cells)))
            # An odd multiple: rows a power of two apart would compete for the same cache sets.
            size = unit * (max(0, 2**19 // (cells * unit) - 1) | 1)
        else:
            size = max(1, 2**24 // cells)
        return Pass(Batch(level, coupled, shifts, start * shifts, stop * shifts), size, self.clock)

    def draws(self, batch: Batch, samples: Samples, inputs: Inputs) -> Iterator[Draw]:
        """On the batch's level and, if it is coupled, on the one below."""
        for below, system in enumerate(self._systems(batch, samples, inputs)):
            level = batch.level - below
            own = {name: value for (name, at), value in inputs.items() if at == level}
            yield Draw(batch, level, system, own, samples.constant_variances[batch.level])

    def _systems(self, batch: Batch, samples: Samples, inputs: Inputs) -> list[System]:
        differentiated = torch.is_grad_enabled() and any(
            x.requires_grad for (name, _), x in inputs.items() if name in _FIELD_INPUTS
        )
        keep = self._keeping and not differentiated and samples is self._kept_for
        if keep and (kept := self._kept.get(batch)):
            self.clock.reused = True
            return kept
        coefficients = self.coefficients.sample(batch, samples, inputs)
        systems = [self.solver(batch.level - below).system(a) for below, a in enumerate(coefficients)]
        if keep:
            self._kept.offer(batch, systems)
        return systems


def splits_constant(problem: Problem, options: Options) -> bool:
    """Whether a constant in Z is fixed in its law, and does nothing but scale the state."""
    field = problem.field
    learnt = isinstance(field.variance, Tensor) or isinstance(field.correlation_length, Tensor)
    scales = problem._boundary.values is None and not any(problem._coefficient_bounds)
    return options.integrate_constant and scales and not learnt


class _Store:
    """Keeps the systems of the first batches that fit in `room` bytes.

    Evaluations sweep all batches in turn, so replacing the least recently used would never score a hit.
    """

    def __init__(self, room: float) -> None:
        self._room, self._held = room, 0
        self._systems: dict[Batch, list[System]] = {}

    def get(self, batch: Batch) -> list[System] | None:
        if batch not in self._systems:
            # As N_ℓ grows, its samples are cut into other batches.
            for old in list(self._systems):
                if old.level == batch.level and old.start < batch.stop and batch.start < old.stop:
                    self._held -= sum(system.nbytes for system in self._systems.pop(old))
        return self._systems.get(batch)

    def offer(self, batch: Batch, systems: list[System]) -> None:
        size = sum(system.nbytes for system in systems)
        if self._held + size <= self._room:
            self._systems[batch] = systems
            self._held += size

    def clear(self) -> None:
        self._systems.clear()
        self._held = 0
