"""A statement's data on its discretization."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ouu_torch.discretization.control import ControlSpace, control_space
from ouu_torch.discretization.level_mesh import LevelMesh
from ouu_torch.discretization.levels import Discretization, discretize
from ouu_torch.discretization.mass import integrate, integrate_facets
from ouu_torch.statement.data import Constant, Data
from ouu_torch.statement.distributions import Expansion, GaussianField
from ouu_torch.statement.probe import module_tensors
from ouu_torch.statement.residual import CELLS, NODES, Density
from ouu_torch.statement.statement import Statement
from ouu_torch.statement.terms import DataTerm, Lognormal, Pointwise, Term, TermTensors

_Value = TypeVar("_Value")


class Target(NamedTuple):
    """What the tracking error needs of g, for one target or a batch of T."""

    load: Tensor  # ∫ g φ_i, (T, n, 1)
    norm: Tensor  # ∫ g², (T, 1)


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """It lives for one of a user's calls, within which each of their functions of x is evaluated once.

    Lists have one entry a level. Every level gets the finest mesh's load vectors, restricted. That makes the
    multilevel gradient the exact derivative of the multilevel objective, as a line search needs.
    """

    statement: Statement

    @cached_property
    def discretization(self) -> Discretization:
        return discretize(self.statement.setting)

    @cached_property
    def control_space(self) -> ControlSpace:
        return control_space(self.statement.setting)

    def level_mesh(self, level: int, like: Tensor) -> LevelMesh:
        """As users' functions see it, on the device and in the dtype of `like`."""
        key = level, like.device, like.dtype
        if key not in self._level_meshes:
            self._level_meshes[key] = LevelMesh(self.discretization, level, like)
        return self._level_meshes[key]

    @cached_property
    def fixed_load(self) -> Tensor | None:
        """(n, 1) on the finest mesh, of the sources, reactions and fluxes that are data."""
        loads = [-density.sign * self._load(density).cpu() for density in self.statement.terms.loads]
        return torch.stack(loads).sum(0)[:, None] if loads else None

    @cached_property
    def targets(self) -> list[Target]:
        """Integrated on the finest mesh."""
        statement, mass = self.statement, self.discretization.finest.observed_mass
        target, inside = statement.target, statement.setting.observed_cells
        assert target is not None
        load, norm = self._remember("target", target, lambda: integrate(target, statement.finest, mass, inside))
        return [Target(own, norm.reshape(-1, 1)) for own in self.discretization.hierarchy.restrict(_columns(load))]

    @cached_property
    def nodal_targets(self) -> list[Target]:
        """Taken at each level's nodes."""
        assert self.statement.target is not None
        finest = _columns(self.statement.target.at_nodes(self.statement.finest))
        values = self.discretization.hierarchy.inject(finest)
        loads = [level.observed_mass(g) for level, g in zip(self.discretization.levels, values, strict=True)]
        return [Target(load, (g * load).sum(-2)) for g, load in zip(values, loads, strict=True)]

    @cached_property
    def term_tensors(self) -> list[dict[Term, TermTensors]]:
        """The own tensors of the terms that each batch evaluates."""
        levels: list[dict[Term, TermTensors]] = [{} for _ in self.discretization.levels]
        members = [(place, member) for place, term in self.statement.terms.placed() for member in term.members()]
        for count, (place, term) in enumerate(members):
            values = self._term_values(count, place, term)
            for level, tensors in enumerate(levels):
                tensors[term] = module_tensors(term) if values is None else {"values": values[level]}
        return levels

    @cached_property
    def input_tensors(self) -> dict[str, dict[int, list[Tensor]]]:
        """At the places where a function takes it: a Gaussian field's mean (m, 1), or a series' modes (m, modes)."""
        tensors: dict[str, dict[int, list[Tensor]]] = {name: {} for name in self.statement.inputs}
        taken = [(NODES, functional.depends) for functional in self.statement.functionals]
        for place, term in self.statement.terms.placed():
            taken += [(place, member.depends) for member in term.members() if isinstance(member, Pointwise)]
        for place, names in taken:
            for name in names & tensors.keys():
                source = self.statement.inputs[name]
                if isinstance(source, GaussianField):
                    tensors[name][place] = self.field_mean(name, place)
                elif isinstance(source, Expansion) and place not in tensors[name]:
                    tensors[name][place] = [source.modes_at(own.points) for own in self.discretization.places(place)]
        return tensors

    def field_mean(self, name: str, place: int = CELLS) -> list[Tensor]:
        """Of a Gaussian input, (m, 1), or (1, 1) if it is constant."""
        if (name, place) not in self._means:
            self._means[name, place] = self._averaged(name, self.statement.fields[name].mean, place)
        return self._means[name, place]

    @cached_property
    def _level_meshes(self) -> dict[tuple[int, torch.device, torch.dtype], LevelMesh]:
        return {}

    @cached_property
    def _means(self) -> dict[tuple[str, int], list[Tensor]]:
        return {}

    def _term_values(self, count: int, place: int, term: Term) -> list[Tensor] | None:
        if isinstance(term, DataTerm):
            return self._averaged(count, term.data, place)
        if not isinstance(term, Lognormal):
            return None
        scales = [mean.exp() for mean in self.field_mean(term.field)]
        if term.factor is None:
            return scales
        return [scale * x.to(scale) for scale, x in zip(scales, self._averaged(count, term.factor, place), strict=True)]

    def _averaged(self, key: object, data: Data, place: int) -> list[Tensor]:
        discretization = self.discretization
        if isinstance(data, Constant):
            return [data.at_nodes(discretization.hierarchy.named[0])[:1, None]] * len(discretization.levels)
        return self._remember(
            (key, place), data, lambda: discretization.averaged_down(place, lambda own: data.at(own.sites)[:, None])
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
