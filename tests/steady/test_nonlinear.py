"""The stable solution of nonlinear equations from chemistry, heat transfer and groundwater."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rods import assert_close, marched, solved
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import ouu_torch as ouu

SIGMA = 5.67e-8
CLOSED = {"left": 0.0}

REACTIONS = {  # With the value at both ends.
    "Monod": (lambda u: 20 * u / (0.1 + u), 1.0),
    "Monod with a narrow pole": (lambda u: 30 * u / (1e-3 + u), 1.0),
    "logistic growth": (lambda u: -50 * u * (1 - u) - 1, 0.0),
    "weir": (lambda u: 20 * torch.where(u > 0.3, (u - 0.3) ** 1.5, 0.0) - 5, 0.0),
    "substrate inhibition": (lambda u: 3000 * u / (1 + 30 * u) ** 2, 1.0),
    "hot pellet": (lambda u: 0.7 * u * (12 * (1 - u) / (1 + 0.6 * (1 - u))).exp(), 1.0),
    "Hill": (lambda u: 40 * u**4 / (0.2**4 + u**4), 1.0),
    "radiating fin": (lambda u: 1e-7 * (u**4 - 3.0**4), 1500.0),
    "natural convection": (lambda u: 30 * (u - 20).abs() ** 0.25 * (u - 20) - 900, 20.0),
    "evapotranspiration": (lambda u: 300 * ((u - 47) / 2).clamp(0, 1) - 200, 40.0),
    "Gompertz": (lambda u: 30 * u * (u / 5).log(), 0.01),
}


@pytest.mark.parametrize("name", REACTIONS)
def test_a_reaction_ends_where_marching_in_time_does(name):
    reaction, end = REACTIONS[name]
    assert_close(solved(reaction=reaction, dirichlet=end)[1], marched(reaction, (end, end), end), 5e-3)


@pytest.mark.parametrize(
    ("reaction", "end", "starts"),
    [
        (lambda u: 400 * u * (u - 0.3) * (u - 1), 0.0, (0.2, 0.6)),
        (lambda u: 3500 * u / (1 + 40 * u) ** 2, 1.0, (1.0, 0.0)),
        (lambda u: 100 * (u**3 - u), 0.0, (-0.01, 0.01)),
    ],
    ids=["Allee", "substrate inhibition", "double well"],
)
def test_the_initial_state_chooses_among_stable_solutions(reaction, end, starts):
    right = [marched(reaction, (end, end), start) for start in starts]
    assert np.abs(right[0] - right[1]).max() > 0.2
    for start, own in zip(starts, right, strict=True):
        assert solved(reaction=reaction, dirichlet=end, initial_state=start)[1] == pytest.approx(own, abs=5e-3)


def _boiling(u):
    return 1e4 * u * (-u / 10).exp() * u / 10 + 50 * u


def _absorbed(u):
    return 342 * (0.5 + 0.2 * torch.tanh((u - 265) / 5))


def _hump(u):
    return 1 - u - 3 * (-(((u - 0.4) / 0.05) ** 2)).exp()


INSULATED = CLOSED | {"right": 0.0}
HUMPS = {  # The terms, what heats a uniform state, the start, and a state between the first two roots.
    "boiling": (
        {"diffusion": 1e7, "flux": {"left": 5e4, "right": lambda u: -_boiling(u)}},
        lambda u: 5e4 - _boiling(u),
        0,
        20,
    ),
    "ice and albedo": (
        {"source": _absorbed, "reaction": lambda u: 0.6 * SIGMA * u**4},
        lambda u: _absorbed(u) - 0.6 * SIGMA * u**4,
        50,
        250,
    ),
    "narrow": ({"source": _hump}, _hump, 0, 0.4),
    "narrow, by cell": ({"source": lambda u, x: _hump(u) + 0 * x[..., 0]}, _hump, 0, 0.4),
}


@pytest.mark.parametrize("name", HUMPS)
def test_the_state_stops_at_the_first_root_before_a_hump(name):
    terms, heating, start, beyond = HUMPS[name]
    right = brentq(lambda u: float(heating(torch.tensor(u, dtype=torch.float64))), start, beyond)
    assert solved(levels=1, initial_state=start, **{"flux": INSULATED} | terms)[1] == pytest.approx(right, rel=1e-3)


def test_an_aquifer_that_is_pumped_dry_is_refused():
    """h² = 100 + q x (1000 − x) / K reaches 0 at q = −4e-8."""
    aquifer = {"length": 1e3, "diffusion": lambda u: 1e-4 * u.clamp(min=0), "dirichlet": 10.0}
    assert solved(source=-3e-8, **aquifer)[1].min() == pytest.approx(5, rel=1e-3)
    for rate in (-4.5e-8, -1e-7):
        with pytest.raises(ouu.NumericalError, match="runs dry"):
            solved(source=rate, **aquifer)


@pytest.mark.parametrize(
    ("diffusion", "left", "right"), [(lambda u: (5 * u).exp(), 0.0, -10.0), (lambda u: u.clamp(min=0), 10.0, -20.0)]
)
@pytest.mark.parametrize("has_start", [False, True])
def test_a_boundary_value_that_seals_its_cell_is_named(diffusion, left, right, has_start):
    with pytest.raises((ouu.InputWarning, ouu.NumericalError), match="blocks the flow"):
        solved(diffusion=diffusion, dirichlet={"left": left, "right": right}, initial_state=left if has_start else None)


def test_the_initial_state_may_be_random():
    equation = ouu.Equation(
        reaction=lambda u: u**3 - u, flux=CLOSED | {"right": 0.0}, initial_state=lambda x, s: s + 0 * x[..., 0]
    )
    rod, loss = ouu.box([(0, 1)], cells=4, levels=1), lambda u, mesh: mesh.integrate(u)
    problem = ouu.Problem(rod, random={"s": ouu.Uniform(-1, 3)}, equation=equation, loss=loss, alpha=0)
    assert ouu.estimate(problem, 0.0).objective == pytest.approx(0.75 - 0.25, abs=0.02)


def _core(x, depth, power):
    return (1 - np.minimum(x, 1 - x) / depth).clip(min=0) ** power


CLOSED_FORMS = {
    "order zero": ({"reaction": lambda u: 32.0 * (u > 0), "dirichlet": 1.0}, lambda x: _core(x, 0.25, 2)),
    "order one third": ({"reaction": lambda u: 96 * u ** (1 / 3), "dirichlet": 1.0}, lambda x: _core(x, 0.25, 3)),
    "order one half": (
        {"reaction": lambda u: 100 * u.clamp(min=0).sqrt(), "dirichlet": 1.0},
        lambda x: _core(x, 0.12**0.5, 4),
    ),
    "order two in SI": (
        {"length": 1e-4, "diffusion": 1e-9, "reaction": lambda u: 0.06 * u**2, "dirichlet": {"left": 10, "right": 2.5}},
        lambda x: 10 / (1 + 1e4 * x) ** 2,
    ),
    "Gouy-Chapman": (
        {"length": 8.0, "levels": 7, "reaction": lambda u: u.sinh(), "dirichlet": {"left": 6.0}},
        lambda x: 4 * np.arctanh(math.tanh(1.5) * np.exp(-x)),
    ),
    "Butler-Volmer": (
        {"diffusion": 50.0, "flux": {"left": 10.0, "right": lambda u: -2e-6 * (19.5 * u).sinh()}},
        lambda x: math.asinh(5e6) / 19.5 + 0.2 * (1 - x),
    ),
    "recombination": (
        {"length": 1e-3, "diffusion": 1e-9, "source": 1e20, "flux": CLOSED | {"right": lambda u: -1e-27 * u**2}},
        lambda x: 1e22 + 5e28 * (1e-6 - x**2),
    ),
    "radiation alone": (
        {"length": 0.1, "diffusion": 2.0, "source": 1e5, "flux": CLOSED | {"right": lambda u: -SIGMA * u**4}},
        lambda x: (1e4 / SIGMA) ** 0.25 + 2.5e4 * (0.01 - x**2),
    ),
    "silicon": (
        {"diffusion": lambda u: 4.5e4 / u, "source": 5e5, "dirichlet": 300.0},
        lambda x: 300 * np.exp(5e5 * x * (1 - x) / 9e4),
    ),
    "thermostat": (
        {"source": lambda u: torch.where(u < 21, 96.0, 0.0), "dirichlet": 18.0},
        lambda x: 21 - 3 * _core(x, 0.25, 2),
    ),
    "Dupuit between dry ditches": (
        {"length": 100.0, "diffusion": lambda u: 1e-4 * u, "source": 1e-8},
        lambda x: np.sqrt(1e-4 * x * (100 - x)),
    ),
    "convertible aquifer": (
        {"diffusion": lambda u: u.clamp(max=10), "dirichlet": {"left": 15.0, "right": 2.0}},
        lambda x: np.where(x < 50 / 98, 15 - 9.8 * x, np.sqrt(200 - 196 * x)),
    ),
    "Gardner": (
        {"levels": 6, "diffusion": lambda u: (2 * u).exp(), "source": 2.0, "dirichlet": -2.0},
        lambda x: np.log(math.exp(-4) + 2 * x * (1 - x)) / 2,
    ),
    "Izbash": (
        {"diffusion": lambda grad_u: grad_u.norm(dim=-1), "source": 1.0},
        lambda x: (0.5**1.5 - np.abs(x - 0.5) ** 1.5) / 1.5,
    ),
    "drain": (
        {"length": 1e3, "diffusion": 200.0, "source": 1e-3, "flux": CLOSED | {"right": lambda u: -(u - 20).relu()}},
        lambda x: 21 + 2.5e-6 * (1e6 - x**2),
    ),
    "unconfined above a base": (
        {
            "length": 1e3,
            "diffusion": lambda u: 10 * (u - 100),
            "source": 1e-3,
            "flux": CLOSED | {"right": lambda u: 120 - u},
        },
        lambda x: 100 + np.sqrt(441 + 1e-4 * (1e6 - x**2)),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    terms, right = CLOSED_FORMS[name]
    x, u = solved(**terms)
    assert_close(u, right(x), 5e-3)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"source": lambda u: 3.6 * u.exp()}, "no stable steady state: u rises without bound"),
        ({"source": 2.0, "flux": CLOSED | {"right": lambda u: -u.tanh()}}, "more flows in than can leave"),
        ({"diffusion": lambda u: u, "source": -5.0, "dirichlet": 1.0}, "`diffusion`"),
        ({"reaction": lambda u: 2 / (1 + u) ** 2}, "pole"),
        ({"reaction": lambda u: 9 / (1 + u).abs()}, "pole"),
        ({"source": lambda u: 12.5 * u.exp()}, "u rises without bound"),
    ],
    ids=["thermal runaway", "overloaded drain", "pumped dry", "pull-in", "simple pole", "explosion"],
)
def test_the_error_says_why_there_is_no_solution(terms, cause):
    with pytest.raises(ouu.NumericalError, match=cause):
        solved(levels=2, **terms)


LAWS = [
    lambda v: v**3,
    lambda v: v.sinh(),
    lambda v: v.expm1(),
    lambda v: v.tanh(),
    lambda v: (v - 0.3).relu(),
    lambda v: v / (0.1 + v.abs()),
    lambda v: v * v.abs() ** 0.5,
]
exponents = st.floats(-9, 9)


@given(
    st.sampled_from(LAWS),
    st.tuples(st.floats(-1, 2), st.floats(-20, 20), st.floats(-2, 2), st.floats(-1, 1)),
    st.tuples(exponents, exponents, exponents),
    st.booleans(),
)
def test_monotone_equations_in_any_units(law, numbers, units, is_robin):
    """−(exp(b v) v′)′ + r law(v) = f, with v(0) = g and either v(1) = 0 or an outflow of v + v³."""
    (r, f, g, b), (length, size, conductance) = (10 ** numbers[0], *numbers[1:]), (10**x for x in units)
    f = f / (1 + 10 * abs(b))

    def slopes(_, y):
        return np.vstack([y[1] * np.exp(-b * y[0]), r * law(torch.tensor(y[0])).numpy() - f])

    def misses(left, right):
        return np.array([left[0] - g, right[1] + right[0] + right[0] ** 3 if is_robin else right[0]])

    density = conductance * size / length**2
    outflow = {"right": lambda u: -density * length * (u / size + (u / size) ** 3)}
    x, u = solved(
        length,
        diffusion=lambda u: conductance * (b * u / size).exp(),
        reaction=lambda u: density * r * law(u / size),
        source=density * f,
        dirichlet={"left": g * size},
        flux=outflow if is_robin else None,
    )
    right = solve_bvp(slopes, misses, x / length, np.vstack([g * (1 - x / length), 0 * x]), tol=1e-5, max_nodes=10**5)
    assert right.success
    assert u / size == pytest.approx(right.sol(x / length)[0], abs=0.01)


def at_centre(u, mesh):
    return mesh.probe(u, [(0.5,)]).sum(-1)


def test_the_mean_under_monod_uptake_is_that_of_the_positive_solutions():
    nodes, weights = np.polynomial.legendre.leggauss(6)
    contents = [np.trapezoid(marched(lambda u, v=v: v * u / (0.1 + u), (1, 1), 1)) / 128 for v in 25 + 15 * nodes]
    problem = ouu.Problem(
        ouu.box([(0, 1)], cells=16, levels=3),
        random={"v": ouu.Uniform(10, 40)},
        equation=ouu.Equation(reaction=lambda u, v: v * u / (0.1 + u), dirichlet=1.0),
        loss=lambda u, mesh: mesh.integrate(u),
        alpha=0,
    )
    assert ouu.estimate(problem, 0.0).objective == pytest.approx(weights @ contents / 2, rel=5e-3)


def test_the_gradient_holds_beside_a_dead_core():
    """u = (g^¼ − x / l)⁴ has the integral 2 l g^(5/4) / 5."""
    equation = ouu.Equation(reaction=lambda u: 100 * u.sqrt(), source=0.0, dirichlet=lambda control: control)
    rod, loss = ouu.box([(0, 1)], cells=16, levels=4), lambda u, mesh: mesh.integrate(u)
    result = ouu.estimate(ouu.Problem(rod, equation=equation, actuator=ouu.Basis([1.0]), loss=loss, alpha=0), 1.0)
    assert result.gradient.item() == pytest.approx(0.12**0.5 / 2, rel=5e-3)


@pytest.mark.parametrize("bounds", [None, pytest.param((0, 100), marks=pytest.mark.slow)])
def test_a_step_to_a_control_without_a_solution_is_shortened(bounds):
    """Bratu's problem has u(½) = 2 log cosh(t / 4) at z = t² / (2 cosh²(t / 4)), and no solution beyond 3.51."""
    problem = ouu.Problem(
        ouu.box([(0, 1)], cells=16, levels=2),
        equation=ouu.Equation(source=lambda u, control: control * u.exp()),
        actuator=ouu.Basis([1.0]),
        loss=lambda u, mesh: (at_centre(u, mesh) - 0.8) ** 2,
        alpha=0,
        bounds=bounds,
    )
    t = brentq(lambda t: 2 * math.log(math.cosh(t / 4)) - 0.8, 0, 9)
    assert ouu.minimize(problem).control.item() == pytest.approx(t**2 / 2 / math.exp(0.8), rel=5e-3)


