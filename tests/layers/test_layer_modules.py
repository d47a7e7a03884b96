"""The layers behave as other torch modules do, and refuse what they cannot do."""

import copy
import gc
import io
import pickle

import pytest
import torch
from common import problem, random
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ouu_torch as ouu
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.quantities import Quantity

NODES = 81


def energy(state, mesh):
    return mesh.squared_norm(state)


class Forward(nn.Module):
    """The field and the solve, chained."""

    def __init__(self):
        super().__init__()
        field = ouu.Matern(correlation_length=nn.Parameter(torch.tensor(0.3).double()))
        self.field = ouu.RandomField(ouu.unit_box(2, 2), field, sampler="circulant")
        self.solve = ouu.Solve(ouu.unit_box(2, 2))
        self.register_buffer("normals", random(self.field.dimension))

    def forward(self, control):
        return self.solve(self.field(self.normals.to(control.dtype)), control)


def learnable_loss():
    field = {"correlation_length": nn.Parameter(torch.tensor(0.3).double())}
    return ouu.ExpectedLoss(problem(2, field=field), sampler="circulant")


MAKERS = {
    "loss": lambda: ouu.ExpectedLoss(problem(2)),
    "learnable": learnable_loss,
    "cvar": lambda: ouu.ExpectedLoss(problem(2, risk=ouu.CVaR(0.5, 0.01))),
    "state": lambda: ouu.ExpectedState(problem(2)),
    "own": lambda: ouu.Expectation(problem(2), energy),
    "forward": Forward,
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def value_and_gradient(layer, control):
    control = control.detach().requires_grad_()
    value = layer(control).sum()
    return torch.cat([value.detach()[None], torch.autograd.grad(value, control)[0].flatten()])


def close(left, right, accuracy=1e-12):
    return (left - right).norm() <= accuracy * right.norm()


def test_float_and_back(make):
    layer, control = make(), 10 * random(NODES)
    expected = value_and_gradient(layer, control)
    single = value_and_gradient(layer.float(), control.float())
    assert single.dtype == torch.float32
    assert close(single, expected, 1e-4)
    assert close(value_and_gradient(layer.to("cpu", torch.float64), control), expected, 1e-6)


def test_copies_and_state_dicts_bring_the_samples_back(make):
    layer, control = make(), 10 * random(NODES)
    layer(control)
    if hasattr(layer, "resample"):
        layer.resample()
        layer.samples = [4, 2]
    for parameter in layer.parameters():  # Past the padding, and back.
        parameter.data.fill_(0.5 if isinstance(layer, Forward) else 1.5)
        layer(control)
        parameter.data.fill_(0.4)
    expected = value_and_gradient(layer, control)
    torch.save(layer.state_dict(), buffer := io.BytesIO())
    loaded = make()
    loaded(control)
    loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert close(value_and_gradient(twin, control), expected)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_first_call_without_gradients_leaves_them_working(make, mode):
    layer, control = make(), 10 * random(NODES)
    with mode():
        value = layer(control.clone())
    assert not value.requires_grad
    expected = value_and_gradient(make(), control)
    assert close(value.sum(), expected[0])
    assert close(value_and_gradient(layer, control), expected)


def test_non_contiguous_batches(make):
    layer, controls = make(), random(2 * NODES, 3)[::2].T
    assert close(layer(controls), torch.stack([layer(control.contiguous()) for control in controls]))


def test_two_forwards_before_one_backward(make):
    layer, controls = make(), (10 * random(2, NODES)).requires_grad_()
    expected, total = [], 0
    for control in controls:
        expected.append(value_and_gradient(layer, control)[1:])
        total = total + layer(control).sum()
        if hasattr(layer, "resample"):
            layer.resample()
    total.backward()
    assert close(controls.grad, torch.stack(expected))


def test_behind_a_float32_network_and_under_compile(make):
    model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1), nn.Flatten(0), make())
    points, gradients = ouu.unit_box(2, 2).points.float(), []
    for function in (model, torch.compile(model, backend="aot_eager")):
        value = function(points).sum()
        assert value.dtype == torch.float32
        gradients.append(torch.autograd.grad(value, model[0].weight)[0])
    torch.compiler.reset()
    assert gradients[0].any()
    assert close(*gradients, 1e-5)


