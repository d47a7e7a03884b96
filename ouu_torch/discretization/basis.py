"""The functions ψ_j of a basis or of wells, on the finest mesh."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ouu_torch.discretization.levels import MeshLevel
from ouu_torch.discretization.mass import integrate, mass_matrix
from ouu_torch.geometry.locate import BoxTree
from ouu_torch.geometry.sites import Sites
from ouu_torch.statement.actuation import OfBumps, OfFunctions

_MAX_POINTS = 100_000  # Of the rule that integrates one bump.


class BasisValues(NamedTuple):
    """Sparse matrices with one column a function."""

    loads: scipy.sparse.csr_array  # ∫ ψ_j φ_i
    on_cells: scipy.sparse.csr_array  # Means.
    at_nodes: scipy.sparse.csr_array


def function_values(basis: OfFunctions, level: MeshLevel) -> BasisValues:
    named, inside = basis.named, basis.inside
    mass = level.mass if inside is None else mass_matrix(level.mesh, inside)
    sites = Sites.quadrature(named, inside)
    reached = mass.matrix.diagonal() > 0
    columns = []
    for function in basis.functions:
        means = np.zeros(len(level.mesh.cells))
        means[sites.cells] = function.at(sites).cpu().numpy().reshape(len(sites.weights), -1).mean(axis=0)
        load = integrate(function, named, mass, inside)[0].cpu().numpy()
        nodal = function.at_nodes(named).cpu().numpy() * reached
        columns.append([scipy.sparse.csc_array(x[:, None]) for x in (load, means, nodal)])
    return BasisValues(*(scipy.sparse.hstack(own, format="csr") for own in zip(*columns, strict=True)))


def bump_values(wells: OfBumps, level: MeshLevel) -> BasisValues:
    """Each is integrated on a grid of its own, so a well may be far smaller than a cell, or cut by the boundary."""
    mesh = level.mesh
    tree = BoxTree(mesh.points, mesh.cells)
    widths = mesh.extents[tree.locate(wells.centres).cells].min(axis=1)
    loads, amounts = [], []
    for centre, radius, width in zip(wells.centres, wells.radii, widths, strict=True):
        count = 2 * int(np.clip(6 * radius / width, 8, _MAX_POINTS ** (1 / mesh.dim) / 2)) + 1
        ticks = np.linspace(-1, 1, count)
        offsets = np.stack(np.meshgrid(*[ticks] * mesh.dim), axis=-1).reshape(-1, mesh.dim)
        offsets = offsets[np.linalg.norm(offsets, axis=1) < 1]
        found = tree.locate(centre + radius * offsets)
        shares = (1 - np.square(offsets).sum(axis=1)) ** 2 * (found.distances <= found.distances.min())
        shares /= shares.sum()
        load = np.bincount(mesh.cells[found.cells].ravel(), (shares[:, None] * found.weights).ravel(), len(mesh.points))
        loads.append(scipy.sparse.csc_array(load[:, None]))
        amounts.append(scipy.sparse.csc_array(np.bincount(found.cells, shares, len(mesh.cells))[:, None]))
    by_node, by_cell = scipy.sparse.hstack(loads, format="csr"), scipy.sparse.hstack(amounts, format="csr")
    lumped = level.lumped_mass[:, 0].numpy()
    return BasisValues(
        by_node, scipy.sparse.diags_array(1 / mesh.volumes) @ by_cell, scipy.sparse.diags_array(1 / lumped) @ by_node
    )
