"""Matrices with advection and reaction, against dense ones and SciPy."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from common import discretization, random

import ouu_torch as ouu
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import stiffness_matrices
from ouu_torch.solvers import make_solver

CPU = torch.device("cpu")


def box(dim, levels, fixed=True, all_edges=True):
    hierarchy = discretization(ouu.Problem(ouu.unit_box(dim, levels), ouu.Matern(), 0.0)).hierarchy
    mesh = hierarchy.meshes[-1]
    mask = np.isin(np.arange(len(mesh.points)), mesh.facets) & fixed
    return stiffness_matrices(hierarchy, mask, all_edges)[-1]


def error(stiffness, matrices, system, sample=-1):
    """The largest relative one of a plain and a transposed solve."""
    load, free = random(2, len(stiffness.fixed), matrices.weights.shape[1], seed=5), ~stiffness.fixed
    factor = scipy.sparse.linalg.splu(matrices.to_scipy(stiffness, sample)[free][:, free].tocsc())
    errors = []
    for state, mode in (system.solve(load), "N"), (system.solve_transposed(load), "T"):
        assert not state[:, stiffness.fixed].any()
        expected = factor.solve(load[1, free, sample].numpy(), mode)
        errors.append(np.abs(state[1, free, sample].numpy() - expected).max() / np.abs(expected).max())
    return np.max(errors)


def arbitrary(stiffness, samples):
    edges, nodes = len(stiffness.edges), len(stiffness.fixed)
    return Matrices(random(edges, samples).exp(), random(edges, samples, seed=1), random(nodes, samples, seed=2))


def test_matrices_equal_their_definition():
    stiffness = box(2, 1)
    matrices = arbitrary(stiffness, 2)
    dense = np.diag(matrices.diagonal[:, 1])
    for (i, j), w, s in zip(stiffness.edges, matrices.weights[:, 1].numpy(), matrices.skew[:, 1].numpy(), strict=True):
        assert i < j
        dense[i, [i, j]] += [w + s, -w - s]
        dense[j, [j, i]] += [w - s, s - w]
    u, pattern = random(len(dense), 1), stiffness.pattern
    assert np.allclose(matrices.to_scipy(stiffness, 1).toarray(), dense)
    assert np.allclose(matrices.transposed(stiffness).to_scipy(stiffness, 1).toarray(), dense.T)
    assert np.allclose(matrices.multiply(stiffness, u)[:, 1], dense @ u[:, 0].numpy())
    assert np.allclose(
        matrices.entries(pattern)[:, 1], dense[pattern.free[pattern.rows], pattern.free[pattern.columns]]
    )


@pytest.mark.parametrize("fixed", [True, False])
def test_first(solver, fixed):
    stiffness = box(2, 3, fixed)
    matrices = arbitrary(stiffness, 3)
    if solver == "cg":
        return
    assert error(stiffness, matrices, make_solver(solver, stiffness, CPU).system(matrices)) < 1e-9