def test_samples_are_frozen_until_asked():
    layer, control = MAKERS["loss"](), 10 * random(NODES)
    first = layer(control)
    assert layer(control) == first
    layer.resample()
    assert 0 < abs(layer(control) - first) < 6 * layer.objective_rmse
    assert layer.rmse**2 == pytest.approx(sum(level.variance for level in layer.levels))
    assert layer.adapt(control, tolerance=2e-5)
    assert layer.rmse <= 2e-5
    with pytest.warns(ouu.ConvergenceWarning, match="accuracy"):
        assert not layer.adapt(control, tolerance=1e-30)


def test_factors_are_kept_from_the_second_call_on_the_same_samples(monkeypatch):
    layer, control = MAKERS["loss"](), 10 * random(NODES)
    first, second = layer(control), layer(control)
    monkeypatch.setattr("ouu_torch.solvers.Cholesky.prepare", None)
    assert layer(control) == first == second


def test_changing_the_problem_drops_kept_factors():
    layer, control = MAKERS["loss"](), 10 * random(NODES)
    layer(control), layer(control)
    layer.problem.field.variance, layer.problem.field.mean, layer.problem.target = 0.2, 0.5, 1.0
    assert layer(control) == ouu.ExpectedLoss(problem(2, field={"variance": 0.2, "mean": 0.5}, target=1.0))(control)


def test_a_function_given_as_data_is_read_at_every_call():
    height = torch.tensor(1.0, dtype=torch.float64)
    layer, control = ouu.ExpectedLoss(problem(2, target=lambda x: height + 0 * x[:, 0])), torch.zeros(NODES).double()
    assert layer(control).item() == pytest.approx(0.5)
    height.fill_(2).requires_grad_()
    layer(control).backward()
    assert height.grad.item() == pytest.approx(2)


