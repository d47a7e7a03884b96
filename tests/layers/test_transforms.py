"""Layers differentiate twice, and work under torch.func, autocast and torch.compile."""

import copy
from functools import partial

import pytest
import torch
from common import random
from layer_cases import DOMAIN, NODES, arguments, equation, function, problem, time_of
from torch import func, nn
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck
from torch.testing import assert_close

import ouu_torch as ouu

pytestmark = pytest.mark.own_device
LAYERS = ["Solve", "ExpectedLoss", "ExpectedState", "Expectation"]
SQUARE = ouu.unit_box(2, 2)


def same(found, right, rtol=1e-10):
    assert found.shape == right.shape
    assert (found - right).norm() <= rtol * right.norm()
    assert right.norm() > 0


def leaves(*tensors):
    return tuple(x.clone().requires_grad_() for x in tensors)


def checked_twice(f, inputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        options = {"fast_mode": True, "atol": 1e-9, "rtol": 1e-5, "eps": 1e-5}
        assert gradcheck(f, inputs, check_forward_ad=True, check_batched_grad=True, **options)
        assert gradgradcheck(f, inputs, check_batched_grad=True, **options)


LONG = [pytest.param(kind, marks=pytest.mark.slow) for kind in ("nonlinear time", "cycle")]


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "time", *LONG])
@pytest.mark.parametrize("layer", LAYERS)
def test_first_and_second_derivatives_are_those_of_differences(layer, kind):
    checked_twice(function(layer, kind), leaves(*arguments()))


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "time"])
def test_second_derivatives_by_the_control_alone(kind):
    checked_twice(ouu.ExpectedLoss(problem(kind), samples=1), leaves(arguments(2)[0]))


class Overshoot(ouu.Risk):
    def regret(self, excess):
        return torch.expm1(30 * excess) / 60 + excess / 2


@pytest.mark.parametrize("is_short", [False, True])
@pytest.mark.parametrize(
    "risk", [ouu.MeanVariance(50.0), ouu.CVaR(0.8), ouu.CVaR(0.6), ouu.CVaR(0.8, 1e-3), Overshoot()], ids=repr
)
def test_smooth_risks_have_second_derivatives(risk, is_short):
    z, load, rate = arguments()
    if is_short:  # With importance sampling, whose weights add up to 1 only roughly.
        short = ouu.Problem(
            DOMAIN,
            ouu.Matern(1.5, 0.2),
            0.1,
            risk=risk,
            coefficient_bounds=(0.3, None) if isinstance(risk, Overshoot) else (None, None),
        )
        layer = ouu.ExpectedLoss(short, samples=4, integrate_constant=False)
        checked_twice(lambda z, load: layer(z, source=load), leaves(z, load))
    else:
        bounded = {"k": ouu.Uniform(-0.5, 0.5)}
        task = ouu.Problem(
            DOMAIN,
            random=bounded,
            given={"load": load, "rate": rate},
            equation=equation("nonlinear"),
            target=0.1,
            risk=risk,
        )
        checked_twice(ouu.ExpectedLoss(task, samples=4), leaves(z))


def test_a_preintegrated_risk_has_the_hessian_of_its_gradients():
    layer = ouu.ExpectedLoss(ouu.Problem(DOMAIN, ouu.Matern(1.5, 0.2), 0.1, risk=ouu.CVaR(0.8, 1e-3)))
    z, v, _ = arguments()
    slope = func.grad(layer)
    same(functional.vhp(layer, z, v)[1], (slope(z + 1e-3 * v) - slope(z - 1e-3 * v)) / 2e-3, rtol=2e-3)


def test_a_probability_has_two_derivatives():
    constraint = ouu.Constraint(lambda u, mesh: mesh.probe(u, [(0.3,), (0.6,)]), at_most=0.2, probability=0.9)
    layer = ouu.Expectation(problem("linear"), constraint, samples=16)
    checked_twice(lambda z, load, rate: layer(z, load=load, rate=rate), leaves(*arguments()))


def test_a_random_field_has_two_derivatives():
    field = ouu.Matern(1.5, torch.tensor(0.3).double(), torch.tensor(0.4).double())
    layer = ouu.RandomField(DOMAIN, field)

    def sample(normals, variance, length):
        return func.functional_call(layer, {"field.variance": variance, "field.correlation_length": length}, normals)

    checked_twice(sample, leaves(random(2, layer.dimension), field.variance, field.correlation_length))


@pytest.mark.parametrize("layer", ["Solve", "ExpectedLoss"])
def test_third_derivatives_are_right_or_refused(layer):
    def third(kind, step=0.0):
        (t,), (z, load, rate) = leaves(torch.tensor(step).double()), arguments()
        derivatives = [function(layer, kind)(z, load, rate + t).sum()]
        for _ in range(3):
            derivatives.append(torch.autograd.grad(derivatives[-1], t, create_graph=True)[0])
        return derivatives

    same(third("linear")[3], (third("linear", 2**-10)[2] - third("linear", -(2**-10))[2]) * 2**9, rtol=1e-5)
    with pytest.raises(ouu.InputError, match="no third derivatives"):
        third("nonlinear")


