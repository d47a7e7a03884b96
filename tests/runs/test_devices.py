"""Each test runs on a simulated second device, and on CUDA wherever there is a GPU."""

import pytest
import torch
from common import bump, problem, random, sample_objective
from second_device import SecondDevice

import ouu_torch as ouu

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.fixture(params=["meta", pytest.param("cuda", marks=needs_gpu)])
def device(request):
    if request.param == "cuda":
        yield "cuda"
    else:
        with SecondDevice():
            yield "meta"


def test_the_simulated_device_rejects_mixing():
    with SecondDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2, device="meta") + torch.ones(2)


@pytest.mark.parametrize("options", [{}, ouu.PAPER, {"estimator": "mc"}], ids=["default", "paper", "mc"])
def test_gradient_equals_the_cpus(device, options):
    there, here = (ouu.estimate(problem(3), bump, 1e-3, device=name, **options) for name in (device, "cpu"))
    assert there.gradient.device.type == device
    assert torch.allclose(there.gradient.cpu(), here.gradient, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "extras",
    [
        {},
        {
            "bounds": (0, 20),
            "source": 1.0,
            "dirichlet": 0.1,
            "risk": ouu.CVaR(0.5, 0.01),
            "field": {"mean": bump},
        },
    ],
    ids=["plain", "everything"],
)
def test_optimum_equals_the_cpus(device, extras):
    there, here = (ouu.minimize(problem(2, **extras), 1e-3, device=name, max_seconds=1e3) for name in (device, "cpu"))
    assert there.mean_state.device.type == device
    assert torch.allclose(there.control.cpu(), here.control, atol=1e-5)


def test_transfers_to_the_host_do_not_grow_with_the_samples():
    transfers = []
    for count in (1, 64):
        task = problem(2)
        with SecondDevice() as mode:
            control = bump(task.points).to("meta")
            sample_objective(task, control, {0: count, 1: count}, device="meta")
        transfers.append(mode.to_host)
    assert 0 < transfers[0] == transfers[1]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_one_line_that_suggests_the_cpu():
    with pytest.raises(ouu.InputError, match=r"^[^\n]*Use `device`=cpu\.$"):
        ouu.minimize(problem(2), device="cuda")


@pytest.mark.parametrize("sampler", ["dense", "guided"])
def test_layers_follow_to(device, sampler):
    def gradients(name):
        length = torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64))
        task = problem(2, field={"correlation_length": length})
        layers = torch.nn.ModuleList(
            [
                ouu.ExpectedLoss(task, samples=1, sampler=sampler),
                ouu.Expectation(
                    task, lambda u, mesh: mesh.integrate(u) + mesh.probe(u, [[0.3, 0.3]])[..., 0], samples=1
                ),
                ouu.RandomField(task.domain, task.field, sampler=sampler),
                ouu.Solve(task.domain),
            ]
        ).to(name)
        loss, own, field, solve = layers
        control = bump(task.points).requires_grad_()
        total = loss(control) + own(control) + solve(field(random(field.dimension).to(name)), control).mean()
        assert total.device.type == name
        return torch.cat([x.flatten().cpu() for x in torch.autograd.grad(total, [control, *layers.parameters()])])

    assert torch.allclose(gradients(device), gradients("cpu"), atol=1e-9)


def test_a_general_equation_equals_the_cpus(device):
    inputs = {"k": ouu.Matern(), "c": ouu.Normal(1, 0.1, 2), "s": ouu.Series(lambda x: x, ouu.Uniform(0, 1))}
    equation = ouu.Equation(
        lambda k, u: k.exp() + u**2,
        (lambda c: c[..., 0], 2.0),
        lambda u, control: u * control**2 / 100,
        lambda s, control: s + control,
        {"left": lambda c: c[..., 1]},
        {"right": lambda u: -u},
    )
    task = ouu.Problem(ouu.unit_box(2, 2), random=inputs, equation=equation, target=0.5, alpha=1e-2)
    there, here = (ouu.minimize(task, 1e-2, device=name, cautious=False) for name in (device, "cpu"))
    assert there.mean_state.device.type == device
    assert torch.allclose(there.control.cpu(), here.control, atol=1e-5)


@pytest.mark.parametrize("actuator", [ouu.PerCell(), ouu.Wells([(0.4, 0.5), (0.6, 0.5)], 0.1)], ids=["cells", "wells"])
def test_goals_and_constraints_equal_the_cpus(device, actuator):
    task = problem(
        1,
        actuator=actuator,
        loss=lambda u, mesh, control: mesh.integrate(u * control) / 100,
        cost=lambda control, weights: weights @ control**2 / 1e4,
        sparsity=1e-4,
        constraints=[ouu.Constraint(lambda u, mesh: mesh.probe(u, [(0.5, 0.5)]), 0.3, probability=0.8)],
    )
    there, here = (ouu.minimize(task, 1e-2, device=name) for name in (device, "cpu"))
    assert there.constraints[0].value.device.type == device
    assert torch.allclose(there.control.cpu(), here.control, atol=1e-5)
