"""Derivatives of the layers against finite differences, and their values against training's."""

import pytest
import torch
from common import bump, matern, problem, random
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import ouu_torch as ouu

DOMAIN = ouu.box([(0, 1), (0, 1)], 2, levels=2)
NODES = len(DOMAIN.points)


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


def parameter(value):
    return nn.Parameter(leaf(value))


def learnable(nu=1.5, length=0.4):
    return ouu.Matern(nu, parameter(0.3), parameter(length), parameter(0.1))


def as_function(layer, *inputs):
    """The layer as a function of its inputs and all its parameters, and those arguments."""
    names = [name for name, _ in layer.named_parameters()]

    def function(*args):
        return torch.func.functional_call(
            layer, dict(zip(names, args[len(inputs) :], strict=True)), args[: len(inputs)]
        )

    return function, (*inputs, *(leaf(x.detach()) for x in layer.parameters()))


@pytest.mark.parametrize("sampler", ["dense", "circulant", "guided"])
@pytest.mark.parametrize("length", [0.4, (0.2, 0.5)])
def test_field_gradcheck(sampler, length):
    layer = ouu.RandomField(DOMAIN, learnable(length=length), sampler=sampler)
    function, arguments = as_function(layer, leaf(random(2, layer.dimension)))
    assert gradcheck(function, arguments, fast_mode=True)
    assert gradcheck(lambda *parameters: function(arguments[0].detach(), *parameters), arguments[1:])


def test_field_has_its_mean_and_covariance():
    layer = ouu.RandomField(DOMAIN, ouu.Matern(1.5, 0.3, 0.4, mean=lambda x: x[:, 0]))
    factor = layer(torch.eye(layer.dimension, dtype=torch.float64)).log() - DOMAIN.points[:, 0]
    assert torch.allclose(factor.T @ factor, torch.tensor(0.3 * matern(DOMAIN.points.numpy(), 1.5, 0.4)))


@pytest.mark.parametrize("sampler", ["dense", "circulant", "guided"])
@pytest.mark.parametrize("length", [1e-3, 0.7])
def test_repeated_and_zero_eigenvalues_leave_the_covariances_gradient_right(sampler, length):
    """A tiny length makes all eigenvalues equal; the Gaussian covariance makes most of them zero."""
    field = ouu.Matern(float("inf"), 1.0, parameter(length))
    layer = ouu.RandomField(ouu.unit_box(1, 3), field, sampler=sampler)
    factor = layer(torch.eye(layer.dimension, dtype=torch.float64)).log()
    covariance = factor[:, 0] @ factor[:, 8]
    (gradient,) = torch.autograd.grad(covariance, field.correlation_length)
    assert gradient.item() == pytest.approx(covariance.item() * 0.25 / length**3, abs=1e-5)


@pytest.mark.parametrize("sampler", ["dense", "circulant", "guided"])
def test_samples_move_smoothly_with_the_length(sampler):
    field = learnable(length=(0.3, 0.31))
    layer = ouu.RandomField(DOMAIN, field, sampler=sampler)
    normals, fields = random(layer.dimension), []
    for length in torch.linspace(0.25, 0.55, 31):  # Eigenvalues cross on the way.
        field.correlation_length.data[0] = length
        fields.append(layer(normals).log())
    steps = torch.stack(fields).diff(dim=0).abs().amax(1)
    assert steps.max() < 3 * steps.median()


def test_padding_grows_when_it_must():
    field = learnable(length=0.1)
    layer = ouu.RandomField(DOMAIN, field, sampler="circulant")
    normals = random(layer.dimension)
    field.correlation_length.data.fill_(1.5)
    with pytest.raises(ouu.InputError, match="outgrown the padding"):
        layer(normals)
    rows = torch.autograd.functional.jacobian(lambda y: layer(y).log(), torch.zeros(layer.dimension).double())
    assert torch.allclose(rows @ rows.T, torch.tensor(0.3 * matern(DOMAIN.points.numpy(), 1.5, 1.5)))


def test_solve_gradcheck_to_second_order(solver):
    layer = ouu.Solve(DOMAIN, dirichlet={"left": 1.0}, no_flux="top", solver=solver)
    inputs = leaf(random(2, 1, NODES).exp()), leaf(random(3, NODES))
    assert gradcheck(layer, inputs, fast_mode=True)
    assert gradgradcheck(layer, inputs, fast_mode=True)


@pytest.mark.parametrize(("left", "right"), [((), ()), ((3,), ()), ((), (3,)), ((2, 1, 3), (4, 1)), ((1, 2), (3, 2))])
def test_solve_broadcasts(left, right):
    layer, coefficient, source = ouu.Solve(DOMAIN), random(*left, len(DOMAIN.cells)).exp(), random(*right, NODES)
    state = layer(coefficient, source)
    shape = torch.broadcast_shapes(left, right)
    pairs = zip(*(x.expand(*shape, -1).reshape(-1, x.shape[-1]) for x in (coefficient, source)), strict=True)
    assert torch.allclose(state, torch.stack([layer(a, f) for a, f in pairs]).reshape(*shape, NODES))


