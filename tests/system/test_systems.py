"""Coupled equations and several actuators, against closed forms and the scalar equation."""

import math

import meshio
import numpy as np
import pytest
import torch

import ouu_torch as ouu
from ouu_torch.solvers.cholesky import Cholesky

WALLS = {("top", "bottom"): 0.0}


def rod(levels=4):
    return ouu.box([(0, 1)], cells=8, levels=levels)


def sine(x):
    return torch.sin(torch.pi * x[..., 0])


def joule(levels=4, spread=1.0):
    def conductivity(xi, b, heat):
        return (0.4 * xi).exp() / (1 + b * heat)

    equation = {
        "phi": ouu.Equation(diffusion=conductivity, dirichlet={"left": 0.0, "right": lambda control: control}),
        "heat": ouu.Equation(source=lambda xi, b, heat, grad_phi: conductivity(xi, b, heat) * grad_phi[..., 0] ** 2),
    }
    return ouu.Problem(
        rod(levels),
        random={"xi": ouu.Normal(0, spread), "b": ouu.Uniform(1 - spread / 2, 1 + spread / 2)},
        equation=equation,
        actuator=ouu.Basis([1.0]),
        target={"heat": lambda x: sine(x) / 2},
        alpha=1e-3,
        bounds=(0, None),
    )


def plume(**more):
    """A scheduled well and a steady source, in a flow that carries a plume."""
    equation = {
        "c": ouu.Equation(
            storage=1.0,
            diffusion=0.1,
            velocity=lambda k, grad_h: (-k.exp() * grad_h[..., 0], -k.exp() * grad_h[..., 1]),
            source=lambda feed: feed,
            initial_state=lambda x: x[..., 0] * x[..., 1],
            flux=WALLS,
        ),
        "h": ouu.Equation(diffusion=lambda k: k.exp(), source=lambda wells: -wells, dirichlet={"left": 1.0}),
    }
    actuator = {"wells": ouu.Schedule(2, ouu.Wells([[0.4, 0.5]], 0.3)), "feed": None}
    arguments = {"target": {"c": 0.1}, "final_loss": lambda c, h, mesh: mesh.integrate(c * h)} | more
    random = {"k": ouu.Matern(variance=0.1)}
    return ouu.Problem(
        ouu.unit_box(levels=2), time=ouu.Time(0.5, 4), random=random, equation=equation, actuator=actuator, **arguments
    )


def test_joule_heating_has_its_closed_form_to_second_order():
    errors = []
    for levels in (2, 3):
        task = joule(levels, spread=1e-12)
        heat = ouu.ExpectedState(task, samples=1)(torch.tensor([2.0], dtype=torch.float64))["heat"]
        exact = math.sqrt(2) * torch.cos(math.pi / 2 * (task.domain.points[:, 0] - 0.5)) - 1
        errors.append(float((heat - exact).abs().max()))
    assert errors[1] < 2e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_joule_heating_has_its_optimum():
    result = ouu.minimize(joule(), 1e-4, initial=1.0)
    assert result.objective == pytest.approx(8.78031827e-3, abs=4 * result.objective_rmse + 2e-6)
    assert float(result.control) == pytest.approx(1.982769, rel=2e-3)


@pytest.mark.parametrize("reaction", [None, lambda u: u**3])
@pytest.mark.parametrize("time", [None, ouu.Time(0.1, 4)])
def test_a_system_of_one_equation_is_that_equation(reaction, time):
    terms = {"diffusion": lambda k: k.exp(), "source": lambda control: control, "reaction": reaction}
    equation, domain = ouu.Equation(**terms, storage=time and 1.0), ouu.unit_box(levels=2)
    shared = {"random": {"k": ouu.Matern()}, "time": time, "actuator": ouu.Wells([[0.4, 0.5]], 0.3)}
    alone = ouu.Problem(domain, equation=equation, target=0.5, **shared)
    named = ouu.Problem(domain, equation={"h": equation}, target={"h": 0.5}, **shared)
    first, second = (ouu.estimate(own, 2.0, 1.0, estimator="qmc", variance_reduction=False) for own in (alone, named))
    assert second.objective == pytest.approx(first.objective, rel=5e-3)  # A plain source is integrated exactly.
    assert second.gradient == pytest.approx(first.gradient, rel=5e-2)


