"""The discrete equation R(u) = 0 for one batch of samples on one mesh."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.levels import MeshLevel
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.places import Place
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.discretization.transport import Coefficients
from ouu_torch.errors import format_point
from ouu_torch.fields.overflow import check_range
from ouu_torch.geometry.mesh import vertex_pairs
from ouu_torch.model.inputs import Variables
from ouu_torch.model.solution import SampleFailure
from ouu_torch.nests import mapped
from ouu_torch.statement.distributions import is_uniform
from ouu_torch.statement.given import Given, batched
from ouu_torch.statement.residual import CELLS, NODES, Density, PlaceKey, Terms
from ouu_torch.statement.terms import GRADIENT, OUTFLOW, Lognormal, Pointwise, Term, TermTensors
from ouu_torch.steady.inputs import ChosenValues, InputValues

StateValues = dict[str, Tensor]
"""`u` and ∇u, as far as some terms take them, at their sites."""

_ASYMMETRY = 1e-5  # The most that a diffusion tensor may have, relative to its diagonal.


class Forcing(NamedTuple):
    """What the controls and the fixed data bring to one level."""

    load: Tensor  # Of the control as a plain source, and of all fixed data: (C, n, 1).
    boundary: Tensor | None  # The Dirichlet values that are fixed data (n, 1), unless all are zero.
    control: Tensor | None  # Its values on this level (C, k, 1), if a term or a goal takes it.
    face_loads: dict[PlaceKey, Tensor]  # The load's shares (n, 1) from data on faces, if a goal may ask for an outflow.


@dataclass(frozen=True, eq=False)
class BatchEquation:
    """The residual F(u) = transport(u) u + Σ densities(u) − load, for B `samples`. States are (C, n, B).

    A density is a reaction, source or flux term.

    A term that is not `checked` may be invalid, as at a trial step: the sample's residual is then NaN.
    """

    problem: DiscreteProblem
    level: MeshLevel
    samples: int
    inputs: InputValues
    tensors: dict[Term, TermTensors]
    forcing: Forcing
    _arguments: dict[tuple[str, PlaceKey], Tensor] = field(default_factory=dict)

    @property
    def terms(self) -> Terms:
        return self.problem.statement.terms

    def with_control(self, control: Tensor) -> "BatchEquation":
        """The same samples, where the control has these values."""
        renewed = {"control", *batched(self.problem.statement.inputs)}
        others = {key: value for key, value in self._arguments.items() if key[0] not in renewed}
        return replace(self, forcing=self.forcing._replace(control=control), _arguments=others)

    def with_outflow(self, place: PlaceKey, density: Tensor) -> "BatchEquation":
        """The same, where a term at `place` can take the outflow, which has this nodal `density`."""
        return replace(self, _arguments=self._arguments | {(OUTFLOW, place): self.place(place).midpoints(density)})

    def of_samples(self, chosen: Tensor) -> "BatchEquation":
        """For some of its samples, by their places in the batch."""
        forcing = mapped(lambda values: values if values.shape[-1] == 1 else values[..., chosen], self.forcing)
        inputs = ChosenValues(self.problem, self.inputs, chosen)
        return BatchEquation(self.problem, self.level, len(chosen), inputs, self.tensors, forcing)

    def boundary(self) -> Tensor | None:
        """The Dirichlet values (..., n, 1 or B), which are zero on the free nodes; None if all are."""
        values = self.forcing.boundary
        for number, term in self.terms.dirichlet:
            if len(self.place(number).measures):
                (own,) = self.values(term, number, {}, checked=True)
                nodal = self.place(number).midpoints.T(own)
                values = nodal if values is None else values + nodal
        return values

    def load(self) -> Tensor:
        """All of −R that does not depend on u."""
        load = self.forcing.load
        for density in self.terms.densities:
            if density.term.depends and not density.term.takes_state:
                load = load - self.integral(density, None)
        return load

    def integral(
        self, density: Density, u: Tensor | None, checked: bool = True, gradient_of: Tensor | None = None
    ) -> Tensor:
        """What one density adds to F, (..., n, 1 or B). ∇u may be the `gradient_of` another state."""
        if not density.term.takes_state:
            if self._is_nodal_source(density):
                return self._nodal_source(density, checked)
            if state := self._other_states(density):
                (values,) = self.values(density.term, density.place, state, checked)
                return self.integrated(density, torch.broadcast_tensors(values, *state.values())[0])
            (values,) = self.values(density.term, density.place, {}, checked)
            return density.sign * self.place(density.place).midpoint_rule(values)
        assert u is not None
        state = self.at_corners(density, u, gradient_of)
        (values,) = self.values(density.term, density.place, state, checked)
        return self.integrated(density, torch.broadcast_tensors(values, state["u"])[0])

    def transport(self, u: Tensor | None = None, checked: bool = True) -> Matrices:
        """With its coefficients taken at u."""
        return self.level.transport.matrices(self.coefficients(self.on_cells(u), checked))

    def reactions(self, u: Tensor, checked: bool = True, gradient_of: Tensor | None = None) -> Tensor | None:
        """The densities that depend on u, (C, n, B)."""
        parts = [self.integral(own, u, checked, gradient_of) for own in self.terms.densities if own.term.takes_state]
        return sum(parts[1:], parts[0]) if parts else None

    def coefficients(self, state: StateValues, checked: bool = True) -> Coefficients:
        """The transport's, for this `state` on the cells."""
        diffusion = [(term, x) for term in self.terms.diffusion for x in self.values(term, CELLS, state, checked)]
        velocity = [x for term in self.terms.velocity for x in self.values(term, CELLS, state, checked)]
        if len(diffusion) > self.level.mesh.dim:
            diagonal, cross = self._tensor(diffusion[0][0], [x for _, x in diffusion], checked)
            return Coefficients(diagonal, velocity, cross)
        return Coefficients([self._positive(term, x, checked) for term, x in diffusion], velocity, [])

    def on_cells(self, u: Tensor | None) -> StateValues:
        """What the transport takes of u: its means (C, E, B), and its gradient (C, E, B, d)."""
        state, taken = {}, frozenset().union(*(term.depends for term in self.terms.transport))
        if u is not None and "u" in taken:
            state["u"] = self.place(CELLS).midpoints(u)
        if u is not None and GRADIENT in taken:
            state[GRADIENT] = self.gradient(u, CELLS)
        return state

    def at_corners(self, density: Density, u: Tensor, gradient_of: Tensor | None = None) -> StateValues:
        """What a density takes of u: at the corners (k, C, m, B) of its place, or else at the nodes (C, n, B)."""
        if self.is_nodal(density):
            return {"u": u}
        state = {"u": self._corners(u, density.place), **self._other_states(density)}
        if GRADIENT in density.term.depends:
            gradient = self.gradient(u if gradient_of is None else gradient_of, density.place)
            state[GRADIENT] = gradient.expand(*state["u"].shape, -1)
        return state

    def integrated(self, density: Density, values: Tensor) -> Tensor:
        """sign · ∫ values φ_i, for values in the shape of u `at_corners`."""
        place = self.place(density.place)
        if self.is_nodal(density):
            nodal = values * place.lumped.to(values)
        else:
            nodal = place.corner_rule(values.movedim(0, -3).flatten(-3, -2))
        return nodal if density.sign > 0 else -nodal

    def gradient(self, u: Tensor, place: PlaceKey) -> Tensor:
        """∇u (C, m, B, d) at a place."""
        by_axis = self.level.gradient(u).unflatten(-2, (self.level.mesh.dim, -1))
        return (by_axis if place == CELLS else self.place(place).from_cells(by_axis)).movedim(-3, -1)

    def place(self, key: PlaceKey) -> Place:
        return self.problem.discretization.places(key)[self.level.number]

    def argument(self, name: str, key: PlaceKey) -> Tensor:
        """x, the control or a random input, at a place."""
        if (name, key) not in self._arguments:
            like = self.forcing.load
            if name == "x":
                value = torch.tensor(self.place(key).points[:, None], device=like.device, dtype=like.dtype)
            elif name == "control":
                assert self.forcing.control is not None
                value = self.problem.control_space.at(self.level.number, key)(self.forcing.control)
            else:
                value, control = self.inputs.at(name, key), self.forcing.control
                is_given = isinstance(self.problem.statement.inputs[name], Given)
                if is_given and control is not None and 1 < len(value) < len(control):  # Functionals are stacked.
                    value = torch.cat([value] * (len(control) // len(value)))
            self._arguments[name, key] = value
        return self._arguments[name, key]

    def take_arguments(self) -> None:
        """All of them now, so that they have their graphs whatever mode later evaluations run in."""
        for key, term in self.terms.placed():
            for member in term.members():
                if isinstance(member, Lognormal):
                    member.values(_Arguments(self, key, {}))
                elif isinstance(member, Pointwise):
                    for name in member.depends - {"u", GRADIENT}:
                        self.argument(name, key)
                    for name in member.depends & self.terms.nodal_states:
                        self.argument(name, NODES)

    def values(self, term: Term, key: PlaceKey, state: StateValues, checked: bool) -> list[Tensor]:
        """Its components, each (..., m, 1 or B), where m is that of u if the term takes it."""
        like = self.forcing.load
        sites = state["u"].shape[-2] if "u" in term.depends else len(self.place(key).measures)
        components = []
        for values in term.values(_Arguments(self, key, state)):
            values = values.to(like.device, like.dtype)
            components.append(values.expand(*values.shape[:-2], sites, values.shape[-1] if values.ndim else 1))
            if checked and not isinstance(term, Lognormal) and not values.detach().sum().isfinite():
                bad = ~components[-1].isfinite()
                if bad.any():
                    raise self._invalid(term, components[-1], bad, key, _keep_finite(term))
        return components

    def values_at_levels(self, term: Term, key: PlaceKey, state: StateValues) -> list[Tensor]:
        """The same, unchecked, for a u (..., 1, B) that is constant in space. They have one row if they are so too."""
        u = state["u"]
        components = (values.to(u) for values in term.values(_Arguments(self, key, state)))
        return [torch.broadcast_tensors(values, u)[0] for values in components]

    def failure(self, what: str, sample: int, remedy: str) -> SampleFailure:
        where = f"on level {self.level.number} ({len(self.level.mesh.points)} nodes)"
        return SampleFailure(
            f"{what} {where}.{self.inputs.describe(sample % self.samples)} {remedy}", self.level.number
        )

    def is_nodal(self, density: Density) -> bool:
        """Whether it takes nothing that varies from cell to cell, so that one value a node does for all corners."""
        inputs = self.problem.statement.inputs
        are_uniform = all(name == "u" or is_uniform(inputs.get(name)) for name in density.term.depends)
        return density.place == CELLS and are_uniform

    def _is_nodal_source(self, density: Density) -> bool:
        """Whether it takes other states and random numbers alone, so that one value a node does for all corners."""
        inputs, others = self.problem.statement.inputs, density.term.depends - self.terms.nodal_states
        are_uniform = all(isinstance(inputs.get(name), Variables) for name in others)
        return density.place == CELLS and are_uniform and others != density.term.depends

    def _nodal_source(self, density: Density, checked: bool) -> Tensor:
        (values,) = self.values(density.term, NODES, {}, checked)
        return values * (density.sign * self.place(CELLS).lumped.to(values))

    def _corners(self, nodal: Tensor, key: PlaceKey) -> Tensor:
        place = self.place(key)
        return place.corners(nodal).unflatten(-2, (place.sites.simplices.shape[1], -1)).movedim(-3, 0)

    def _other_states(self, density: Density) -> StateValues:
        """Those of a system that a density takes, at the corners. So what one state loses there, another can gain."""
        names = density.term.depends & self.terms.nodal_states
        return {name: self._corners(self.argument(name, NODES), density.place) for name in names}

    def _positive(self, term: Term, diffusion: Tensor, checked: bool) -> Tensor:
        if term.takes_state:  # A dry cell keeps a trace of it, so that its nodes still have values.
            if diffusion.detach().min() > 0:
                return diffusion
            trace = torch.finfo(diffusion.dtype).eps ** 0.75 * diffusion.detach().amax(-2, keepdim=True)
            is_valid = diffusion >= 0
            if checked and not is_valid.all():
                remedy = "It must not be negative at any state: clamp it, as in u.clamp(min=0), or set `initial_state`."
                raise self._invalid(term, diffusion, ~is_valid, CELLS, remedy)
            return diffusion.where(diffusion > 0, trace.where(is_valid, torch.nan))
        if not checked:
            return diffusion.where(diffusion > 0, torch.nan)
        if isinstance(term, Lognormal) and (term.factor is None or (self.tensors[term]["values"] > 0).all()):
            check_range(diffusion)
        elif not diffusion.detach().min() > 0:
            remedy = "It must be positive for all inputs: bound them, or write it as an exponential."
            raise self._invalid(term, diffusion, diffusion <= 0, CELLS, remedy)
        return diffusion

    def _tensor(self, term: Term, entries: list[Tensor], checked: bool) -> tuple[list[Tensor], list[Tensor]]:
        """The diagonal and the other entries of a diffusion tensor, which must be symmetric and positive definite."""
        dim = self.level.mesh.dim
        diagonal = [self._positive(term, x, checked) for x in entries[:: dim + 1]]
        cross, cosines = [], []
        for i, j in vertex_pairs(dim).tolist():
            upper, lower, size = entries[i * dim + j], entries[j * dim + i], (diagonal[i] * diagonal[j]).detach().sqrt()
            if checked and (bad := (upper - lower).abs() > _ASYMMETRY * size).any():
                remedy = f"That is its entry ({i}, {j}), which must equal ({j}, {i}): the tensor must be symmetric."
                raise self._invalid(term, upper.expand_as(bad), bad, CELLS, remedy)
            cross.append((upper + lower) / 2)
            cosines.append(cross[-1].detach() / size)
        is_definite = cosines[0].abs() < 1  # Sylvester's criterion, for the tensor scaled to a unit diagonal.
        if dim == 3:
            is_definite = is_definite & (sum(x**2 for x in cosines) < 1 + 2 * cosines[0] * cosines[1] * cosines[2])
        if not checked:
            return [diagonal[0].where(is_definite, torch.nan), *diagonal[1:]], cross
        if not is_definite.all():
            index = (~is_definite).nonzero()[0].tolist()
            what = f"`{term.name}` is not positive definite at {format_point(self.place(CELLS).points[index[-2]])}"
            raise self.failure(what, index[-1], "Make the entries off its diagonal smaller, or those on it larger.")
        return diagonal, cross

    def _invalid(self, term: Term, values: Tensor, bad: Tensor, key: PlaceKey, remedy: str) -> SampleFailure:
        index = bad.nonzero()[0].tolist()
        points: np.ndarray = self.place(key).points
        if bad.shape[-2] != len(points):
            points = self.level.mesh.points
        what = f"`{term.name}` is {float(values.detach()[tuple(index)]):.3g} at {format_point(points[index[-2]])}"
        return self.failure(what, index[-1], remedy)


def _keep_finite(term: Term) -> str:
    if not term.takes_state:
        return "Keep it finite for all inputs."
    return "Keep it finite for all inputs and states, as with u.clamp(min=0), or set `initial_state`."


@dataclass(frozen=True, eq=False)
class _Arguments:
    """What the terms see at one place."""

    equation: BatchEquation
    place: PlaceKey
    state: StateValues

    def __getitem__(self, name: str) -> Tensor:
        return self.state[name] if name in self.state else self.equation.argument(name, self.place)

    def exponential(self, name: str) -> Tensor:
        return self.equation.inputs.exponential(name, self.place)

    def tensors(self, term: Term) -> TermTensors:
        return self.equation.tensors[term]
