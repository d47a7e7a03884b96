"""Elastic bodies against closed forms, and topology optimization against the values of independent code."""

import math

import meshio
import numpy as np
import pytest
import torch

import ouu_torch as ouu
from ouu_torch.solvers.cholesky import Cholesky

NO_CONTROL = torch.zeros(1, dtype=torch.float64)


def compliance(u, mesh):
    return mesh.compliance(u)


def cantilever(power=3, cells=(15, 5), levels=3, **more):
    body = ouu.Elasticity(
        lambda control: 1e-9 + (1 - 1e-9) * control**power,
        0.3,
        dirichlet={"left": (0, 0)},
        point_forces={(60, 10): lambda angle: (angle.cos(), angle.sin())},
    )
    volume = ouu.Constraint(lambda control, mesh: mesh.integrate(control) / 1200, at_most=0.5)
    arguments = {"actuator": ouu.MaterialDensity(2.4), "loss": compliance, "alpha": 0, "constraints": [volume]} | more
    domain = ouu.box([(0, 60), (0, 20)], cells=cells, levels=levels)
    return ouu.Problem(domain, random={"angle": ouu.Uniform(-math.pi / 6, math.pi / 6)}, equation=body, **arguments)


def of_state(body, domain, function):
    task = ouu.Problem(domain, equation=body, actuator=ouu.Basis([1.0]))
    return ouu.Expectation(task, function, samples=1)(NO_CONTROL)


