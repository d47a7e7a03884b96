"""Split quadrilaterals, pyramids, wedges and hexahedra into simplices that fit together.

A quadrilateral's diagonal depends on its four nodes alone, so the cells on both sides of it agree. A solid is then
the cone from one apex over the triangles of its surface.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ouu_torch.geometry.mesh import among, row_labels, sub_simplices
from ouu_torch.geometry.shapes import HEXAHEDRON, TETRA, Block

# Nodes are ranked along a direction that no grid follows. Then a grid's diagonals are parallel however its nodes
# are numbered, and those above and below a thin, warped layer do not cross.
_DIRECTION = np.array([1.0, 0.7548776662, 0.5698402910])
_FAIR = 0.05  # No other apex is tried if the smallest tetrahedron has this share of the mean volume.
_FLAT = 1e-9  # With a smaller share it has no volume.
_ATTEMPTS = 12
_OPPOSITE_SIDES = ((0, 1), (2, 4), (3, 5))  # Of a hexahedron.


class Splitter:
    """Splits the cells `blocks` on `points` (n, d), and faces of them. A badly bent solid gains a node inside.

    Attributes:
        cells: for each block, the simplices (s, d+1) and the row (s,) that each comes from.
    """

    def __init__(self, points: np.ndarray, blocks: Sequence[Block]) -> None:
        self._points = points
        self._rank = np.argsort(np.argsort(points @ _DIRECTION[: points.shape[1]], kind="stable"))
        self._tetrahedra = [block.corners for block in blocks if block.shape.sides == TETRA.sides]
        for attempt in range(_ATTEMPTS):
            self._parents: list[np.ndarray] = []
            self._folded: list[np.ndarray] = []
            self.cells = [self.split(block) for block in blocks]
            if not self._folded or attempt == _ATTEMPTS - 1:
                break
            # The diagonals of a warped solid can pinch it. They move to whichever corner is ranked first.
            leaders = np.unique(np.concatenate([x[:, attempt % x.shape[1]] for x in self._folded]))
            self._rank[leaders] = self._rank.min() - 1 - np.arange(len(leaders))

    def split(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The simplices (s, dim+1) of cells or faces, and the row of `block` (s,) that each comes from.

        Files write a wedge as a hexahedron that repeats nodes, and so on. Simplices that repeat a node are left out.
        """
        if block.shape.is_simplex:
            return block.corners, np.arange(len(block.nodes))
        simplices = self._halve(block.corners) if block.shape.dim == 2 else self._cones(block)
        proper = _all_distinct(simplices)
        return simplices[proper], np.nonzero(proper)[0]

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Nodal values (n, ...), followed by those at the nodes that splitting has added."""
        return np.concatenate([values, *(values[parents].mean(axis=1) for parents in self._parents)])

    def _halve(self, quads: np.ndarray) -> np.ndarray:
        """(m, 4) ↦ (m, 2, 3), in the same sense of rotation. A triangle's first and last node end the diagonal."""
        ranks, rows = self._rank[quads], np.arange(len(quads))
        first = ranks.argmin(axis=1)
        step = np.where(ranks[rows, (first + 1) % 4] < ranks[rows, (first - 1) % 4], 1, -1)
        ring = quads[rows[:, None], (first[:, None] + step[:, None] * np.arange(4)) % 4]
        start = first + self._takes_second_diagonal(ring)
        return quads[rows[:, None, None], (start[:, None, None] + np.array([[0, 1, 2], [2, 3, 0]])) % 4]

    def _takes_second_diagonal(self, quads: np.ndarray) -> np.ndarray:
        """Whether each quadrilateral abcd (m, 4) is cut along bd rather than ac: (m,)."""
        a, b, c, d = self._points[quads.T]
        if self._points.shape[1] == 2:
            # Delaunay's rule, which also cuts through a reflex corner. Rounding must not decide for rectangles.
            sense = np.sign(_cross(c - a, d - b))
            return _angle(c - b, a - b, sense) + _angle(a - d, c - d, sense) > np.pi + 1e-3
        first, second = _balance(a, b, c, d), _balance(b, c, d, a)
        lopsided = second > np.maximum(first, 4 * first)
        if not self._tetrahedra:
            return lopsided
        # Where tetrahedra stand on the quadrilateral without a pyramid between, they have chosen already.
        edges = sub_simplices(np.concatenate(self._tetrahedra), 2)
        edges = edges[np.isin(edges, quads).all(axis=1)]
        return among(quads[:, 1::2], edges) | (lopsided & ~among(quads[:, ::2], edges))

    def _cones(self, block: Block) -> np.ndarray:
        """Tetrahedra (m, T, 4) on the T triangles of each solid's surface. Those that touch the apex repeat it."""
        corners = block.corners
        sides = [corners[:, side] for side in block.shape.sides]
        surface = np.hstack([side[:, None] if side.shape[1] == 3 else self._halve(side) for side in sides])
        apexes = corners[np.arange(len(corners)), self._rank[corners].argmin(axis=1)]
        scores = self._evenness(surface, self._points[apexes], apexes)
        for others in corners.T:
            poor = np.flatnonzero(scores < _FAIR)
            trial = self._evenness(surface[poor], self._points[others[poor]], others[poor])
            better = trial > 2 * scores[poor].clip(min=_FLAT)
            apexes[poor[better]], scores[poor[better]] = others[poor[better]], trial[better]
        poor = np.flatnonzero(scores < _FAIR)
        parents, trial = self._best_centres(corners[poor], surface[poor])
        better = trial > 2 * scores[poor].clip(min=_FLAT)
        apexes[poor[better]] = self._add_nodes(parents[better])
        folded = poor[np.maximum(trial, scores[poor]) <= 2 * _FLAT]
        if len(folded):
            self._folded.append(corners[folded])
        # With vertices by rank, a box becomes Kuhn's tetrahedra, which refinement reproduces.
        bases = np.take_along_axis(surface, self._rank[surface].argsort(axis=2), axis=2)
        return np.dstack([np.broadcast_to(apexes[:, None], bases.shape[:2]), bases])

    def _best_centres(self, corners: np.ndarray, surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes (m, k) whose mean is the best inner apex of each solid, and its score (m,)."""
        candidates = [corners]
        if corners.shape[1] == HEXAHEDRON.corners:
            # A prism over a dart need not hold its centroid, but it holds the middle between its two diagonals.
            diagonals = surface[:, ::2, ::2]
            candidates += [diagonals[:, pair * 2].reshape(corners.shape) for pair in _OPPOSITE_SIDES]
        no_node = np.full(len(corners), -1)
        scores = np.array([self._evenness(surface, self._points[x].mean(axis=1), no_node) for x in candidates])
        return np.array(candidates)[scores.argmax(axis=0), np.arange(len(corners))], scores.max(axis=0)

    def _add_nodes(self, parents: np.ndarray) -> np.ndarray:
        """Number new nodes at the means of `parents` (m, k). A cell that a file lists twice gets only one."""
        count = len(self._points) + sum(map(len, self._parents))
        labels = row_labels(np.sort(parents, axis=1))
        self._parents.append(parents[np.unique(labels, return_index=True)[1]])
        return count + labels

    def _evenness(self, surface: np.ndarray, tips: np.ndarray, apexes: np.ndarray) -> np.ndarray:
        """The smallest volume over the mean (m,), in cones from the nodes `apexes` at `tips`. Below 0 they fold."""
        a, b, c = (self._points[surface[..., vertex]] - tips[:, None] for vertex in range(3))
        volumes = np.einsum("mtx,mtx->mt", np.cross(a, b), c)
        proper = _all_distinct(surface) & (surface != apexes[:, None, None]).all(axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = volumes * (proper.sum(axis=1) / volumes.sum(axis=1))[:, None]
        shares[~np.isfinite(shares)] = -1
        return shares.min(axis=1, where=proper, initial=1)


def _all_distinct(simplices: np.ndarray) -> np.ndarray:
    pairs = itertools.combinations(np.moveaxis(simplices, -1, 0), 2)
    return np.all([first != second for first, second in pairs], axis=0)


def _cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]


def _angle(u: np.ndarray, v: np.ndarray, sense: np.ndarray) -> np.ndarray:
    """From u to v (m, 2), turning in the `sense` ±1: (m,) between 0 and 2π."""
    return np.arctan2(sense * _cross(u, v), (u * v).sum(axis=1)) % (2 * np.pi)


def _balance(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The product of the areas of abc and acd as vectors. It is negative if the diagonal ac runs outside."""
    return (np.cross(b - a, c - a) * np.cross(c - a, d - a)).sum(axis=1)
