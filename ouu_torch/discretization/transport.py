"""The matrices of −∇·(a ∇u) + V·∇u, for a and V that are constant on cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.geometry.mesh import vertex_pairs
from ouu_torch.sparse import SparseMap


class Coefficients(NamedTuple):
    """Cell values that broadcast to (..., E, B): one diffusion or one an axis, and a velocity an axis or none."""

    diffusion: list[Tensor]
    velocity: list[Tensor]


class _Geometry(NamedTuple):
    """What a unit coefficient along each axis gives each of a cell's P edges (i, j): (d, P, E, 1)."""

    diffusive: Tensor  # w
    reference: Tensor  # w̄: the size of that coupling, which unlike w is positive on any cell.
    advective: Tensor  # w
    skew: Tensor  # s


@dataclass(frozen=True, eq=False)
class Transport:
    """Galerkin's method, with upwinding along each edge of each cell.

    With the edge's Péclet number p = s / w̄, its weight grows by s r³, where r = p / (1 + p⁴)^¼. That is O(h⁴) on a
    mesh that resolves the flow. On one that does not it tends to |s|, which is what keeps an M-matrix.
    """

    stiffness: Stiffness

    def matrices(self, coefficients: Coefficients) -> Matrices:
        if len(coefficients.diffusion) == 1 and not coefficients.velocity:
            return Matrices.of_diffusion(self.stiffness, coefficients.diffusion[0])
        weights, skew, reference = self._galerkin(coefficients)
        if skew is None:
            return Matrices(self._sum(weights.flatten(-3, -2)))
        weights = torch.addcmul(weights, skew, _cubed_switch(skew / reference))
        return Matrices(self._sum(weights.flatten(-3, -2)), self._oriented_sum(skew.flatten(-3, -2)))

    def derivative(self, coefficients: Coefficients, slopes: Coefficients, u: Tensor) -> Matrices:
        """What the Jacobian at u (C, n, B) gains because the coefficients have these `slopes` in u's cell means."""
        weights, skew, reference = self._galerkin(slopes)
        differences = self._differences(u).unflatten(-2, (-1, len(self.stiffness.mesh.cells)))
        if skew is None:
            skew = torch.zeros_like(weights)
        else:
            _, own_skew, own_reference = self._galerkin(coefficients)
            assert own_skew is not None
            peclet = own_skew / own_reference
            cube = _cubed_switch(peclet)
            steepness = 3 * cube / (1 + peclet.square().square())  # p times the slope of r³.
            weights = weights + skew * (cube + steepness) - reference * peclet * steepness
        # t_i is the derivative of a cell's residual at its vertex i by its mean of u, and so k times that by any u_j.
        vertices = self.stiffness.mesh.dim + 1
        at_first, at_second = (weights + skew) * differences, (skew - weights) * differences
        pairs = vertex_pairs(vertices).tolist()
        t = [torch.zeros_like(at_first[..., 0, :, :])] * vertices
        for pair, (i, j) in enumerate(pairs):
            t[i], t[j] = t[i] + at_first[..., pair, :, :], t[j] + at_second[..., pair, :, :]
        sums = torch.cat([t[i] + t[j] for i, j in pairs], dim=-2) / (-2 * vertices)
        skews = torch.cat([t[i] - t[j] for i, j in pairs], dim=-2) / (-2 * vertices)
        return Matrices(self._sum(sums), self._oriented_sum(skews), self._to_nodes(torch.cat(t, dim=-2)))

    def _galerkin(self, coefficients: Coefficients) -> tuple[Tensor, Tensor | None, Tensor]:
        """w, s and w̄ on each cell's edges, (..., P, E, B). They are linear in the coefficients."""
        geometry = self._geometry(coefficients.diffusion[0])
        weights = _contract(geometry.diffusive, coefficients.diffusion)
        if not coefficients.velocity:
            return weights, None, weights
        weights = weights + _contract(geometry.advective, coefficients.velocity)
        skew = _contract(geometry.skew, coefficients.velocity)
        return weights, skew, _contract(geometry.reference, coefficients.diffusion)

    def _geometry(self, like: Tensor) -> _Geometry:
        key = like.device, like.dtype
        if key not in self._geometries:
            mesh = self.stiffness.mesh
            first, second = vertex_pairs(mesh.dim + 1).T
            g_i, g_j = (mesh.gradients[ends].swapaxes(0, 1) for ends in (first, second))
            squares = (
                np.moveaxis(mesh.points[mesh.cells[:, first]] - mesh.points[mesh.cells[:, second]], (0, 2), (2, 0)) ** 2
            )
            size = np.linalg.norm(g_i, axis=0) * np.linalg.norm(g_j, axis=0)
            share = 2 * (mesh.dim + 1)  # ∫ φ_i V·∇φ_j = V·g_j · volume / (d + 1), in its symmetric and skew halves.
            parts = (-g_i * g_j, size * squares / squares.sum(axis=0), -(g_i + g_j) / share, (g_i - g_j) / share)
            with torch.inference_mode(False):
                tensors = (
                    torch.tensor((mesh.volumes * x)[..., None], device=like.device, dtype=like.dtype) for x in parts
                )
                self._geometries[key] = _Geometry(*tensors)
        return self._geometries[key]

    @cached_property
    def _geometries(self) -> dict[tuple[torch.device, torch.dtype], _Geometry]:
        return {}

    @cached_property
    def _ends(self) -> np.ndarray:
        """The nodes (P·E, 2) of the cells' edges."""
        mesh = self.stiffness.mesh
        return mesh.cells[:, vertex_pairs(mesh.dim + 1)].swapaxes(0, 1).reshape(-1, 2)

    @cached_property
    def _differences(self) -> SparseMap:
        return SparseMap.from_rows(self._ends, np.array([1.0, -1.0]), len(self.stiffness.fixed))

    @cached_property
    def _sum(self) -> SparseMap:
        """The cells' edges ↦ the mesh's."""
        mesh = self.stiffness.mesh
        return SparseMap.from_rows(mesh.cell_edges.T.reshape(-1, 1), 1.0, len(mesh.edges)).T

    @cached_property
    def _oriented_sum(self) -> SparseMap:
        mesh, signs = self.stiffness.mesh, np.sign(np.diff(self._ends)).astype(float)
        return SparseMap.from_rows(mesh.cell_edges.T.reshape(-1, 1), signs, len(mesh.edges)).T

    @cached_property
    def _to_nodes(self) -> SparseMap:
        mesh = self.stiffness.mesh
        return SparseMap.from_rows(mesh.cells.T.reshape(-1, 1), 1.0, len(mesh.points)).T


def _contract(geometry: Tensor, values: list[Tensor]) -> Tensor:
    """Σ over the axes of geometry (d, P, E, 1) times values (..., E, B). A single value serves all axes."""
    if len(values) == 1:
        return geometry.sum(0) * values[0].unsqueeze(-3)
    total = geometry[0] * values[0].unsqueeze(-3)
    for own, value in zip(geometry[1:], values[1:], strict=True):
        total = torch.addcmul(total, own, value.unsqueeze(-3))
    return total


def _cubed_switch(peclet: Tensor) -> Tensor:
    """r³ = p³ / (1 + p⁴)^¾, by roots, which are far quicker than a power."""
    square = peclet.square()
    inverse_root = (1 + square.square()).rsqrt()
    return peclet * square * inverse_root * inverse_root.sqrt()
