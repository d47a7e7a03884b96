"""Refuse simplices that do not tile a region: flat or folded cells, and pieces that overlap or touch unjoined.

If the two cells at every inner face lie on opposite sides of it, all other faults show at the boundary.
"""

import itertools
from typing import NoReturn

import numpy as np

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.boxes import Boxes, meeting_pairs
from ouu_torch.geometry.mesh import Mesh, row_labels, sub_simplices
from ouu_torch.geometry.orientation import orientations

# As shares of a cell's least height:
_TOUCH = 1e-6  # A narrower gap is none.
_APART = 1e-3  # A wider gap is real, however the file rounds its coordinates.

_JOIN = (
    "Join the pieces so that they share their nodes, as BooleanFragments or Coherence does in Gmsh, and mesh them "
    "without hanging nodes."
)


def check_sound(mesh: Mesh, rounding: float) -> None:
    """`rounding` is how far the number format of the coordinates may have moved a node."""
    with np.errstate(invalid="ignore", divide="ignore"):
        heights = 1 / np.linalg.norm(mesh.gradients, axis=1).max(axis=0)
    diameters = mesh.extents.max(axis=1)
    noise = np.finfo(float).eps * np.abs(mesh.points).max()
    for cell in np.flatnonzero(~(heights > np.maximum(1e-12 * diameters, noise))):
        _refuse("a cell has no volume", mesh.centroids[cell], "Mesh it again.")
    owners, opposite = _boundary_sides(mesh)
    reach = np.clip(4 * rounding, _TOUCH * heights[owners], _APART * heights[owners])
    boundary = _Boundary(mesh, owners, opposite, reach)
    boundary.check_apart()
    boundary.check_outside_is_empty()


def _refuse(what: str, place: np.ndarray, remedy: str) -> NoReturn:
    raise InputError(f"The `mesh` is degenerate: {what} at {format_point(place)}. {remedy}")


def _boundary_sides(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """For each boundary facet its cell (F,), and which vertex of that is not on it (F,). Folds are refused."""
    vertices = mesh.dim + 1
    ordered = Mesh(mesh.points, np.sort(mesh.cells, axis=1), mesh.facets)
    faces = sub_simplices(ordered.cells, mesh.dim)  # Face k of a cell leaves out its vertex d − k.
    labels = row_labels(faces)
    sides = np.outer(orientations(ordered), (-1) ** np.arange(vertices)).ravel()
    crowded = np.bincount(2 * labels + (sides > 0)) > 1
    for label in np.flatnonzero(crowded) // 2:
        _refuse("cells overlap", mesh.points[faces[(labels == label).argmax()]].mean(axis=0), "Mesh it again.")
    owners, face = np.divmod(np.flatnonzero(np.bincount(labels)[labels] == 1), vertices)
    left_out = ordered.cells[owners, mesh.dim - face]
    return owners, (mesh.cells[owners] == left_out[:, None]).argmax(axis=1)


class _Boundary:
    """The facets of the cells `owners` (F,) that face their vertices `opposite`. Within `reach` (F,) things touch."""

    def __init__(self, mesh: Mesh, owners: np.ndarray, opposite: np.ndarray, reach: np.ndarray) -> None:
        self._mesh, self._owners, self._reach = mesh, owners, reach
        self._origin = mesh.points.min(axis=0)
        self._points = np.ascontiguousarray((mesh.points - self._origin).T)  # (d, n)
        local = (opposite + np.arange(mesh.dim + 1)[:, None]) % (mesh.dim + 1)  # The opposite vertex comes first.
        self._nodes = mesh.cells[owners, local[1:]]  # (d, F)
        self._corners = self._points[:, self._nodes]  # (axis, vertex, F)
        gradients = mesh.gradients[local, :, owners].transpose(0, 2, 1)
        self._inward = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)  # Of all sides, (d+1, d, F).

    def check_apart(self) -> None:
        """No node may lie on a facet that it is not part of, and no edge may pass through one."""
        boxes = Boxes(self._corners.min(axis=1) - self._reach, self._corners.max(axis=1) + self._reach)
        for facets, others in meeting_pairs(boxes, boxes):
            reach = np.minimum(self._reach[facets], self._reach[others])
            tips = self._corners.take(others, axis=2)
            offsets = tips - self._corners[:, :1].take(facets, axis=2)
            depths = np.einsum("xp,xvp->vp", self._inward[0].take(facets, axis=1), offsets)
            own_nodes, other_nodes = self._nodes.take(facets, axis=1), self._nodes.take(others, axis=1)
            foreign = (other_nodes[:, None] != own_nodes).all(axis=1)

            vertex, pair = np.nonzero(foreign & (np.abs(depths) <= reach))
            for hit in self._on_facets(tips[:, vertex, pair], facets[pair], reach[pair]):
                self._refuse_node(tips[:, vertex[hit], pair[hit]], int(facets[pair[hit]]))

            inside, outside = foreign & (depths > reach), foreign & (depths < -reach)
            for start, end in itertools.permutations(range(self._mesh.dim), 2):
                pair = np.flatnonzero(inside[start] & outside[end])
                share = depths[start, pair] / (depths[start, pair] - depths[end, pair])
                crossings = tips[:, start, pair] + share * (tips[:, end, pair] - tips[:, start, pair])
                for hit in self._on_facets(crossings, facets[pair], reach[pair]):
                    _refuse("pieces overlap", self._origin + crossings[:, hit], _JOIN)

    def check_outside_is_empty(self) -> None:
        """Just outside each facet there must be no cell. That finds pieces within others, too."""
        mesh = self._mesh
        probes = self._corners.mean(axis=1) - self._reach * self._inward[0]
        corners = self._points.take(mesh.cells.T, axis=1)
        for facets, cells in meeting_pairs(Boxes(probes, probes), Boxes(corners.min(axis=1), corners.max(axis=1))):
            offsets = probes[:, facets] - corners[:, 0, cells]
            weights = np.einsum("vxp,xp->vp", mesh.gradients[:, :, cells], offsets)
            weights[0] += 1
            covered = (weights > -1e-10).all(axis=0) & (cells != self._owners[facets])
            for facet in facets[covered]:
                _refuse("pieces overlap, or touch without sharing nodes,", self._origin + self._centre(facet), _JOIN)

    def _centre(self, facet: int) -> np.ndarray:
        return self._corners[:, :, facet].mean(axis=1)

    def _on_facets(self, points: np.ndarray, facets: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The numbers of those `points` (d, p) in the planes of `facets` (p,) that lie within them."""
        corners = self._corners.take(facets, axis=2)
        near = (points >= corners.min(axis=1) - reach) & (points <= corners.max(axis=1) + reach)
        # The side that faces one vertex of the facet holds the next. A facet in 1-D has no rim.
        offsets = points[:, None] - np.roll(corners, -1, axis=1)
        depths = np.einsum("vxp,xvp->vp", self._inward[1:].take(facets, axis=2), offsets)
        return np.flatnonzero(near.all(axis=0) & (depths >= -reach).all(axis=0))

    def _refuse_node(self, node: np.ndarray, facet: int) -> NoReturn:
        distances = np.linalg.norm(self._corners[:, :, facet] - node[:, None], axis=0)
        if distances.min() <= 2 * self._reach[facet]:
            _refuse("nodes coincide", self._origin + node, "Merge them, or the gap would count as boundary.")
        _refuse("pieces touch without sharing nodes", self._origin + node, _JOIN)
