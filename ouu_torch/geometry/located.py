"""Arbitrary points, as sites at which data is taken."""

from dataclasses import dataclass

import numpy as np

from ouu_torch.geometry.locate import locate
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.sparse import SparseMap


@dataclass(frozen=True, eq=False, kw_only=True)
class LocatedSites(Sites):
    """One site in each of m cells, with barycentric coordinates of its own: `weights` is (1, m, k).

    Outside the mesh, a site keeps its `places` (m, d), but has the zone and nodal values of the mesh's nearest point.
    """

    places: np.ndarray

    @classmethod
    def find(cls, named: NamedMesh, points: np.ndarray) -> "LocatedSites":
        found = locate(named.mesh, points)
        return cls(named, named.mesh.cells[found.cells], found.weights[None], found.cells, places=points)

    @property
    def points(self) -> np.ndarray:
        return self.places

    @property
    def interpolation(self) -> SparseMap:
        return SparseMap.from_rows(self.simplices, self.weights[0], len(self.named.mesh.points))

    def subset(self, chosen: np.ndarray) -> "LocatedSites":
        cells = None if self.cells is None else self.cells[chosen]
        weights, places = self.weights[:, chosen], self.places[chosen]
        return LocatedSites(self.named, self.simplices[chosen], weights, cells, places=places)
