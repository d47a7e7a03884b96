"""The scheme against closed forms: second order in space and time, L-stability, and published solutions."""

import math
from itertools import pairwise

import numpy as np
import pytest
import scipy.spatial
import torch

import ouu_torch as ouu

PI = math.pi


def rates(errors):
    return [math.log2(coarse / fine) for coarse, fine in pairwise(errors)]


def wave(x):
    return torch.sin(PI * x).prod(-1)


def decaying(x, t):
    """Its boundary values vary in time too."""
    return torch.cos(3 * t) * wave(x) + torch.sin(2 * t) * (1 + x[..., 0])


def decaying_rate(x, t):
    return -3 * torch.sin(3 * t) * wave(x) + 2 * torch.cos(2 * t) * (1 + x[..., 0])


def minus_laplacian(x, t):
    return x.shape[-1] * PI**2 * torch.cos(3 * t) * wave(x)


def slope_in_x(x, t):
    return PI * torch.cos(3 * t) * torch.cos(PI * x[..., 0]) * wave(x[..., 1:]) + torch.sin(2 * t)


# The terms beside the diffusion 1, and what they add to the source of `decaying`.
MANUFACTURED = {
    "heat": (2, {"storage": 1.0}, lambda x, t: decaying_rate(x, t)),
    "cube": (3, {"storage": 2.0}, lambda x, t: 2 * decaying_rate(x, t)),
    "advection": (
        2,
        {"storage": lambda x: 1 + x[..., 1], "velocity": (3.0, 0.0)},
        lambda x, t: (1 + x[..., 1]) * decaying_rate(x, t) + 3 * slope_in_x(x, t),
    ),
    "terms in t": (
        1,
        {"storage": lambda t: 1 + t, "reaction": lambda u, t: 5 * t * u},
        lambda x, t: (1 + t) * decaying_rate(x, t) + 5 * t * decaying(x, t),
    ),
    "burgers": (
        1,
        {"storage": 1.0, "velocity": (lambda u: u,), "reaction": lambda u: u**3},
        lambda x, t: decaying_rate(x, t) + decaying(x, t) * slope_in_x(x, t) + decaying(x, t) ** 3,
    ),
    "storage in u": (1, {"storage": lambda u: 1 + u**2}, lambda x, t: (1 + decaying(x, t) ** 2) * decaying_rate(x, t)),
    "storage in a part": (
        1,
        {"storage": lambda x: 1.0 * (x[..., 0] < 0.5)},
        lambda x, t: (x[..., 0] < 0.5) * decaying_rate(x, t),
    ),
    "no storage": (1, {}, lambda x, t: 0.0),
}


@pytest.mark.parametrize("case", MANUFACTURED)
def test_second_order_in_space_and_time(case):
    dim, terms, added = MANUFACTURED[case]
    equation = ouu.Equation(
        source=lambda x, t: minus_laplacian(x, t) + added(x, t), dirichlet=decaying, initial_state=wave, **terms
    )
    errors = []
    for cells in (4, 8, 16) if dim == 3 else (8, 16, 32):
        domain = ouu.box([(0, 1)] * dim, cells, levels=1)
        state = ouu.Solve(domain, equation=equation, time=ouu.Time(1.0, cells), times=[0.5, 1.0])()
        exact = decaying(domain.points, torch.tensor([[0.5], [1.0]], dtype=torch.float64))
        errors.append(float((state - exact).abs().max()))
    assert errors[-1] < (0.01 if dim == 3 else 0.003)
    assert min(rates(errors)) > 1.8


def tank(steps, periods, **arguments):
    """u′ = z − u from u = 1, the same everywhere."""
    equation = ouu.Equation(storage=1.0, reaction=lambda u: u, flux={("left", "right"): 0.0}, initial_state=1.0)
    actuator = ouu.Schedule(periods, ouu.Basis([1.0]))
    domain = ouu.box([(0, 1)], 2, levels=1)
    return ouu.Problem(domain, time=ouu.Time(2.0, steps), equation=equation, actuator=actuator, **arguments)


