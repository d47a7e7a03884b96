"""Training over time, its results, and what is refused."""

import math
import runpy
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import scipy.stats
import torch
from commands import ROOT

import ouu_torch as ouu
from ouu_torch.benchmark.time_steps import Case

LINE, SEALED = ouu.box([(0, 1)], 2, levels=2), {("left", "right"): 0.0}


def amount(u, mesh):
    return mesh.integrate(u)


def tank(periods=(0.5, 1.5), **arguments):
    """u′ = r z from u = 0, the same everywhere, for a random r."""
    equation = ouu.Equation(storage=1.0, source=lambda r, control: r * control, flux=SEALED)
    arguments = {"time": ouu.Time(2.0, 8), "random": {"r": ouu.Normal(1.0, 0.2)}, "equation": equation} | arguments
    return ouu.Problem(LINE, actuator=ouu.Schedule(periods, ouu.Basis([1.0])), **arguments)


def test_a_schedule_has_the_norm_of_its_integral():
    """With u(2) = 2 r z, the best z is constant: E (2rz − 1)² / 2 + α z² has the minimum z = 1 / (2 E r² + α)."""
    result = ouu.minimize(tank(final_loss=lambda u, mesh: mesh.integrate((u - 1) ** 2) / 2, alpha=0.5), 1e-4)
    best = 1 / (2 * 1.04 + 0.5)
    assert result.control.shape == result.gradient.shape == (3, 1)
    assert result.control.flatten().tolist() == pytest.approx([best] * 3, rel=1e-3)
    assert result.control_norm == pytest.approx(best * math.sqrt(2), rel=1e-3)
    assert result.periods.tolist() == [0, 0.5, 1.5, 2]
    assert torch.allclose(result.mean_trajectory, best * result.times[:, None], rtol=2e-3)
    assert torch.allclose(result.std_trajectory, 0.2 * best * result.times[:, None], rtol=2e-2)
    assert torch.equal(result.mean_state, result.mean_trajectory[-1])


def test_probabilities_at_times_with_bounds_and_a_price():
    """Early inflow is worth most. u(t) = r ∫ z must stay below 0.3 at t = 0.5 and 1 at t = 2, for r at its quantile."""
    constraint = ouu.Constraint(amount, at_most=[0.3, 1.0], probability=0.9, times=[0.5, 2.0])
    bounds = (0.0, lambda t: torch.where(t < 1.2, 0.5, 2.0))
    problem = tank(
        cost=lambda control, weights, t: (weights * (t - 3) * control).sum(),
        constraints=[constraint],
        bounds=bounds,
        alpha=0,
    )
    result, high = ouu.minimize(problem), scipy.stats.norm(1, 0.2).ppf(0.9)
    assert result.control.flatten().tolist() == pytest.approx([0.6 / high, 0.5, 2 * (0.7 / high - 0.5)], abs=0.015)
    (value,) = result.constraints
    assert value.holds.all()
    assert (value.times.tolist(), value.label(1)) == ([0.5, 2.0], "amount at t = 2")
    assert ouu.compare(problem, result, 200).deterministic.constraints[0].value[1] < 0.6


def plate(levels=2, steps=8, periods=4, **arguments):
    equation = ouu.Equation(storage=1.0, diffusion=lambda k: 0.2 * k.exp())
    arguments = {
        "equation": equation,
        "target": lambda x, t: t * torch.sin(torch.pi * x).prod(-1),
        "alpha": 1e-2,
    } | arguments
    domain, time = ouu.unit_box(levels=levels), ouu.Time(1.0, steps)
    return ouu.Problem(domain, time=time, random={"k": ouu.Matern()}, actuator=ouu.Schedule(periods), **arguments)


def test_a_run_resumes_exactly_and_refuses_other_times():
    states = []
    result = ouu.minimize(plate(), 1e-3, callback=lambda progress: states.append(progress.state))
    assert torch.allclose(ouu.minimize(plate(), 1e-3, resume=states[2]).control, result.control, rtol=0, atol=1e-10)
    late = ouu.Equation(storage=1.0, diffusion=lambda k: 0.2 * k.exp(), dirichlet=lambda t: 1.0 * (t > 0.95))
    for change in (
        {"steps": 12},
        {"periods": [0.25, 0.5, 0.875]},
        {"target": lambda x, t: t},
        {"equation": late},
        {"final_loss": amount},
    ):
        with pytest.raises(ouu.InputError, match="Cannot resume"):
            ouu.minimize(plate(**change), 1e-3, resume=states[2])


