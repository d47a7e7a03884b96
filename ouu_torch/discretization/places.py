"""Where terms are evaluated on each level: the cells, the faces of a part, or the nodes of a Dirichlet part."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.locate import BoxTree, locate
from ouu_torch.geometry.mesh import among, distinct, measures, sub_simplices
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.sparse import SparseMap


@dataclass(frozen=True, eq=False)
class Place:
    """m simplices with k vertices, whose midpoints are the `sites`."""

    sites: Sites
    measures: np.ndarray  # (m,)
    from_finer: SparseMap | Transfer | None  # Averages the values of the same place on the level above.
    insets: np.ndarray | float = 0.0  # Functions of x are taken this far from the sites, (m, d).

    @property
    def coarsening(self) -> SparseMap:
        assert self.from_finer is not None
        return self.from_finer.cell_mean if isinstance(self.from_finer, Transfer) else self.from_finer

    @cached_property
    def points(self) -> np.ndarray:
        return self.sites.points + self.insets

    @cached_property
    def midpoints(self) -> SparseMap:
        """Nodal values ↦ those at the sites."""
        return self.sites.interpolation

    @cached_property
    def corners(self) -> SparseMap:
        """Nodal values ↦ those at the first vertex of every simplex, then the second, ...: k·m rows."""
        return SparseMap.from_rows(self.sites.simplices.T.reshape(-1, 1), 1.0, len(self.sites.named.mesh.points))

    @cached_property
    def midpoint_rule(self) -> SparseMap:
        """f at the sites ↦ ∫ f φ_i."""
        return SparseMap(self.midpoints.T.matrix @ scipy.sparse.diags_array(self.measures))

    @cached_property
    def corner_rule(self) -> SparseMap:
        """f at the corners ↦ ∫ f φ_i. It couples no two nodes, so a reaction adds to the diagonal alone."""
        vertices = self.sites.simplices.shape[1]
        return SparseMap(self.corners.T.matrix @ scipy.sparse.diags_array(np.tile(self.measures / vertices, vertices)))

    @cached_property
    def lumped(self) -> Tensor:
        """∫ φ_i, (n, 1): the weights of that rule for an f that is given at the nodes."""
        with torch.inference_mode(False):
            return torch.from_numpy(self.midpoint_rule.matrix.sum(axis=1)[:, None])

    @cached_property
    def from_cells(self) -> SparseMap:
        """Cell values ↦ their mean over the cells that hold each simplex."""
        return self.sites.from_cells

    @cached_property
    def cell_corner_rule(self) -> SparseMap:
        """Like `corner_rule`, but onto the corners of those cells, in the same shares: (d + 1)·E rows."""
        mesh, simplices, pairs = self.sites.named.mesh, self.sites.simplices, self.from_cells.matrix.tocoo()
        count, vertices = simplices.shape
        corners = (mesh.cells[pairs.col] == simplices[pairs.row].T[..., None]).argmax(axis=-1)
        rows, columns = corners * len(mesh.cells) + pairs.col, np.arange(vertices)[:, None] * count + pairs.row
        weights = np.tile(pairs.data * self.measures[pairs.row] / vertices, vertices)
        return SparseMap(
            scipy.sparse.coo_array((weights, (rows.ravel(), columns.ravel())), (mesh.cells.size, simplices.size))
        )

    @cached_property
    def normals(self) -> np.ndarray:
        """Outward, of facets on the boundary: (m, d)."""
        mesh, cells = self.sites.named.mesh, self.from_cells.matrix.indices
        opposite = (mesh.cells[cells, :, None] != self.sites.simplices[:, None]).all(axis=-1).argmax(axis=-1)
        inward = mesh.gradients[opposite, :, cells]
        return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def averaged_down(places: list[Place], finest: Tensor) -> list[Tensor]:
    """Values (..., m, B) at the `places` of all levels, from those on the `finest`."""
    values = [finest]
    for place in reversed(places[:-1]):
        values.append(place.coarsening(values[-1]))
    return values[::-1]


def cell_places(hierarchy: Hierarchy) -> list[Place]:
    transfers = [*hierarchy.transfers, None]
    return [
        Place(Sites.centroids(named), named.mesh.volumes, transfer)
        for named, transfer in zip(hierarchy.named, transfers, strict=True)
    ]


def all_node_places(hierarchy: Hierarchy, masses: list[SparseMap]) -> list[Place]:
    means = [*(_row_means(transfer.prolongation.T.matrix) for transfer in hierarchy.transfers), None]
    return [
        Place(Sites.nodes(named), mass.matrix.sum(axis=1), own)
        for named, mass, own in zip(hierarchy.named, masses, means, strict=True)
    ]


def face_places(hierarchy: Hierarchy, faces: np.ndarray) -> list[Place]:
    """For some `faces` (m, k) of the finest mesh's cells. Each lends its measure to the nearest coarse one."""
    finest = hierarchy.finest
    is_boundary = faces.shape[1] == finest.mesh.dim and among(faces, finest.mesh.facets).all()
    places = [Place(Sites.midpoints(finest, faces), measures(finest.mesh.points, faces), None)]
    for named in reversed(hierarchy.named[:-1]):
        fine, mesh, coarse = places[-1], named.mesh, named.mesh.facets
        if not is_boundary:
            coarse = distinct(sub_simplices(mesh.cells[locate(mesh, fine.points).cells], faces.shape[1]))
        own, rows = np.unique(BoxTree(mesh.points, coarse).locate(fine.points).cells, return_inverse=True)
        sums = scipy.sparse.csr_array((fine.measures, (rows, np.arange(len(rows)))), (len(own), len(rows)))
        places.append(Place(Sites.midpoints(named, coarse[own]), sums.sum(axis=1), _row_means(sums)))
    return places[::-1]


def node_places(
    hierarchy: Hierarchy, fixed: list[np.ndarray], groups: list[np.ndarray], insets: np.ndarray
) -> list[list[Place]]:
    """For each of the `groups` into which the finest mesh's fixed nodes fall, its place on every level.

    A fixed coarse node takes the value at its place or, if the fine mesh is free there, that of the nearest.
    """
    places = [
        [Place(Sites.nodes(hierarchy.finest, nodes), np.ones(len(nodes)), None, insets[nodes])] for nodes in groups
    ]
    for level in reversed(range(len(hierarchy) - 1)):
        transfer, coarse_nodes = hierarchy.transfers[level], np.flatnonzero(fixed[level])
        at_place, nearby = transfer.injection.matrix[coarse_nodes], transfer.prolongation.T.matrix[coarse_nodes]
        is_free_there = at_place @ fixed[level + 1] == 0
        weights = at_place + scipy.sparse.diags_array(1.0 * is_free_there) @ nearby
        by_group = [weights[:, own[-1].sites.simplices[:, 0]] for own in places]
        owners = np.argmax([own.sum(axis=1) for own in by_group], axis=0)
        for group, own in enumerate(places):
            rows = np.flatnonzero(owners == group)
            sites = Sites.nodes(hierarchy.named[level], coarse_nodes[rows])
            means = _row_means(by_group[group][rows])
            own.append(Place(sites, np.ones(len(rows)), means, means.matrix @ own[-1].insets))
    return [own[::-1] for own in places]


def _row_means(weights: scipy.sparse.csr_array) -> SparseMap:
    """An empty row stays empty."""
    totals = weights.sum(axis=1)
    return SparseMap(scipy.sparse.diags_array(1 / np.where(totals > 0, totals, 1.0)) @ weights)