def exact_tank(ends, inflows):
    """u at the end, and ∫ (u² + z u) dt."""
    u, integral = 1.0, 0.0
    for length, z in zip(np.diff(ends), inflows, strict=True):
        first, second = 1 - math.exp(-length), (1 - math.exp(-2 * length)) / 2
        integral += 2 * z * z * length + 3 * z * (u - z) * first + (u - z) ** 2 * second
        u = z + (u - z) * math.exp(-length)
    return u, integral


@pytest.mark.parametrize("ends", [[0, 0.5, 1.0, 1.5, 2.0], [0, 0.37, 0.9, 1.61, 2.0]], ids=["on steps", "between"])
def test_second_order_across_the_jumps_of_a_schedule(ends):
    inflows = [3.0, -2.0, 0.0, 4.0]
    control, exact = torch.tensor(inflows)[:, None], exact_tank(ends, inflows)
    goals = [{"final_loss": lambda u, mesh: mesh.integrate(u)}]
    goals.append({"loss": lambda u, mesh, control: mesh.integrate(u * u + control * u)})
    for goal, value in zip(goals, exact, strict=True):
        errors = [
            abs(ouu.estimate(tank(n, ends, alpha=0, **goal), control, device="cpu").objective - value)
            for n in (64, 256, 1024)
        ]
        assert errors[-1] < 2e-6
        assert min(rates(errors)) > 2 * 1.85


def test_one_long_step_damps_a_rough_state():
    domain = ouu.box([(0, 1)], 64, levels=1)
    zigzag = (-1.0) ** torch.arange(65, dtype=torch.float64)
    state = ouu.Solve(domain, equation=ouu.Equation(storage=1.0, initial_state=zigzag), time=ouu.Time(1.0, 1))()
    assert state.abs().max() < 2e-3


def test_the_bias_includes_the_time_step():
    """The state is the same everywhere, so the mesh has no error."""
    equation = ouu.Equation(storage=1.0, reaction=lambda u: 3 * u, flux={("left", "right"): 0.0}, initial_state=1.0)
    problem = ouu.Problem(
        ouu.box([(0, 1)], 4, levels=3),
        time=ouu.Time(1.0, 16),
        equation=equation,
        final_loss=lambda u, mesh: mesh.integrate(u),
    )
    result = ouu.estimate(problem, 0.0)
    assert result.objective_bias == pytest.approx(abs(result.objective - math.exp(-3)), rel=0.25)
    refined = ouu.estimate(problem, 0.0, 1.0, objective_tolerance=2e-5, max_levels=7)
    assert refined.converged
    assert abs(refined.objective - math.exp(-3)) < 2e-5 < abs(result.objective - math.exp(-3))


def moments(problem, points, times, samples):
    """The mean and the standard deviation of the state, (times, points)."""
    control = torch.full((len(problem.points),), 500.0, dtype=torch.float64)

    def expected(function):
        return ouu.Expectation(problem, function, times=times, samples=samples)(control)

    mean = expected(lambda u, mesh: mesh.probe(u, points))
    squares = expected(lambda u, mesh: (mesh.probe(u, points)[..., None, :] - mean) ** 2)
    return mean, squares.diagonal().T.sqrt()


def test_theis():
    """Around the well of a plane, on a mesh that is graded towards it. The steps grow too."""
    radii, angles = 3 * 3000 ** np.linspace(0, 1, 21), np.linspace(0, 2 * PI, 16, endpoint=False)
    rings = np.stack([np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles))], -1).reshape(-1, 2)
    points = np.vstack([[0, 0], rings])
    problem = ouu.Problem(
        ouu.mesh_domain((points, scipy.spatial.Delaunay(points).simplices), levels=3),
        time=ouu.Time(1.0, 10 ** np.linspace(-4, 0, 41)),
        random={"xi": ouu.Normal()},
        equation=ouu.Equation(storage=1e-3, diffusion=lambda xi: 100 * torch.exp(xi / 2)),
        actuator=ouu.Wells([[0.0, 0.0]], radius=2.0),
    )
    mean, std = moments(problem, [[30.0, 0.0], [100.0, 0.0]], [0.01, 0.1, 1.0], [256, 8, 1])
    published = [0, 2, 1, 2], [0, 0, 1, 1]
    assert mean[published].tolist() == pytest.approx([0.4333111, 2.3773592, 0.3991542, 1.3064365], rel=0.01)
    assert std[published].tolist() == pytest.approx([0.0574054, 1.0002830, 0.0474450, 0.4431027], rel=0.03)


