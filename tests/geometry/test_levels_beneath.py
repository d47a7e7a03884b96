"""Levels beneath a single mesh, and lists of meshes that are not nested."""

import math

import numpy as np
import pytest
import torch
from common import l2
from gmsh_models import block, plate

import ouu_torch as ouu
from ouu_torch.estimator.bias import extrapolate_bias
from ouu_torch.estimator.statistics import LevelChange
from ouu_torch.files.meshes import read_mesh
from ouu_torch.geometry.coarsen import coarser_meshes
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.mesh import Mesh, among, measures, sub_simplices
from ouu_torch.geometry.named import NamedMesh

MODELS = {"plate": lambda: plate(0.03), "block": lambda: block(0.075)}


def arrays(domain):
    return domain.points.numpy(), domain.cells.numpy()


def euler_number(mesh):
    faces = (np.unique(np.sort(sub_simplices(mesh.cells, k), axis=1), axis=0) for k in range(1, mesh.dim + 2))
    return sum((-1) ** k * len(simplices) for k, simplices in enumerate(faces))


@pytest.mark.parametrize("name", MODELS)
def test_coarse_meshes_keep_holes_zones_and_parts(name):
    fine = read_mesh(MODELS[name]())
    levels = list(coarser_meshes(fine))
    assert len(levels[-1].mesh.points) <= 500
    for named in levels:
        mesh = named.mesh
        read_mesh((mesh.points, mesh.cells))  # It refuses folded and overlapping cells.
        assert euler_number(mesh) == 0
        depth = 0.5 if mesh.dim == 3 else 1
        assert mesh.volumes[named.zones["east"]].sum() == pytest.approx(depth)
        assert mesh.volumes[named.zones["west"]].sum() == pytest.approx(depth * (1 - 0.04 * math.pi), rel=0.04)
        for part, (simplices,) in named.parts.items():
            assert among(simplices, sub_simplices(mesh.cells, simplices.shape[1])).all()
            before = measures(fine.mesh.points, fine.parts[part][0]).sum()
            assert measures(mesh.points, simplices).sum() == pytest.approx(before, rel=0.1 if part == "hole" else 1e-9)


