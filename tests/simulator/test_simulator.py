"""A user's own simulator, against closed forms, quadrature and SciPy."""

import copy
import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import ouu_torch as ouu

RATES, WEIGHTS = np.polynomial.legendre.leggauss(40)
RATES, WEIGHTS = 1.25 + 0.75 * RATES, WEIGHTS / 2
CONTROL = torch.tensor([0.3, -0.2, 0.5, 0.1], dtype=torch.float64)


def decay(control, level, rate):
    steps, u = 8 * 2**level, torch.ones_like(rate)
    for n in range(steps):
        u = u + (control[:, 4 * n // steps] - rate * u) / steps
    return u


def final(control, steps=32, rates=RATES):
    """Euler's steps in closed form, or the exact solution for steps = inf."""
    quarter = np.exp(-rates / 4) if steps == math.inf else (1 - rates / steps) ** (steps // 4)
    return quarter**4 + (1 - quarter) / rates * sum(float(z) * quarter ** (3 - k) for k, z in enumerate(control))


def value(control, steps=32):
    return WEIGHTS @ final(control, steps) ** 2 / 2 + 1e-2 / 2 * float(np.square(np.asarray(control)).sum())


def problem(function=decay, levels=3, **options):
    goal = {"loss": lambda u: u**2 / 2, "alpha": 1e-2} | options
    return ouu.Problem(ouu.Simulator(function, 4, levels), random={"rate": ouu.Uniform(0.5, 2)}, **goal)


def optimum(objective=value, **options):
    return scipy.optimize.minimize(objective, np.zeros(4), method="SLSQP", tol=1e-14, **options)


@pytest.mark.parametrize("estimator", ["mlqmc", "mlmc", "qmc", "mc"])
def test_the_estimate_and_its_error_bars(estimator):
    result = ouu.estimate(problem(), CONTROL, 1e-3, estimator=estimator)
    assert abs(result.objective - value(CONTROL)) < 3 * result.objective_rmse
    assert (
        np.linalg.norm(result.gradient.numpy() - scipy.optimize.approx_fprime(CONTROL.numpy(), value)) < 3 * result.rmse
    )


def test_the_bias_is_that_of_the_step_and_levels_are_added_to_meet_a_tolerance():
    exact = scipy.optimize.approx_fprime(CONTROL.numpy(), value, 1e-8, math.inf)
    coarse, fine = ouu.estimate(problem(), CONTROL, 1e-5), ouu.estimate(problem(), CONTROL, 2e-4, max_levels=9)
    assert coarse.bias == pytest.approx(np.linalg.norm(coarse.gradient.numpy() - exact), rel=0.2)
    assert len(fine.levels) > 3
    assert np.linalg.norm(fine.gradient.numpy() - exact) < 3e-4


@pytest.mark.parametrize("goal", [{}, {"loss": None, "target": 0.0}], ids=["loss", "target"])
def test_the_optimum_and_its_state(goal):
    result, best = ouu.minimize(problem(**goal), 1e-5), optimum()
    assert np.abs(result.control.numpy() - best.x).max() < 1e-3
    assert result.objective == pytest.approx(best.fun, abs=3 * result.objective_rmse)
    assert result.evaluations < 15
    states = final(result.control)
    assert result.mean_state.item() == pytest.approx(WEIGHTS @ states, abs=3 * result.mean_state_rmse)
    assert result.std_state.item() == pytest.approx((WEIGHTS @ states**2 - (WEIGHTS @ states) ** 2) ** 0.5, rel=0.01)


def test_bounds_sparsity_and_a_cost():
    result = ouu.minimize(problem(bounds=(-0.5, 0), sparsity=0.012, cost=lambda control: -0.01 * control[0]), 1e-5)
    best = optimum(lambda z: value(z) - 0.012 * z.sum() - 0.01 * z[0], bounds=[(-0.5, 0)] * 4)
    assert np.abs(result.control.numpy() - best.x).max() < 1e-3
    assert (result.control[0], result.control[3]) == (0, -0.5)


def test_a_risk():
    def risky(z):
        losses = final(z) ** 2 / 2
        return value(z) + 20 * (WEIGHTS @ losses**2 - (WEIGHTS @ losses) ** 2)

    result = ouu.minimize(problem(risk=ouu.MeanVariance(20)), 1e-5)
    assert np.abs(result.control.numpy() - optimum(risky).x).max() < 1e-3


def test_a_constraint_on_a_probability_and_the_comparison():
    """u falls with the rate, so the 90 % quantile is that of the rate 0.65."""
    task = problem(loss=None, alpha=1.0, constraints=[ouu.Constraint(lambda u: u, 0.2, probability=0.9)])
    result = ouu.minimize(task)
    held = {"type": "ineq", "fun": lambda z: 0.2 - final(z, rates=np.array(0.65))}
    assert result.objective == pytest.approx(optimum(lambda z: z @ z / 2, constraints=held).fun, rel=0.03)
    comparison = ouu.compare(task, result, 2000)
    chances = [spread.constraints[0].value.item() for spread in (comparison.given, comparison.deterministic)]
    assert chances == pytest.approx([0.9, 0.5], abs=0.015)


def test_a_loss_may_name_the_control_and_an_input():
    task = problem(loss=lambda u, rate, control: rate * u + control[:, 0] * u, alpha=0)
    result = ouu.estimate(task, CONTROL, 1e-4)

    def exact(z):
        return WEIGHTS @ ((RATES + z[0]) * final(z))

    assert np.linalg.norm(result.gradient.numpy() - scipy.optimize.approx_fprime(CONTROL.numpy(), exact)) < 3e-4


def test_a_large_control_without_a_random_input():
    """A smoothing of 400 numbers, whose normal equations are solved directly."""
    ticks = torch.linspace(0, 1, 400, dtype=torch.float64)
    kernel, target = torch.exp(-((ticks[:, None] - ticks) ** 2) / 0.005) / 50, ticks.square()
    task = ouu.Problem(ouu.Simulator(lambda control: control @ kernel.to(control), 400), target=target, alpha=1e-5)
    result = ouu.minimize(task, 1e-8)
    best = torch.linalg.solve(kernel @ kernel + 1e-5 * torch.eye(400), kernel @ target)
    assert torch.allclose(result.control, best, atol=1e-3)
    assert result.evaluations < 15


def test_a_step_that_blows_up_is_shortened():
    task = ouu.Problem(ouu.Simulator(lambda control: (1 - control).log(), 1), target=-6.0, alpha=0)
    assert ouu.minimize(task, 1e-6).control.item() == pytest.approx(1 - math.exp(-6), abs=1e-6)


def rod(control, mesh, k, s):
    """The stretch of a rod with the stiffness exp(k + s), under the force `control`."""
    return control[:, 0] * mesh.integrate(torch.exp(-k - s))


@pytest.mark.parametrize("options", [{}, {"dtype": "float32"}, {"max_levels": 5}])
def test_fields_on_a_domain(options):
    """E exp(−k − s) = exp(0.15 − x + 0.02)."""
    random = {
        "k": ouu.Matern(1.5, 0.3, 0.5, mean=lambda x: x[:, 0]),
        "s": ouu.Series(lambda x: torch.ones(len(x), 4), ouu.Normal(0.0, 0.1)),
    }
    task = ouu.Problem(ouu.Simulator(rod, 1, domain=ouu.unit_box(1, 4)), random=random, loss=lambda u: u, alpha=0)
    result = ouu.estimate(task, 1.0, 5e-4, **options)
    assert [level.nodes for level in result.levels][:4] == [5, 9, 17, 33]
    assert result.objective == pytest.approx(math.exp(0.17) * (1 - math.exp(-1)), abs=2e-3)


def test_arguments_may_be_changed_in_place():
    def careless(control, level, rate):
        rate -= 1
        control *= 2
        return decay(control / 2, level, rate + 1)

    ours, clean = (ouu.estimate(problem(function), CONTROL, 1e-3) for function in (careless, decay))
    assert torch.allclose(ours.gradient, clean.gradient)


def test_the_work_decides_the_samples_and_the_cost():
    simulator = ouu.Simulator(decay, 4, 3, work=lambda level: 10.0**level)
    levels = ouu.estimate(ouu.Problem(simulator, random={"rate": ouu.Uniform(0.5, 2)}, target=0.0), CONTROL).levels
    assert [level.cost / level.samples for level in levels] == pytest.approx([0.1, 1.1, 11])


@pytest.mark.parametrize("options", [{}, {"bounds": (-0.5, 0)}])
def test_training_resumes_from_every_step_but_not_with_another_function(options):
    steps = []
    whole = ouu.minimize(problem(**options), 1e-4, callback=steps.append)
    for step in steps[:-1]:
        assert torch.allclose(ouu.minimize(problem(**options), 1e-4, resume=step.state).control, whole.control)
    edited = problem(lambda control, level, rate: decay(control, level, 2 * rate), **options)
    with pytest.raises(ouu.InputError, match="`simulator` has changed"):
        ouu.minimize(edited, 1e-4, resume=steps[1].state)


def test_a_result_is_saved_and_drawn(tmp_path):
    def path(control, level, rate):
        return torch.stack([decay(control, level, rate * k) for k in (1, 2, 3)], -1).expand(2, -1, -1).movedim(0, -1)

    task = problem(path, loss=None, target=torch.tensor([0.1, 0.2]))
    result = ouu.minimize(task, 1e-3, callback=ouu.TensorBoard(tmp_path))
    result.save(tmp_path / "result.npz")
    loaded = ouu.load_result(tmp_path / "result.npz")
    assert loaded.mean_state.shape == (3, 2)
    assert torch.equal(loaded.control, result.control)
    assert loaded.plot().png().startswith(b"\x89PNG")
    assert list(tmp_path.glob("level_2/events*"))
    assert ouu.estimate(task, loaded, 1e-4).gradient_norm < 1e-3
    with pytest.raises(ouu.InputError, match="no function on a mesh"):
        result.write_vtu(tmp_path / "result.vtu")


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, control, level, rate):
        return decay(self.gain * control, level, rate)


LAYERS = {
    "loss": lambda task: ouu.ExpectedLoss(task, samples=1),
    "state": lambda task: ouu.ExpectedState(task, samples=1),
    "function": lambda task: ouu.Expectation(task, lambda u, rate: rate * u.sin(), samples=1),
    "constraint": lambda task: ouu.Expectation(task, ouu.Constraint(lambda u: u**2), samples=1),
}


@pytest.mark.parametrize("name", LAYERS)
def test_layers_have_first_and_second_derivatives_for_a_batch(name):
    layer = LAYERS[name](problem(levels=2))
    controls = torch.stack([CONTROL, -CONTROL]).requires_grad_()
    assert torch.allclose(layer(controls)[1], layer(-CONTROL))
    assert torch.autograd.gradcheck(layer, controls, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, controls, fast_mode=True)


def test_gradients_reach_the_simulator_the_distribution_and_the_target():
    low, target = nn.Parameter(torch.tensor(0.5).double()), torch.tensor([0.1, 0.4]).double().requires_grad_()
    task = ouu.Problem(ouu.Simulator(Gain(), 4, 3), random={"rate": ouu.Uniform(low, 2)}, target=0.0, alpha=0)
    layer = ouu.ExpectedLoss(task, samples=64)
    layer(CONTROL, target).sum().backward()

    def exact(gain, low):
        states = final(gain * CONTROL, rates=low + (RATES - 0.5) / 1.5 * (2 - low))
        return sum(WEIGHTS @ (states - g) ** 2 / 2 for g in (0.1, 0.4))

    expected = scipy.optimize.approx_fprime(np.array([1.0, 0.5]), lambda x: exact(*x))
    assert [task.simulator.function.gain.grad.item(), low.grad.item()] == pytest.approx(expected, rel=2e-3)
    assert target.grad.tolist() == pytest.approx([g - WEIGHTS @ final(CONTROL) for g in (0.1, 0.4)], abs=1e-3)
    layer.resample()
    twin = copy.deepcopy(layer)
    twin.resample()
    twin.load_state_dict(layer.state_dict())
    assert twin(CONTROL) == layer(CONTROL)


def test_a_layer_refuses_a_simulator_that_captures_a_parameter():
    gain = nn.Parameter(torch.tensor(1.0))
    layer = ouu.ExpectedLoss(problem(lambda control, level, rate: gain * decay(control, level, rate)))
    with pytest.raises(ouu.InputError, match="`simulator` captures a tensor"):
        layer(CONTROL)


def on_level_2(fault):
    return lambda control, level, rate: (fault if level == 2 else lambda u, _: u)(decay(control, level, rate), rate)


SAMPLES = r"on level 2, in samples 0 to \d+"
FAULTS = {
    rf"shape \(\d+, 1\) {SAMPLES}, but on level 0": on_level_2(lambda u, _: u[:, None]),
    r"shape \(\) on level 0, in samples 0 to 4": lambda control, level, rate: decay(control, level, rate).sum(),
    rf"returned tuple {SAMPLES}": on_level_2(lambda u, _: (u, u)),
    r"returned nan on level 2, in sample \d+. The sample has rate = 1\.[89]": on_level_2(
        lambda u, r: u * (1.8 - r).sqrt()
    ),
    r"gradient is nan on level 2, in sample \d+. The sample has rate": on_level_2(lambda u, _: u + (u - u).sqrt()),
    rf"no gradient in the control {SAMPLES}. Its result has lost the graph": on_level_2(lambda u, _: u.detach()),
    rf"no gradient in the control {SAMPLES}. It hands a tensor": on_level_2(lambda u, _: torch.tensor(np.sin(u.cpu()))),
    rf"no gradient in the control {SAMPLES}. Its backward pass failed": on_level_2(lambda u, _: u.exp().mul_(2)),
    rf"(?s)division by zero.*The simulator raised this {SAMPLES}": on_level_2(lambda u, _: 1 / 0),
    "`simulator` takes 'rte', which is not known. It may take: control, level, rate": lambda control, rte: rte,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_function_is_named_with_its_level_and_sample(message):
    with pytest.raises((ouu.Error, ZeroDivisionError), match=message):
        ouu.estimate(problem(FAULTS[message]), CONTROL)


MISUSES = {
    "`control_size` must be an integer": lambda: ouu.Simulator(decay, 0),
    "counts resolutions": lambda: ouu.Simulator(decay, 4, 1000),
    "`work` must be a finite number > 0": lambda: ouu.Simulator(decay, 4, 2, work=lambda level: level),
    "Leave `levels` out": lambda: ouu.Simulator(rod, 1, 2, domain=ouu.unit_box(1, 3)),
    "Give the simulator a `domain`": lambda: ouu.Problem(ouu.Simulator(decay, 4), random={"rate": ouu.Matern()}),
    "`actuator` has no meaning for a Simulator": lambda: problem(actuator=ouu.PerCell()),
    "`target` must be one field": lambda: ouu.minimize(problem(target=torch.ones(3))),
    "4 coefficients, not a tensor of shape": lambda: ouu.estimate(problem(), [1.0, 2.0]),
    "`loss` takes 'mesh'": lambda: problem(loss=lambda u, mesh: u),
}


@pytest.mark.parametrize("message", MISUSES)
def test_errors_name_their_cause(message):
    with pytest.raises(ouu.InputError, match=message):
        MISUSES[message]()
