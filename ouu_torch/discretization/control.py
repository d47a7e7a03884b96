"""The control on every level, as a load and as a field, and the way back from a derivative to the gradient.

A coarse level gets a fixed linear image of the control, so the multilevel gradient is the exact derivative of the
multilevel objective. That image is made from the dual vector G z, restricted, where G is the Gram matrix of the
control's norm. A derivative with respect to the dual vector is the level's gradient, and prolonging it gives the
gradient in the norm G.
"""

import weakref
from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.basis import BasisValues, bump_values, function_values
from ouu_torch.discretization.levels import Discretization, discretize
from ouu_torch.discretization.mass import coarsened_masses, facet_mass, mass_matrices, solve_mass
from ouu_torch.model.space import ControlSpace, Space, reciprocal
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.actuation import AlongBoundary, AsLoad, AtNodes, InCells, MeshActuation, OfBumps, OfFunctions
from ouu_torch.statement.density import Densities
from ouu_torch.statement.residual import CELLS, PlaceKey
from ouu_torch.statement.setting import Setting


class MeshControls(ControlSpace, ABC):
    """Controls are (C, m). On level ℓ a control has k_ℓ values, and on the finest those are its own m."""

    def __init__(self, discretization: Discretization, actuation: MeshActuation) -> None:
        self._discretization, self._actuation = discretization, actuation
        self._finest = discretization.finest.number
        self._at: dict[tuple[int, PlaceKey], SparseMap] = {}
        super().__init__(self._space(), actuation.controlled)

    def riesz(self, derivative: Tensor) -> Tensor:
        if self.gram.matrix.nnz <= len(self.weights):
            return super().riesz(derivative)
        return solve_mass(self.gram, derivative, self._discretization.finest.mesh.dim)

    def duals(self, controls: Tensor) -> list[Tensor]:
        """G z, restricted to each level: (C, k_ℓ, 1)."""
        return self.restrict(self.gram(controls[..., None]))

    def load(self, controls: Tensor) -> Tensor:
        """∫ z φ_i on the finest mesh, (C, n, 1)."""
        dual, spread = self.gram(controls[..., None]), self.spread(self._finest)
        return dual if spread is None else spread(dual)

    def by_load(self, level: int, derivative: Tensor) -> Tensor:
        """The gradient, from a derivative with respect to a level's load (C, n, B)."""
        spread = self.spread(level)
        return derivative if spread is None else spread.T(derivative)

    def values(self, level: int, controls: Tensor, dual: Tensor) -> Tensor:
        """(C, k_ℓ, 1): z itself on the finest level, and below it local means of z."""
        if level == self._finest:
            return (controls * self._actuation.controlled.to(controls.device))[..., None]
        return dual * self._inverse_masses[level].to(dual)

    def by_values(self, level: int, derivative: Tensor) -> Tensor:
        """The gradient, from a derivative with respect to `values` (C, k_ℓ, B)."""
        if level == self._finest:
            return self.riesz(derivative)
        return derivative * self._inverse_masses[level].to(derivative)

    def at(self, level: int, place: PlaceKey) -> SparseMap:
        """A level's `values` ↦ the field at the sites of a place."""
        if (level, place) not in self._at:
            self._at[level, place] = self._field_at(level, place)
        return self._at[level, place]

    @abstractmethod
    def spread(self, level: int) -> SparseMap | None:
        """A level's dual vector ↦ its load, or None if it is the load."""

    @abstractmethod
    def _space(self) -> Space: ...

    @abstractmethod
    def _field_at(self, level: int, place: PlaceKey) -> SparseMap: ...

    @cached_property
    @abstractmethod
    def _inverse_masses(self) -> list[Tensor]:
        """By which the dual vector of each coarse level becomes means, (k_ℓ, 1)."""