def test_a_result_is_stored_drawn_animated_and_used_again(tmp_path):
    result = ouu.minimize(plate(constraints=[ouu.Constraint(amount, 1.0, times=[0.3, 1])]), 1e-3)
    result.save(tmp_path / "result.npz")
    loaded = ouu.load_result(tmp_path / "result.npz")
    for name in ("control", "periods", "times", "mean_trajectory", "std_trajectory"):
        assert torch.equal(getattr(loaded, name), getattr(result, name))
    assert loaded.constraints[0].times.tolist() == [0.3, 1]
    titles = [panel.get_title() for panel in loaded.plot(probes=[[0.5, 0.5]]).axes]
    assert {"amount ± 2 RMSE", "control, t = 0.75 to 1", "mean state, t = 1"} <= set(titles)

    loaded.write_pvd(tmp_path / "run.pvd")
    frames = ElementTree.parse(tmp_path / "run.pvd").findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == result.times.tolist()
    half = result.times.tolist().index(0.5)
    shown = meshio.read(tmp_path / frames[half].get("file")).point_data
    assert np.array_equal(shown["mean_state"], result.mean_trajectory[half])
    assert np.array_equal(shown["control"], result.control[1])

    assert (
        ouu.estimate(plate(target=loaded), loaded, 1e-2).tracking < result.tracking / 3
    )  # What varies by sample is left.
    finer = ouu.estimate(plate(3, 16, 8), loaded, 1e-2)
    assert torch.allclose(finer.control[::2].reshape(4, 17, 17)[:, ::2, ::2].flatten(1), result.control)


def test_max_levels_refines_the_steps_with_the_mesh():
    result = ouu.minimize(plate(2, 4, bounds=(0, 3)), 2e-3, max_levels=4)
    assert len(result.points) == 17**2
    assert (result.control.shape, len(result.times)) == ((4, 17**2), 9)


def test_layers_add_an_axis_of_times():
    problem, control = tank(), torch.tensor([[[1.0], [2.0], [0.0]], [[0.0], [0.0], [4.0]]], dtype=torch.float64)
    expected = torch.tensor([[0, 1.1, 2.5], [0, 0, 2.0]], dtype=torch.float64)
    states = ouu.ExpectedState(problem, times=[0, 0.8, 2], samples=512)(control)
    assert torch.allclose(states, expected[..., None].expand(2, 3, 5), atol=2e-3)
    assert torch.allclose(ouu.ExpectedState(problem, samples=512)(control), states[:, -1], atol=2e-3)
    weighted = ouu.Expectation(problem, lambda u, t: u * t, nodal=True, times=[0.8, 2], samples=512)(control)
    assert torch.allclose(weighted, states[:, 1:] * torch.tensor([[0.8], [2]]), atol=4e-3)


def test_a_coarse_level_with_too_few_steps_is_dropped():
    equation = ouu.Equation(storage=1.0, reaction=lambda u, r: -r * u, flux=SEALED, initial_state=1.0)

    def growth(steps):
        arguments = {
            "random": {"r": ouu.Uniform(11, 12)},
            "equation": equation,
            "final_loss": lambda u, mesh: amount(u, mesh).log(),
        }
        return ouu.estimate(ouu.Problem(ouu.unit_box(1, 4), time=ouu.Time(1.0, steps), **arguments), 0.0, 1.0)

    result = growth(32)
    assert result.levels[0].level > 0
    assert result.objective == pytest.approx(11.5, abs=0.1)
    with pytest.raises(ouu.NumericalError, match=r"grows faster than the time steps can follow.*Raise `steps`"):
        growth(2)


def test_a_solution_that_blows_up_is_an_error():
    equation = ouu.Equation(storage=1.0, source=lambda u: u**2, flux=SEALED, initial_state=1.0)
    assert float(ouu.Solve(LINE, equation=equation, time=ouu.Time(0.9, 200))()[0]) == pytest.approx(10, rel=1e-3)
    with pytest.raises(ouu.NumericalError, match=r"The time is (0\.9|1\.0).*without bound"):
        ouu.Solve(LINE, equation=equation, time=ouu.Time(1.5, 50))()