@pytest.mark.parametrize("how", ["estimate", "minimize", "layer"])
def test_a_built_level_that_misses_a_river_is_dropped(how):
    points = np.array([(10.0 * i, 25.0 * j) for i in range(101) for j in range(41)])
    first = (41 * np.arange(100)[:, None] + np.arange(40)).ravel()
    basin = ouu.mesh_domain((points, np.c_[first, first + 41, first + 42, first + 1]))
    equation = ouu.Equation(
        diffusion=100.0,
        reaction=lambda x, u: ((x[..., 0] > 430) & (x[..., 0] < 440)) * 0.1 * (u - 10),
        source=lambda control, rain: rain * control,
        flux={(lambda x: x[:, 0] > -1): 0.0},
    )
    problem = ouu.Problem(
        basin,
        random={"rain": ouu.Uniform(0.99e-3, 1.01e-3)},
        equation=equation,
        actuator=ouu.Basis([1.0]),
        loss=lambda u, mesh: mesh.integrate(u) / 1e6,
        alpha=0,
        bounds=(1, 2),
    )
    head = {
        "estimate": lambda: ouu.estimate(problem, 1.0).objective,
        "minimize": lambda: ouu.minimize(problem, initial=1.5).objective,
        "layer": lambda: ouu.ExpectedLoss(problem, samples=2)(torch.ones(1, dtype=torch.float64)).item(),
    }[how]()
    assert head == pytest.approx(11 + 1e-5 * (435**3 + 565**3) / 3e3, abs=0.03)