class _FieldSpace(MeshControls):
    """Beneath the finest level, the control has nodal values."""

    def _over_nodal_levels(self, masses: list[SparseMap], gram: SparseMap, from_nodes: SparseMap) -> Space:
        """For the `masses` of the coarse levels, and the map of the finest mesh's nodal values to a control."""
        prolongations = list(self._discretization.nodal.prolongations)
        if prolongations:
            prolongations[-1] = SparseMap(from_nodes.matrix @ prolongations[-1].matrix)
        return Space([*masses[: self._finest], gram], prolongations)

    def _control_masses(self) -> list[SparseMap]:
        discretization, inside = self._discretization, self._actuation.inside
        return discretization.nodal.grams if inside is None else mass_matrices(discretization.hierarchy, inside)

    def _field_at(self, level: int, place: PlaceKey) -> SparseMap:
        return self._discretization.places(place)[level].midpoints

    @cached_property
    def _inverse_masses(self) -> list[Tensor]:
        return [reciprocal(level.lumped_mass) for level in self._discretization.levels[:-1]]


class NodalSpace(_FieldSpace):
    def _space(self) -> Space:
        return Space(self._control_masses(), self._discretization.nodal.prolongations)

    def spread(self, level: int) -> None:
        return None

    def _field_at(self, level: int, place: PlaceKey) -> SparseMap:
        at_sites, inside = super()._field_at(level, place), self._actuation.inside
        if (level, place) != (self._finest, CELLS) or inside is None:
            return at_sites
        return SparseMap(scipy.sparse.diags_array(1.0 * inside) @ at_sites.matrix)


class LoadSpace(NodalSpace):
    """Even the finest level has local means. Lumping makes the exact load of those, and a gradient needs no solve."""

    def values(self, level: int, controls: Tensor, dual: Tensor) -> Tensor:
        return dual * self._inverse_masses[level].to(dual)

    def by_values(self, level: int, derivative: Tensor) -> Tensor:
        return derivative * self._inverse_masses[level].to(derivative)

    @cached_property
    def _inverse_masses(self) -> list[Tensor]:
        return [reciprocal(level.lumped_mass) for level in self._discretization.levels]


class CellSpace(_FieldSpace):
    def _space(self) -> Space:
        self._cells = self._discretization.places(CELLS)[-1]
        gram = SparseMap(scipy.sparse.diags_array(self._cells.measures * self._actuation.controlled.numpy()))
        return self._over_nodal_levels(self._control_masses(), gram, self._cells.midpoints)

    def spread(self, level: int) -> SparseMap | None:
        return self._cells.midpoints.T if level == self._finest else None

    def _field_at(self, level: int, place: PlaceKey) -> SparseMap:
        if level < self._finest:
            return super()._field_at(level, place)
        if place == CELLS:
            return SparseMap(scipy.sparse.eye_array(len(self._cells.measures)))
        means = scipy.sparse.diags_array(1 / self._cells.lumped[:, 0].numpy()) @ self._cells.midpoint_rule.matrix
        return SparseMap(super()._field_at(level, place).matrix @ means)


class BoundarySpace(_FieldSpace):
    def __init__(self, discretization: Discretization, actuation: AlongBoundary) -> None:
        self._pick, self._facets = actuation.sites.interpolation, actuation.facets
        super().__init__(discretization, actuation)

    def _space(self) -> Space:
        mass = facet_mass(self._discretization.finest.mesh, self._facets)
        gram = SparseMap(self._pick.matrix @ mass.matrix @ self._pick.T.matrix)
        return self._over_nodal_levels(coarsened_masses(self._discretization.hierarchy, mass), gram, self._pick)

    def spread(self, level: int) -> SparseMap | None:
        return self._pick.T if level == self._finest else None

    def _field_at(self, level: int, place: PlaceKey) -> SparseMap:
        at_sites = super()._field_at(level, place)
        return at_sites if level < self._finest else SparseMap(at_sites.matrix @ self._pick.T.matrix)

    @cached_property
    def _inverse_masses(self) -> list[Tensor]:
        with torch.inference_mode(False):
            return [reciprocal(torch.from_numpy(gram.matrix.sum(axis=1)[:, None])) for gram in self.grams[:-1]]