def test_ogata_and_banks():
    equation = ouu.Equation(
        storage=1.0,
        diffusion=lambda xi: 0.05 * torch.exp(0.3 * xi),
        velocity=(lambda xi: torch.exp(0.3 * xi),),
        source=0.0,
        dirichlet={"left": 1.0},
        flux={"right": 0.0},
    )
    domain, time, points = ouu.box([(0, 3)], 48, levels=4), ouu.Time(0.5, 64), [[0.25], [0.5], [0.75], [1.0]]
    at_the_mean = ouu.Solve(domain, equation=equation, time=time)(xi=torch.zeros((), dtype=torch.float64))
    assert at_the_mean[32:129:32].tolist() == pytest.approx([0.9273093, 0.5852889, 0.1688547, 0.0174534], abs=3e-4)
    mean, std = moments(
        ouu.Problem(domain, time=time, random={"xi": ouu.Normal()}, equation=equation),
        points,
        [0.5],
        [1024, 128, 32, 8],
    )
    assert mean[0].tolist() == pytest.approx([0.9034208, 0.5701679, 0.2311194, 0.0669205], abs=5e-4)
    assert std[0].tolist() == pytest.approx([0.0841505, 0.2258654, 0.2089935, 0.1159422], abs=2e-3)


def test_outflows_and_sources_balance_the_change_in_store():
    equation = ouu.Equation(
        storage=2.0,
        dirichlet={"left": lambda t: torch.sin(3 * t)},
        flux={"right": lambda u: -u, ("top", "bottom"): 0.0},
    )
    domain, time = ouu.unit_box(levels=2), ouu.Time(1.0, 6)

    def balance(**goal):
        return ouu.estimate(ouu.Problem(domain, alpha=0, time=time, equation=equation, **goal), 1.5).objective

    lost = balance(loss=lambda u, mesh: mesh.outflow(u, ["left", "right"]))
    assert lost + balance(final_loss=lambda u, mesh: 2 * mesh.integrate(u)) == pytest.approx(1.5, abs=1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("steps", [10, torch.linspace(0, 1, 11), [0.1, 0.3, 0.6]], ids=["number", "float32", "list"])
@pytest.mark.parametrize("is_on", [lambda t: t < 0.3, lambda t: t <= 0.3], ids=["<", "<="])
def test_a_jump_at_a_steps_end_is_exact(is_on, steps, dtype):
    """u = min(t, 0.3)."""
    equation = ouu.Equation(storage=1.0, source=lambda t: 1.0 * is_on(t), flux={("left", "right"): 0.0})
    goals = [
        {"final_loss": lambda u, mesh, t: mesh.integrate(u) * (t == 1)},
        {"loss": lambda u, t: 0 * u[:, 0] + is_on(t)},
        {"target": lambda x, t: 1.0 * is_on(t) * 0.6**0.5 / 0.3**0.5, "equation": ouu.Equation(storage=1.0)},
    ]
    for goal in goals:
        problem = ouu.Problem(ouu.box([(0, 1)], 2, 1), time=ouu.Time(1.0, steps), **{"equation": equation} | goal)
        assert ouu.estimate(problem, 0.0, 1.0, dtype=dtype).objective == pytest.approx(0.3, abs=1e-6)


def test_a_latent_heat_that_the_steps_leap_over_warns():
    def melting(steps):
        """Heat comes in at the rate 3, and melting takes 1."""
        storage = lambda u: 1 + torch.exp(-(((u - 1.1) / 0.02) ** 2) / 2) / (0.02 * math.sqrt(2 * PI))  # noqa: E731
        equation = ouu.Equation(storage=storage, source=3.0, flux={("left", "right"): 0.0})
        return float(ouu.Solve(ouu.box([(0, 1)], 1, 1), equation=equation, time=ouu.Time(1.0, steps))()[0])

    with pytest.warns(ouu.InputWarning, match="some of what is stored gets lost"):
        melting(4)
    assert melting(200) == pytest.approx(2, abs=0.02)
