"""Conditioned fields, against the kriging formulas in NumPy. All data is made up."""

import copy
import pickle
import re

import numpy as np
import pytest
import torch
from common import matern

import ouu_torch as ouu
from ouu_torch.benchmark.second_device import SecondDevice
from ouu_torch.fields.choice import AdaptiveSampler
from ouu_torch.fields.grid import Grid
from ouu_torch.geometry.sites import Sites
from ouu_torch.statement.covariance import distribution_of, mean_of
from ouu_torch.statement.domain import meshes_of

CPU = torch.device("cpu")
# On a node, between nodes, close together, and outside the unit square.
POINTS = np.array([(0.5, 0.25), (0.13, 0.71), (0.8, 0.8), (0.81, 0.8), (1.2, 0.4)])
VALUES = np.array([0.3, -0.5, 0.9, 0.88, 0.1])
WELLS = POINTS, VALUES


def kriging(x, points, nu, length, variance=1.0, std=0.0):
    """The weights (n, m) of the residuals, and the conditional covariance (n, n)."""
    joint, n = variance * matern(np.vstack([x, points]), nu, length), len(x)
    weights = np.linalg.solve(joint[n:, n:] + np.eye(len(points)) * np.square(std), joint[n:, :n]).T
    return weights, joint[:n, :n] - weights @ joint[n:, :n]


def nodes(grid):
    return grid.low + np.indices(grid.shape).reshape(len(grid.cells), -1).T * grid.spacing


def rows(field, grid, kind="auto", picked=slice(None)):
    """Those of B, as the Jacobian of the sampler, and the factor."""
    holder, distribution = AdaptiveSampler(grid, kind, "smooth"), distribution_of(field, len(grid.cells))
    factor, sampler = holder.factor(distribution, CPU, torch.float64, True), holder.sampler(distribution)
    normals = torch.zeros(len(nodes(grid)[picked]), sampler.dimension, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(sampler.sample(factor.values, normals)[picked].trace(), normals)[0].numpy(), factor


def square(levels=3):
    domain = ouu.unit_box(dim=2, levels=levels)
    return domain, meshes_of(domain).finest


@pytest.mark.parametrize("kind", ["dense", "guided", "circulant"])
@pytest.mark.parametrize("std", [0.0, [0.1, 0, 0.3, 0.01, 2]])
@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2.5, np.inf])
def test_the_covariance_is_krigings(nu, std, kind):
    grid = Grid((0, 0), (1, 1), (8, 6))
    b, factor = rows(ouu.Matern(nu, 2.0, (0.3, 0.2), measurements=WELLS, measurement_std=std), grid, kind)
    assert np.abs(2 * b @ b.T - kriging(nodes(grid), POINTS, nu, (0.3, 0.2), 2.0, std)[1]).max() < 1e-10
    assert factor.constant == 0
    assert factor.error < 1e-10


@pytest.mark.parametrize(
    ("cells", "nu", "count"),
    [
        ((64, 64), 0.5, 5),
        ((64, 64), 2.5, 5),
        ((64, 64), np.inf, 5),
        ((40, 32), 2.5, 60),
        ((1200,), 1.5, 5),
        ((12, 10, 8), 1, 5),
    ],
)
def test_large_grids_at_utm_coordinates(cells, nu, count):
    rng, dim = np.random.default_rng(0), len(cells)
    low = np.array([5e5, 5.4e6, 0])[:dim]
    grid, points = Grid(tuple(low), tuple(low + 1000), cells), low + rng.uniform(-100, 1100, (count, dim))
    picked = [0, grid.size - 1, *rng.choice(grid.size, 8)]
    b, factor = rows(ouu.Matern(nu, 1.0, 250, measurements=(points, np.zeros(count))), grid, picked=picked)
    error = np.abs(b @ b.T - kriging(nodes(grid)[picked], points, nu, 250)[1]).max()
    assert error < 1e-10
    assert error < factor.error + 1e-11 < 1e-8


