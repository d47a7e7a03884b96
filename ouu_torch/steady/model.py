"""An equation as a `Model`."""

import math
import threading
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.devices import placed, upload
from ouu_torch.discretization.calculus import Faces
from ouu_torch.discretization.input_values import trial_given
from ouu_torch.discretization.inputs import model_inputs
from ouu_torch.discretization.level_mesh import Received
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.model.base import (
    TRIAL_SAMPLES,
    Description,
    Model,
    Resolution,
    Scaling,
    Workspace,
    trial_pattern,
    trial_samples,
)
from ouu_torch.model.binding import COEFFICIENTS
from ouu_torch.model.inputs import Variables
from ouu_torch.model.solution import Samples
from ouu_torch.model.tracking import Target
from ouu_torch.nests import mapped, tensors_in
from ouu_torch.solvers import make_solver
from ouu_torch.solvers.base import Solver
from ouu_torch.statement.data import Data
from ouu_torch.statement.given import Given, given_names
from ouu_torch.statement.probe import Probe
from ouu_torch.statement.residual import CELLS, PlaceKey
from ouu_torch.statement.terms import Pointwise, Term, TermTensors
from ouu_torch.steady.equation import BatchEquation, Forcing
from ouu_torch.steady.inputs import DrawnValues
from ouu_torch.steady.solution import GoalGeometry, SteadySolution
from ouu_torch.steady.solve import solve, solve_split

_WORK_EXPONENT = 1.13  # The paper's unit: a mesh with four times the cells costs 2^2.26 times as much.
_PILOT_NODES = 1500
_DEVICE_CELLS = 2**24  # In a batch. More would not keep a GPU busier.
_BYTES_A_CELL = 150  # Of a sample's coefficients, states and adjoints, under one control.
_MEMORY_SHARE = 0.5  # Of a GPU's free memory, for one batch.


class Parameters(NamedTuple):
    """On one level. Gradients reach the user's means, modes and terms through these."""

    inputs: dict[str, dict[PlaceKey, Any]]
    terms: dict[Term, TermTensors]