def test_solve_is_exact_at_the_nodes_in_one_dimension():
    domain = ouu.unit_box(1, 2)
    x = domain.points[:, 0]
    assert torch.allclose(ouu.Solve(domain)(torch.full_like(x, 2.0), torch.ones_like(x)), x * (1 - x) / 4)


@pytest.mark.parametrize("risk", [None, ouu.MeanVariance(5), ouu.CVaR(0.7, 0.05), ouu.Entropic(2)], ids=str)
def test_loss_gradcheck_for_every_input(risk):
    extras = {"risk": risk, "coefficient_bounds": (0.01, None), "source": parameter(random(NODES))}
    task = ouu.Problem(DOMAIN, learnable(), parameter(random(NODES) / 5), parameter(1e-2), **extras)
    function, arguments = as_function(ouu.ExpectedLoss(task, samples=[2, 1]), leaf(3 * random(2, NODES)))
    for k in range(len(arguments)):  # One at a time too: the control alone takes a shortcut.
        only = [x if j == k else x.detach() for j, x in enumerate(arguments)]
        assert gradcheck(function, only, fast_mode=True, atol=1e-8)
    assert gradcheck(function, arguments, fast_mode=True, atol=1e-8)


@pytest.mark.parametrize("options", [{}, ouu.PAPER], ids=["default", "paper"])
def test_loss_gradcheck_for_batches_of_targets_and_alphas(options):
    layer = ouu.ExpectedLoss(ouu.Problem(DOMAIN, ouu.Matern(), 0.0), samples=1, **options)
    inputs = leaf(random(2, 1, NODES)), leaf(random(3, NODES, seed=1)), leaf([0.1, 0.2, 0.3])
    assert layer(*inputs)[1, 2].item() == pytest.approx(layer(inputs[0][1, 0], inputs[1][2], 0.3).item())
    assert gradcheck(layer, inputs, fast_mode=True, atol=1e-8)


def test_gradients_reach_modules_given_as_target_and_mean():
    target, mean = nn.Linear(2, 1).double(), nn.Linear(2, 1).double()
    layer = ouu.ExpectedLoss(ouu.Problem(DOMAIN, ouu.Matern(mean=mean), target), samples=1)
    function, arguments = as_function(layer, 10 * random(NODES))
    assert len(arguments) == 5
    assert gradcheck(function, arguments, atol=1e-8)


@pytest.mark.parametrize("field", [ouu.Matern, learnable])
def test_hessian_vector_products(field):
    layer = ouu.ExpectedLoss(ouu.Problem(DOMAIN, field(), bump), samples=2)
    control, direction = random(NODES), random(NODES, seed=1)

    def gradient(z):
        return torch.autograd.grad(layer(z.requires_grad_()), z)[0]

    expected = gradient(control + direction) - gradient(control.clone())  # J is quadratic.
    for product in (torch.autograd.functional.hvp, torch.autograd.functional.vhp):
        assert torch.allclose(product(layer, control, direction)[1], expected, rtol=1e-9, atol=1e-15)


def test_mixed_second_derivatives():
    layer = ouu.ExpectedLoss(ouu.Problem(DOMAIN, learnable(), parameter(random(NODES))), samples=1)
    assert gradgradcheck(*as_function(layer, leaf(10 * random(NODES))), fast_mode=True, atol=1e-8)


def test_expected_state_gradcheck():
    layer = ouu.ExpectedState(ouu.Problem(DOMAIN, learnable(), 0.0, dirichlet=1.0), samples=1)
    assert gradcheck(*as_function(layer, leaf(random(2, NODES))), fast_mode=True)


class Readout(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(2, 3).double()

    def forward(self, state, mesh, data, power):
        readings = mesh.probe(state, torch.tensor([[0.3, 0.4], [0.7, 0.5]]))
        return self.linear(readings).tanh() * mesh.integrate((state - mesh.restrict(data)) ** power)[..., None]


def test_user_function_gradcheck():
    layer = ouu.Expectation(ouu.Problem(DOMAIN, learnable(), 0.0), Readout(), samples=1)
    function, arguments = as_function(layer, leaf(10 * random(2, NODES)), leaf(random(NODES, seed=1)), 2)
    assert function(*arguments).shape == (2, 3)
    assert gradcheck(function, arguments, fast_mode=True)
    assert gradgradcheck(function, arguments, fast_mode=True)


def test_layers_agree_with_each_other_and_with_the_estimator():
    task, options = problem(3, target=0.0), {"integrate_constant": False, "variance_reduction": False}
    control, estimate = bump(task.points), ouu.estimate(task, bump, 1e-4, device="cpu", **options)
    loss = ouu.ExpectedLoss(task, **options)
    assert loss.adapt(control, tolerance=1e-4)
    assert (loss.levels, loss.rmse) == (estimate.levels, estimate.rmse)
    assert loss(control).item() == pytest.approx(estimate.objective, rel=1e-12)

    options["samples"] = loss.samples
    own = ouu.Expectation(task, lambda u, mesh: mesh.squared_norm(u) / 2, **options)
    assert own(control).item() == pytest.approx(estimate.tracking, rel=1e-12)
    field = ouu.Expectation(task, lambda u, _: u, nodal=True, **options)
    assert torch.allclose(field(control), ouu.ExpectedState(task, **options)(control))