@pytest.mark.parametrize("region", [None, lambda x: x[..., 0] < 0.5])
def test_a_nodal_source_is_integrated_exactly(region):
    equation, domain = ouu.Equation(source=lambda control: 2 * control), ouu.unit_box(levels=2)
    alone = ouu.Problem(domain, equation=equation, target=0.5, control_region=region)
    named = ouu.Problem(domain, equation={"h": equation}, target={"h": 0.5}, control_region=region)
    first, second = (ouu.estimate(own, sine) for own in (alone, named))
    assert second.objective == pytest.approx(first.objective, rel=1e-12)
    assert second.gradient == pytest.approx(first.gradient, abs=1e-12)


def test_a_cycle_in_time_is_of_second_order():
    """u′ = u″ − v and v′ = v″ + u turn a sine about, while it decays."""
    equation = {
        "a": ouu.Equation(storage=1.0, diffusion=0.1, source=lambda b: -b, initial_state=sine),
        "b": ouu.Equation(storage=1.0, diffusion=0.1, source=lambda a: a),
    }
    errors = []
    for levels in (2, 3):
        states = ouu.Solve(rod(levels), equation=equation, time=ouu.Time(1.0, 2**levels))()
        wave = math.exp(-0.1 * math.pi**2) * sine(rod(levels).points)
        errors.append(
            float((states["a"] - math.cos(1) * wave).abs().max() + (states["b"] - math.sin(1) * wave).abs().max())
        )
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_a_fast_exchange_conserves_mass_and_does_not_lock():
    ends = {("left", "right"): 0.0}
    equation = {
        "a": ouu.Equation(
            storage=1.0,
            diffusion=0.1,
            reaction=lambda a, b: 1e5 * (a - b),
            flux=ends,
            initial_state=lambda x: 1 + torch.cos(torch.pi * x[..., 0]),
        ),
        "b": ouu.Equation(storage=1.0, diffusion=0.1, reaction=lambda a, b: 1e5 * (b - a), flux=ends),
    }
    solve = ouu.Solve(rod(3), equation=equation, time=ouu.Time(0.5, 16))
    states, mesh = solve(), ouu.LevelMesh(rod(3), 2, torch.ones(1, dtype=torch.float64))
    assert float(mesh.integrate(states["a"] + states["b"])) == pytest.approx(1, abs=1e-8)
    assert float(states["b"].max()) == pytest.approx(0.5 + 0.5 * math.exp(-0.05 * math.pi**2), rel=1e-3)


def test_a_plume_keeps_its_mass_in_a_computed_flow():
    def spot(x):
        return torch.exp(-((x[..., 0] - 0.35) ** 2 + (x[..., 1] - 0.5) ** 2) / 0.01)

    def conductivity(x):
        return torch.exp(torch.sin(5 * x[..., 0]) * torch.cos(4 * x[..., 1]))

    def flow(x, grad_h):
        return (-conductivity(x)[..., None] * grad_h).unbind(-1)

    equation = {
        "h": ouu.Equation(diffusion=conductivity, dirichlet={"left": 1.0}, flux=WALLS),
        "c": ouu.Equation(storage=1.0, diffusion=0.005, velocity=flow, initial_state=spot, flux=WALLS),
    }
    losses = []
    for levels in (3, 4, 5):
        domain = ouu.unit_box(levels=levels)
        plumes = ouu.Solve(domain, equation=equation, time=ouu.Time(0.15, 2**levels), times=[0, 0.15])()["c"]
        before, after = ouu.LevelMesh(domain, -1, plumes).integrate(plumes)
        losses.append(abs(float(after / before - 1)))
        assert plumes.min() > -0.02
        assert plumes.max() <= 1
    assert losses[2] < 2e-3
    assert losses[2] < losses[0] / 4