@pytest.mark.parametrize("kind", ["dense", "guided"])
def test_a_correlation_that_is_not_even_along_each_axis(kind):
    shear, grid = np.array([[1, 0.7], [0, 1]]), Grid((0, 0), (1, 1), (6, 6))

    def sheared(lags):
        return torch.exp(-(lags @ torch.from_numpy(shear)).norm(dim=-1))

    b, _ = rows(ouu.Stationary(sheared, 1.0, 0.3, measurements=WELLS), grid, kind)
    assert np.abs(b @ b.T - kriging(nodes(grid) @ shear, POINTS @ shear, 0.5, 0.3)[1]).max() < 1e-11


@pytest.mark.parametrize("kind", ["dense", "guided"])
def test_leading_normals_carry_the_most_variance(kind):
    b, _ = rows(ouu.Matern(1.5, 1.0, 0.4, measurements=WELLS), Grid((0, 0), (1, 1), (12, 12)), kind)
    principal = np.linalg.eigvalsh(b @ b.T)[::-1]
    assert np.square(b[:, :20]).sum() > 0.95 * principal[:20].sum()


@pytest.mark.parametrize("form", ["number", "function", "nodal", "zones"])
def test_the_mean_is_krigings_for_any_prior(form):
    domain, named = square(1)

    def plane(x):
        return 1 + x[:, 0] - 2 * x[:, 1]

    given, prior = {
        "number": (0.4, lambda x: np.full(len(x), 0.4)),
        "function": (plane, plane),
        "nodal": (plane(named.mesh.points), lambda x: plane(x.clip(0, 1))),
        "zones": (
            {(lambda x: x[:, 1] < 0.5): 2.0, (lambda x: x[:, 1] > 0.5): plane},
            lambda x: np.where(x[:, 1] < 0.5, 2, plane(x)),
        ),
    }[form]
    mean = mean_of(ouu.Matern(2, 0.5, 0.3, given, measurements=WELLS, measurement_std=0.1), named)
    finer = meshes_of(domain).refined()
    for data, mesh in [(mean, named), (mean.refined(finer.hierarchy.transfers[-1]), finer.finest)]:
        sites = Sites.centroids(mesh)
        weights, _ = kriging(sites.points, POINTS, 2, 0.3, 0.5, 0.1)
        assert np.abs(data.at(sites).numpy() - prior(sites.points) - weights @ (VALUES - prior(POINTS))).max() < 1e-12


@pytest.mark.parametrize("sampler", ["dense", "guided"])
@pytest.mark.own_device
def test_random_field_has_the_distribution_on_any_device(sampler):
    domain, named = square(2)
    layer = ouu.RandomField(domain, ouu.Matern(1.5, 0.5, 0.2, 0.2, measurements=WELLS), sampler=sampler)
    normals = torch.eye(layer.dimension + 1, layer.dimension, dtype=torch.float64)
    gaussian = layer(normals).log().numpy()
    mean, b = gaussian[-1], gaussian[:-1] - gaussian[-1]
    weights, covariance = kriging(named.mesh.points, POINTS, 1.5, 0.2, 0.5)
    assert np.abs(mean - 0.2 - weights @ (VALUES - 0.2)).max() < 1e-12
    assert np.abs(b.T @ b - covariance).max() < 1e-11
    for dtype in (torch.float32, torch.float64):
        with SecondDevice():
            there = layer(normals.to("meta", dtype))
            assert (there.device.type, there.dtype) == ("meta", dtype)
            assert np.abs(there.cpu().log().numpy() - gaussian).max() < 1e-5
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        twin.load_state_dict(layer.state_dict())
        assert torch.equal(twin(normals), layer(normals))


def test_gradients_reach_the_prior_mean_and_the_variance():
    domain, named = square(1)
    mean = torch.zeros(len(named.mesh.points), dtype=torch.float64, requires_grad=True)
    variance = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    layer = ouu.RandomField(domain, ouu.Matern(1.5, variance, 0.3, mean, measurements=WELLS))
    normals = torch.linspace(-1, 1, layer.dimension, dtype=torch.float64)
    with torch.inference_mode():
        layer(normals)
    assert torch.autograd.gradcheck(lambda *_: layer(normals), (mean, variance), fast_mode=True)


