"""Each test runs on a simulated second device, and on CUDA wherever there is a GPU."""

import warnings

import pytest
import torch
from common import bump, problem, random, sample_objective

import ouu_torch as ouu
from ouu_torch import devices
from ouu_torch.benchmark.second_device import SecondDevice
from ouu_torch.discretization.levels import discretize
from ouu_torch.problems.problem import statement_of
from ouu_torch.sampling import sampler
from ouu_torch.solvers import make_solver

pytestmark = [pytest.mark.placed, pytest.mark.own_device]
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


@pytest.mark.parametrize("reaction", [None, lambda u: u**3], ids=["linear", "nonlinear"])
def test_a_time_dependent_layer_equals_the_cpus(device, reaction):
    equation = ouu.Equation(storage=1.0, diffusion=lambda k: k.exp(), reaction=reaction, dirichlet=lambda t: t)
    arguments = {"time": ouu.Time(1.0, 3), "actuator": ouu.Schedule(3), "target": lambda x, t: t * x[..., 0]}
    task = ouu.Problem(ouu.unit_box(1, 2), random={"k": ouu.Matern()}, equation=equation, **arguments)
    slopes = []
    for name in (device, "cpu"):
        control = random(3, 9).to(name).requires_grad_()
        value = ouu.ExpectedLoss(task, samples=1, memory=0, device=name)(control)
        value = value + ouu.ExpectedState(task, samples=1, times=[0.5, 1], device=name)(control).square().sum()
        slopes.append(torch.autograd.grad(value, control)[0].cpu())
    assert torch.allclose(*slopes, rtol=1e-8, atol=1e-12)


def test_a_system_with_a_body_equals_the_cpus(device):
    equation = {
        "heat": ouu.Equation(diffusion=lambda k, grad_w: (k + grad_w[..., 0, 0]).exp(), source=lambda heater: heater),
        "w": ouu.Elasticity(lambda rho: rho**3, 0.3, dirichlet={"left": 0}, thermal_strain=lambda heat: heat),
    }
    actuator = {"rho": ouu.MaterialDensity(0.3), "heater": ouu.Basis([1.0])}
    arguments = {"equation": equation, "actuator": actuator, "target": {"w": (0.1, None)}}
    task = ouu.Problem(ouu.unit_box(2, 2), random={"k": ouu.Matern()}, **arguments)
    slopes = []
    for name in (device, "cpu"):
        control = torch.linspace(0.5, 1, 65, dtype=torch.float64).to(name).requires_grad_()
        slopes.append(torch.autograd.grad(ouu.ExpectedLoss(task, samples=1, device=name)(control), control)[0].cpu())
    assert torch.allclose(*slopes, rtol=1e-6, atol=1e-12)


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
            sample_objective(task, bump(task.points), {0: count, 1: count}, device="meta")
        transfers.append(mode.waits)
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


@pytest.mark.slow
def test_the_default_training_asks_little_of_a_gpu():
    with SecondDevice() as mode:
        assert ouu.minimize(problem(7), device="meta").converged
    assert mode.launches <= 14_184  # As many as release 0.2.0 made.
    assert mode.waits <= 300


def test_the_simulated_device_counts_launches_and_waits():
    with SecondDevice() as mode:
        x = torch.ones(4, device="meta")
        (x.view(2, 2) @ x.view(2, 2)).sum().item()
        assert (mode.launches, mode.waits, mode.held) == (4, 1, 16)
        torch.ones(2).to("meta", non_blocking=True)
        assert mode.waits == 1
        torch.ones(2).to("meta"), x[x > 0]
        assert mode.waits == 3


@pytest.mark.parametrize(("memory", "name"), [(8e9, "Frontal"), (1e6, "Krylov")])
def test_auto_takes_the_frontal_solver_where_its_factors_fit(monkeypatch, memory, name):
    monkeypatch.setattr("ouu_torch.solvers.free_memory", lambda device: memory)
    stiffness = discretize(statement_of(problem(4)).forward.setting).finest.stiffness
    assert type(make_solver("auto", stiffness, torch.device("meta"))).__name__ == name


