"""The matrices of −∇·(a ∇u) + V·∇u, for a number or a tensor a and a velocity V that are constant on cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness, couplings, is_grid
from ouu_torch.discretization.upwinding import upwinded_edges
from ouu_torch.geometry.mesh import vertex_pairs
from ouu_torch.sparse import SparseMap


class Coefficients(NamedTuple):
    """Cell values that broadcast to (..., E, B)."""

    diffusion: list[Tensor]  # One, or one an axis.
    velocity: list[Tensor]  # One an axis, or none.
    cross: list[Tensor]  # A diffusion tensor's entries off the diagonal, in the order of `vertex_pairs`, or none.

    def flux(self, gradient: list[Tensor]) -> list[Tensor]:
        """a ∇u, by axis."""
        diagonal = self.diffusion * (len(gradient) // len(self.diffusion))
        flux = [a * slope for a, slope in zip(diagonal, gradient, strict=True)]
        for a, (i, j) in zip(self.cross, vertex_pairs(len(gradient)), strict=False):
            flux[i], flux[j] = flux[i] + a * gradient[j], flux[j] + a * gradient[i]
        return flux


class _Geometry(NamedTuple):
    """What a unit coefficient along each axis gives each of a cell's P edges (i, j): (d, P, E, 1)."""

    diffusive: Tensor  # w
    reference: Tensor  # w̄: the size of that coupling, which unlike w is positive on any cell.
    advective: Tensor  # w
    skew: Tensor  # s