@pytest.mark.slow
def test_an_unconfined_aquifer_whose_wells_may_run_dry_agrees_with_its_potential():
    """u²/2 obeys the linear equation. A head of 8 m has the potential 32."""
    wells = [(300, 400), (700, 450), (450, 750), (550, 200)]
    gauges = [(x + 60, y + 90) for x, y in wells]

    def most_pumped(diffusion, outline, least):
        heads = ouu.Constraint(lambda u, mesh: -mesh.probe(u, gauges), -least, probability=0.9)
        problem = ouu.Problem(
            ouu.box([(0, 1000), (0, 1000)], cells=8, levels=3),
            random={"k": ouu.Matern(nu=1.0, variance=0.25, correlation_length=300)},
            equation=ouu.Equation(diffusion=diffusion, source=lambda control: -control, dirichlet=outline),
            actuator=ouu.Wells(wells, 50),
            cost=lambda control: -control.sum(),
            alpha=0,
            bounds=(0, 2000),
            constraints=[heads],
        )
        return -ouu.minimize(problem, 0.12).objective

    unconfined = most_pumped(lambda u, k: 10 * k.exp() * u.clamp(min=0.01), 10.0, 8.0)
    assert unconfined == pytest.approx(most_pumped(lambda k: 10 * k.exp(), 50.0, 32.0), rel=0.025)


def test_a_dry_state_of_another_control_does_not_linger():
    """A layer starts from its last states."""
    problem = ouu.Problem(
        ouu.box([(0, 1)], cells=16, levels=1),
        random={"k": ouu.Uniform(0.99, 1.01)},
        equation=ouu.Equation(
            diffusion=lambda u, k: k * u.clamp(min=1e-3), source=lambda control: -control, dirichlet=1
        ),
        actuator=ouu.Basis([1.0]),
    )
    layer = ouu.ExpectedState(problem)
    for _ in range(2):
        assert layer(torch.tensor([8.0], dtype=torch.float64)).min() < 0
    assert layer(torch.tensor([3.0], dtype=torch.float64)).min().item() == pytest.approx(0.5, rel=1e-2)