@pytest.mark.parametrize("solver", ["frontal", "cg"])
@pytest.mark.parametrize(("dim", "levels"), [(1, 6), (2, 2), (3, 2)])
def test_batches_fit_the_free_memory(monkeypatch, solver, dim, levels):
    monkeypatch.setattr(sampler, "free_memory", lambda device: 2e7)
    task = problem(levels, dim=dim)
    with SecondDevice() as mode:
        sample_objective(task, bump(task.points), {levels - 1: 64}, device="meta", solver=solver, memory=0)
    assert 2e6 < mode.peak < 2e7


@pytest.mark.parametrize("risk", [None, ouu.CVaR(0.5, 0.01)], ids=["mean", "cvar"])
def test_running_out_of_memory_halves_the_batch_and_changes_nothing(risk):
    def gradient(capacity):
        layer = ouu.ExpectedLoss(problem(2, risk=risk), samples=32, device="meta", memory=0)
        control = bump(layer.problem.points).to("meta").requires_grad_()
        mode.capacity, mode.peak = capacity, 0
        return torch.autograd.grad(layer(control), control)[0].cpu(), mode.peak

    with SecondDevice() as mode:
        whole, peak = gradient(float("inf"))
        assert torch.allclose(gradient(peak / 4)[0], whole, rtol=1e-9, atol=0)


def test_kept_factors_give_way_and_then_the_error_names_a_remedy():
    with SecondDevice() as mode:
        whole = ouu.minimize(problem(3), 1e-3, device="meta").control.cpu()
    with SecondDevice(mode.peak / 2):
        assert torch.allclose(ouu.minimize(problem(3), 1e-3, device="meta").control.cpu(), whole, atol=1e-7)
    with SecondDevice() as mode:
        layer, control = ouu.ExpectedLoss(problem(3), device="meta", memory=0), torch.ones(289, device="meta")
        layer(control)
        mode.capacity = mode.held + 4e4
        with pytest.raises(ouu.Error, match=r"even one sample.*`device`=cpu"):
            layer(control)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_card_that_is_counted_but_cannot_compute(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.warns(ouu.InputWarning, match="Using the CPU, since the GPU cannot compute"):
        assert ouu.estimate(problem(1), 0.0).gradient.is_cpu
    with pytest.raises(ouu.InputError, match=r"^`device`=cuda cannot compute[^\n]*Install a torch build[^\n]*$"):
        ouu.estimate(problem(1), 0.0, device="cuda")


def test_mps_is_refused():
    with pytest.raises(ouu.InputError, match="no float64"):
        ouu.estimate(problem(1), 0.0, device="mps", dtype="float32")


def test_a_solver_of_the_cpu_makes_auto_choose_the_cpu(monkeypatch):
    monkeypatch.setattr(devices, "automatic_device", lambda: torch.device("meta"))
    assert ouu.estimate(problem(1), 0.0, solver="cholesky").gradient.is_cpu


@pytest.fixture
def tf32():
    before, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = before


@pytest.mark.usefixtures("tf32")
def test_tf32_warns_in_float32_alone():
    field = ouu.RandomField(ouu.unit_box(2, 2), ouu.Matern())
    with SecondDevice():
        with warnings.catch_warnings(action="error", category=ouu.InputWarning):
            ouu.estimate(problem(2), 0.0, device="meta")
        with pytest.warns(ouu.InputWarning, match="TF32"):
            ouu.estimate(problem(2), 0.0, device="meta", dtype="float32")
        with pytest.warns(ouu.InputWarning, match="TF32"):
            field(torch.zeros(field.dimension, device="meta"))


@pytest.mark.parametrize("is_on_host", [True, False])
def test_functions_may_capture_tensors_on_either_device(device, is_on_host):
    def objective(place, device):
        data = torch.ones(81, dtype=torch.float64, device=place)
        weights = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64, device=place)
        task = ouu.Problem(
            ouu.unit_box(2, 2),
            random={"xi": ouu.Uniform(-1, 1, size=3)},
            equation=ouu.Equation(diffusion=lambda xi: 1 + (xi * weights).sum(-1)),
            loss=lambda u, mesh: mesh.squared_norm(u - mesh.restrict(data)),
        )
        return ouu.estimate(task, 1.0, 1.0, device=device).objective

    assert objective("cpu" if is_on_host else device, device) == pytest.approx(objective("cpu", "cpu"), rel=1e-10)
