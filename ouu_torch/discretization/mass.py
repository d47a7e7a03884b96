"""Mass matrices of P1 elements, and load vectors."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.discretization.places import Place
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.mesh import Mesh, measures
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites, degree_two_rule
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.data import Data


def mass_matrix(mesh: Mesh, inside: np.ndarray | None = None) -> SparseMap:
    """M_ij = ∫ φ_i φ_j over the cells where the mask `inside` (E,) holds; by default over all."""
    count, vertices = len(mesh.points), mesh.dim + 1
    share = mesh.volumes * (1.0 if inside is None else inside) / (vertices * (vertices + 1))
    couplings = np.bincount(mesh.cell_edges.ravel(), share.repeat(mesh.cell_edges.shape[1]))
    diagonal = np.bincount(mesh.cells.ravel(), share.repeat(vertices), count)
    starts = np.searchsorted(mesh.edges[:, 0], np.arange(count + 1)).astype(np.int32)
    upper = scipy.sparse.csr_array((couplings, mesh.edges[:, 1].astype(np.int32), starts), (count, count))
    upper = upper + scipy.sparse.diags_array(diagonal)
    return SparseMap(upper + upper.T)


def facet_mass(mesh: Mesh, facets: np.ndarray) -> SparseMap:
    """M_ij = ∫ φ_i φ_j over the `facets` (F, d)."""
    vertices = facets.shape[1]
    sums = SparseMap.from_rows(facets, 1.0, len(mesh.points)).matrix
    shares = measures(mesh.points, facets) / (vertices * (vertices + 1))
    return SparseMap(sums.T @ scipy.sparse.diags_array(shares) @ sums + scipy.sparse.diags_array(sums.T @ shares))


def lumped_measure(mesh: Mesh, simplices: np.ndarray) -> np.ndarray:
    """∫ φ_i (n,) over some cells or faces (m, k)."""
    vertices = simplices.shape[1]
    return np.bincount(
        simplices.ravel(), measures(mesh.points, simplices).repeat(vertices) / vertices, len(mesh.points)
    )


def mass_matrices(hierarchy: Hierarchy, inside: np.ndarray | None = None) -> list[SparseMap]:
    """Over the finest cells `inside`, on every level."""
    return coarsened_masses(hierarchy, mass_matrix(hierarchy.finest.mesh, inside))


def coarsened_masses(hierarchy: Hierarchy, finest: SparseMap) -> list[SparseMap]:
    """A mass matrix of the finest mesh, and on each coarser level PᵀMP.

    A coarse norm is then that of the prolonged values, even if the coarse mesh has another outline.
    """

    def coarsen(transfer: Transfer, fine: SparseMap) -> SparseMap:
        return SparseMap(transfer.prolongation.T.matrix @ fine.matrix @ transfer.prolongation.matrix)

    return hierarchy.descend(finest, coarsen)


def squared_norm(mass: SparseMap, values: Tensor) -> Tensor:
    """∫ v² = vᵀMv for nodal values (..., n)."""
    return _SquaredNorm.apply(values, mass)


class _SquaredNorm(torch.autograd.Function):
    """M is symmetric, so its derivative 2Mv needs no second product."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, mass: SparseMap) -> Tensor:
        ctx.mass, image = mass, mass.vector(values)
        ctx.save_for_backward(values, image)
        return (values * image).sum(-1)

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        values, image = ctx.saved_tensors
        return (ctx.mass.vector(values) if torch.is_grad_enabled() else image) * (2 * cotangent[..., None]), None


def integrate(data: Data, named: NamedMesh, mass: SparseMap, inside: np.ndarray | None) -> tuple[Tensor, Tensor]:
    """The load vector ∫ g φ_i (..., nodes) and ∫ g² (...) over the cells `inside`, whose mass matrix is given.

    The quadrature points lie inside the cells, so a function's jumps along their faces cost no accuracy.
    """
    if data.is_piecewise_linear:
        values = data.at_nodes(named)
        load = mass.vector(values)
        return load, (values * load).sum(-1)
    sites = Sites.quadrature(named, inside)
    values = data.at(sites).unflatten(-1, (len(sites.weights), -1)).cpu()
    weighted = values * torch.from_numpy(named.mesh.volumes[sites.cells] / len(sites.weights))
    shares = (torch.from_numpy(sites.weights).T @ weighted).flatten(-2)
    load = shares.new_zeros(*shares.shape[:-1], len(named.mesh.points))
    return load.index_add(-1, torch.from_numpy(sites.simplices.T.ravel()), shares), (weighted * values).sum((-2, -1))


def solve_mass(mass: SparseMap, load: Tensor, dim: int) -> Tensor:
    """M⁻¹ load (..., n, B), and zero where M is.

    Chebyshev's iteration needs no inner product: on any mesh, M over its row sums has its spectrum in [1/(d+2), 1].
    """
    lumped = mass(load.new_ones(load.shape[-2], 1))
    inverse = torch.where(lumped > 0, 1 / lumped, 0.0)
    centre, radius = (dim + 3) / (2 * dim + 4), (dim + 1) / (2 * dim + 4)
    ratio = radius / centre
    solution = step = inverse * load / centre
    residual = load
    for _ in range(32):
        residual = residual - mass(step)
        previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
        step = previous * ratio * step + 2 * ratio / radius * inverse * residual
        solution = solution + step
    return solution


def integrate_facets(data: Data, place: Place) -> Tensor:
    """∫ g φ_i (nodes,) over the facets of a place on the finest mesh, by the rule of degree 2."""
    facets = place.sites.simplices
    sites = Sites(place.sites.named, facets, degree_two_rule(facets.shape[1]))
    weights = torch.from_numpy(np.tile(place.measures / facets.shape[1], facets.shape[1]))
    return sites.interpolation.T.vector(weights * data.at(sites).cpu())
