"""The discrete equation R(u) = 0 for one batch of samples on one mesh."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.levels import MeshLevel
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.places import Place
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.discretization.transport import Coefficients
from ouu_torch.errors import NumericalError, format_point
from ouu_torch.sampling.field_source import check_range
from ouu_torch.statement.residual import CELLS, Density
from ouu_torch.statement.terms import Lognormal, Pointwise, Term, TermTensors


class SampleFailure(NumericalError):
    """One sample has no solution under this control. It is never dropped, since that would bias the mean."""


class RandomValues(Protocol):
    def at(self, name: str, place: int) -> Tensor:
        """A field (m, B), a vector (B, components), or a number (B,)."""

    def exponential(self, name: str, place: int) -> Tensor:
        """exp(Z − mean), (m, B)."""

    def edge_weights(self, term: Lognormal, scale: Tensor) -> Tensor | None:
        """w (edges, B) for the diffusion `scale` · exp(Z − mean), if that can be had without the cells' values."""

    def describe(self, sample: int) -> str:
        """A sentence on one sample's values."""


class Forcing(NamedTuple):
    """What the controls and the fixed data bring to one level."""

    load: Tensor  # Of the control as a plain source, and of all fixed data: (C, n, 1).
    boundary: Tensor | None  # The Dirichlet values that are fixed data (n, 1), unless all are zero.
    control: Tensor | None  # Its values on this level (C, k, 1), if a term or a functional takes it.