@pytest.mark.parametrize(("make", "memory"), [(plume, 0.8), (plume, 1e-6), (lambda: joule(2), 0.8)])
def test_gradients_are_the_derivatives_of_j(make, memory):
    task = make()
    layer = ouu.ExpectedLoss(task, samples=1, memory=memory)
    control = (1 + torch.arange(len(task.points)).sin() / 4).double().requires_grad_()
    (slopes,) = torch.autograd.grad(layer(control), control)
    change = 1e-5 * torch.arange(len(control)).cos().double()
    with torch.no_grad():
        assert float(slopes @ change) == pytest.approx(
            float(layer(control + change) - layer(control - change)) / 2, rel=1e-5
        )


@pytest.mark.parametrize("memory", [0.8, 1e-6])
def test_the_estimated_gradient_is_the_derivative_of_its_j(memory):
    def at(rates):
        return ouu.estimate(plume(), {"wells": [[rates[0]], [rates[1]]], "feed": 1.0}, 1e3, memory=memory)

    slope = (at([1, 2.001]).objective - at([1, 1.999]).objective) / 2e-3
    assert float(at([1, 2]).gradient[1]) * 0.25 == pytest.approx(slope, rel=1e-4)


def test_second_derivatives_of_a_chain():
    equation = {
        "a": ouu.Equation(source=lambda control: control),
        "b": ouu.Equation(diffusion=lambda a: (5 * a).exp(), source=1.0),
    }
    task = ouu.Problem(rod(2), equation=equation, target={"b": 0.0}, actuator=ouu.Basis([1.0, sine]))
    control = torch.tensor([0.5, 1.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(ouu.ExpectedLoss(task, samples=1), control)


def test_equal_matrices_share_a_factor(monkeypatch):
    calls, prepare = [], Cholesky.prepare
    monkeypatch.setattr(Cholesky, "prepare", lambda self, matrices: calls.append(1) or prepare(self, matrices))
    equation = {name: ouu.Equation(diffusion=lambda k: k.exp(), source=load) for name, load in (("a", 1.0), ("b", 3.0))}
    states = ouu.Solve(rod(), equation=equation, solver="cholesky")(k=torch.tensor([[0.0], [1.0]], dtype=torch.float64))
    assert len(calls) == 1
    assert states["b"].amax(-1).tolist() == pytest.approx([3 / 8, 3 / 8 / math.e])


def test_each_actuator_has_its_own_alpha_and_bounds():
    """u is a + b at the right end. So a and b share 1 in inverse proportion to their α, until a meets its bound."""
    equation = ouu.Equation(dirichlet={"left": 0.0}, flux={"right": lambda a, b: a + b})
    shared = {"equation": equation, "actuator": {"a": ouu.Basis([1.0]), "b": ouu.OnBoundary("right")}}
    shared |= {"loss": lambda u, mesh: (mesh.probe(u, [[1.0]])[:, 0] - 1) ** 2 / 2, "alpha": {"a": 0.1, "b": 0.4}}
    free = ouu.minimize(ouu.Problem(rod(2), **shared), 1e-7).controls
    assert [float(free["a"]), float(free["b"])] == pytest.approx([10 / 13.5, 2.5 / 13.5], rel=1e-4)
    held = ouu.minimize(ouu.Problem(rod(2), **shared, bounds={"a": (0, 0.3)}), 1e-7).controls
    assert [float(held["a"]), float(held["b"])] == pytest.approx([0.3, 0.5], rel=1e-4)


def test_results_have_each_state_and_actuator_by_name(tmp_path):
    budget = ouu.Constraint(lambda coefficients: coefficients["wells"].sum((-2, -1)), at_most=0.1)
    task = plume(alpha=0.1, final_loss=None, constraints=[budget])
    result = ouu.minimize(task, 1e-2)
    result.save(tmp_path / "result.npz")
    loaded = ouu.load_result(tmp_path / "result.npz")
    assert loaded.controls["wells"].shape == (2, 1)
    assert float(loaded.controls["wells"].sum()) <= 0.1 + 1e-9
    assert torch.equal(loaded.mean_trajectory["c"], result.mean_trajectory["c"])
    assert loaded.interpolate("mean_h")(loaded.points) == pytest.approx(result.mean_state["h"])
    assert loaded.interpolate("feed")(loaded.points) == pytest.approx(result.controls["feed"])
    loaded.write_pvd(tmp_path / "series.pvd")
    first = meshio.read(min((tmp_path / "series").glob("*.vtu")))
    assert {"mean_c", "std_c", "mean_h", "wells", "feed"} <= first.point_data.keys()
    assert first.point_data["mean_c"] == pytest.approx(np.prod(first.points[:, :2], axis=1), abs=0.02)
    titles = " ".join(panel.get_title() for panel in loaded.plot().get_axes())
    assert all(word in titles for word in ("wells", "feed", "mean c", "mean h"))
    again = ouu.estimate(plume(alpha=0.1, final_loss=None), loaded, 1e-2)
    assert again.objective == pytest.approx(result.objective, rel=0.05)
    assert ouu.estimate(plume(target=loaded, final_loss=None), loaded, 1e-2).tracking < 0.01


def test_training_resumes_and_adds_levels():
    states = []
    result = ouu.minimize(joule(2), 1e-4, initial=1.0, callback=lambda progress: states.append(progress.state))
    assert ouu.minimize(joule(2), 1e-4, resume=states[2]).objective == pytest.approx(result.objective, rel=1e-9)
    assert ouu.estimate(joule(2), 2.0, 5e-5, max_levels=6).levels[-1].nodes > 17


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"equation": {"h": ouu.Equation(source=lambda head: head), "c": ouu.Equation()}}, "'head'.*c, grad_c"),
        ({"loss": lambda u, mesh: mesh.integrate(u)}, "'u'.*h, c, mesh"),
        ({"target": {"head": 0.0}}, "'head'.*h, c"),
        ({"target": 0.0}, "must map states"),
        ({"random": {"h": ouu.Normal()}}, "'h' is used twice"),
        ({"actuator": {"c": None}}, "'c' is used twice"),
        ({"actuator": {"a": None}, "alpha": {"b": 1.0}}, "'b'.*are: a"),
        ({"actuator": {"a": None}, "bounds": {"b": (0, 1)}}, "'b'.*are: a"),
        ({"equation": {"h": 1.0}}, "`equation` must be"),
        ({"equation": {}}, "is empty"),
    ],
)
def test_errors_list_the_known_names(arguments, words):
    with pytest.raises(ouu.InputError, match=words):
        ouu.Problem(rod(2), **{"equation": {"h": ouu.Equation(), "c": ouu.Equation()}} | arguments)


def test_slips_with_several_actuators():
    shared = {"equation": ouu.Equation(source=lambda p: p), "actuator": {"p": ouu.Wells([0.3, 0.6], 0.2)}}
    with pytest.raises(ouu.InputWarning, match="`p` is the field"):
        ouu.estimate(ouu.Problem(rod(), **shared, loss=lambda p: p.sum(-1)), 1.0)
    with pytest.raises(AttributeError, match=r"\['p'\].sum"):
        ouu.estimate(ouu.Problem(rod(), **shared, loss=lambda coefficients: coefficients.sum(-1)), 1.0)
    with pytest.raises(ouu.InputWarning, match="No term takes the actuator 'q'"):
        ouu.Problem(rod(), equation=shared["equation"], actuator={"p": None, "q": None})
