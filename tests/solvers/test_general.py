"""Matrices with advection and reaction, against dense ones and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from common import random

import ouu_torch as ouu
from ouu_torch.benchmark.second_device import SecondDevice
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import stiffness_matrices
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.solvers import krylov, make_solver
from ouu_torch.solvers.base import Unsolvable
from ouu_torch.solvers.refinement import Refined
from ouu_torch.statement.domain import meshes_of

CPU = torch.device("cpu")


def finest(hierarchy, fixed):
    mesh = hierarchy.meshes[-1]
    mask = np.isin(np.arange(len(mesh.points)), mesh.facets) & fixed
    return stiffness_matrices(hierarchy, mask, all_edges=True)[-1]


def box(dim, levels, fixed=True):
    return finest(meshes_of(ouu.unit_box(dim, levels)).hierarchy, fixed)


def system(name, stiffness, matrices):
    return make_solver(name, stiffness, CPU).system(matrices)


def advective(stiffness, samples, peclet):
    """A constant wind, at about this cell Péclet number, upwinded to nearly an M-matrix."""
    points = stiffness.mesh.points
    tangents = points[stiffness.edges[:, 1]] - points[stiffness.edges[:, 0]]
    dim, width = points.shape[1], np.linalg.norm(tangents, axis=1).min()
    along = torch.from_numpy(tangents @ [1.0, 0.6, 0.3][:dim])
    skew = -peclet * width ** (dim - 3) / 3 * along[:, None].repeat(1, samples)
    weights = stiffness.weights((0.5 * random(len(stiffness.mesh.cells), samples)).exp())
    return Matrices(torch.maximum(weights, 0.95 * skew.abs()), skew)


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


@pytest.mark.parametrize(("dim", "levels"), [(1, 7), (2, 4), (3, 2)])
@pytest.mark.parametrize("kind", ["advective", "indefinite", "neumann", "neumann advective"])
def test_solutions_equal_scipys(solver, dim, levels, kind):
    stiffness = box(dim, levels, fixed="neumann" not in kind)
    nodes = len(stiffness.fixed)
    weights, skew, _, _ = advective(stiffness, 9, 0.2 if "neumann" in kind else 30)
    reaction = (1 + 0.1 * random(nodes, 9, seed=3)) / nodes
    matrices = Matrices(
        weights, skew if "advective" in kind else None, reaction * (-60 if kind == "indefinite" else 60)
    )
    assert error(stiffness, matrices, system(solver, stiffness, matrices)) < 1e-8


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_matrices_with_entries_of_any_sign(solver, dim):
    stiffness = box(dim, 1, fixed=False)
    matrices = arbitrary(stiffness, 11)
    assert error(stiffness, matrices, system(solver, stiffness, matrices)) < 1e-9


@pytest.mark.parametrize("transposed", [False, True])
def test_gradcheck_to_second_order(solver, transposed):
    stiffness = box(2, 1)
    backend, nodes = make_solver(solver, stiffness, CPU), len(stiffness.fixed)
    weights, skew, diagonal, _ = arbitrary(stiffness, 2)
    inputs = [x.requires_grad_() for x in (weights + 1, skew, diagonal, random(2, nodes, 1), random(nodes, 1, seed=4))]

    def solve(weights, skew, diagonal, load, boundary):
        made = backend.system(Matrices(weights, skew, diagonal))
        return made.solve_transposed(load) if transposed else made.solve(load, boundary)

    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("reaction", [0.0, 1e-30, np.nan])
def test_a_singular_sample_is_named(solver, symmetric, reaction, monkeypatch):
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", 30)
    stiffness = box(2, 2, fixed=False)
    weights, skew, _, _ = advective(stiffness, 11, 0.1)
    diagonal = torch.ones(len(stiffness.fixed), 11, dtype=torch.float64)
    diagonal[:, 9] = reaction
    matrices = Matrices(weights, None if symmetric else skew, diagonal)
    with pytest.raises(Unsolvable) as failure:
        system(solver, stiffness, matrices).solve(random(len(diagonal), 1))
    assert failure.value.sample == 9


def with_first_pivot(stiffness, pivot):
    """Three matrices. In the second, A_jj is `pivot` at the node that is eliminated first."""
    node = make_solver("cholesky", stiffness, CPU).structure.nodes[0]
    matrices = arbitrary(stiffness, 3).apply(lambda x: (8 * x).round() / 8)
    matrices.diagonal[node, 1] += pivot - matrices.to_scipy(stiffness, 1)[node, node]
    return matrices


def test_a_small_pivot_is_made_up_for():
    stiffness = box(2, 2)
    matrices = with_first_pivot(stiffness, 1e-10)
    made = system("cholesky", stiffness, matrices)
    assert error(stiffness, matrices, made, 1) < 1e-11
    assert error(stiffness, matrices, replace(made, prepared=made.prepared.factors), 1) > 1e-9


def test_a_zero_pivot_is_refused_with_a_remedy_that_works(solver):
    stiffness = box(2, 2)
    matrices = with_first_pivot(stiffness, 0.0)
    made = system(solver, stiffness, matrices)
    if solver == "cholesky":
        with pytest.raises(Unsolvable, match="`solver`=klu") as failure:
            made.solve(random(len(stiffness.fixed), 1))
        assert failure.value.sample == 1
    else:
        assert error(stiffness, matrices, made, 1) < 1e-9


@pytest.mark.parametrize("peclet", [0.1, 10, 1000])
def test_upwinded_matrices_need_no_refinement_and_few_iterations(peclet):
    stiffness = box(2, 4)
    matrices = advective(stiffness, 2, peclet)
    direct, iterative = (system(name, stiffness, matrices) for name in ("cholesky", "cg"))
    assert not isinstance(direct.prepared, Refined)
    assert error(stiffness, matrices, direct) < 1e-12
    assert error(stiffness, matrices, iterative) < 1e-8
    assert iterative.prepared.iterations <= 16


@pytest.mark.parametrize("cells", [[(40, 40)], [(7, 9), (17, 19), (40, 40)], [(17, 19), (45, 7), (40, 8)]])
@pytest.mark.parametrize("peclet", [None, 10])
def test_multigrid_without_nested_meshes(cells, peclet):
    """With none beneath, with unrelated ones, and with one that has more nodes than the finest."""
    named = [meshes_of(ouu.box([(0, 1), (0, 1)], counts, 1)).finest for counts in cells]
    stiffness = finest(Hierarchy.of(named), fixed=True)
    matrices = advective(stiffness, 2, peclet or 0)
    matrices = matrices if peclet else matrices._replace(skew=None)
    made = system("cg", stiffness, matrices)
    assert error(stiffness, matrices, made) < 1e-8
    assert made.prepared.iterations <= 30


@pytest.mark.own_device
def test_krylov_runs_on_another_device_with_one_transfer_a_step():
    stiffness = box(2, 3, fixed=False)
    load = random(len(stiffness.fixed), 1)
    matrices = advective(stiffness, 2, 1)._replace(diagonal=random(len(load), 2).exp())
    expected = system("cg", stiffness, matrices).solve_transposed(load)
    with SecondDevice() as mode:
        made = system("cg", stiffness, matrices.apply(lambda x: x.to("meta", non_blocking=True)))
        state = made.solve_transposed(load.to("meta", non_blocking=True))
        assert mode.waits <= made.prepared.iterations + 3
        assert torch.allclose(state.cpu(), expected)
