"""The meshes of all levels, and the maps between them."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from torch import Tensor

from ouu_torch.geometry.coarsen import coarser_meshes
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.refine import refine
from ouu_torch.geometry.transfer import Interpolation, Refinement, Transfer

_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Level 0 is the coarsest.

    Attributes:
        transfers: entry ℓ joins the levels ℓ and ℓ+1.
        resolutions: for each level, about how many of its cells span each axis.
        beneath: how many levels were built beneath the user's meshes.
    """

    named: tuple[NamedMesh, ...]
    transfers: tuple[Transfer, ...]
    resolutions: tuple[tuple[int, ...], ...]
    beneath: int = 0

    @classmethod
    def of(cls, meshes: Sequence[NamedMesh]) -> "Hierarchy":
        """Of meshes of one domain, coarsest first, that need not be nested."""
        transfers = tuple(itertools.starmap(Interpolation, itertools.pairwise(meshes)))
        return cls(tuple(meshes), transfers, tuple(resolution(named.mesh) for named in meshes))

    def __len__(self) -> int:
        return len(self.named)

    @property
    def meshes(self) -> list[Mesh]:
        return [named.mesh for named in self.named]

    @property
    def finest(self) -> NamedMesh:
        return self.named[-1]

    @property
    def cell_extents(self) -> np.ndarray:
        """Of the finest cells along each axis, on average over the domain: (d,)."""
        refinements = sum(isinstance(transfer, Refinement) for transfer in self.transfers)
        mesh = self.named[-1 - refinements].mesh
        return np.average(mesh.extents, axis=0, weights=mesh.volumes) / 2**refinements

    def refined(self) -> "Hierarchy":
        """With one more level on top."""
        fine, parents = refine(self.finest)
        return replace(
            self,
            named=(*self.named, fine),
            transfers=(*self.transfers, Refinement(self.finest.mesh, parents)),
            resolutions=(*self.resolutions, tuple(2 * cells for cells in self.resolutions[-1])),
        )

    @cached_property
    def deepened(self) -> "Hierarchy":
        """With as many levels beneath as make the coarsest small."""
        below = Hierarchy.of([self.named[0], *coarser_meshes(self.named[0])][::-1])
        return Hierarchy(
            named=below.named[:-1] + self.named,
            transfers=below.transfers + self.transfers,
            resolutions=below.resolutions[:-1] + self.resolutions,
            beneath=len(below) - 1,
        )

    def descend(self, finest: _Item, coarsen: Callable[[Transfer, _Item], _Item]) -> list[_Item]:
        """One item a level, coarsest first, each made by `coarsen` from the one above."""
        items = [finest]
        for transfer in reversed(self.transfers):
            items.append(coarsen(transfer, items[-1]))
        return items[::-1]

    def restrict(self, load: Tensor) -> list[Tensor]:
        """A load vector (..., n, B) on every level: the transposes of the prolongations."""
        return self.descend(load, lambda transfer, fine: transfer.prolongation.T(fine))

    def inject(self, values: Tensor) -> list[Tensor]:
        """Nodal values (..., n, B) at the nodes of every level."""
        return self.descend(values, lambda transfer, fine: transfer.injection(fine))


def resolution(mesh: Mesh) -> tuple[int, ...]:
    """How many cells would span each axis: of the median extent along it, or cubes of the mean volume if more."""
    counts = np.ptp(mesh.points, axis=0) / np.median(mesh.extents, axis=0)
    return tuple(max(round(count), cubes) for count, cubes in zip(counts, cubic_resolution(mesh), strict=True))


def cubic_resolution(mesh: Mesh) -> tuple[int, ...]:
    width = (mesh.volumes.mean() * math.factorial(mesh.dim)) ** (1 / mesh.dim)
    return tuple(max(1, round(extent / width)) for extent in np.ptp(mesh.points, axis=0))