@pytest.mark.parametrize("bounds", [[(0, 1)], [(0, 1), (0, 1)], [(5e5, 5.01e5), (0, 10)], [(0, 1e-6)] * 2])
def test_a_grid_loses_every_other_row_whatever_its_units(bounds):
    fine, coarse = (ouu.box(bounds, (1024 if len(bounds) == 1 else 32) // k, 1) for k in (1, 2))
    first = next(coarser_meshes(read_mesh(arrays(fine))))
    assert np.allclose(first.mesh.points, coarse.points, rtol=1e-12, atol=0)


def test_names_that_pin_every_node_are_given_up():
    mesh = Mesh.from_cells(*arrays(ouu.unit_box(2, 4)))
    speckled = np.random.default_rng(0).random(len(mesh.cells)) < 0.5
    (coarse,) = coarser_meshes(NamedMesh(mesh, zones={"speckled": speckled}))
    assert len(coarse.mesh.points) == 17**2


def test_a_slit_stays_open():
    points, cells = arrays(ouu.box([(0, 1), (0, 1)], 32, 1))
    along = np.flatnonzero((points[:, 1] == 0.5) & (points[:, 0] < 0.5))
    twins = np.arange(len(points))
    twins[along] = len(points) + np.arange(len(along))
    cells = np.where(points[cells, 1].mean(1, keepdims=True) > 0.5, twins[cells], cells)
    points = np.vstack([points, points[along] + [0, 1e-4]])
    (coarse,) = coarser_meshes(read_mesh((points, cells)))
    assert measures(coarse.mesh.points, coarse.mesh.facets).sum() == pytest.approx(5, rel=1e-3)


def test_transfers_are_exact_for_constants_and_for_linear_functions_inside():
    hierarchy = Hierarchy.of([read_mesh(plate(0.03))]).deepened
    for transfer, coarse, fine in zip(hierarchy.transfers, hierarchy.meshes, hierarchy.meshes[1:], strict=False):
        east = fine.points[:, 0] > 1
        assert np.allclose(transfer.prolongation.matrix.sum(axis=1), 1)
        assert np.allclose((transfer.prolongation.matrix @ coarse.points)[east], fine.points[east], atol=1e-5)
        assert np.allclose(transfer.injection.matrix @ fine.points, coarse.points)
        assert np.allclose(transfer.cell_mean.matrix.sum(axis=1), 1)


def groundwater(mesh, dirichlet):
    field = ouu.Matern(2.5, 0.2, 0.7, mean={"west": 0.0, "east": -2.0}, cells=8)
    return ouu.Problem(ouu.mesh_domain(mesh), field, 300.5, 1.0, dirichlet=dirichlet, no_flux=lambda x: x[:, 0] > 0)


@pytest.mark.parametrize(
    ("mesh", "dirichlet"),
    [
        (MODELS["plate"], {"left": 300.0, "river": 301.0, "well": 299.0}),
        (lambda: [plate(0.1), plate(0.03), plate(0.2)], {"left": 300.0, "river": 301.0}),
        (MODELS["block"], {"left": 300.0}),
    ],
    ids=["plate", "list", "block"],
)
def test_the_multilevel_estimate_agrees_with_one_level_for_less_work(mesh, dirichlet):
    task = groundwater(mesh(), dirichlet)
    single = ouu.ExpectedLoss(task, estimator="qmc", samples=16)
    z = torch.full((len(task.points),), 0.2, dtype=torch.float64, requires_grad=True)
    value = single(z)
    ours = ouu.estimate(task, 0.2, single.rmse)
    assert len(ours.levels) > 2
    assert ours.cost < 160
    assert ours.bias > 0
    assert abs(ours.objective - value.item()) < 4 * math.hypot(ours.objective_rmse, single.objective_rmse)
    reference = ouu.estimate(task, 0.2, 2 * single.rmse, estimator="qmc")
    assert l2(ours, ours.gradient - reference.gradient) < 3 * math.hypot(ours.rmse, reference.rmse)


def test_without_variance_the_levels_telescope_to_the_finest_mesh(solver):
    task = groundwater(plate(0.03), {"left": 300.0, "river": 301.0})
    task.field = ouu.Matern(variance=0, mean=task.field.mean)
    many, one = (ouu.estimate(task, 0.2, 1.0, estimator=name, solver=solver) for name in ("mlqmc", "qmc"))
    assert many.objective == pytest.approx(one.objective, rel=1e-6)
    assert torch.allclose(many.gradient, one.gradient, atol=1e-6)


def test_the_gradient_is_the_derivative_of_the_sample_objective():
    loss = ouu.ExpectedLoss(groundwater(plate(0.03), {"left": 300.0, "river": 301.0}), samples=1)
    z, step = loss.problem.points[:, 1].clone().requires_grad_(), loss.problem.points[:, 0].sin()
    loss(z).backward()
    assert (z.grad @ step).item() == pytest.approx((loss(z + step) - loss(z - step)).item() / 2, rel=1e-7)


def test_the_bias_of_a_single_mesh_is_near_the_true_one():
    def estimate(levels):
        return ouu.estimate(ouu.Problem(ouu.mesh_domain(plate(0.03), levels), ouu.Matern(variance=0), 1.0), 1.0, 1.0)

    coarse, fine = estimate(1), estimate(3)
    true = l2(fine, coarse.interpolate("gradient")(fine.points) - fine.gradient)
    assert 0.7 < coarse.bias / true < 2.5


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2])
def test_extrapolation_is_exact_for_a_power_of_uneven_edge_lengths(order):
    errors = np.array([1, 1 / 3, 1 / 4.5]) ** order
    changes = [LevelChange(1, torch.tensor([size]), torch.zeros(1)) for size in -np.diff(errors)]
    assert extrapolate_bias(changes, [3, 1.5]).item() == pytest.approx(errors[-1], rel=1e-6)


def test_counts_and_limits_on_levels_keep_their_meaning():
    task = ouu.Problem(ouu.mesh_domain(plate(0.05), 2), ouu.Matern(), 1.0)
    assert task.domain.levels == 2
    assert len(ouu.ExpectedLoss(task).samples) == 3
    assert ouu.ExpectedLoss(task, samples=[4, 2]).samples == [4, 2]
    with pytest.warns(ouu.ConvergenceWarning, match="With 3 levels"):
        finer = ouu.estimate(ouu.Problem(task.domain, ouu.Matern(variance=0), 1.0), 0.0, 1e-9, max_levels=3)
    assert len(finer.cells) == 4 * len(task.domain.cells)


@pytest.mark.parametrize(("other", "cause"), [(ouu.unit_box(2, 1), "same region"), (None, "nearly one size")])
def test_lists_that_are_no_hierarchy_are_refused(other, cause):
    with pytest.raises(ouu.InputError, match=cause):
        ouu.mesh_domain([plate(0.1), arrays(other) if other else plate(0.1)])