def test_lames_cylinder():
    def pressure(x):
        return (x / x.norm(dim=-1, keepdim=True)).unbind(-1)

    supports = {lambda x: x[..., 0].abs() < 1e-9: (0.0, None), lambda x: x[..., 1].abs() < 1e-9: (None, 0.0)}
    inner = {lambda x: x.norm(dim=-1) < 1.0001: pressure}
    body = ouu.Elasticity(lambda xi: (0.3 * xi).exp(), 0.3, dirichlet=supports, traction=inner, plane="strain")
    errors = []
    for count in (16, 32):
        polar = ouu.box([(1, 2), (0, math.pi / 2)], cells=(count, 2 * count), levels=1)
        radius, angle = polar.points.T
        domain = ouu.mesh_domain((torch.stack([radius * angle.cos(), radius * angle.sin()], -1), polar.cells))
        displacement = ouu.Solve(domain, equation=body)(xi=torch.zeros((), dtype=torch.float64))
        exact = 1.3 * (0.4 * domain.points.norm(dim=-1) + 4 / domain.points.norm(dim=-1)) / 3
        errors.append(float((displacement.norm(dim=0) - exact).abs().max()))
    assert errors[0] / errors[1] > 3.3
    task = ouu.Problem(domain, random={"xi": ouu.Normal()}, equation=body, loss=compliance)
    result = ouu.estimate(task, 0.0, objective_tolerance=1e-3)
    assert result.objective == pytest.approx(3.132838, rel=2e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_bar_under_tension(dim, solver):
    rollers = {lambda x, a=a: x[..., a] < 1e-9: tuple(0.0 if b == a else None for b in range(dim)) for a in range(dim)}
    body = ouu.Elasticity(200.0, 0.25, dirichlet=rollers, traction={"right": (2.0, 0.0, 0.0)[:dim]})
    domain = ouu.box([(0, 3), (0, 1), (0, 1)][:dim], cells=2, levels=2)
    strains = torch.tensor([0.01, -0.0025, -0.0025][:dim], dtype=torch.float64)
    assert ouu.Solve(domain, equation=body, solver=solver)() == pytest.approx((strains * domain.points).T, abs=1e-8)
    stress = of_state(body, domain, lambda u, mesh: mesh.stress(u).mean(-1))
    assert stress.flatten().tolist() == pytest.approx([2.0] + [0.0] * (dim**2 - 1), abs=1e-9)
    assert float(of_state(body, domain, compliance)) == pytest.approx(0.06)


def test_a_column_under_its_own_weight():
    body = ouu.Elasticity(2.0, 0.0, force=(0.0, -1.0), dirichlet={"bottom": 0})
    assert float(of_state(body, ouu.unit_box(levels=4), compliance)) == pytest.approx(1 / 6, rel=1e-3)


@pytest.mark.parametrize(("plane", "factor"), [("stress", 1 / 0.7), ("strain", 1 / 0.4)])
def test_thermal_stress_in_a_clamped_plate(plane, factor):
    body = ouu.Elasticity(
        5.0,
        0.3,
        dirichlet={("left", "right", "top", "bottom"): 0},
        plane=plane,
        thermal_strain=lambda heat: 0.01 * heat,
    )
    stress = of_state(
        {"w": body, "heat": ouu.Equation(dirichlet=2.0)},
        ouu.unit_box(levels=2),
        lambda w, mesh: mesh.stress(w).mean(-1),
    )
    assert stress.flatten().tolist() == pytest.approx([-0.1 * factor, 0, 0, -0.1 * factor], abs=1e-10)


@pytest.mark.parametrize(
    ("supports", "words"),
    [
        ({}, "translate along x and y"),
        ({"left": (0, None)}, "translate along y"),
        ({(1, 0): (0, 0)}, r"rotate about the point \(1, 0\)"),
    ],
)
def test_a_free_body_says_how_it_moves(supports, words):
    with pytest.raises(ouu.InputError, match=words):
        ouu.Problem(ouu.unit_box(levels=2), equation=ouu.Elasticity(1.0, 0.3, dirichlet=supports))


@pytest.mark.parametrize(("young", "poisson", "words"), [(-1.0, 0.3, "`young` is -1"), (1.0, 0.5, "`poisson` is 0.5")])
def test_an_impossible_material_is_refused(young, poisson, words):
    with pytest.raises(ouu.Error, match=words):
        ouu.Solve(ouu.unit_box(levels=2), equation=ouu.Elasticity(young, poisson, dirichlet={"left": 0}))()


def test_the_half_beam_has_its_compliance():
    supports = {"left": (0, None), (60, 0): (None, 0)}
    body = ouu.Elasticity(0.125, 0.3, dirichlet=supports, point_forces={(0, 20): (0, -1)})
    assert float(of_state(body, ouu.box([(0, 60), (0, 20)], cells=(15, 5), levels=3), compliance)) == pytest.approx(
        985.6697
    )


def test_a_filtered_design_has_its_compliance():
    task = cantilever()
    x, y = task.points.T
    design = 0.5 + 0.3 * torch.cos(torch.pi * x / 60) * torch.cos(torch.pi * y / 10)
    result = ouu.estimate(task, design, objective_tolerance=5e-3)
    assert result.objective == pytest.approx(73.224806, abs=0.02)
    assert float(result.constraints[0].rmse) < 1e-14


def test_the_gradient_by_the_design_is_the_derivative_of_j():
    task = cantilever(cells=(3, 1), actuator=ouu.MaterialDensity(8.0))
    design = 0.5 + torch.arange(48).double().sin() / 4
    change = 1e-6 * torch.arange(48).double().cos()
    results = [ouu.estimate(task, design + k * change, 1e3) for k in (-1, 0, 1)]
    assert 25 * float(results[1].gradient @ change) == pytest.approx(
        (results[2].objective - results[0].objective) / 2, rel=1e-5
    )


def test_one_factor_serves_all_loads(monkeypatch):
    widths, prepare = [], Cholesky.prepare
    monkeypatch.setattr(Cholesky, "prepare", lambda self, x: widths.append(x.weights.shape[-1]) or prepare(self, x))
    body = ouu.Elasticity(1.0, 0.3, dirichlet={"left": 0}, traction={"right": lambda load: (load, 0.0)})
    loads = torch.arange(1.0, 101).double()[:, None]
    states = ouu.Solve(ouu.unit_box(levels=2), equation=body, solver="cholesky")(load=loads)
    assert widths == [8]  # As many as a kernel works on at once.
    assert states == pytest.approx(loads[..., None] * states[0])


def test_the_convex_cantilever_has_its_optimum():
    progress = []
    result = ouu.minimize(cantilever(power=1), callback=progress.append)
    assert progress[0].control == pytest.approx(0.5)
    assert result.objective == pytest.approx(20.663, rel=3e-3)
    assert result.evaluations <= 150


def test_a_design_is_stored_drawn_and_moved_to_a_finer_mesh(tmp_path):
    solid = (lambda x: 1.0 * (x[..., 0] > 55), None)
    result = ouu.minimize(cantilever(cells=(6, 2), levels=2, actuator=ouu.MaterialDensity(7.0), bounds=solid), 1.0)
    assert (result.control[result.control_points[:, 0] > 55] == 1).all()
    result.save(tmp_path / "design.npz")
    loaded = ouu.load_result(tmp_path / "design.npz")
    loaded.write_vtu(tmp_path / "design.vtu")
    file = meshio.read(tmp_path / "design.vtu")
    assert file.point_data["mean_state"][:, :2] == pytest.approx(result.mean_state.T.numpy())
    assert np.mean(file.cell_data["control"]) == pytest.approx(0.5)
    assert loaded.interpolate("mean_state_y")(loaded.points) == pytest.approx(result.mean_state[1])
    assert [panel.get_title().split()[0] for panel in loaded.plot().get_axes()[:2]] == ["density", "shape"]
    finer = ouu.estimate(cantilever(cells=(6, 2), actuator=ouu.MaterialDensity(7.0)), loaded, 1.0)
    assert float(finer.control.mean()) == pytest.approx(float(result.control.mean()))


def test_the_lightest_design_under_a_chance_constraint():
    stiff = ouu.Constraint(compliance, at_most=60.0, probability=0.9)
    arguments = {"loss": lambda control, mesh: mesh.integrate(control) / 1200, "constraints": [stiff]}
    task = cantilever(power=1, cells=(6, 2), levels=2, actuator=ouu.MaterialDensity(6.0), **arguments)
    result = ouu.minimize(task)
    assert float(result.constraints[0].value) == pytest.approx(0.9, abs=0.02)
    assert result.objective < 0.45


def small(**more):
    return cantilever(cells=(6, 2), levels=2, **{"actuator": ouu.MaterialDensity(7.0)} | more)


def test_another_filter_is_not_resumed():
    states = []
    ouu.estimate(small(), 0.5, 1.0, callback=lambda progress: states.append(progress.state))
    with pytest.raises(ouu.InputError, match="Cannot resume"):
        ouu.estimate(small(actuator=ouu.MaterialDensity(12.0)), 0.5, 1.0, resume=states[-1])


def test_the_default_start_fills_what_the_bounds_leave_of_the_volume():
    progress = []
    ouu.minimize(small(bounds=(lambda x: 1.0 * (x[..., 0] < 15), None)), 1.0, callback=progress.append)
    assert float(progress[0].control.min()) == pytest.approx(1 / 3, abs=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: small(actuator=ouu.MaterialDensity(1.0)), "nothing is filtered"),
        (lambda: ouu.estimate(small(), 2.0), "not between 0 and 1"),
        (lambda: ouu.minimize(small(), initial=0.05), "very thin"),
        (lambda: ouu.minimize(small(actuator=ouu.PerCell(), bounds=(0, 1))), "gradient is exactly 0"),
        (lambda: ouu.estimate(small(loss=lambda u: u[:, 0].sum(-1)), 0.5), "depends on the mesh"),
        (lambda: ouu.estimate(small(loss=lambda control: control.sum(-1)), 0.5), "depends on the mesh"),
    ],
)
def test_slips_are_warned_of(call, words):
    with pytest.raises(ouu.InputWarning, match=words):
        call()