@dataclass(frozen=True, eq=False)
class BatchEquation:
    """R(u) = transport(u) u + Σ densities(u) − load, for B `samples`. States are (C, n, B).

    A term that is not `checked` may be invalid, as at a trial step: the sample's residual is then NaN.
    """

    problem: DiscreteProblem
    level: MeshLevel
    samples: int
    random: RandomValues
    tensors: dict[Term, TermTensors]
    forcing: Forcing
    _arguments: dict[tuple[str, int], Tensor] = field(default_factory=dict)

    def with_control(self, control: Tensor) -> "BatchEquation":
        """The same samples, where the control has these values."""
        others = {key: value for key, value in self._arguments.items() if key[0] != "control"}
        return replace(self, forcing=self.forcing._replace(control=control), _arguments=others)

    def boundary(self) -> Tensor | None:
        """The Dirichlet values (..., n, 1 or B), which are zero on the free nodes; None if all are."""
        values = self.forcing.boundary
        for number, term in self.problem.statement.terms.dirichlet:
            if len(self.place(number).measures):
                (own,) = self._values(term, number, None, checked=True)
                nodal = self.place(number).midpoints.T(own)
                values = nodal if values is None else values + nodal
        return values

    def load(self, checked: bool = True) -> Tensor:
        """All of −R that does not depend on u."""
        load = self.forcing.load
        for density in self.problem.statement.terms.densities:
            if density.term.depends and "u" not in density.term.depends:
                load = load - self.integral(density, None, checked)
        return load

    def integral(self, density: Density, u: Tensor | None, checked: bool = True) -> Tensor:
        """What one density adds to R, (..., n, 1 or B)."""
        if "u" not in density.term.depends:
            (values,) = self._values(density.term, density.place, None, checked)
            return density.sign * self.place(density.place).midpoint_rule(values)
        assert u is not None
        sites = self._state_at(density, u)
        (values,) = self._values(density.term, density.place, sites, checked)
        return self._integrated(density, values.expand(torch.broadcast_shapes(values.shape, sites.shape)))

    def transport(self, u: Tensor | None = None, checked: bool = True) -> Matrices:
        """With its coefficients taken at u."""
        (diffusion, *others) = self.problem.statement.terms.transport
        if isinstance(diffusion, Lognormal) and not others and not diffusion.clamp:
            weights = self.random.edge_weights(diffusion, self.tensors[diffusion]["values"])
            if weights is not None:
                return Matrices(weights, positive=True)
        return self.level.transport.matrices(self.coefficients(self._cell_means(u), checked))

    def transport_derivative(self, u: Tensor) -> Matrices:
        """The rest of the transport's Jacobian at u, without a graph."""
        with torch.enable_grad():
            means = self.place(CELLS).midpoints(u.detach()).requires_grad_()
            coefficients = self.coefficients(means, checked=False)
            slopes = Coefficients(*([_slope(x, means) for x in own] for own in coefficients))
        detached = Coefficients(*([x.detach() for x in own] for own in coefficients))
        return self.level.transport.derivative(detached, slopes, u)

    def reactions(self, u: Tensor, checked: bool = True) -> Tensor | None:
        """The densities that depend on u, (C, n, B)."""
        total = None
        for density in self._densities_of_state():
            own = self.integral(density, u, checked)
            total = own if total is None else total + own
        return total

    def reaction_slopes(self, u: Tensor) -> Tensor | None:
        """Their derivative by u, which is diagonal. It has a graph if gradients are enabled."""
        total, keeps_graph = None, torch.is_grad_enabled()
        for density in self._densities_of_state():
            with torch.enable_grad():
                sites = self._state_at(density, u.detach()).clone().requires_grad_()
                (values,) = self._values(density.term, density.place, sites, checked=False)
                slope = _slope(values, sites, keeps_graph)
            own = self._integrated(density, slope)
            total = own if total is None else total + own
        return total

    def place(self, number: int) -> Place:
        return self.problem.discretization.places(number)[self.level.number]

    def argument(self, name: str, number: int) -> Tensor:
        """x, the control or a random input, at a place."""
        if (name, number) not in self._arguments:
            like, place = self.forcing.load, self.place(number)
            if name == "x":
                value = torch.tensor(place.points[:, None], device=like.device, dtype=like.dtype)
            elif name == "control":
                assert self.forcing.control is not None
                value = self.problem.control_space.at(self.level.number, number)(self.forcing.control)
            else:
                value = self.random.at(name, number)
            self._arguments[name, number] = value
        return self._arguments[name, number]

    def take_arguments(self) -> None:
        """All of them now, so that they have their graphs whatever mode later evaluations run in."""
        for number, term in self.problem.statement.terms.placed():
            for member in term.members():
                if isinstance(member, Lognormal):
                    member.values(_Arguments(self, number, None))
                elif isinstance(member, Pointwise):
                    for name in member.depends - {"u"}:
                        self.argument(name, number)

    def failure(self, what: str, sample: int, remedy: str) -> SampleFailure:
        where = f"on level {self.level.number} ({len(self.level.mesh.points)} nodes)"
        return SampleFailure(f"{what} {where}.{self.random.describe(sample % self.samples)} {remedy}")

    def newton_failure(self, how: str, sample: int, remedy: str) -> SampleFailure:
        names = dict.fromkeys(f"`{term.name}`" for term in self.problem.statement.terms.operator if "u" in term.depends)
        return self.failure(f"Newton's method for the nonlinear {' and '.join(names)} {how}", sample, remedy)

    def _cell_means(self, u: Tensor | None) -> Tensor | None:
        needed = any("u" in term.depends for term in self.problem.statement.terms.transport)
        return self.place(CELLS).midpoints(u) if needed and u is not None else None

    def coefficients(self, means: Tensor | None = None, checked: bool = True) -> Coefficients:
        """The transport's, where u has these `means` over the cells."""
        terms = self.problem.statement.terms
        diffusion = [
            self._positive(term, x, checked)
            for term in terms.diffusion
            for x in self._values(term, CELLS, means, checked)
        ]
        velocity = [x for term in terms.velocity for x in self._values(term, CELLS, means, checked)]
        return Coefficients(diffusion, velocity)

    def _densities_of_state(self) -> list[Density]:
        return [density for density in self.problem.statement.terms.densities if "u" in density.term.depends]

    def _is_nodal(self, density: Density) -> bool:
        """Whether it takes nothing that varies from cell to cell, so that one value a node does for all corners."""
        uniform = {"u", *self.problem.statement.uniform_inputs}
        return density.place == CELLS and density.term.depends <= uniform

    def _state_at(self, density: Density, u: Tensor) -> Tensor:
        """At the nodes (C, n, B), or at the corners (k, C, m, B)."""
        if self._is_nodal(density):
            return u
        place = self.place(density.place)
        return place.corners(u).unflatten(-2, (place.sites.simplices.shape[1], -1)).movedim(-3, 0)

    def _integrated(self, density: Density, values: Tensor) -> Tensor:
        place = self.place(density.place)
        nodal = (
            values * place.lumped.to(values)
            if self._is_nodal(density)
            else place.corner_rule(values.movedim(0, -3).flatten(-3, -2))
        )
        return nodal if density.sign > 0 else -nodal

    def _values(self, term: Term, number: int, u: Tensor | None, checked: bool) -> list[Tensor]:
        """Its components, each (..., m, 1 or B), where m is that of `u` if the term takes it."""
        like = self.forcing.load
        sites = u.shape[-2] if u is not None and "u" in term.depends else len(self.place(number).measures)
        components = []
        for values in term.values(_Arguments(self, number, u)):
            values = values.to(like.device, like.dtype)
            components.append(values.expand(*values.shape[:-2], sites, values.shape[-1] if values.ndim else 1))
            if checked and not isinstance(term, Lognormal) and not values.detach().sum().isfinite():
                bad = ~components[-1].isfinite()
                if bad.any():
                    raise self._invalid(term, components[-1], bad, number, "Keep it finite for all inputs.")
        return components

    def _positive(self, term: Term, diffusion: Tensor, checked: bool) -> Tensor:
        if not checked:
            return diffusion.where(diffusion > 0, torch.nan)
        if isinstance(term, Lognormal) and (term.factor is None or (self.tensors[term]["values"] > 0).all()):
            check_range(diffusion)
        elif not diffusion.detach().min() > 0:
            remedy = "It must be positive for all inputs: bound them, or write it as an exponential."
            raise self._invalid(term, diffusion, diffusion <= 0, CELLS, remedy)
        return diffusion

    def _invalid(self, term: Term, values: Tensor, bad: Tensor, number: int, remedy: str) -> SampleFailure:
        index = bad.nonzero()[0].tolist()
        points: np.ndarray = self.place(number).points
        if bad.shape[-2] != len(points):
            points = self.level.mesh.points
        what = f"`{term.name}` is {float(values.detach()[tuple(index)]):.3g} at {format_point(points[index[-2]])}"
        return self.failure(what, index[-1], remedy)


@dataclass(frozen=True, eq=False)
class _Arguments:
    """What the terms see at one place."""

    equation: BatchEquation
    place: int
    u: Tensor | None

    def __getitem__(self, name: str) -> Tensor:
        if name != "u":
            return self.equation.argument(name, self.place)
        assert self.u is not None
        return self.u

    def exponential(self, name: str) -> Tensor:
        return self.equation.random.exponential(name, self.place)

    def tensors(self, term: Term) -> TermTensors:
        return self.equation.tensors[term]


def _slope(values: Tensor, u: Tensor, keeps_graph: bool = False) -> Tensor:
    """The derivative of pointwise `values` by u, in u's shape."""
    if not values.requires_grad:
        return torch.zeros_like(u)
    total = values.expand(torch.broadcast_shapes(values.shape, u.shape)).sum()
    return torch.autograd.grad(total, u, retain_graph=True, create_graph=keeps_graph, materialize_grads=True)[0]
