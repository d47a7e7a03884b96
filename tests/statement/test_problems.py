"""Users' own problems: regions, boundaries, fields, bounds, and the errors that name their causes."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from commands import call, result
from common import bump, problem, random, skfem_matrices, square

import ouu_torch as ouu


def test_regions_boundaries_and_source_against_dense_linear_algebra():
    import skfem

    domain = ouu.box([(0, 2), (0, 1)], (4, 2), 2)
    points, cells, target = domain.points.numpy(), domain.cells.numpy(), random(len(domain.points))
    task = ouu.Problem(
        domain,
        ouu.Matern(variance=0, mean=math.log(2)),
        target,
        1e-3,
        source=3.0,
        dirichlet={"left": 1.0},
        no_flux=["top", "bottom"],
        control_region=lambda x: x[:, 0] < 0.75,
        observed_region=lambda x: x[:, 0] > 0.5,
    )
    stiffness, mass, _ = skfem_matrices(points, cells, np.full(len(cells), 2.0))
    mesh, centres = skfem.MeshTri(points.T.copy(), cells.T.copy()), points[cells].mean(1)[:, 0]
    acts, sees = (
        skfem.BilinearForm(lambda u, v, _: u * v)
        .assemble(skfem.Basis(mesh, mesh.elem(), elements=np.flatnonzero(x)))
        .toarray()
        for x in (centres < 0.75, centres > 0.5)
    )
    free, nodes, lifted = ~np.isin(points[:, 0], (0, 2)), acts.diagonal() > 0, 1.0 * (points[:, 0] == 0)
    inverse = np.zeros_like(acts)
    inverse[np.ix_(free, free)] = np.linalg.inv(stiffness.toarray()[np.ix_(free, free)])
    offset, response = lifted + inverse @ (3 * mass.sum(1).A1 - stiffness @ lifted), inverse @ acts[:, nodes]
    hessian = response.T @ sees @ response + 1e-3 * acts[np.ix_(nodes, nodes)]
    expected = np.linalg.solve(hessian, response.T @ sees @ (target.numpy() - offset))

    optimum = ouu.minimize(task, 1e-8)
    assert np.allclose(optimum.control[nodes], expected, atol=1e-4)
    assert not optimum.control[~nodes].any()
    assert np.allclose(optimum.mean_state, offset + response @ expected, atol=1e-6)


@pytest.mark.parametrize("alpha", [1e-3, 1e-6])
def test_the_bounded_optimum_equals_scipys(alpha):
    task = problem(2, alpha=alpha, bounds=(0.0, lambda x: 5 + 10 * x[:, 0]))
    lower, upper = torch.zeros(81), 5 + 10 * task.points[:, 0]
    loss = ouu.ExpectedLoss(task, samples=1024, seed=3)

    def function(z):
        control = torch.tensor(z, requires_grad=True)
        (value := 1e4 * loss(control)).backward()
        return value.item(), control.grad.numpy()

    bounds = scipy.optimize.Bounds(lower.numpy(), upper.numpy())
    expected = scipy.optimize.minimize(function, np.zeros(81), jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-13)
    optimum = ouu.minimize(task, 5e-6)
    assert ((lower <= optimum.control) & (optimum.control <= upper)).all()
    assert (optimum.control == upper).any()
    assert (optimum.control == lower).any()
    assert 1e4 * loss(optimum.control).item() == pytest.approx(expected.fun, rel=2e-5)


@pytest.mark.slow
def test_evaluations_under_bounds_do_not_grow_with_the_mesh():
    coarse, fine = (ouu.minimize(problem(levels, bounds=(0, 20))).evaluations for levels in (4, 7))
    assert fine < 1.5 * coarse


def test_a_small_alpha_frees_nodes_that_overshot_their_bounds():
    task = problem(4, alpha=1e-5, bounds=(-10, 10), field={"variance": 0})
    optimum = ouu.minimize(task)
    clamped = ouu.minimize(problem(4, alpha=1e-4, field={"variance": 0})).control.clamp(-10, 10)
    assert optimum.objective < ouu.estimate(task, clamped).objective
    assert optimum.evaluations <= 30


def test_float32_with_data_far_from_zero():
    task = problem(3, dirichlet=300.0, target=lambda x: 300 + square(x))
    single, double = (ouu.estimate(task, bump, 1e-3, dtype=x) for x in ("float32", "float64"))
    assert single.objective == pytest.approx(double.objective, rel=1e-3)


def test_equal_bounds_fix_the_control():
    assert (ouu.minimize(problem(2, bounds=(2.0, 2.0)), 1e-4).control == 2).all()


def test_an_earlier_result_serves_as_data_on_another_mesh():
    coarse = ouu.minimize(problem(3), 1e-4)
    steps = []
    fine = ouu.minimize(problem(4), 1e-4, initial=coarse, callback=steps.append)
    assert steps[0].objective == pytest.approx(fine.objective, rel=0.02)
    certain = problem(3, target=coarse, field={"variance": 0}, alpha=1e-9)
    assert torch.allclose(ouu.minimize(certain, 1e-8).mean_state, coarse.mean_state, atol=1e-3)


@pytest.mark.parametrize("sampler", ["dense", "circulant", "guided"])
def test_a_users_tilted_covariance_is_exact(sampler):
    def correlation(lag):
        return torch.exp(-((lag[..., 0] + lag[..., 1]).square() + 4 * lag[..., 1].square()).sqrt())

    domain = ouu.unit_box(2, 1)
    layer = ouu.RandomField(domain, ouu.Stationary(correlation, 0.3, (0.1, 0.2)), sampler=sampler)
    factor = layer(torch.eye(layer.dimension, dtype=torch.float64)).log()
    lags = (domain.points[:, None] - domain.points) / torch.tensor([0.1, 0.2], dtype=torch.float64)
    assert torch.allclose(factor.T @ factor, 0.3 * correlation(lags), atol=1e-13)


@pytest.mark.parametrize(
    ("nu", "length"), [(1e-8, 1), (1e8, 1), (1e300, 0.3), (math.inf, 1), (0.5, 1e-12), (0.5, 1e12), (math.inf, 1e3)]
)
def test_extreme_smoothness_and_lengths_keep_the_variance(nu, length):
    layer = ouu.RandomField(ouu.unit_box(2, 2), ouu.Matern(nu, 0.3, length))
    factor = layer(torch.eye(layer.dimension, dtype=torch.float64)).log()
    assert torch.allclose(factor.square().sum(0), torch.tensor(0.3).double(), atol=1e-7)


def test_clipping_is_on_request_and_reports_its_error(monkeypatch):
    monkeypatch.setattr("ouu_torch.fields.circulant.MAX_DIMENSION", 2000)
    domain, options = ouu.unit_box(2, 1), {"nu": 2.5, "variance": 0.3, "correlation_length": 5}
    with pytest.raises(ouu.InputError, match=r"at least .* normals .* Lower `cells`.*`clip_eigenvalues`"):
        ouu.RandomField(domain, ouu.Matern(**options), sampler="circulant").dimension  # noqa: B018
    layer = ouu.RandomField(domain, ouu.Matern(**options, clip_eigenvalues=True), sampler="circulant")
    exact = ouu.RandomField(domain, ouu.Matern(**options))
    ours, truth = (x(torch.eye(x.dimension, dtype=torch.float64)).log() for x in (layer, exact))
    assert (ours.T @ ours - truth.T @ truth).abs().max().item() == pytest.approx(layer.covariance_error)
    estimate = ouu.estimate(ouu.Problem(domain, layer.field, square), bump, 1e-3, sampler="circulant")
    assert estimate.covariance_error == layer.covariance_error > 0


def test_float32_is_within_its_documented_accuracy(solver):
    single, double = (ouu.estimate(problem(4), bump, 1e-4, dtype=x, solver=solver) for x in ("float32", "float64"))
    assert single.objective == pytest.approx(double.objective, rel=1e-5)
    assert (single.gradient - double.gradient).norm() < 1e-4 * double.gradient.norm()


def test_float32_trains():
    single, double = (ouu.minimize(problem(3), dtype=x) for x in (torch.float32, torch.float64))
    assert single.objective == pytest.approx(double.objective, rel=1e-3)


def _estimate(**problem_options):
    return ouu.estimate(problem(2, **problem_options), bump, 1e-2)


ERRORS = {
    r"`target` is nan at \(": lambda: problem(2, target=lambda x: (x[:, 0] - 0.5).log()),
    "`source` is inf": lambda: problem(2, source=math.inf),
    "`dirichlet` is nan": lambda: problem(2, dirichlet=math.nan),
    "`mean` is nan": lambda: _estimate(field={"mean": math.nan}),
    "`initial` is inf": lambda: ouu.minimize(problem(2), initial=math.inf),
    r"must map points \(\d+, 2\) to values": lambda: problem(2, target=lambda x: x),
    "no Dirichlet boundary": lambda: problem(2, no_flux=lambda x: x[:, 0] > -1),
    "names are: left, right, bottom, top": lambda: problem(2, no_flux="north"),
    "which `no_flux` covers": lambda: problem(2, no_flux="top", dirichlet={"top": 1.0}),
    "at the centre of no cell": lambda: problem(2, control_region=lambda x: x[:, 0] > 2),
    "`bounds` leave no control": lambda: problem(2, bounds=(1.0, 0.0)),
    "exp.Z. overflows float64": lambda: _estimate(field={"variance": 1e6}, dirichlet=1.0),
    "second moment is too large": lambda: _estimate(field={"variance": 1e3}),
    "`coefficient_bounds` must be a finite": lambda: problem(2, coefficient_bounds=(1.0, 0)),
    "`bounds` is fixed": lambda: setattr(problem(2), "bounds", (0, 1)),
    "For a batch of targets": lambda: _estimate(target=random(2, 81)),
    "`problem` must be something like": lambda: ouu.minimize(ouu.unit_box()),
    "overflows float32": lambda: ouu.estimate(problem(2, field={"mean": 60.0}), bump, dtype="float32"),
    "not finite: the state": lambda: _estimate(source=1e200),
    "not positive definite": lambda: ouu.estimate(
        ouu.Problem(ouu.unit_box(1, 2), ouu.Stationary(lambda t: (t[..., 0].abs() < 0.5).double()), 0.0), 0.0
    ),
    "one for each of the 2 axes": lambda: _estimate(field={"correlation_length": (1, 2, 3)}),
    "infinite.*`coefficient_bounds`": lambda: problem(2, risk=ouu.Entropic(1.0)),
    r"GB.*Lower `levels`": lambda: problem(15),
    r"normals.*Lower `cells`": lambda: ouu.estimate(problem(4, dim=3, field={"nu": 5, "correlation_length": 9}), 0.0),
    "Did you mean seed": lambda: ouu.minimize(problem(2), sede=1),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_name_their_cause(message):
    with pytest.raises(ouu.Error, match=message):
        ERRORS[message]()


@pytest.mark.parametrize("name", ["interval", "cube", "lshape", "bounded", "cvar"])
@pytest.mark.slow
def test_the_examples_train_at_small_size(name, tmp_path):
    small = ["problem.levels=2", "optimizer.tolerance=1e-3", "compare=20"]
    assert call("train", f"problem={name}", *small, f"hydra.run.dir={tmp_path}") == 0
    assert result(tmp_path)["gradient_norm"] <= 1e-3
    assert result(tmp_path)["comparison"].keys() == {"given", "deterministic"}
    assert {path.stem for path in tmp_path.glob("*.png")} == {"solution", "data", "variances", "comparison"}


@pytest.mark.slow
def test_the_aquifer_trains_in_its_own_units(tmp_path, capsys):
    assert call("train", "problem=aquifer", "optimizer.tolerance=1e11", f"hydra.run.dir={tmp_path}") == 0
    assert "Skipped 3 of 36 rows" in capsys.readouterr().err
    heads = np.load(tmp_path / "result.npz")["mean_state"]
    assert 298.9 < heads.min() < 301 < heads.max() < 302
    assert len(result(tmp_path)["levels"]) == 3