class EquationModel(Model):
    """What steady and time-dependent equations share. The levels are the problem's meshes, and states are nodal."""

    def __init__(self, problem: DiscreteProblem, options: MeshOptions, workspace: Workspace, is_certain: bool) -> None:
        self.problem, self.options, self.workspace = problem, options, workspace
        self.description = _describe(problem, options, is_certain)
        self.geometry = GoalGeometry(problem, workspace.like)
        self._parameters: dict[int, Parameters] = {}
        self._analysing = [threading.Lock() for _ in self.description.levels]

    def parameters(self, level: int) -> Parameters:
        if level not in self._parameters:
            inputs = {name: {key: x[level] for key, x in at.items()} for name, at in self.problem.input_tensors.items()}
            unplaced, workspace = Parameters(inputs, self.problem.term_tensors[level]), self.workspace
            self._parameters[level] = mapped(lambda x: placed(x, workspace.device, workspace.dtype), unplaced)
        return self._parameters[level]

    def forcing_of(self, load: Tensor) -> list[Forcing]:
        """For each level, that of the fixed data and of a further `load` (C, n, 1) on the finest mesh."""
        problem, statement = self.problem, self.problem.statement
        hierarchy, boundary = problem.discretization.hierarchy, problem.discretization.boundary_values
        if boundary is not None and not self.options.average_boundary_values:
            boundary = hierarchy.inject(boundary[-1])
        loads = hierarchy.restrict(load if problem.fixed_load is None else load + problem.fixed_load.to(load))
        has_goals = statement.at_nodes or statement.integrals
        on_faces = {key: hierarchy.restrict(own) for key, own in problem.fixed_loads if key != CELLS and has_goals}
        forcings = [
            Forcing(
                load=own,
                boundary=None if boundary is None else boundary[level],
                control=None,
                face_loads={key: by_level[level] for key, by_level in on_faces.items()},
            )
            for level, own in enumerate(loads)
        ]
        return mapped(lambda x: upload(x, self.workspace.device, self.workspace.dtype), forcings)

    def steady_targets(self, target: Data) -> list[Target]:
        return self.problem.nodal_targets(target) if self.options.nodal_target else self.problem.targets(target)

    def equation(self, samples: Samples) -> BatchEquation:
        problem, parameters = self.problem, samples.parameters
        cache, on_grid = self.workspace.cache, self.options.interpolate_coefficient
        inputs = DrawnValues(problem, samples.level, samples.draw, parameters.inputs, cache, on_grid)
        level = problem.discretization.levels[samples.level]
        return BatchEquation(problem, level, samples.draw.size, inputs, parameters.terms, samples.forcing)

    def final_equation(self, samples: Samples) -> BatchEquation:
        """The one that their last state solves."""
        return self.equation(samples)

    def solver(self, level: int) -> Solver:
        workspace, key = self.workspace, ("solver", level)
        with self._analysing[level]:
            if key not in workspace.cache:
                name, stiffness = self.options.solver, self.problem.discretization.levels[level].stiffness
                workspace.cache[key] = make_solver(name, stiffness, workspace.device, workspace.free_memory)
        return workspace.cache[key]

    def batch_size(self, levels: list[int], controls: int, adjoints: int = 1) -> int:
        most = self.problem.discretization.inputs.most_samples(list(self.problem.statement.inputs.values()))
        return min(most, self._solved_at_once(levels, controls, adjoints))

    def _solved_at_once(self, levels: list[int], controls: int, adjoints: int) -> int:
        """On a CPU it stays in the cache if it can, and on a GPU it follows the free memory."""
        terms = self.problem.statement.terms
        loads = controls * (adjoints if terms.is_linear else math.ceil(adjoints / 8))  # Newton's method holds more.
        cells = loads * len(self.problem.discretization.levels[levels[-1]].mesh.cells)
        if self.workspace.device.type != "cpu":
            matrices = 1 if terms.has_fixed_operator else controls * (adjoints if terms.is_linear else 1)
            size = matrices * sum(self.solver(level).bytes_a_sample() for level in levels) + _BYTES_A_CELL * cells
            return max(1, min(_DEVICE_CELLS // cells, int(_MEMORY_SHARE * self.workspace.free_memory / size)))
        # Advection and Newton's method hold more arrays a sample, and a further adjoint fewer than the first.
        cached_cells = 2**19 * min(adjoints, 4) if terms.is_linear and not terms.velocity else 2**18
        threads = torch.get_num_threads() // self.workspace.workers
        unit = 8 * max(1, min(threads, 2**25 // (8 * cells)))  # Lanes for each thread, if they fit.
        units = max(1, cached_cells // (cells * unit))
        # An odd multiple: rows a power of two apart would compete for the same cache sets.
        return unit * (units if units % 2 else units - 1)

    def accuracy(self) -> float:
        return self.solver(self.description.finest).accuracy

    def trial_arguments(self, names: Collection[str], level: int, leading: torch.Size) -> dict[str, Any]:
        inputs, like, given = self.problem.statement.inputs, self.workspace.like, dict[str, Any]()
        probe = Probe(self.problem.discretization.levels[level].mesh.points, inputs)
        for name in set(names) & {"u", "control", *inputs}:
            if isinstance(source := inputs.get(name), Given):
                given[name] = trial_given(source, self.problem.discretization.inputs, level, leading, like)
                continue
            values = probe[name].to(like)
            given[name] = trial_samples(
                values if isinstance(inputs.get(name), Variables) else values.T, leading
            ).clone()
        if COEFFICIENTS in names:
            coefficients = trial_pattern(0, TRIAL_SAMPLES, len(self.problem.control_space.weights))
            given[COEFFICIENTS] = trial_samples(coefficients.to(like), leading).clone()
        received = Received(given["u"], partial(self.trial_outflow, given["u"], level))
        return given | {"mesh": self.geometry.meshes[level].for_call(received)}

    def trial_outflow(self, state: Tensor, level: int, faces: Faces) -> Tensor:
        """A made-up one, which changes with the `state`."""
        self.geometry.outlet(faces)
        return state * upload(faces.nodal_weights[level], state.device, state.dtype)


class SteadyModel(EquationModel):
    """A steady equation. Its factors can serve every control, and its states have the norm of L²."""

    def __init__(self, problem: DiscreteProblem, options: MeshOptions, workspace: Workspace, is_certain: bool) -> None:
        super().__init__(problem, options, workspace, is_certain)
        self.description = replace(self.description, scaling=_scaling(problem))

    def forcing(self, controls: Tensor) -> list[Forcing]:
        statement, space, workspace = self.problem.statement, self.problem.control_space, self.workspace
        forcings = self.forcing_of(statement.terms.gain * space.load(controls))
        if "control" not in statement.depends:
            return forcings
        values = (space.values(level, controls, dual) for level, dual in enumerate(space.duals(controls)))
        return [
            own._replace(control=upload(x, workspace.device, workspace.dtype))
            for own, x in zip(forcings, values, strict=True)
        ]

    def solve(self, samples: Samples) -> SteadySolution:
        equation = self.equation(samples)
        solved = solve(equation, self.solver(samples.level), samples.cache, samples.below)
        return SteadySolution(equation, solved, self.geometry)

    def solve_split(self, samples: Samples) -> tuple[SteadySolution, Tensor | None]:
        equation = self.equation(samples)
        solved, offset = solve_split(equation, self.solver(samples.level), samples.cache)
        return SteadySolution(equation, solved, self.geometry), offset

    def fingerprint(self) -> list[Tensor] | None:
        """None if a function is in the matrices, since it may capture anything."""
        members = [member for term in self.problem.statement.terms.operator for member in term.members()]
        if any(isinstance(member, Pointwise) for member in members):
            return None
        tensors = self.parameters(self.description.finest).terms
        return [x.detach().clone() for x in tensors_in([tensors[member] for member in members])]


def _describe(problem: DiscreteProblem, options: MeshOptions, is_certain: bool) -> Description:
    statement, discretization = problem.statement, problem.discretization
    terms, levels, hierarchy = statement.terms, discretization.levels, discretization.hierarchy
    cells = [len(level.mesh.cells) for level in levels]
    resolutions = [
        Resolution(
            nodes=len(level.mesh.points),
            work=(count / cells[-1]) ** _WORK_EXPONENT,
            refinement=(count / below) ** (1 / level.mesh.dim),
            has_unknowns=not level.stiffness.fixed.all(),
        )
        for level, count, below in zip(levels, cells, [1, *cells], strict=False)
    ]
    own_tensors = tensors_in([problem.input_tensors, problem.term_tensors[-1], problem.fixed_load])
    return Description(
        inputs=model_inputs(statement.random_inputs, statement.setting.meshes, hierarchy, options),
        levels=resolutions,
        controls=problem.control_space,
        states=discretization.nodal,
        state_shape=torch.Size([resolutions[-1].nodes]),
        first_level=options.first_level,
        first_given_level=hierarchy.beneath,
        pilot_level=max([options.first_level, *(k for k, own in enumerate(resolutions) if own.nodes <= _PILOT_NODES)]),
        is_affine=terms.is_affine_in_control,
        is_certain=is_certain,
        is_linear=terms.is_linear,
        given=given_names(statement.inputs),
        is_learnt=any(tensor.requires_grad for tensor in own_tensors),
        is_thread_safe=options.solver != "klu",
    )


def _scaling(problem: DiscreteProblem) -> Scaling | None:
    """If the matrix is a lognormal diffusion alone, whose field has a fixed distribution and no other use."""
    statement = problem.statement
    terms, lognormal = statement.terms, statement.terms.lognormal
    if lognormal is None or lognormal.clamp:
        return None
    distribution = statement.fields[lognormal.field].distribution
    in_densities = frozenset().union(*(density.term.depends for density in terms.densities))
    in_boundary_values = frozenset().union(*(term.depends for _, term in terms.dirichlet))
    is_learnt = distribution.learns_variance or distribution.learns_lengths
    if is_learnt or lognormal.field in in_densities | in_boundary_values or "control" in in_boundary_values:
        return None
    return Scaling(lognormal.field, has_offset=statement.has_boundary_values)
