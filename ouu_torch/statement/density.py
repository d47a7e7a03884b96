"""The design of topology optimization: a value for each element, and the filter that terms see it through."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.geometry.sites import Sites
from ouu_torch.memory import check_memory
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.actuation import InCells, MeshActuation
from ouu_torch.statement.data import Cellwise, Data, as_data, real_tensor


@dataclass(frozen=True, eq=False)
class Densities(MeshActuation):
    """The elements are the cells, or on a box its squares or cubes. The filter is a cone of this `radius`."""

    kind = "density"

    radius: float

    @cached_property
    def owners(self) -> np.ndarray:
        """Each cell's element, (E,). Those of a box are sorted by x, then y, then z."""
        mesh, grid = self.named.mesh, self.named.grid
        if grid is None:
            return np.arange(len(mesh.cells))
        low, extent = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
        return np.ravel_multi_index(tuple(((mesh.centroids - low) / extent * grid).astype(int).T), grid)

    @cached_property
    def volumes(self) -> np.ndarray:
        return np.bincount(self.owners, self.named.mesh.volumes)

    @cached_property
    def points(self) -> np.ndarray:
        return self._means.matrix @ self.named.mesh.centroids

    @property
    def spacing(self) -> float:
        """The least distance between two elements' centres."""
        return float(scipy.spatial.KDTree(self.points).query(self.points, 2)[0][:, 1].min())

    def filtered(self) -> scipy.sparse.csr_array:
        """The design ↦ the density on the cells, (E, m): a mean under the weights volume · (radius − distance)."""
        count, dim = self.points.shape
        neighbours = min(count, 1 + math.pi ** (dim / 2) * self.radius**dim / np.median(self.volumes))
        check_memory(100 * count * neighbours, f"A filter of the `radius` {self.radius:g}", "Lower it, or `levels`.")
        tree = scipy.spatial.KDTree(self.points)
        pairs = tree.sparse_distance_matrix(tree, self.radius, output_type="ndarray")
        weights = (self.radius - pairs["v"]) * self.volumes[pairs["j"]]
        weights /= np.bincount(pairs["i"], weights)[pairs["i"]]
        return scipy.sparse.csr_array((weights, (pairs["i"], pairs["j"])), (count, count))[self.owners]

    def data(self, name: str, given: object, *, batch: bool = False, rest: float = 0.0) -> Data:
        if isinstance(given, Tensor | np.ndarray | list) and (values := real_tensor(name, given)).ndim:
            values = values.flatten() if values.shape == self.named.grid else values
            if values.shape[-1] != len(self.volumes) or (values.ndim > 1 and not batch):
                raise InputError(
                    f"`{name}` must be a number, a function of points, or one value for each of the design's "
                    f"{len(self.volumes)} elements, not a tensor of shape {tuple(values.shape)}."
                )
            return Cellwise(name, values[..., torch.from_numpy(self.owners)])
        if getattr(given, "_control_on", None) == self.kind:
            given = given.interpolate("design")  # type: ignore[attr-defined]
        return as_data(name, given, self.named, rest=rest)

    def at(self, data: Data, finite: bool = True) -> Tensor:
        if isinstance(data, Cellwise) or not finite:
            first = np.unique(self.owners, return_index=True)[1]
            return InCells(self.named, None).at(data, finite)[..., torch.from_numpy(first)]
        return self._means.vector(data.at(Sites.centroids(self.named)))

    def bound(self, data: Data, is_upper: bool) -> Tensor:
        return super().bound(data, is_upper).clamp(0, 1)

    @cached_property
    def _means(self) -> SparseMap:
        shares = self.named.mesh.volumes / self.volumes[self.owners]
        return SparseMap.from_rows(self.owners[:, None], shares[:, None], len(self.volumes)).T
