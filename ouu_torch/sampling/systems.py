"""The discrete equation and its solver for any batch of samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ouu_torch.devices import free_memory, warn_of_short_products
from ouu_torch.discretization.levels import MeshLevel
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.nests import tensors_in
from ouu_torch.sampling.batches import Batch, Processes
from ouu_torch.sampling.clock import Clock
from ouu_torch.sampling.constant import SplitConstant
from ouu_torch.sampling.equation import BatchEquation, Forcing
from ouu_torch.sampling.field_source import FieldGrids
from ouu_torch.sampling.generation import Generation, Parameters
from ouu_torch.sampling.kept import KeptBatches, Memory
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.passes import Pass, Room
from ouu_torch.sampling.random_inputs import BatchDraw, DrawnInputs, InputSampler
from ouu_torch.solvers import make_solver
from ouu_torch.solvers.base import Solver
from ouu_torch.statement.statement import Statement

Keep = Literal["always", "never", "if repeated"]
"""When to keep factors. "if repeated" waits until the same samples are asked for a second time."""


@dataclass(frozen=True, eq=False)
class BatchOnMesh:
    """One batch of samples on one of its two meshes, ready to be solved."""

    batch: Batch
    equation: BatchEquation
    solver: Solver
    memory: Memory
    constant: SplitConstant | None = None  # If one was split off Z.
    below: Memory | None = None  # Of the same samples on the coarser mesh, which is solved first.

    @property
    def level(self) -> MeshLevel:
        return self.equation.level

    @property
    def likelihoods(self) -> Tensor | None:
        """By which each sample's values must be weighed, (B,); None for 1."""
        return self.memory.likelihoods

    def guess(self) -> Tensor | None:
        """A start for Newton's method: the last evaluation's state, or else the coarser mesh's."""
        if self.memory.state is None and self.below is not None and self.below.state is not None:
            return self.equation.problem.discretization.prolongation(self.level.number)(self.below.state)
        return self.memory.state


class SystemSampler:
    """Keeps the factors of one generation, as far as `options.memory` allows, and recomputes the rest.

    It serves every later problem that has the same setting and kinds of input as the first.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        options: Options,
        split_constant: bool = False,
        keep: Keep = "always",
        stored: dict[str, FieldGrids] | None = None,
    ) -> None:
        options = options.without_sampling() if problem.statement.is_certain else options
        self.discretization, self.options = problem.discretization, options
        self.processes = Processes(options.group)
        self.clock = Clock(self.processes, options.device, [len(x.mesh.cells) for x in self.discretization.levels])
        self.inputs = InputSampler(problem, options, split_constant, stored or {})
        terms = problem.statement.terms
        # Advection and Newton's method hold more arrays a sample.
        self._cached_cells = 2**19 if terms.is_linear and not terms.velocity else 2**18
        self._solvers: dict[int, Solver] = {}
        self._keep, self._keeping = keep, False
        self._free = free_memory(options.device)
        if options.group is not None:  # Ranks with different solvers would judge their sums differently.
            self._free = -float(
                self.processes.max(torch.tensor(-self._free, dtype=torch.float64, device=options.device))
            )
        most = math.inf if options.device.type == "cpu" else self._free / 4
        self._kept = KeptBatches(min(options.memory * 1e9, most))
        self._room, self._has_fixed_operator = Room(self._free, self._kept), terms.has_fixed_operator
        self._kept_for: Generation | None = None

    @property
    def finest(self) -> int:
        return self.discretization.finest.number

    @property
    def accuracy(self) -> float:
        """The relative accuracy of a sample."""
        return max(self.solver(self.finest).accuracy, 100 * torch.finfo(self.options.dtype).eps)

    def generation(self, problem: DiscreteProblem, number: int, first: int, once: bool = False) -> Generation:
        """Fix the samples for the levels from `first` on. Those for use `once` leave the kept factors alone."""
        warn_of_short_products(self.options.device, self.options.dtype)
        generation = self.inputs.generation(problem, number, first)
        if once:
            return generation
        repeated = self._kept_for is not None and generation.has_the_matrices_of(self._kept_for)
        if not repeated:
            self._kept.clear()
        self._keeping = self._keep == "always" or (self._keep == "if repeated" and repeated)
        self._kept_for = generation
        return generation

    def solver(self, level: int) -> Solver:
        if level not in self._solvers:
            stiffness = self.discretization.levels[level].stiffness
            self._solvers[level] = make_solver(self.options.solver, stiffness, self.options.device, self._free)
        return self._solvers[level]

    def batches(self, level: int, coupled: bool, start: int, stop: int, controls: int) -> Pass:
        """This process's batches for the points `start:stop`, sized for that many `controls`."""
        cells, shifts = len(self.discretization.levels[level].mesh.cells) * controls, self.options.shifts
        span = Batch(level, coupled, shifts, start * shifts, stop * shifts)
        if self.options.device.type == "cpu":
            size = self._room.on_host(cells, self._cached_cells)
        else:
            matrices = 1 if self._has_fixed_operator else controls
            size = self._room.on_device(cells, matrices * sum(self.solver(own).bytes_a_sample() for own in span.levels))
        return Pass(span, size, self.clock, self._room)

    def on_meshes(
        self, batch: Batch, generation: Generation, parameters: list[Parameters], forcings: list[Forcing]
    ) -> Iterator[BatchOnMesh]:
        """For each of the batch's levels, under its entries of the lists. Solve each before taking the next."""
        differentiated = torch.is_grad_enabled() and any(x.requires_grad for x in tensors_in(parameters))
        keep = self._keeping and not differentiated and generation is self._kept_for
        kept = self._kept.get(batch) if keep else None
        memories = kept or [Memory() for _ in batch.levels]
        self.clock.reused = kept is not None
        draw, below = BatchDraw(self.inputs, batch, generation, parameters[-1]), None
        for number, own, forcing, memory in zip(batch.levels, parameters, forcings, memories, strict=True):
            level, random = self.discretization.levels[number], DrawnInputs(draw, number, own)
            equation = BatchEquation(generation.problem, level, batch.stop - batch.start, random, own.terms, forcing)
            if generation.tilt(batch) and memory.likelihoods is None:
                memory.likelihoods = draw.drawn.likelihoods
            yield BatchOnMesh(
                batch, equation, self.solver(number), memory, generation.constants.get(batch.level), below
            )
            below = memory
        if keep:
            self._kept.offer(batch, memories)


def can_split_constant(statement: Statement, options: Options) -> bool:
    """Whether a constant in Z is fixed in its distribution, and does nothing but scale the response to the loads."""
    terms, lognormal = statement.terms, statement.terms.lognormal
    if lognormal is None or lognormal.clamp or statement.functionals:
        return False
    if options.edition == 1 and (statement.has_risks or statement.has_boundary_values):
        return False
    distribution = statement.fields[lognormal.field].distribution
    in_densities = frozenset().union(*(density.term.depends for density in terms.densities))
    in_boundary_values = frozenset().union(*(term.depends for _, term in terms.dirichlet))
    is_used_elsewhere = lognormal.field in in_densities | in_boundary_values
    return not (
        distribution.learns_variance
        or distribution.learns_lengths
        or is_used_elsewhere
        or "control" in in_boundary_values
    )
