"""The optimum on fixed samples, and its derivatives against differences of tight optima."""

import pytest
import torch
from common import random
from layer_cases import DOMAIN, NODES, TIME, arguments, problem
from torch import func, nn
from torch.autograd import functional
from torch.testing import assert_close

import ouu_torch as ouu

X = DOMAIN.points[:, 0]


def middle(u, mesh):
    return mesh.probe(u, [(0.5,), (1 / 6,)])


CASES = {
    "linear": ("linear", {}),
    "nonlinear": ("nonlinear", {}),
    "time": ("time", {"actuator": ouu.Schedule(2)}),
    "system": ("cycle", {}),
    "wells": ("linear", {"actuator": ouu.Wells([(0.3,), (0.7,)], 0.2)}),
    "region": ("linear", {"control_region": lambda x: x[:, 0] > 0.5}),
    "bounds": ("linear", {"bounds": (None, 1.0)}),
    "sparsity": ("linear", {"sparsity": 8e-3}),
    "risk": ("linear", {"risk": ouu.CVaR(0.8)}),
    "mean constraint": ("nonlinear", {"constraints": [ouu.Constraint(middle, at_most=[0.25, 9.0])]}),
    "all": (
        "linear",
        {"constraints": [ouu.Constraint(middle, at_most=[0.35, 9.0], risk=ouu.CVaR(0.8))], "bounds": (0.0, None)},
    ),
    "probability": ("linear", {"constraints": [ouu.Constraint(middle, at_most=[0.3, 9.0], probability=0.9)]}),
    "budget": ("time", {"constraints": [ouu.Constraint(lambda control, mesh: mesh.integrate(control), at_most=0.1)]}),
}


@pytest.mark.parametrize("case", CASES)
def test_derivatives_are_those_of_tight_optima(case):
    kind, goals = CASES[case]
    layer = ouu.OptimalControl(problem(kind, **goals), tolerance=1e-13, samples=4)
    _, load, rate = arguments()
    inputs = {"load": load, "rate": rate, "alpha": torch.tensor(1e-2).double()}
    inputs |= {} if kind == "cycle" else {"target": 0.4 + X / 9}
    inputs = {name: x.requires_grad_() for name, x in inputs.items()}
    control = layer(**inputs)
    weights = random(*control.shape)
    gradients = torch.autograd.grad((control * weights).sum(), list(inputs.values()))
    for (name, x), gradient in zip(inputs.items(), gradients, strict=True):
        step = 1e-4 * x.detach().abs().max() * random(*x.shape, seed=5)
        with torch.no_grad():
            above, below = (layer(**inputs | {name: x + sign * step}) for sign in (1, -1))
        assert float((gradient * step).sum()) == pytest.approx(
            float(((above - below) * weights).sum()) / 2, rel=1e-3
        ), name
    if case in ("bounds", "sparsity", "all"):
        assert 0 < (control == (1.0 if case == "bounds" else 0.0)).sum() < NODES
    for constraint in goals.get("constraints", ()):
        excess = ouu.Expectation(layer.problem, constraint, samples=4)(control, load=load, rate=rate)
        assert float(excess.detach().max()) == pytest.approx(0, abs=1e-7)


def test_a_closed_form_with_a_bound_and_a_constraint():
    """The least of |z − g|² + α|z|² with z₀ ≤ 0.2 and z₁ + z₂ ≤ budget."""
    task = ouu.Problem(
        ouu.Simulator(lambda control: control, 3),
        target=0.0,
        given={"budget": 1.0},
        bounds=(None, [0.2, 9, 9]),
        constraints=[ouu.Constraint(lambda u, budget: u[:, 1] + u[:, 2] - budget, at_most=0.0)],
    )

    def exact(target, alpha, budget):
        free = target / (1 + alpha)
        cut = (free[..., 1] + free[..., 2] - budget).relu() / 2
        return torch.stack([free[..., 0].clamp(max=0.2), free[..., 1] - cut, free[..., 2] - cut], -1)

    layer = ouu.OptimalControl(task)
    inputs = tuple(torch.tensor(x).double() for x in ([[1.0, 2.0, 3.0], [0.1, 0.2, 0.3]], 0.5, [1.0, 2.0]))

    def ours(target, alpha, budget):
        return layer(target, alpha, budget=budget)

    assert_close(ours(*inputs), exact(*inputs), rtol=1e-5, atol=1e-7)
    right = functional.jacobian(exact, inputs)
    for found in (
        functional.jacobian(ours, inputs, vectorize=True),
        func.jacrev(ours, (0, 1, 2))(*inputs),
        func.jacfwd(ours, (0, 1, 2))(*inputs),
    ):
        assert_close(found, right, rtol=1e-5, atol=1e-6)
    assert_close(func.vmap(ours, (0, None, 0))(*inputs), exact(*inputs), rtol=1e-5, atol=1e-7)
    with pytest.raises(ouu.InputError, match="no second derivatives"):
        functional.hessian(lambda alpha: ours(inputs[0], alpha, inputs[2]).sum(), inputs[1])


def test_it_finds_the_optimum_of_minimize_and_reaches_the_problems_parameters():
    variance = nn.Parameter(torch.tensor(0.2).double())
    task = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(variance=variance), 0.1, alpha=1e-3)
    layer = ouu.OptimalControl(task)
    assert layer.adapt(tolerance=3e-6)
    control = layer()
    assert (control - ouu.minimize(task, device="cpu").control).norm() < 0.02 * control.norm()
    control.sum().backward()
    layer.tolerance, sums = 1e-13, []
    with torch.no_grad():
        for step in (1e-4, -2e-4):
            variance += step
            sums.append(layer().sum())
    assert float(variance.grad) == pytest.approx(float(sums[0] - sums[1]) / 2e-4, rel=1e-4)


def test_it_starts_from_its_last_solution():
    calls = []

    def loss(u, mesh):
        calls.append(1)
        return mesh.squared_norm(u**2 - 0.1)

    layer, counts = ouu.OptimalControl(problem("linear", loss=loss, alpha=1e-4), samples=1), []
    for _ in range(2):
        calls.clear()
        assert not layer(rate=torch.tensor([0.0, 1.0]).double()).requires_grad
        counts.append(len(calls))
    assert counts[1] < counts[0] / 3


def test_an_item_that_does_not_converge_is_named():
    constraint = ouu.Constraint(lambda u, mesh, rate: rate[:, 0] - mesh.integrate(u), at_most=0.0)
    layer = ouu.OptimalControl(
        problem(
            "time",
            time=TIME,
            bounds=(-9, 9),
            constraints=[ouu.Constraint(constraint.function, at_most=0.0, times=[0.2])],
        )
    )
    with pytest.warns(ouu.ConvergenceWarning, match=r"1 of 2 items, such as \[1\]. No control was found"):
        layer(rate=torch.tensor([0.1, 3.0]))
    assert layer.converged.tolist() == [True, False]
    with pytest.warns(ouu.ConvergenceWarning, match="Raise `tolerance`"):
        ouu.OptimalControl(problem("linear"), tolerance=1e-30)()


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = 1 + 3 * x.detach() ** 2
        return x + x**3

    @staticmethod
    def backward(ctx, cotangent):
        return (cotangent * ctx.slope).detach()


def test_a_simulator_without_second_derivatives_is_refused():
    layer = ouu.OptimalControl(ouu.Problem(ouu.Simulator(lambda control: Cube.apply(control), 2), target=1.0))
    with pytest.raises(ouu.InputError, match="second derivatives"):
        layer(torch.ones(2).double().requires_grad_())
