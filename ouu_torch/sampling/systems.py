"""The PDE's matrices for any batch of samples."""

from typing import Literal, NamedTuple

import torch

from ouu_torch.discretization.levels import MeshLevel
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.sampling.batches import Batch, Processes
from ouu_torch.sampling.clock import Clock, Pass
from ouu_torch.sampling.coefficients import CoefficientSampler, FieldGrids, FieldParameters, Generation
from ouu_torch.sampling.kept import KeptSystems
from ouu_torch.sampling.options import Options
from ouu_torch.solvers import make_solver
from ouu_torch.solvers.base import Solver, System
from ouu_torch.statement.problem import Statement

Keep = Literal["always", "never", "if repeated"]
"""When to keep factors. "if repeated" waits until the same samples are asked for a second time."""


class BatchOnMesh(NamedTuple):
    """One batch of samples on one of its two meshes, ready to solve with."""

    batch: Batch
    level: MeshLevel
    system: System
    constant_variance: float  # τ of the constant that was split off Z.


class SystemSampler:
    """Keeps the factors of one generation, as far as `options.memory` allows, and recomputes the rest.

    It serves every later problem that has the same setting and kind of field as the first.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        options: Options,
        split_constant: bool = False,
        keep: Keep = "always",
        stored: FieldGrids | None = None,
    ) -> None:
        self.discretization, self.options = problem.discretization, options
        self.processes = Processes(options.group)
        self.clock = Clock(self.processes, options.device, [len(x.mesh.cells) for x in self.discretization.levels])
        self.coefficients = CoefficientSampler(problem, options, split_constant, stored or FieldGrids(None, {}))
        self._solvers: dict[int, Solver] = {}
        self._keep, self._keeping = keep, False
        self._kept = KeptSystems(options.memory * 1e9)
        self._kept_for: Generation | None = None

    @property
    def finest(self) -> int:
        return self.discretization.finest.number

    @property
    def accuracy(self) -> float:
        """The relative accuracy of a sample."""
        return max(self.solver(self.finest).accuracy, 100 * torch.finfo(self.options.dtype).eps)

    def generation(self, problem: DiscreteProblem, number: int, first: int) -> Generation:
        """Fix the samples for the levels from `first` on."""
        generation = self.coefficients.generation(problem, number, first)
        repeated = self._kept_for is not None and generation.has_the_samples_of(self._kept_for)
        if not repeated:
            self._kept.clear()
        self._keeping = self._keep == "always" or (self._keep == "if repeated" and repeated)
        self._kept_for = generation
        return generation

    def solver(self, level: int) -> Solver:
        if level not in self._solvers:
            stiffness = self.discretization.levels[level].stiffness
            self._solvers[level] = make_solver(self.options.solver, stiffness, self.options.device)
        return self._solvers[level]

    def batches(self, level: int, coupled: bool, start: int, stop: int, controls: int) -> Pass:
        """This process's batches for the points `start:stop`, sized for that many `controls`."""
        cells, shifts = len(self.discretization.levels[level].mesh.cells) * controls, self.options.shifts
        if self.options.device.type == "cpu":
            # Stay in the cache if possible, but give each thread its eight lanes while memory allows.
            unit = 8 * max(1, min(torch.get_num_threads(), 2**24 // (8 * cells)))
            units = max(1, 2**19 // (cells * unit))
            # An odd multiple: rows a power of two apart would compete for the same cache sets.
            size = unit * (units if units % 2 else units - 1)
        else:
            size = max(1, 2**24 // cells)
        return Pass(Batch(level, coupled, shifts, start * shifts, stop * shifts), size, self.clock)

    def on_meshes(self, batch: Batch, generation: Generation, parameters: list[FieldParameters]) -> list[BatchOnMesh]:
        """For each of the batch's levels, under that level's `parameters`."""
        systems = self._systems(batch, generation, parameters)
        tau = generation.constant_variances[batch.level]
        return [
            BatchOnMesh(batch, self.discretization.levels[level], system, tau)
            for level, system in zip(batch.levels, systems, strict=True)
        ]

    def _systems(self, batch: Batch, generation: Generation, parameters: list[FieldParameters]) -> list[System]:
        differentiated = torch.is_grad_enabled() and any(x.requires_grad for own in parameters for x in own)
        keep = self._keeping and not differentiated and generation is self._kept_for
        if keep and (kept := self._kept.get(batch)):
            self.clock.reused = True
            return kept
        coefficients = self.coefficients.sample(batch, generation, parameters)
        systems = [self.solver(level).diffusion_system(a) for level, a in zip(batch.levels, coefficients, strict=True)]
        if keep:
            self._kept.offer(batch, systems)
        return systems


def can_split_constant(statement: Statement, options: Options) -> bool:
    """Whether a constant in Z is fixed in its law, and does nothing but scale the state."""
    learnt = statement.field.learns_variance or statement.field.learns_lengths
    scales = not statement.setting.boundary.values.any() and not statement.coefficient_bounds
    return options.integrate_constant and scales and not learnt