def test_a_file_with_gaps_is_read_once(tmp_path):
    path, (_, named) = tmp_path / "wells.csv", square()
    path.write_text("well,y,x,depth,log k\nA,0.2,0.1,5,0.5\nB,0.4,0.3,6,NA\nC,0.6,0.5,7,-9999\nD,0.8,0.7,8,-1\n")
    field = ouu.Matern(measurements=f"{path}:log k", measurement_std=[0.1, 0.2, 0.3, 0.4])
    with pytest.warns(ouu.InputWarning, match="Skipped 2 of 4"):
        distribution = distribution_of(field, named)
    path.unlink()
    same = ouu.Matern(measurements=([(0.1, 0.2), (0.7, 0.8)], [0.5, -1]), measurement_std=[0.1, 0.4])
    assert distribution.shape == distribution_of(same, named).shape
    assert distribution_of(field, named).kriging is distribution.kriging
    assert mean_of(field, named).identity == mean_of(field, named).identity is not None


def test_new_measurements_and_variances_are_followed():
    domain, _ = square(2)
    layer = ouu.RandomField(domain, ouu.Matern(correlation_length=0.2), sampler="guided")
    settings = {"correlation_length": 0.2}
    changes = {"measurements": WELLS}, {"measurement_std": 0.2}, {"variance": 1.0}, {"measurements": ([(0, 0)], [1])}
    for change in changes:
        setattr(layer.field, *next(iter(change.items())))
        settings |= change
        fresh = ouu.RandomField(domain, ouu.Matern(**settings), sampler="guided")
        normals = torch.linspace(-1, 1, fresh.dimension)
        assert torch.equal(layer(normals), fresh(normals))


def test_a_repeated_exact_measurement_counts_once():
    assert len(distribution_of(ouu.Matern(measurements=([0.5, 0.1, 0.5], [1, 2, 1])), 1).measurements) == 2


def test_the_suggested_error_cures_a_singular_system():
    points = np.random.default_rng(0).uniform(size=(100, 2))
    field = ouu.Matern(np.inf, 4.0, measurements=(points, points[:, 0]))
    with pytest.raises(ouu.InputError, match="`measurement_std`") as refusal:
        distribution_of(field, 2)
    field.measurement_std = float(re.search(r"at least (\S+),", str(refusal.value))[1])
    grid = Grid((0, 0), (1, 1), (8, 8))
    for kind in ("dense", "guided"):
        b, _ = rows(field, grid, kind)
        assert np.abs(4 * b @ b.T - kriging(nodes(grid), points, np.inf, 1, 4, field.measurement_std)[1]).max() < 1e-8


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measurements": ([(0.5, 0.5)] * 2, [1, 2])}, "two values 1.0 and 2.0.*`measurement_std`"),
        ({"measurements": None, "measurement_std": 0.1}, "without `measurements`"),
        ({"measurements": 3}, "path or a pair"),
        ({"measurements": (POINTS, VALUES[:3])}, r"values \(m,\)"),
        ({"measurements": (POINTS[:, 0], VALUES)}, r"shape \(m, 2\)"),
        ({"measurements": (POINTS, VALUES * np.nan)}, "finite"),
        ({"measurements": "absent.csv"}, "absent.csv"),
        ({"measurements": "grid.npy"}, "not a table"),
        ({"measurement_std": -1}, "`measurement_std` must be"),
        ({"measurement_std": "small"}, "real numbers"),
        ({"measurement_std": [1, 2]}, "each of the 5 points"),
        ({"variance": 0}, "`variance` above 0"),
        ({"correlation_length": torch.ones(1, requires_grad=True)}, "`correlation_length` cannot be learnt"),
        ({"variance": torch.ones(1, requires_grad=True), "measurement_std": 1}, "`variance` cannot be learnt"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ouu.InputError, match=message):
        distribution_of(ouu.Matern(**{"measurements": WELLS, **settings}), 2)
