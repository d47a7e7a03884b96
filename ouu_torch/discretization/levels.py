"""The matrices of a setting on all levels."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.calculus import Calculus, gradient_map
from ouu_torch.discretization.input_values import InputPlaces
from ouu_torch.discretization.mass import mass_matrices
from ouu_torch.discretization.places import Place, all_node_places, averaged_down, cell_places, face_places, node_places
from ouu_torch.discretization.stiffness import Stiffness, stiffness_matrices
from ouu_torch.discretization.transport import Transport
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.model.space import Space
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.boundary import Boundary
from ouu_torch.statement.residual import CELLS, NODES, PlaceKey
from ouu_torch.statement.setting import Setting


@dataclass(frozen=True, eq=False)
class MeshLevel:
    """Level ℓ = `number`. The two mass matrices are over the domain and over the observed region."""

    number: int
    mesh: Mesh
    stiffness: Stiffness
    mass: SparseMap
    observed_mass: SparseMap

    @cached_property
    def transport(self) -> Transport:
        return Transport(self.stiffness)

    @cached_property
    def gradient(self) -> SparseMap:
        return gradient_map(self.mesh)

    @cached_property
    def lumped_mass(self) -> Tensor:
        """(n, 1)."""
        with torch.inference_mode(False):
            return torch.from_numpy(self.mass.matrix.sum(axis=1)[:, None])


@dataclass(frozen=True, eq=False)
class Discretization:
    """`levels` run from the coarsest to the finest."""

    hierarchy: Hierarchy
    levels: list[MeshLevel]
    boundary: Boundary
    remembered: dict[object, tuple[object, object]] = field(default_factory=dict)  # Of data that cannot change.
    _places: dict[PlaceKey, list[Place]] = field(default_factory=dict)

    @property
    def finest(self) -> MeshLevel:
        return self.levels[-1]

    @cached_property
    def nodal(self) -> Space:
        """Of nodal values, with the norm of L²."""
        prolongations = [transfer.prolongation for transfer in self.hierarchy.transfers]
        return Space([level.mass for level in self.levels], prolongations)

    @cached_property
    def inputs(self) -> InputPlaces:
        return InputPlaces(self.places)

    def calculus(self) -> Calculus:
        return Calculus(self.hierarchy, self.nodal.grams, [use for use in self.boundary.uses if use.role == "fixed"])

    def prolongation(self, level: int) -> SparseMap:
        """Nodal values from the level below to `level`."""
        return self.hierarchy.transfers[level - 1].prolongation

    def places(self, key: PlaceKey) -> list[Place]:
        """On each level."""
        if key not in self._places:
            self._places[key] = self._find_places(key)
        return self._places[key]

    def averaged_down(self, key: PlaceKey, finest: Callable[[Place], Tensor]) -> list[Tensor]:
        """Values (m, 1) at a place on all levels, from those that `finest` gives there."""
        return averaged_down(self.places(key), finest(self.places(key)[-1]))

    @cached_property
    def boundary_values(self) -> list[Tensor] | None:
        """The Dirichlet values that are fixed data, (n, 1) on each level; None if all are zero."""
        if not self.boundary.values.any():
            return None
        places = self._dirichlet_places[0]
        with torch.inference_mode(False):
            values = averaged_down(places, places[-1].midpoints(self.boundary.values[:, None]))
            return [place.midpoints.T(own) for place, own in zip(places, values, strict=True)]

    def _find_places(self, key: PlaceKey) -> list[Place]:
        hierarchy, fluxes = self.hierarchy, self.boundary.flux_facets
        if not isinstance(key, int):
            return self.calculus().faces("over", key).places
        if key in (CELLS, NODES):
            return cell_places(hierarchy) if key == CELLS else all_node_places(hierarchy, self.nodal.grams)
        return (
            face_places(hierarchy, fluxes[key - 1]) if key <= len(fluxes) else self._dirichlet_places[key - len(fluxes)]
        )

    @cached_property
    def _dirichlet_places(self) -> list[list[Place]]:
        """First those whose values are fixed data, and then one for each Dirichlet part."""
        boundary = self.boundary
        groups = [np.flatnonzero(boundary.fixed & (boundary.varying == k)) for k in range(1 + boundary.dirichlet_parts)]
        return node_places(self.hierarchy, [level.stiffness.fixed for level in self.levels], groups, boundary.insets)


_built: weakref.WeakKeyDictionary[Setting, Discretization] = weakref.WeakKeyDictionary()


def discretize(setting: Setting) -> Discretization:
    """A setting never changes, so all runs and layers share its discretization for as long as it lives."""
    if setting not in _built:
        hierarchy = setting.meshes.hierarchy.deepened
        masses = mass_matrices(hierarchy)
        observed_masses = masses if setting.observed_cells is None else mass_matrices(hierarchy, setting.observed_cells)
        stiffness = stiffness_matrices(hierarchy, setting.boundary.fixed, *setting.coupling)
        matrices = zip(hierarchy.meshes, stiffness, masses, observed_masses, strict=True)
        levels = [MeshLevel(number, *own) for number, own in enumerate(matrices)]
        _built[setting] = Discretization(hierarchy, levels, setting.boundary)
    return _built[setting]
