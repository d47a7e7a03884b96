"""The matrices of a setting on all levels."""

import weakref
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.mass import mass_matrices
from ouu_torch.discretization.stiffness import Stiffness, stiffness_matrices
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.setting import Setting


@dataclass(frozen=True, eq=False)
class MeshLevel:
    """Level ℓ = `number`. The three mass matrices are over the domain, the control region and the observed one."""

    number: int
    mesh: Mesh
    stiffness: Stiffness
    mass: SparseMap
    control_mass: SparseMap
    observed_mass: SparseMap


@dataclass(frozen=True, eq=False)
class Discretization:
    """`levels` run from the coarsest to the finest. `fixed_values` (n, 1) are the finest's Dirichlet values."""

    hierarchy: Hierarchy
    levels: list[MeshLevel]
    fixed_values: Tensor
    remembered: dict[str, tuple[object, object]] = field(default_factory=dict)  # Loads of data that cannot change.

    @property
    def finest(self) -> MeshLevel:
        return self.levels[-1]

    def prolongation(self, level: int) -> SparseMap:
        """Nodal values from the level below to `level`."""
        return self.hierarchy.transfers[level - 1].prolongation

    @cached_property
    def boundary_values(self) -> list[Tensor] | None:
        """(n, 1) on each level, or None if all are zero."""
        if not self.fixed_values.any():
            return None
        values = [self.fixed_values]
        with torch.inference_mode(False):
            for level in reversed(range(len(self.levels) - 1)):
                coarse, fine = (self.levels[k].stiffness.fixed for k in (level, level + 1))
                values.append(_coarse_values(self.hierarchy.transfers[level], values[-1], fine, coarse))
        return values[::-1]


_built: weakref.WeakKeyDictionary[Setting, Discretization] = weakref.WeakKeyDictionary()


def discretize(setting: Setting) -> Discretization:
    """A setting never changes, so all runs and layers share its discretization for as long as it lives."""
    if setting not in _built:
        hierarchy = setting.meshes.hierarchy.deepened
        masses = mass_matrices(hierarchy)
        control_masses, observed_masses = (
            masses if inside is None else mass_matrices(hierarchy, inside)
            for inside in (setting.controlled_cells, setting.observed_cells)
        )
        stiffness = stiffness_matrices(hierarchy, setting.boundary.fixed)
        matrices = zip(hierarchy.meshes, stiffness, masses, control_masses, observed_masses, strict=True)
        levels = [MeshLevel(number, *own) for number, own in enumerate(matrices)]
        _built[setting] = Discretization(hierarchy, levels, setting.boundary.values[:, None])
    return _built[setting]


def _coarse_values(transfer: Transfer, values: Tensor, fine_fixed: np.ndarray, coarse_fixed: np.ndarray) -> Tensor:
    """A fixed coarse node takes the value at its place or, if the fine mesh is free there, that of the nearest."""
    fixed = torch.from_numpy(fine_fixed[:, None]).double()
    at_place, nearby = transfer.injection(fixed), transfer.prolongation.T(fixed)
    means = torch.where(at_place > 0, transfer.injection(values) / at_place, transfer.prolongation.T(values) / nearby)
    return means.where(torch.from_numpy(coarse_fixed[:, None]), 0.0)
