import numpy as np
import pytest
import torch
from common import problem, random, skfem_matrices, square

import ouu_torch as ouu
from ouu_torch.discretization.mass import integrate, mass_matrices
from ouu_torch.discretization.stiffness import stiffness_matrices
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.data import as_data
from ouu_torch.statement.domain import meshes_of


def box(dim):
    return ouu.box([(0, 1), (-1, 1), (2, 2.5)][:dim], [3, 2, 2][:dim], levels=3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_matrices_equal_those_of_scikit_fem(dim):
    domain = box(dim)
    coefficient = random(len(domain.cells)).exp().numpy()
    stiffness, mass, boundary = skfem_matrices(domain.points.numpy(), domain.cells.numpy(), coefficient)
    ours = stiffness_matrices(meshes_of(domain).hierarchy, np.zeros(len(domain.points), bool))[-1]
    assert abs(ours.matrix(coefficient) - stiffness).max() < 1e-11
    assert abs(mass_matrices(meshes_of(domain).hierarchy)[-1].matrix - mass).max() < 1e-15
    assert (np.unique(ours.mesh.facets) == boundary).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_coarse_matrices_are_galerkin_projections(dim):
    domain = box(dim)
    prolongation = meshes_of(domain).hierarchy.transfers[-1].prolongation.matrix
    *_, coarse, fine = stiffness_matrices(meshes_of(domain).hierarchy, np.zeros(len(domain.points), bool))
    coefficient = random(len(domain.cells), 1).exp()
    projected = prolongation.T @ fine.matrix(coefficient[:, 0].numpy()) @ prolongation
    assert abs(projected - coarse.matrix(fine.transfer.cell_mean(coefficient)[:, 0].numpy())).max() < 1e-11
    assert np.allclose(prolongation @ coarse.mesh.points, fine.mesh.points)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_nodal_values_on_a_box_reshape_to_its_grid(dim):
    grid = ouu.unit_box(dim, 2).points.reshape(*[9] * dim, dim)
    axis = torch.linspace(0, 1, 9, dtype=torch.float64)
    assert torch.equal(grid, torch.stack(torch.meshgrid(*[axis] * dim, indexing="ij"), -1))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_discontinuous_target_is_integrated_exactly(dim):
    domain = ouu.unit_box(dim, 2)
    named = meshes_of(domain).finest
    load, norm = integrate(
        as_data("target", square, named), named, mass_matrices(meshes_of(domain).hierarchy)[-1], None
    )
    assert float(norm) == pytest.approx(0.5**dim)
    assert float(load @ domain.points[:, 0]) == pytest.approx(0.5 * 0.5**dim)


def test_zero_control_costs_half_the_squared_target():
    assert ouu.estimate(problem(2), 0.0, 1e-3).objective == pytest.approx(0.125, abs=1e-15)


@pytest.mark.parametrize("shape", [(7, 1), (7, 13), (2, 3, 7, 8)])
def test_compiled_and_portable_sparse_products_equal_the_dense_one(shape):
    dense = random(5, 7) * (random(5, 7, seed=1) > 0)
    dense[3] = 0
    operator, x = SparseMap(dense.numpy()), random(*shape)
    assert torch.allclose(operator.multiply_compiled(x), dense @ x)
    assert torch.allclose(operator.multiply_torch(x), dense @ x)
