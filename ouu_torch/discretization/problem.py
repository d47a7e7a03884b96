"""A steady problem's data on its discretization."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ouu_torch.discretization.calculus import Calculus
from ouu_torch.discretization.control import MeshControls, control_space
from ouu_torch.discretization.levels import Discretization, discretize
from ouu_torch.discretization.mass import integrate, integrate_facets
from ouu_torch.model.tracking import Target
from ouu_torch.statement.data import Constant, Data
from ouu_torch.statement.distributions import FieldOfVariables, GaussianField
from ouu_torch.statement.given import Given
from ouu_torch.statement.probe import term_tensors
from ouu_torch.statement.residual import CELLS, NODES, Density, PlaceKey
from ouu_torch.statement.steady import SteadyProblem
from ouu_torch.statement.terms import DataTerm, Lognormal, Pointwise, Term, TermTensors

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """It lives for one of a user's calls, within which each of their functions of x is evaluated once.

    Lists have one entry a level. Every level gets the finest mesh's load vectors, restricted. That makes the
    multilevel gradient the exact derivative of the multilevel objective, as a line search needs.
    """

    statement: SteadyProblem

    @cached_property
    def discretization(self) -> Discretization:
        return discretize(self.statement.setting)

    @cached_property
    def control_space(self) -> MeshControls:
        return control_space(self.statement.setting)

    @cached_property
    def calculus(self) -> Calculus:
        return self.discretization.calculus()

    @cached_property
    def fixed_loads(self) -> list[tuple[PlaceKey, Tensor]]:
        """(..., n, 1) on the finest mesh, of each source, reaction and flux that is data, with its place."""
        return [(own.place, -own.sign * self._load(own).cpu()[..., None]) for own in self.statement.terms.loads]

    @cached_property
    def fixed_load(self) -> Tensor | None:
        """Their sum."""
        loads = [load for _, load in self.fixed_loads]
        return sum(loads[1:], loads[0]) if loads else None

    def targets(self, target: Data) -> list[Target]:
        """Integrated on the finest mesh."""
        statement, mass = self.statement, self.discretization.finest.observed_mass
        inside = statement.setting.observed_cells
        load, norm = self._remember("target", target, lambda: integrate(target, statement.finest, mass, inside))
        return [Target(own, norm.reshape(-1, 1)) for own in self.discretization.hierarchy.restrict(_columns(load))]

    def nodal_targets(self, target: Data) -> list[Target]:
        """Taken at each level's nodes."""
        values = self.discretization.hierarchy.inject(_columns(target.at_nodes(self.statement.finest)))
        loads = [level.observed_mass(g) for level, g in zip(self.discretization.levels, values, strict=True)]
        return [Target(load, (g * load).sum(-2)) for g, load in zip(values, loads, strict=True)]

    @cached_property
    def term_tensors(self) -> list[dict[Term, TermTensors]]:
        """The own tensors of the terms that each batch evaluates."""
        levels: list[dict[Term, TermTensors]] = [{} for _ in self.discretization.levels]
        members = [(place, member) for place, term in self.statement.placed() for member in term.members()]
        for count, (place, term) in enumerate(members):
            values = self._term_values(count, place, term)
            for level, tensors in enumerate(levels):
                tensors[term] = term_tensors(term) if values is None else {"values": values[level]}
        return levels

    @cached_property
    def input_tensors(self) -> dict[str, dict[PlaceKey, list[Any]]]:
        """At the places where a function takes it: a Gaussian field's mean (m, 1), or as `InputPlaces` has them."""
        tensors: dict[str, dict[PlaceKey, list[Any]]] = {name: {} for name in self.statement.inputs}
        taken: list[tuple[PlaceKey, frozenset[str]]] = [(NODES, self.statement.at_nodes)]
        for place, term in self.statement.placed():
            taken += [(place, member.depends) for member in term.members() if isinstance(member, Pointwise)]
        for place, names in taken:
            for name in names & tensors.keys():
                source = self.statement.inputs[name]
                if isinstance(source, GaussianField):
                    tensors[name][place] = self.field_mean(name, place)
                elif isinstance(source, Given | FieldOfVariables) and place not in tensors[name]:
                    tensors[name][place] = self.discretization.inputs.tensors(source, place)
        return tensors

    def field_mean(self, name: str, place: PlaceKey = CELLS) -> list[Tensor]:
        """Of a Gaussian input, (m, 1), or (1, 1) if it is constant."""
        if (name, place) not in self._means:
            self._means[name, place] = self._averaged(name, self.statement.fields[name].mean, place)
        return self._means[name, place]

    @cached_property
    def _means(self) -> dict[tuple[str, PlaceKey], list[Tensor]]:
        return {}

    def _term_values(self, count: int, place: PlaceKey, term: Term) -> list[Tensor] | None:
        if isinstance(term, DataTerm):
            return self._averaged(count, term.data, place)
        if not isinstance(term, Lognormal):
            return None
        scales = [mean.exp() for mean in self.field_mean(term.field)]
        if term.factor is None:
            return scales
        return [scale * x.to(scale) for scale, x in zip(scales, self._averaged(count, term.factor, place), strict=True)]

    def _averaged(self, key: object, data: Data, place: PlaceKey) -> list[Tensor]:
        discretization = self.discretization
        if isinstance(data, Constant):
            return [data.at_nodes(discretization.hierarchy.named[0])[:1, None]] * len(discretization.levels)
        return self._remember(
            (key, place), data, lambda: discretization.averaged_down(place, lambda own: data.at(own.sites)[..., None])
        )

    def _load(self, density: Density) -> Tensor:
        """∫ f φ_i on the finest mesh, (n,)."""
        assert isinstance(density.term, DataTerm)
        data, discretization = density.term.data, self.discretization

        def compute() -> Tensor:
            if density.place == CELLS:
                return integrate(data, self.statement.finest, discretization.finest.mass, None)[0]
            return integrate_facets(data, discretization.places(density.place)[-1])

        return self._remember(("load", data.name, density.place), data, compute)

    def _remember(self, key: object, data: Data, compute: Callable[[], _Value]) -> _Value:
        """Numbers and files cannot change, so later calls reuse their values."""
        if data.identity is None:
            return compute()
        remembered = self.discretization.remembered
        if key not in remembered or remembered[key][0] != data.identity:
            with torch.inference_mode(False):
                remembered[key] = data.identity, compute()
        return cast(_Value, remembered[key][1])


def _columns(nodal: Tensor) -> Tensor:
    """(..., n) ↦ (T, n, 1)."""
    return nodal.reshape(-1, nodal.shape[-1], 1)