HEAT, TIME = ouu.Equation(storage=1.0), ouu.Time(1.0, 4)
REFUSED = {
    "`storage` needs a `time`": lambda: ouu.Problem(LINE, equation=HEAT),
    "A Schedule needs a `time`": lambda: ouu.Problem(LINE, equation=ouu.Equation(), actuator=ouu.Schedule(2)),
    "`final_loss` needs a `time`": lambda: ouu.Problem(LINE, equation=ouu.Equation(), final_loss=amount),
    "`times` needs a `time`": lambda: ouu.ExpectedState(ouu.Problem(LINE, ouu.Matern()), times=[1]),
    "For the time, give the problem a `time`": lambda: ouu.Problem(LINE, equation=ouu.Equation(source=lambda t: t)),
    "cannot vary in time here": lambda: ouu.Problem(LINE, ouu.Matern(), lambda x, t: t),
    "short form": lambda: ouu.Problem(LINE, ouu.Matern(), time=TIME),
    "`storage` is -0.375 at": lambda: ouu.Problem(
        LINE, time=TIME, equation=ouu.Equation(storage=lambda x: x[:, 0] - 0.5)
    ),
    "`storage` is negative near": lambda: ouu.Solve(
        LINE, time=TIME, equation=ouu.Equation(storage=lambda t: 0.5 - t)
    )(),
    "must increase, but 0.2 follows 0.5": lambda: ouu.Time(1.0, [0.5, 0.2]),
    "time ends at 1": lambda: ouu.Problem(LINE, time=TIME, equation=HEAT, actuator=ouu.Schedule([0.5, 2.0])),
    "has the time 1.5": lambda: ouu.Solve(LINE, time=TIME, equation=HEAT, times=[1.5]),
    "time starts at 0": lambda: ouu.Constraint(amount, times=[-1, 1]),
    "`end` must be": lambda: ouu.Time(0, 4),
    "`steps` must be an integer": lambda: ouu.Time(1.0, 0.1),
    "say when the constraint must hold": lambda: tank(constraints=[ouu.Constraint(amount)]),
    r"must have the shape \(3, 1\)": lambda: ouu.estimate(tank(final_loss=amount), torch.ones(2, 1)),
    "Make the `actuator` a Schedule": lambda: ouu.Problem(LINE, time=TIME, equation=HEAT, bounds=(0, lambda t: t)),
    r"not \(x, time\)": lambda: tank(target=lambda x, time: time),
    "little more than rounding": lambda: tank([1.0, 1 + 1e-10]),
    "steps would take about": lambda: ouu.Time(1.0, 10**12),
    "A trajectory of 100,000 steps on 66,049 nodes would take": lambda: ouu.ExpectedState(
        ouu.Problem(ouu.unit_box(2, 7), time=ouu.Time(1.0, 10**5), equation=HEAT),
        times=torch.linspace(0, 1, 10**5 + 1).double(),
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(ouu.Error, match=message):
        REFUSED[message]()


def test_likely_slips_warn():
    with pytest.warns(ouu.InputWarning, match="no `storage`"):
        ouu.Problem(LINE, time=TIME, equation=ouu.Equation())
    with pytest.warns(ouu.InputWarning, match="by default it is the `source` too"):
        ouu.Problem(LINE, time=TIME, equation=ouu.Equation(storage=1.0, initial_state=lambda control: control))


def test_a_random_input_keeps_the_name_t():
    equation = ouu.Equation(storage=1.0, source=lambda t: t, flux=SEALED)
    problem = ouu.Problem(LINE, time=TIME, random={"t": ouu.Uniform(6, 8)}, equation=equation, final_loss=amount)
    assert ouu.estimate(problem, 0.0, objective_tolerance=1e-3).objective == pytest.approx(7, abs=5e-3)


def test_the_benchmarks_loop_has_the_same_loss_and_gradient():
    case = Case.of_diffusion(2, 5)
    (losses, gradients), (loss, gradient) = case.solve(), case.scipy_loop()()
    assert float(losses[0, 0]) == pytest.approx(loss, rel=1e-12)
    assert np.allclose(gradients[0, :, 0].reshape(9, 9)[1:-1, 1:-1].flatten(), gradient, rtol=1e-10, atol=0)


@pytest.mark.slow
@pytest.mark.own_device
def test_heat_meets_its_reference():
    problem = runpy.run_path(str(ROOT / "conf" / "programs" / "heat.py"))["problem"]
    result = ouu.minimize(problem())
    assert (result.objective, result.control_norm) == pytest.approx((0.0115098, 2.4880), rel=0.02)
    assert result.evaluations < 25


def test_a_list_of_limits_runs_over_the_times_unless_it_fits_the_components():
    def limits(at_most, count):
        constraint = ouu.Constraint(lambda u: 0 * u[..., [0] * count], at_most, times=[1, 2])
        return (-ouu.Expectation(tank(), constraint, samples=1)(torch.zeros(3, 1))).tolist()

    assert limits([1, 2], 3) == [[1, 1, 1], [2, 2, 2]]
    assert limits([1, 2, 3], 3) == [[1, 2, 3]] * 2
    assert limits([[1], [2]], 2) == [[1, 1], [2, 2]]
    with pytest.warns(ouu.InputWarning, match="as many times as components"):
        assert limits([1, 2], 2) == [[1, 2]] * 2