@dataclass(frozen=True, eq=False)
class Transport:
    """Galerkin's method, with upwinding along each edge of each cell.

    With the edge's Péclet number p = s / w̄, its weight grows by θ|s|, where θ = p⁴ / (1 + p⁴). That is O(h⁵) on a
    mesh that resolves the flow. On one that does not it tends to |s|, which is what keeps an M-matrix.

    On a grid, advection takes central differences along the edges that diffusion couples. They are as accurate
    there, and keep the 5-point stencil, whose factors cost less than half as much.
    """

    stiffness: Stiffness

    def matrices(self, coefficients: Coefficients) -> Matrices:
        if len(coefficients.diffusion) == 1 and not coefficients.velocity:
            return Matrices.of_diffusion(self.stiffness, coefficients.diffusion[0])
        if not coefficients.velocity and not coefficients.cross:
            first, *others = (
                of_axis(a) for of_axis, a in zip(self._weights_by_axis, coefficients.diffusion, strict=True)
            )
            return Matrices(sum(others, first), positive=True)
        values = coefficients.diffusion + coefficients.velocity
        needs_graph = torch.is_grad_enabled() and any(x.requires_grad for x in values)
        fits_kernel = not coefficients.cross and all(x.is_cpu and x.shape[:-2].numel() == 1 for x in values)
        if coefficients.velocity and not needs_graph and fits_kernel:
            by_cell = ([x.reshape(x.shape[-2:]) for x in own] for own in coefficients[:2])
            return Matrices(*upwinded_edges(self.stiffness.cell_edges, self._geometry_by_cell, *by_cell))
        weights, skew, reference = self._galerkin(coefficients)
        if skew is None:
            return Matrices(self._sum(weights.flatten(-3, -2)), positive=True)
        weights = torch.addcmul(weights, skew.abs(), _switch(skew / reference))
        return Matrices(self._sum(weights.flatten(-3, -2)), self._oriented_sum(skew.flatten(-3, -2)))

    def derivative(self, coefficients: Coefficients, slopes: Coefficients, u: Tensor) -> Tensor:
        """Of each cell's residual at its corners, (C, d + 1, E, B), along these `slopes` of the coefficients."""
        if len(slopes.diffusion) == 1 and not slopes.velocity:
            by_corner = self._unit_residuals(u).unflatten(-2, (self.stiffness.mesh.dim + 1, -1))
            return by_corner * slopes.diffusion[0].unsqueeze(-3)
        weights, skew, reference = self._galerkin(slopes)
        differences = self._differences(u).unflatten(-2, (-1, len(self.stiffness.mesh.cells)))
        if skew is None:
            skew = torch.zeros_like(weights)
        else:
            _, own_skew, own_reference = self._galerkin(coefficients)
            assert own_skew is not None
            peclet = own_skew / own_reference
            theta = _switch(peclet)
            steepness = 4 * theta * (1 - theta)  # p θ′(p)
            weights = weights + skew * peclet.sign() * (theta + steepness) - reference * peclet.abs() * steepness
        vertices = self.stiffness.mesh.dim + 1
        at_first, at_second = (weights + skew) * differences, (skew - weights) * differences
        pairs = vertex_pairs(vertices).tolist()
        t = [torch.zeros_like(at_first[..., 0, :, :])] * vertices
        for pair, (i, j) in enumerate(pairs):
            t[i], t[j] = t[i] + at_first[..., pair, :, :], t[j] + at_second[..., pair, :, :]
        return torch.stack(t, dim=-3)

    def chained(self, derivative: Tensor, axis: int | None) -> Matrices:
        """What the Jacobian gains from a `derivative` t of the cells' residuals (C, d + 1, E, B) by a value f(u).

        f = Σ_j l_j u_j is a cell's mean of u, or its slope along an `axis`. A cell's matrix is then t_i l_j.
        """
        if axis not in self._chains:
            self._chains[axis] = self._chain(axis)
        t, (to_weights, to_skew) = derivative.flatten(-3, -2), self._chains[axis]
        return Matrices(to_weights(t), to_skew(t), self._to_nodes(t) if axis is None else None)

    def _chain(self, axis: int | None) -> tuple[SparseMap, SparseMap]:
        """t ((d + 1)·E) ↦ w and s."""
        mesh, corners = self.stiffness.mesh, self.stiffness.mesh.dim + 1
        pairs, cells = vertex_pairs(corners), len(mesh.cells)
        shares = np.full((corners, cells), 1 / corners) if axis is None else mesh.gradients[:, axis]
        rows = (pairs[:, None] * cells + np.arange(cells)[:, None]).reshape(-1, 2)  # Of t_i and t_j, by edge.
        others = shares[pairs[:, ::-1]].swapaxes(1, 2).reshape(-1, 2)  # l_j and l_i.
        symmetric, skew = (SparseMap.from_rows(rows, others * [-0.5, sign], corners * cells) for sign in (-0.5, 0.5))
        return SparseMap(self._sum.matrix @ symmetric.matrix), SparseMap(self._oriented_sum.matrix @ skew.matrix)

    def _galerkin(self, coefficients: Coefficients) -> tuple[Tensor, Tensor | None, Tensor]:
        """w, s and w̄ on each cell's edges, (..., P, E, B). They are linear in the coefficients."""
        geometry = self._geometry(coefficients.diffusion[0])
        weights = _contract(geometry.diffusive, coefficients.diffusion)
        if coefficients.cross:
            cross_weights, cross_reference = self._cross_geometry(coefficients.cross[0])
            weights = weights + _contract(cross_weights, coefficients.cross)
        if not coefficients.velocity:
            return weights, None, weights
        weights = weights + _contract(geometry.advective, coefficients.velocity)
        skew = _contract(geometry.skew, coefficients.velocity)
        reference = _contract(geometry.reference, coefficients.diffusion)
        if coefficients.cross:
            reference = reference + _contract(cross_reference, coefficients.cross)
        return weights, skew, reference

    def _cross_geometry(self, like: Tensor) -> Tensor:
        """w and w̄ for a unit entry at each pair of axes, on both sides of the diagonal: (2, pairs, P, E, 1)."""
        key = like.device, like.dtype
        if key not in self._cross_geometries:
            mesh = self.stiffness.mesh
            g_i, g_j, sides = self._edge_vectors()
            a, b = vertex_pairs(mesh.dim).T
            diffusive = -mesh.volumes * (g_i[a] * g_j[b] + g_i[b] * g_j[a])
            reference = 2 * self._geometry_arrays()[1].sum(axis=0) * sides[a] * sides[b] / (sides**2).sum(axis=0)
            with torch.inference_mode(False):
                self._cross_geometries[key] = upload(np.stack([diffusive, reference])[..., None], *key)
        return self._cross_geometries[key]

    def _edge_vectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """∇φ_i, ∇φ_j and x_j − x_i for each cell's edges (i, j): (d, P, E)."""
        mesh = self.stiffness.mesh
        first, second = vertex_pairs(mesh.dim + 1).T
        g_i, g_j = (mesh.gradients[ends].swapaxes(0, 1) for ends in (first, second))
        return g_i, g_j, (mesh.points[mesh.cells[:, second]] - mesh.points[mesh.cells[:, first]]).T

    def _geometry(self, like: Tensor) -> _Geometry:
        key = like.device, like.dtype
        if key not in self._geometries:
            with torch.inference_mode(False):
                arrays = torch.tensor(self._geometry_arrays()[..., None], device=like.device, dtype=like.dtype)
                self._geometries[key] = _Geometry(*arrays)
        return self._geometries[key]

    def _geometry_arrays(self) -> np.ndarray:
        """(4, d, P, E)."""
        mesh = self.stiffness.mesh
        g_i, g_j, sides = self._edge_vectors()
        squares = sides**2
        size = np.linalg.norm(g_i, axis=0) * np.linalg.norm(g_j, axis=0)
        share = 2 * (mesh.dim + 1)  # ∫ φ_i V·∇φ_j = V·g_j · volume / (d + 1), in its symmetric and skew halves.
        parts = [-g_i * g_j, size * squares / squares.sum(axis=0), -(g_i + g_j) / share, (g_i - g_j) / share]
        arrays = mesh.volumes * np.stack(parts)
        if is_grid(mesh):
            local = couplings(mesh)
            arrays[1] = np.where(local > 0, local * squares / squares.sum(axis=0), arrays[1])
            arrays[2], arrays[3] = 0, -local * sides / 2
        return arrays

    @cached_property
    def _weights_by_axis(self) -> list[SparseMap]:
        """For each axis, the diffusion along it on the cells ↦ w."""
        mesh, edges = self.stiffness.mesh, self.stiffness.cell_edges
        first, second = vertex_pairs(mesh.dim + 1).T
        local = -mesh.volumes * mesh.gradients[first] * mesh.gradients[second]
        by_axis = local.transpose(1, 2, 0) * (edges >= 0)
        return [SparseMap.from_rows(edges.clip(min=0), own, len(self.stiffness.edges)).T for own in by_axis]

    @cached_property
    def _geometry_by_cell(self) -> np.ndarray:
        """(E, P, 4, d), with s along the mesh's own edges."""
        arrays = self._geometry_arrays()
        arrays[3] *= np.sign(np.diff(self._ends)).reshape(arrays.shape[2:])
        return np.ascontiguousarray(arrays.transpose(3, 2, 0, 1))

    @cached_property
    def _geometries(self) -> dict[tuple[torch.device, torch.dtype], _Geometry]:
        return {}

    @cached_property
    def _cross_geometries(self) -> dict[tuple[torch.device, torch.dtype], Tensor]:
        return {}

    @cached_property
    def _chains(self) -> dict[int | None, tuple[SparseMap, SparseMap]]:
        return {}

    @cached_property
    def _unit_residuals(self) -> SparseMap:
        """u ↦ ∫ ∇u·∇φ_i over each cell, at its corners: ((d + 1)·E)."""
        mesh = self.stiffness.mesh
        products = np.einsum("ide,jde,e->iej", mesh.gradients, mesh.gradients, mesh.volumes)
        nodes = np.tile(mesh.cells, (mesh.dim + 1, 1))
        return SparseMap.from_rows(nodes, products.reshape(nodes.shape), len(mesh.points))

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
        return self._summation(np.ones((len(self._ends), 1)))

    @cached_property
    def _oriented_sum(self) -> SparseMap:
        return self._summation(np.sign(np.diff(self._ends)))

    def _summation(self, signs: np.ndarray) -> SparseMap:
        edges = self.stiffness.cell_edges.T.reshape(-1, 1)
        return SparseMap.from_rows(edges.clip(min=0), 1.0 * signs * (edges >= 0), len(self.stiffness.edges)).T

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


def _switch(peclet: Tensor) -> Tensor:
    """θ."""
    return 1 - 1 / (1 + peclet.square().square())
