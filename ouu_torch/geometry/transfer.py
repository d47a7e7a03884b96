"""Fixed linear maps between the meshes of two successive levels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ouu_torch.geometry.locate import locate
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.sparse import SparseMap


class Transfer(ABC):
    """The telescoping sum is exact under any such maps. Good ones make its corrections small."""

    @cached_property
    @abstractmethod
    def prolongation(self) -> SparseMap:
        """Coarse nodal values ↦ fine ones. Its transpose restricts loads."""

    @cached_property
    @abstractmethod
    def injection(self) -> SparseMap:
        """Fine nodal values ↦ their values at the coarse nodes."""

    @cached_property
    @abstractmethod
    def cell_mean(self) -> SparseMap:
        """Fine cell values ↦ their mean over each coarse cell."""


@dataclass(frozen=True, eq=False)
class Refinement(Transfer):
    """To the mesh that `refine` made of `coarse`, whose nodes have the `parents` (n_fine, 2)."""

    coarse: Mesh
    parents: np.ndarray

    @cached_property
    def prolongation(self) -> SparseMap:
        return SparseMap.from_rows(self.parents, 0.5, len(self.coarse.points))

    @cached_property
    def injection(self) -> SparseMap:
        first, second = self.parents.T
        kept = np.flatnonzero(first == second)
        return SparseMap.from_rows(kept[np.argsort(first[kept]), None], 1.0, len(first))

    @cached_property
    def cell_mean(self) -> SparseMap:
        count = 2**self.coarse.dim
        children = np.arange(len(self.coarse.cells) * count).reshape(-1, count)
        return SparseMap.from_rows(children, 1 / count, children.size)


@dataclass(frozen=True, eq=False)
class Interpolation(Transfer):
    """Between any two meshes of one domain. A node outside the other mesh takes the nearest point of it."""

    coarse: NamedMesh
    fine: NamedMesh

    @cached_property
    def prolongation(self) -> SparseMap:
        """A chord cuts across a curve. So a node on the boundary, or on a part, looks only at coarse nodes on it."""
        coarse, fine = self.coarse, self.fine
        corners, weights = _weights(coarse.mesh, fine.mesh.points)
        outlines: list[tuple[tuple[np.ndarray, ...], ...]] = [((coarse.mesh.facets,), (fine.mesh.facets,))]
        outlines += [(blocks, fine.parts[name]) for name, blocks in coarse.parts.items() if name in fine.parts]
        for coarse_blocks, fine_blocks in outlines:
            nodes = _nodes(fine_blocks)
            along = weights[nodes] * np.isin(corners[nodes], _nodes(coarse_blocks))
            near = along.sum(axis=1) > 0.5
            weights[nodes[near]] = along[near] / along[near].sum(axis=1, keepdims=True)
        return SparseMap.from_rows(corners, weights, len(coarse.mesh.points))

    @cached_property
    def injection(self) -> SparseMap:
        corners, weights = _weights(self.fine.mesh, self.coarse.mesh.points)
        return SparseMap.from_rows(corners, weights, len(self.fine.mesh.points))

    @cached_property
    def cell_mean(self) -> SparseMap:
        """Over the fine cells whose centroids a coarse cell holds, and the one that holds its own."""
        coarse, fine = self.coarse.mesh, self.fine.mesh
        rows = np.concatenate([locate(coarse, fine.centroids).cells, np.arange(len(coarse.cells))])
        columns = np.concatenate([np.arange(len(fine.cells)), locate(fine, coarse.centroids).cells])
        volumes = fine.volumes[columns]
        shares = volumes / np.bincount(rows, volumes)[rows]
        return SparseMap(scipy.sparse.coo_array((shares, (rows, columns))))


def _weights(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (m, d+1) of the cell at each point, and their weights there, rid of rounding."""
    location = locate(mesh, points)
    weights = np.where(location.weights > 1e-6, location.weights, 0.0)
    return mesh.cells[location.cells], weights / weights.sum(axis=1, keepdims=True)


def _nodes(blocks: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.unique(np.concatenate([block.ravel() for block in blocks]))
