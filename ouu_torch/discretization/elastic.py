"""The stiffness of linear elasticity with P1 elements, and its supports on every level."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from ouu_torch.discretization.blocks import BlockGraph
from ouu_torch.discretization.stiffness import coarser_fixed
from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.mesh import Mesh, vertex_pairs
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.elasticity import Support, held_simplices


class ElasticLevel:
    """K = Dᵀ diag(w) D on the `graph` of the displacements, since a translation has no stress.

    Attributes:
        held: for each support, by axis, the nodes at which it gives the value: (supports, d, n).
    """

    def __init__(self, mesh: Mesh, held: np.ndarray) -> None:
        self.mesh, self.held, self.graph = mesh, held, BlockGraph(mesh, held.any(axis=0).ravel())
        self._for_ratio: tuple[tuple[float, float], SparseMap] | None = None

    def weights_for(self, first: float, second: float) -> SparseMap:
        """Young's modulus on the cells ↦ w, where λ and μ are these multiples of it."""
        if (known := self._for_ratio) is None or known[0] != (first, second):
            of_lambda, of_mu = self.weights
            known = self._for_ratio = (first, second), SparseMap(first * of_lambda.matrix + second * of_mu.matrix)
        return known[1]

    @cached_property
    def slopes(self) -> list[SparseMap]:
        """For each axis, nodal values ↦ their derivative on the cells."""
        mesh = self.mesh
        return [SparseMap.from_rows(mesh.cells, mesh.gradients[:, a].T, len(mesh.points)) for a in range(mesh.dim)]

    @cached_property
    def weights(self) -> tuple[SparseMap, SparseMap]:
        """λ and μ on the cells ↦ their shares of w."""
        mesh, count = self.mesh, len(self.mesh.points)
        local = list(itertools.product(range(mesh.dim), range(mesh.dim + 1)))
        edges, of_lambda, of_mu, slopes = [], [], [], mesh.gradients
        for (a, i), (b, j) in itertools.combinations(local, 2):
            ends = np.sort([a * count + mesh.cells[:, i].astype(np.int64), b * count + mesh.cells[:, j]], axis=0)
            edges.append(self.graph.edge_numbers(*ends))
            of_lambda.append(slopes[i, a] * slopes[j, b])
            of_mu.append(slopes[i, b] * slopes[j, a] + (a == b) * (slopes[i] * slopes[j]).sum(axis=0))
        rows, width = np.stack(edges, axis=1), len(self.graph.edges)
        first, second = (-(mesh.volumes * np.stack(own)).T for own in (of_lambda, of_mu))
        return SparseMap.from_rows(rows, first, width).T, SparseMap.from_rows(rows, second, width).T

    @cached_property
    def free_motion(self) -> str | None:
        """Words for a motion without strain that its supports allow."""
        mesh, fixed = self.mesh, self.graph.fixed.reshape(self.mesh.dim, -1)
        links = scipy.sparse.coo_array((np.ones(len(mesh.edges)), tuple(mesh.edges.T)), (len(mesh.points),) * 2)
        count, pieces = scipy.sparse.csgraph.connected_components(links, directed=False)
        for piece in range(count):
            points = mesh.points[pieces == piece]
            if motion := _free_motion(points, fixed[:, pieces == piece]):
                return (
                    f"The body {motion}"
                    if count == 1
                    else f"The piece of the body at {format_point(points[0])} {motion}"
                )
        return None


def elastic_levels(hierarchy: Hierarchy, supports: Sequence[Support]) -> list[ElasticLevel]:
    """Coarsest first. Where supports meet, the later holds."""
    named = hierarchy.finest
    held = np.zeros((len(supports), named.mesh.dim, len(named.mesh.points)), bool)
    for own, support in zip(held, supports, strict=True):
        nodes = np.concatenate([block.ravel() for block in held_simplices(support.where, named)])
        own[np.ix_(np.array(support.axes, int), nodes)] = True
    if motion := ElasticLevel(named.mesh, held).free_motion:
        raise InputError(f"{motion}. Hold it in `dirichlet`, at a part or at a point.")

    def coarsen(transfer: Transfer, fine: np.ndarray) -> np.ndarray:
        return np.array([[coarser_fixed(transfer, nodes) for nodes in own] for own in fine])

    levels = []
    for mesh, own in zip(hierarchy.meshes, hierarchy.descend(held, coarsen), strict=True):
        later = np.logical_or.accumulate(own[::-1])[::-1]
        levels.append(ElasticLevel(mesh, own & ~np.concatenate([later[1:], np.zeros_like(own[:1])])))
    return levels


def _free_motion(points: np.ndarray, fixed: np.ndarray) -> str | None:
    """Of one piece, whose components at its `points` (n, d) are `fixed` (d, n) or not."""
    dim = points.shape[1]
    if free_axes := [letter for letter, own in zip("xyz", fixed, strict=False) if not own.any()]:
        return f"can move freely: it can translate along {' and '.join(free_axes)}"
    centre, size = points.mean(axis=0), np.ptp(points, axis=0).max()
    offsets, pairs = ((points - centre) / size).T, vertex_pairs(dim)
    modes = np.zeros((dim + len(pairs), dim, len(points)))
    modes[range(dim), range(dim)] = 1
    for mode, (a, b) in zip(modes[dim:], pairs, strict=True):
        mode[a], mode[b] = -offsets[b], offsets[a]
    at_supports = modes[:, fixed]
    free = scipy.linalg.null_space(at_supports @ at_supports.T, 1e-14)
    if not free.size:
        return None
    shift, turn = free[:dim, 0], free[dim:, 0]
    if dim == 2:
        pivot = centre + size * np.array([-shift[1], shift[0]]) / turn[0]
        return f"can move freely: it can rotate about the point {format_point(np.round(pivot / size, 9) * size + 0.0)}"
    axis = np.array([turn[2], -turn[1], turn[0]])
    direction = np.round(axis / axis[np.abs(axis).argmax()], 6) + 0.0
    return f"can move freely: it can rotate about an axis along {format_point(direction)}"