def test_plain_lbfgs_reaches_the_optimum():
    task = problem(2, alpha=1e-3)
    layer, control = ouu.ExpectedLoss(task, samples=64), torch.zeros(NODES, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([control], max_iter=30, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (value := 1e4 * layer(control)).backward()
        return value

    optimizer.step(closure)
    assert layer(control).item() == pytest.approx(ouu.minimize(task).objective, rel=1e-3)


class PeakMemory(TorchDispatchMode):
    """The most bytes that tensors made within it hold at once."""

    def __init__(self):
        super().__init__()
        self.peak, self._live = 0, {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for storage in (x.untyped_storage() for x in tree_leaves(result) if isinstance(x, torch.Tensor)):
            self._live[storage._cdata] = torch.multiprocessing.reductions.StorageWeakRef(storage), storage.nbytes()
        self._live = {key: entry for key, entry in self._live.items() if not entry[0].expired()}
        self.peak = max(self.peak, sum(size for _, size in self._live.values()))
        return result


@pytest.mark.parametrize("variance", [0.1, nn.Parameter(torch.tensor(0.1))], ids=["control", "field"])
def test_memory_does_not_grow_with_the_samples(variance):
    task, peaks = problem(4, field={"variance": variance}), []
    for samples in (128, 512):  # Both are many batches, and more than the windows of one embedding.
        layer = ouu.ExpectedLoss(task, samples=samples, estimator="qmc")
        with PeakMemory() as memory:
            layer(random(len(task.points)).requires_grad_()).backward()
        peaks.append(memory.peak)
    assert peaks[1] < 1.05 * peaks[0]


def test_nor_does_it_for_a_nonlinear_equation():
    equation = ouu.Equation(lambda k: k.exp(), (1.0, 2.0), lambda u: u**3)
    task, peaks = ouu.Problem(ouu.unit_box(2, 4), random={"k": ouu.Matern()}, equation=equation, target=1.0), []
    for samples in (24, 80):  # Both are more than the windows of one embedding.
        layer = ouu.ExpectedLoss(task, samples=samples, estimator="qmc")
        with PeakMemory() as memory:
            layer(random(len(task.points)).requires_grad_()).backward()
        peaks.append(memory.peak)
    assert peaks[1] < 1.05 * peaks[0]


def test_nothing_outlives_a_step_or_waits_for_the_garbage_collector(make):
    def integrands():
        return sum(issubclass(type(x), (Corrections, Quantity)) for x in gc.get_objects())

    layer = make()
    gc.collect()
    before = integrands()
    gc.disable()
    try:
        layer(random(NODES).requires_grad_()).sum().backward()
        of_one_step = integrands()  # They wait to be asked for their errors.
        layer(random(NODES).requires_grad_())
        assert integrands() == of_one_step
        assert getattr(layer, "rmse", 1) > 0
        assert integrands() == before
    finally:
        gc.enable()


def _own(function, **options):
    return ouu.Expectation(problem(2), function, **options)(random(NODES).requires_grad_())


def _captured_value_changes():
    offset = [0.0]
    value = _own(lambda u, mesh: mesh.squared_norm(u - offset[0]))
    offset[0] = 1.0
    value.backward()


CAPTURED = torch.tensor(2.0, requires_grad=True)
REFUSALS = {
    "changes between calls": _captured_value_changes,
    "captures a tensor": lambda: _own(lambda u, mesh: CAPTURED * mesh.integrate(u)),
    "random numbers": lambda: _own(lambda u, mesh: mesh.integrate(nn.functional.dropout(u))).backward(),
    "a real value for each sample": lambda: _own(lambda u, _: u.mean()),
    "another shape on each level": lambda: _own(lambda u, _: u),
    "mesh.restrict": lambda: _own(lambda _, mesh: mesh.integrate(random(NODES + 1))),
    "81 nodes": lambda: MAKERS["loss"]()(random(80)),
    "`control` is nan": lambda: MAKERS["loss"]()(random(NODES).log()),
    "float32 or float64": lambda: MAKERS["loss"]()(random(NODES).half()),
    "`dtype` must be": lambda: MAKERS["loss"]().half()(random(NODES)),
    "do not broadcast": lambda: MAKERS["loss"]()(random(2, NODES), random(3, NODES)),
    "must be positive": lambda: ouu.Solve(ouu.unit_box(2, 2))(random(NODES), random(NODES)),
    "`dirichlet` values have no gradient": lambda: problem(2, dirichlet=CAPTURED),
    "`variance` must be": lambda: ouu.Matern(variance=nn.Parameter(torch.tensor(0.0))),
    "`levels`=2": lambda: ouu.ExpectedLoss(problem(3)).load_state_dict(MAKERS["loss"]().state_dict()),
}


@pytest.mark.parametrize("message", REFUSALS)
@pytest.mark.filterwarnings("ignore::ouu_torch.InputWarning")
def test_what_is_unsupported_raises(message):
    with torch.random.fork_rng(), pytest.raises(ouu.InputError, match=message):
        REFUSALS[message]()


def test_forward_mode_and_functorch_agree_with_autograd(make):
    layer, control = make(), random(NODES)
    gradient = torch.autograd.functional.jacobian(lambda z: layer(z).sum(), control)
    with torch.autograd.forward_ad.dual_level():
        dual = layer(torch.autograd.forward_ad.make_dual(control, control)).sum()
        torch.testing.assert_close(torch.autograd.forward_ad.unpack_dual(dual).tangent, gradient @ control)
    torch.testing.assert_close(torch.func.grad(lambda z: layer(z).sum())(control), gradient)