class OwnFit(Overshoot):
    def fit(self, losses):
        threshold, regret = super().fit(losses)
        return threshold, lambda excess: regret(excess)


def test_a_risk_that_makes_its_own_regret_has_one_derivative():
    task = ouu.Problem(DOMAIN, ouu.Matern(), 0.1, risk=OwnFit(), coefficient_bounds=(0.3, None))
    layer, (z, v, _) = ouu.ExpectedLoss(task), arguments()
    same(func.jvp(layer, (z,), (v,))[1], functional.jacobian(layer, z) @ v)
    with pytest.raises(ouu.InputError, match="no second derivatives"):
        functional.hessian(layer, z)


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "time"])
@pytest.mark.parametrize("layer", LAYERS)
def test_transforms_agree_with_autograd(layer, kind):
    whole, (z, load, rate), batch = function(layer, kind), arguments(), arguments(3)
    agree = partial(same, rtol=1e-7 if kind == "nonlinear" else 1e-10)  # Newton's method stops at 1e-8.

    def f(z):
        return whole(z, load, rate)

    def total(*x):
        return whole(*x).square().sum()

    def by_rate(rate):
        return total(z, load, rate[0] * rate[1])

    jacobian, two = functional.jacobian(f, z), torch.stack([rate, rate + 1])
    agree(func.jacrev(f)(z), jacobian)
    agree(func.jacfwd(f)(z), jacobian)
    agree(func.jvp(f, (z,), (load,))[1], jacobian @ load)
    agree(functional.jacobian(f, z, vectorize=True), jacobian)
    agree(functional.jacobian(f, z, vectorize=True, strategy="forward-mode"), jacobian)
    with forward_ad.dual_level():
        agree(forward_ad.unpack_dual(f(forward_ad.make_dual(z, load))).tangent, jacobian @ load)
    hessian = functional.hessian(by_rate, two)
    agree(func.hessian(by_rate)(two), hessian)
    agree(func.jacrev(func.grad(by_rate))(two), hessian)
    agree(functional.hessian(by_rate, two, vectorize=True), hessian)
    agree(functional.hvp(by_rate, two, two)[1], hessian @ two)
    agree(func.vmap(f)(batch[0]), torch.stack([f(own) for own in batch[0]]))
    agree(func.vmap(whole, (1, None, 0))(batch[0].T, load, batch[2]), whole(batch[0], load, batch[2]))
    each = torch.stack([functional.jacobian(total, (z, own, rate))[0] for own in batch[1]])
    agree(func.vmap(func.grad(total), (None, 0, None))(z, batch[1], rate), each)
    agree(func.grad(lambda x: func.vmap(total, (None, 0, None))(x, batch[1], rate).sum())(z), each.sum(0))


def test_the_short_forms_under_transforms():
    (z, v), nodes = random(2, len(SQUARE.points)), len(SQUARE.points)
    solve, loss = ouu.Solve(SQUARE), ouu.ExpectedLoss(ouu.Problem(SQUARE, ouu.Matern(), 0.1))
    for f in (lambda k: solve.mesh.points.new_ones(nodes) @ solve(k.exp(), v).square(), loss):
        gradient = functional.jacobian(f, z)
        same(func.grad(f)(z), gradient)
        same(func.vmap(f)(torch.stack([z, v])), torch.stack([f(z), f(v)]))
        same(func.jvp(f, (z,), (v,))[1], gradient @ v)
        same(functional.jacobian(f, z, vectorize=True), gradient)
    (leaf,) = leaves(z)
    u = solve(leaf.exp(), v)
    rows = func.vmap(lambda row: torch.autograd.grad(u, leaf, row, retain_graph=True)[0])(torch.eye(nodes).double())
    same(rows, functional.jacobian(lambda k: solve(k.exp(), v), z))


def test_the_meshs_operations_under_transforms():
    mesh, (u, v) = ouu.Solve(SQUARE).mesh, random(2, len(SQUARE.points))

    def f(u):
        on_cells = mesh.gradient(u).square().sum(-1)
        return (
            mesh.squared_norm(u)
            + mesh.integrate(on_cells)
            + mesh.probe(u, [(0.3, 0.4)])[..., 0]
            + mesh.integrate(u, over="left")
        )

    same(func.vmap(func.grad(f))(torch.stack([u, v]))[1], functional.jacobian(f, v))
    same(func.hessian(f)(u), functional.hessian(f, u))


def test_functional_call_reaches_the_parameters_of_terms():
    reaction, wall = (nn.Parameter(torch.tensor(x).double()) for x in (2.0, 0.5))
    task = ouu.Problem(DOMAIN, equation=ouu.Equation(reaction=reaction, dirichlet={"left": wall}), target=0.1)
    layer, (z, *_) = ouu.ExpectedLoss(task), arguments()
    detached = {name: x.detach() for name, x in layer.named_parameters()}
    gradients = func.grad(lambda own: func.functional_call(layer, own, z))(detached)
    layer(z).backward()
    assert_close(gradients, {name: x.grad for name, x in layer.named_parameters()})
    value = layer(z).detach()
    layer.requires_grad_(False)
    assert_close(layer(z), value)


