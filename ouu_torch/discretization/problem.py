"""A statement's data on its discretization."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ouu_torch.discretization.levels import Discretization, discretize
from ouu_torch.discretization.mass import integrate
from ouu_torch.geometry.sites import Sites
from ouu_torch.statement.data import Constant, Data
from ouu_torch.statement.problem import Statement

_Value = TypeVar("_Value")


class Target(NamedTuple):
    """What the tracking error needs of g, for one target or a batch of T."""

    load: Tensor  # ∫ g φ_i, (T, n, 1)
    norm: Tensor  # ∫ g², (T, 1)


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """It lives for one of a user's calls, within which each of their functions is evaluated once.

    Lists have one entry a level. Every level gets the finest mesh's load vectors, restricted. That makes the
    multilevel gradient the exact derivative of the multilevel objective, as a line search needs.
    """

    statement: Statement

    @cached_property
    def discretization(self) -> Discretization:
        return discretize(self.statement.setting)

    def loads(self, controls: Tensor) -> list[Tensor]:
        """∫ (z + f) φ_i, (C, n, 1), for controls (C, nodes)."""
        load = self.discretization.finest.control_mass(controls[..., None])
        if self.source_load is not None:
            load = load + self.source_load.to(load)[:, None]
        return self.discretization.hierarchy.restrict(load)

    @cached_property
    def source_load(self) -> Tensor | None:
        """∫ f φ_i on the finest mesh, (n,)."""
        source, mass = self.statement.source, self.discretization.finest.mass
        if source is None:
            return None
        return self._remember(source, lambda: integrate(source, self.statement.finest, mass, None)[0])

    @cached_property
    def targets(self) -> list[Target]:
        """Integrated on the finest mesh."""
        statement, mass = self.statement, self.discretization.finest.observed_mass
        inside = statement.setting.observed_cells
        load, norm = self._remember(
            statement.target, lambda: integrate(statement.target, statement.finest, mass, inside)
        )
        return [Target(own, norm.reshape(-1, 1)) for own in self.discretization.hierarchy.restrict(_columns(load))]

    @cached_property
    def nodal_targets(self) -> list[Target]:
        """Taken at each level's nodes."""
        finest = _columns(self.statement.target.at_nodes(self.statement.finest))
        values = self.discretization.hierarchy.inject(finest)
        loads = [level.observed_mass(g) for level, g in zip(self.discretization.levels, values, strict=True)]
        return [Target(load, (g * load).sum(-2)) for g, load in zip(values, loads, strict=True)]

    @cached_property
    def cell_means(self) -> list[Tensor]:
        """The mean of Z on the cells, (E, 1), or (1, 1) if it is constant."""
        mean, hierarchy = self.statement.mean, self.discretization.hierarchy
        if isinstance(mean, Constant):
            return [mean.at_nodes(hierarchy.named[0])[:1, None]] * len(hierarchy)

        def averaged() -> list[Tensor]:
            finest = mean.at(Sites.centroids(hierarchy.finest))[:, None]
            return hierarchy.descend(finest, lambda transfer, fine: transfer.cell_mean(fine))

        return self._remember(mean, averaged)

    def _remember(self, data: Data, compute: Callable[[], _Value]) -> _Value:
        """Numbers and files cannot change, so later calls reuse their values."""
        if data.identity is None:
            return compute()
        remembered = self.discretization.remembered
        if data.name not in remembered or remembered[data.name][0] != data.identity:
            with torch.inference_mode(False):
                remembered[data.name] = data.identity, compute()
        return cast(_Value, remembered[data.name][1])


def _columns(nodal: Tensor) -> Tensor:
    """(..., n) ↦ (T, n, 1)."""
    return nodal.reshape(-1, nodal.shape[-1], 1)
