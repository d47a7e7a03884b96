"""Each item of a batch has its own data, and gets what a problem made with that data gives."""

import copy

import numpy as np
import pytest
import torch
from common import random
from layer_cases import DOMAIN, NODES, arguments, function, problem
from torch import nn
from torch.testing import assert_close

import ouu_torch as ouu

SQUARE = ouu.unit_box(2, 2)
N = len(SQUARE.points)
KINDS = ["linear", "nonlinear", "time", "nonlinear time", "chain", "cycle"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("layer", ["ExpectedLoss", "ExpectedState", "Expectation"])
def test_a_batch_is_its_items(layer, kind):
    f, (z, load, rate) = function(layer, kind), arguments(3)
    load, rate = load.requires_grad_(), rate[:2, None].requires_grad_()
    whole = f(z, load, rate)
    each = torch.stack([torch.stack([f(z[j], load[j], rate[i, 0]) for j in range(3)]) for i in range(2)])
    assert_close(whole, each, rtol=1e-7, atol=1e-12)
    assert_close(*(torch.autograd.grad(x.square().sum(), [load, rate]) for x in (whole, each)), rtol=1e-6, atol=1e-12)
    assert_close(f(z[0], load, rate[0, 0])[1], f(z[0], load[1], rate[0, 0]), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("risk", [None, ouu.CVaR(0.8)], ids=repr)
@pytest.mark.parametrize("measurements", [None, ([(0.3, 0.4)], [0.5])])
def test_the_short_form_takes_sources_and_means(risk, measurements):
    z, data = 1 + random(2, 3, N) / 3

    def layer(mean=0.0, source=None):
        field = ouu.Matern(mean=mean, measurements=measurements)
        return ouu.ExpectedLoss(ouu.Problem(SQUARE, field, 0.1, source=source, dirichlet={"left": 0.2}, risk=risk))

    for name in ("source", "mean"):
        own, controls = data.clone().requires_grad_(), z.clone().requires_grad_()
        found = layer()(controls, **{name: own})
        right = torch.stack([layer(**{name: x})(control) for x, control in zip(own, controls, strict=True)])
        assert_close(found, right, rtol=1e-9, atol=0)
        assert_close(*(torch.autograd.grad(x.sum(), [own, controls]) for x in (found, right)), rtol=1e-6, atol=1e-12)
    assert_close(layer()(z, source=lambda x: x[:, 0], mean=0.5), layer(0.5, lambda x: x[:, 0])(z))


def test_given_data_of_every_shape_meets_a_closed_form():
    """−(a u′)′ = f with u(0) = b and u(1) = 0 has u = b (1 − x) + f x (1 − x) / 2a."""
    x, cells = DOMAIN.points[:, 0], len(DOMAIN.cells)
    equation = ouu.Equation(
        diffusion=lambda a, matrix: a * matrix[..., 0, 1],
        source=lambda pair: pair[..., 0] - pair[..., 1],
        dirichlet={"left": lambda wall: wall},
    )
    given = {
        "a": torch.ones(cells),
        "matrix": torch.ones(2, 2),
        "pair": torch.zeros(NODES, 2),
        "wall": lambda x: 0 * x[:, 0],
    }
    layer = ouu.ExpectedState(ouu.Problem(DOMAIN, given=given, equation=equation))
    a, f, b = 1 + random(3, 4, 1).abs()
    pair, wall = torch.stack([f + 1, f * 0 + 1], -1).expand(4, NODES, 2), b * (x == 0)
    found = layer(0 * x, a=a.expand(4, cells), matrix=[[9.0, 2.0], [9.0, 9.0]], pair=pair, wall=wall)
    assert_close(found, b * (1 - x) + f * x * (1 - x) / (4 * a))


@pytest.mark.parametrize("time", [None, ouu.Time(2.0, 3)])
def test_losses_name_given_data(time):
    def loss(u, mesh, price, weight, pair):
        return mesh.integrate(price * weight * (1 + 0 * u)) + pair[:, 1]

    given = {"price": 1.0, "weight": torch.ones(NODES), "pair": [0.0, 0.0]}
    equation = ouu.Equation(storage=time and 1.0)
    layer = ouu.ExpectedLoss(ouu.Problem(DOMAIN, given=given, equation=equation, loss=loss, time=time))
    price, x = random(3), DOMAIN.points[:, 0]
    found = layer(0 * x, price=price, weight=x, pair=torch.stack([price, 2 * price], -1))
    assert_close(found, 2.5 * price * (time.end if time else 1))


def test_a_body_takes_its_load_and_stiffness_by_item():
    body = ouu.Elasticity(lambda young: young, 0.3, force=(0.0, lambda weight: -weight), dirichlet={"left": 0})
    layer = ouu.ExpectedState(ouu.Problem(SQUARE, given={"young": 1.0, "weight": 1.0}, equation=body))
    z, (young, weight) = torch.zeros(N).double(), 1 + random(2, 3).abs()
    assert_close(layer(z, young=young, weight=weight), (weight / young)[:, None, None] * layer(z))


def test_a_simulator_takes_given_data():
    simulator = ouu.Simulator(lambda control, noise, gain, shift: gain[:, None] * control + noise[:, None] + shift, 2)
    task = ouu.Problem(
        simulator, target=0.0, random={"noise": ouu.Normal(0, 0.0)}, given={"gain": 1.0, "shift": [1.0, 2.0]}, alpha=1.0
    )
    gain, z = random(3).requires_grad_(), random(2)
    found = ouu.ExpectedLoss(task)(z, gain=gain)
    right = ((gain[:, None] * z + torch.tensor([1.0, 2.0])).square().sum(-1) + z @ z) / 2
    assert_close(found, right)
    assert_close(*(torch.autograd.grad(x.sum(), gain) for x in (found, right)))
    assert_close(ouu.minimize(task, 1e-8).control, torch.tensor([-0.5, -1.0]).double())


def test_runs_use_the_defaults():
    def task(given, source):
        equation = ouu.Equation(diffusion=lambda k: k.exp(), source=source)
        return ouu.Problem(SQUARE, random={"k": ouu.Matern()}, given=given, equation=equation, target=0.1)

    ours, plain = (
        task({"load": torch.full((N,), 2.0)}, lambda control, load: control + load),
        task(None, lambda control: control + 2),
    )
    states = []
    found, right = ouu.minimize(ours, callback=lambda x: states.append(x.state)), ouu.minimize(plain)
    assert found.objective == pytest.approx(right.objective, rel=1e-3)
    assert ouu.compare(ours, found, 50).deterministic.mean == pytest.approx(
        ouu.compare(plain, right, 50).deterministic.mean, rel=1e-2
    )
    assert len(ouu.estimate(ours, 1.0, 1e-4, max_levels=4).points) > N
    ours.given["load"] = torch.full((N,), 3.0)
    with pytest.raises(ouu.InputError, match="`load` has changed"):
        ouu.minimize(ours, resume=states[0])


def test_a_default_may_be_learnt_and_stored():
    rate, z = nn.Parameter(torch.tensor(0.3).double()), arguments()[0]
    layer = ouu.ExpectedLoss(problem("linear", {"load": z, "rate": rate}))
    passed = rate.detach().requires_grad_()
    assert_close(torch.autograd.grad(layer(z), rate), torch.autograd.grad(layer(z, rate=passed), passed))
    other = ouu.ExpectedLoss(problem("linear", {"load": 0 * z, "rate": nn.Parameter(0 * rate.detach())}))
    other.load_state_dict(copy.deepcopy(layer).state_dict())
    assert_close(other(z), layer(z))
    assert layer.adapt(z, rate=torch.tensor([0.0, 1.0]), tolerance=1e-5)


REFUSALS = {
    "no given data 'laod'. It takes: load, rate": lambda z: ouu.ExpectedLoss(problem("linear"))(z, laod=z),
    r"must end in that of its default, \(7,\)": lambda z: ouu.ExpectedLoss(problem("linear"))(z, load=z[:3]),
    "must be finite": lambda z: ouu.ExpectedLoss(problem("linear"))(z, rate=np.nan),
    "do not broadcast": lambda z: ouu.ExpectedState(problem("linear"))(z.expand(2, -1), rate=z[:3]),
    "in both `random` and `given`": lambda z: problem("linear", {"k": 1.0}),
    "cannot have the name 'target'": lambda z: problem("linear", {"target": 1.0}),
    "must be pointwise|on other points|each point": lambda z: ouu.Problem(
        DOMAIN, given={"f": 0 * z}, equation=ouu.Equation(source=lambda f: f - f.mean())
    ),
    "no given data 'source'": lambda z: ouu.ExpectedLoss(problem("linear"))(z, source=z),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_given_data_is_refused(message):
    with pytest.raises(ouu.InputError, match=message):
        REFUSALS[message](arguments()[0])


def test_a_seed_draws_the_same_samples_again():
    task, z = ouu.Problem(SQUARE, ouu.Matern(), 0.1), random(N)
    layer = ouu.ExpectedLoss(task)
    values = []
    for seed in (3, None, 4, 3, None):
        layer.resample(seed=seed)
        values.append(float(layer(z)))
    assert values[:2] == values[3:]
    assert len(set(values)) == 3
    assert values[0] == float(ouu.ExpectedLoss(task, seed=3)(z))
    other = ouu.ExpectedLoss(task)
    other.load_state_dict(layer.state_dict())
    assert float(other(z)) == values[-1]
    with pytest.raises(ouu.InputError, match="seed"):
        layer.resample(seed=-1)


def test_a_box_has_a_shape_and_solve_a_mesh():
    domain = ouu.box([(0, 2), (0, 1), (0, 3)], cells=(2, 1, 3), levels=2)
    assert domain.shape == (5, 3, 7)
    grid = torch.meshgrid(
        *(torch.linspace(0, end, n).double() for end, n in zip((2, 1, 3), domain.shape, strict=True)), indexing="ij"
    )
    assert_close(domain.points.reshape(*domain.shape, 3), torch.stack(grid, -1))
    solve = ouu.Solve(domain)
    assert float(solve.mesh.integrate(domain.points[:, 0])) == pytest.approx(6.0)
    assert solve.float().mesh.points.dtype == torch.float32
    with pytest.raises(ouu.InputError, match="Only a `box`"):
        _ = ouu.mesh_domain((SQUARE.points, SQUARE.cells)).shape