def test_a_layer_may_be_made_within_a_transform():
    z = arguments()[0]

    def f(variance):
        return ouu.ExpectedLoss(ouu.Problem(ouu.unit_box(1, 1), ouu.Matern(variance=variance), 0.1))(z[:5])

    def g(k):
        return ouu.Solve(ouu.box([(0, 1)], 3, 2))(k.exp(), z).sum()

    variance = torch.tensor(0.3).double()
    same(func.grad(f)(variance), functional.jacobian(f, variance))
    same(func.grad(g)(z), functional.jacobian(g, z))


@pytest.mark.parametrize("transform", [func.grad, func.jacfwd, lambda f: lambda x: func.vmap(f)(x[None])])
def test_a_captured_tensor_is_refused_under_transforms(transform):
    held, z = [torch.tensor(1.0).double()], arguments()[0]
    layer = ouu.ExpectedLoss(ouu.Problem(DOMAIN, ouu.Matern(), lambda x: held[0] * x[:, 0]))

    def f(scale):
        held[0] = scale
        return layer(z)

    with pytest.raises(ouu.InputError, match="captured another tensor"):
        transform(f)(torch.tensor(2.0).double())
    held[0] = torch.tensor(1.0).double().requires_grad_()
    with pytest.raises(ouu.InputError, match="captured another tensor"):
        transform(ouu.ExpectedLoss(layer.problem))(z)


def test_a_pullback_keeps_to_its_samples():
    layer, (z, v, _) = ouu.ExpectedState(problem("linear")), arguments()
    right = functional.vjp(layer, z, v)[1]
    _, pullback = func.vjp(layer, z)
    layer.resample()
    same(pullback(v)[0], right)


def test_autocast_widens_the_inputs():
    solve, field = ouu.Solve(DOMAIN), ouu.RandomField(DOMAIN, ouu.Matern())
    loss, best = ouu.ExpectedLoss(problem("linear")), ouu.OptimalControl(problem("linear"))
    weights, values = leaves(torch.eye(NODES))[0], random(2, NODES).float().abs()
    normals = random(field.dimension).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        half = values @ weights
        for call in (lambda x: solve(x + 1, x), lambda x: loss(x, target=x, load=x), best):
            assert_close(
                call(half.detach()), call(half.detach().float()), rtol=0.01 if call is not best else 1e-4, atol=1e-6
            )
        assert_close(field(normals), field(normals.float()))
        value = loss(half)
        assert_close(value, loss(half.float()), rtol=1e-6, atol=0)
    value.sum().backward()
    assert half.dtype == torch.bfloat16
    assert weights.grad.any()


class Model(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.field = ouu.RandomField(DOMAIN, ouu.Matern(1.5, nn.Parameter(torch.tensor(0.3).double())))
        self.solve = (
            ouu.Solve(DOMAIN) if kind is None else ouu.Solve(DOMAIN, equation=equation(kind), time=time_of(kind))
        )
        self.load = nn.Parameter(random(NODES))

    def forward(self, normals):
        a = self.field(normals[..., : self.field.dimension])
        if self.solve.equation is None:
            return self.solve.mesh.integrate(self.solve(a, self.load) * self.solve(a + 1, self.load))
        u = self.solve(k=a.log(), control=self.load, load=self.load, rate=self.load[0])
        return (u["a"] if isinstance(u, dict) else u).square().sum(-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "backend"), [(None, "inductor"), ("nonlinear time", "inductor"), ("cycle", "aot_eager")]
)
def test_solve_and_random_field_compile_without_a_graph_break(kind, backend):
    model = Model(kind)
    twin = copy.deepcopy(model)
    fast = torch.compile(twin, fullgraph=True, backend=backend)
    for count in (2, 3, 5):
        normals = random(count, model.field.dimension)
        found, right = fast(normals), model(normals)
        assert_close(found, right)
        assert_close(
            *(torch.autograd.grad(x.sum(), list(own.parameters())) for x, own in [(found, twin), (right, model)])
        )
    with torch.no_grad():
        assert_close(fast(normals), right)


@pytest.mark.slow
def test_a_captured_tensor_keeps_its_gradient_under_compile():
    (scale,), z = leaves(torch.tensor(2.0).double()), arguments()[0]
    solve = ouu.Solve(DOMAIN, equation=ouu.Equation(diffusion=lambda k: scale * k.exp()))
    fast = torch.compile(lambda z: solve(k=z, control=z).sum(), backend="aot_eager")
    assert_close(torch.autograd.grad(fast(z), scale), torch.autograd.grad(solve(k=z, control=z).sum(), scale))