class CoefficientSpace(MeshControls):
    """Every level has the m coefficients themselves, and its own image of the basis."""

    def __init__(self, discretization: Discretization, actuation: MeshActuation, basis: BasisValues) -> None:
        super().__init__(discretization, actuation)
        self._basis = basis
        self._loads = discretization.hierarchy.descend(
            SparseMap(basis.loads), lambda transfer, fine: SparseMap(transfer.prolongation.T.matrix @ fine.matrix)
        )

    def _space(self) -> Space:
        return Space.euclidean(len(self._actuation.points), self._finest + 1)

    def spread(self, level: int) -> SparseMap:
        return self._loads[level]

    def _field_at(self, level: int, place: PlaceKey) -> SparseMap:
        own = self._discretization.places(place)[level]
        if level < self._finest:
            return SparseMap(own.coarsening.matrix @ self.at(level + 1, place).matrix)
        return SparseMap(self._basis.on_cells if place == CELLS else own.midpoints.matrix @ self._basis.at_nodes)

    @cached_property
    def _inverse_masses(self) -> list[Tensor]:
        return [self.weights[:, None]] * self._finest


class DensitySpace(MeshControls):
    """The finest level has the design itself, and filters it. A coarser one has the density's means on its cells."""

    def __init__(self, discretization: Discretization, actuation: Densities) -> None:
        self._cells, self._filter = discretization.places(CELLS), actuation.filtered()
        self._volumes = [*(own.measures for own in self._cells[:-1]), actuation.volumes]
        super().__init__(discretization, actuation)

    def _space(self) -> Space:
        diagonal, prolongations = scipy.sparse.diags_array, []
        for level, (coarse, fine) in enumerate(pairwise(self._volumes)):
            means = self._cells[level].coarsening.matrix @ self._on_cells(level + 1)
            prolongations.append(SparseMap(diagonal(1 / fine) @ means.T @ diagonal(coarse)))
        return Space([SparseMap(diagonal(own)) for own in self._volumes], prolongations)

    def spread(self, level: int) -> SparseMap:
        per_volume = scipy.sparse.diags_array(1 / self._volumes[level])
        return SparseMap(self._cells[level].midpoint_rule.matrix @ self._on_cells(level) @ per_volume)

    def _field_at(self, level: int, place: PlaceKey) -> SparseMap:
        if place == CELLS:
            return SparseMap(self._on_cells(level))
        return SparseMap(self._discretization.places(place)[level].from_cells.matrix @ self._on_cells(level))

    def _on_cells(self, level: int) -> scipy.sparse.sparray:
        return self._filter if level == self._finest else scipy.sparse.eye_array(len(self._volumes[level]))

    @cached_property
    def _inverse_masses(self) -> list[Tensor]:
        with torch.inference_mode(False):
            return [torch.from_numpy(1 / own[:, None]) for own in self._volumes[:-1]]


_built: weakref.WeakKeyDictionary[Setting, dict[MeshActuation, MeshControls]] = weakref.WeakKeyDictionary()


def control_space(setting: Setting, actuation: MeshActuation | None = None) -> MeshControls:
    """Of an `actuation`, by default the setting's own. It is shared for as long as the setting lives."""
    spaces, actuation = _built.setdefault(setting, {}), actuation or setting.actuation
    if actuation not in spaces:
        with torch.inference_mode(False), torch.no_grad():
            spaces[actuation] = _build(discretize(setting), actuation)
    return spaces[actuation]


def _build(discretization: Discretization, actuation: MeshActuation) -> MeshControls:
    if isinstance(actuation, AsLoad):
        return LoadSpace(discretization, actuation)
    if isinstance(actuation, AtNodes):
        return NodalSpace(discretization, actuation)
    if isinstance(actuation, Densities):
        return DensitySpace(discretization, actuation)
    if isinstance(actuation, InCells):
        return CellSpace(discretization, actuation)
    if isinstance(actuation, AlongBoundary):
        return BoundarySpace(discretization, actuation)
    if isinstance(actuation, OfBumps):
        return CoefficientSpace(discretization, actuation, bump_values(actuation, discretization.finest))
    assert isinstance(actuation, OfFunctions)
    return CoefficientSpace(discretization, actuation, function_values(actuation, discretization.finest))
