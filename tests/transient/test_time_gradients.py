"""The gradient is the derivative of the discrete objective, whether the trajectory is kept or computed again."""

import pytest
import torch
from torch import nn

import ouu_torch as ouu
from ouu_torch.transient.steppers import FixedMatrixStepper

WELLS = ouu.Wells([[0.3, 0.4], [0.7, 0.6]], radius=0.25)


def moving(x, t):
    return torch.sin(3 * x[..., 0] + 2 * t) * x[..., 1]


def heat(**terms):
    return ouu.Equation(
        **{"storage": 1.0, "diffusion": lambda k: 0.2 * k.exp(), "initial_state": lambda x: x[..., 0]} | terms
    )


def plain(u, mesh):
    return mesh.integrate(u**2)


CASES = {
    "constant control": lambda: {"equation": heat(), "target": moving},
    "nodal schedule": lambda: {"equation": heat(), "target": moving, "actuator": ouu.Schedule(6), "final_loss": plain},
    "cells, uneven": lambda: {"equation": heat(), "target": 0.3, "actuator": ouu.Schedule([0.2, 0.55], ouu.PerCell())},
    "wells in a wind": lambda: {
        "equation": heat(velocity=(2.0, 1.0), source=lambda control, t, x: t * x[..., 0] - control),
        "actuator": ouu.Schedule(3, WELLS),
        "loss": lambda u, mesh, t, coefficients: mesh.integrate((u - t) ** 2) * (1 + coefficients[..., 0] ** 2),
    },
    "initial state": lambda: {
        "equation": heat(source=0.0, initial_state=lambda control, k: control * (1 + 0.1 * k)),
        "target": moving,
        "final_loss": plain,
    },
    "boundary values": lambda: {
        "equation": heat(dirichlet={"left": lambda control, t: control * (1 + t)}, flux={"top": 0.0}),
        "actuator": ouu.Schedule(3, ouu.OnBoundary("left")),
        "target": moving,
        "loss": lambda u, mesh: mesh.outflow(u, "left") ** 2,
    },
    "control in the matrices": lambda: {
        "equation": heat(storage=lambda control: 1 + control**2, reaction=lambda u, control: control**2 * u),
        "actuator": ouu.Schedule(2, WELLS),
        "target": moving,
    },
    "matrices in t": lambda: {"equation": heat(velocity=lambda t: (torch.cos(5 * t), t)), "target": moving},
    "nonlinear": lambda: {
        "equation": heat(
            storage=lambda u: 1 + u**2, diffusion=lambda k, u: k.exp() * (0.2 + u**2), reaction=lambda u: u**3
        ),
        "actuator": ouu.Schedule(2),
        "target": moving,
    },
    "no storage": lambda: {
        "equation": heat(storage=None, reaction=lambda u: u**3),
        "actuator": ouu.Schedule(2),
        "target": moving,
    },
    "risk": lambda: {
        "equation": heat(),
        "target": moving,
        "risk": ouu.MeanVariance(5.0),
        "actuator": ouu.Schedule(2, WELLS),
    },
}


def problem_of(steps=6, **arguments):
    return ouu.Problem(
        ouu.unit_box(levels=2), time=ouu.Time(0.8, steps), random={"k": ouu.Matern()}, alpha=1e-2, **arguments
    )


def controls_for(problem):
    shape = ouu.problems.problem.statement_of(problem).forward.actuation.shape
    return 0.3 * torch.randn(3, *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def difference(function, control, direction, step=1e-5):
    with torch.no_grad():
        return (function(control + step * direction) - function(control - step * direction)) / (2 * step)


@pytest.mark.parametrize("memory", [0.8, 0.0], ids=["kept", "checkpoints"])
@pytest.mark.parametrize("case", CASES)
def test_the_adjoint_against_differences(case, memory):
    """At two controls, so that no state of the first can serve again."""
    problem = problem_of(**CASES[case]())
    *controls, direction = controls_for(problem)
    layer = ouu.ExpectedLoss(problem, samples=1, shifts=4, memory=memory)
    for control in controls:
        expected = difference(layer, control, direction)
        (slope,) = torch.autograd.grad(layer(control.requires_grad_()), control)
        assert float((slope * direction).sum()) == pytest.approx(float(expected), rel=2e-6)
        with torch.no_grad():
            objective = layer._estimate(layer._arguments(control)).estimate
        derivative = objective.program.control_space.gram.vector(objective.gradient)
        assert float(derivative[0] @ direction.flatten()) == pytest.approx(float(expected), rel=2e-6)


@pytest.mark.parametrize("memory", [0.8, 0.0], ids=["kept", "checkpoints"])
def test_constraints_at_times_and_on_a_whole_schedule(memory):
    constraints = [
        ouu.Constraint(lambda u, mesh, t: mesh.probe(u, [[0.5, 0.5], [0.2, 0.7]]) ** 2 * t, times=[0.0, 0.3, 0.8]),
        ouu.Constraint(lambda coefficients: coefficients.diff(dim=-2) ** 2),
        ouu.Constraint(lambda control, mesh: mesh.integrate(control**2).sum(-1)),
    ]
    problem = problem_of(equation=heat(), actuator=ouu.Schedule(3, WELLS), constraints=constraints)
    control, direction, _ = controls_for(problem)
    layers = [ouu.Expectation(problem, own, samples=1, shifts=4, memory=memory) for own in constraints]
    assert [tuple(layer(control).shape) for layer in layers] == [(3, 2), (2, 2), ()]
    assert torch.allclose(layers[1](control), control.diff(dim=0) ** 2)

    statement = ouu.problems.problem.statement_of(problem)
    objective = layers[0]._objective(layers[0]._program(statement, None), control.flatten()[None])
    slopes = objective.program.control_space.gram.vector(objective.adjoints[1:]) @ direction.flatten()
    expected = torch.cat([difference(layer, control, direction).flatten() for layer in layers])
    assert torch.allclose(slopes, expected, rtol=1e-6, atol=1e-10)


class Scaled(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.factor, self.function = nn.Parameter(torch.tensor(0.7, dtype=torch.float64)), function


class Storage(Scaled):
    def forward(self, k):
        return self.factor * (0.3 * k).exp()


class Target(Scaled):
    def forward(self, x, t):
        return self.factor * moving(x, t)


@pytest.mark.parametrize("memory", [0.8, 0.0], ids=["kept", "checkpoints"])
@pytest.mark.parametrize("reaction", [None, lambda u: u**3], ids=["linear", "nonlinear"])
def test_gradients_reach_terms_targets_and_distributions(reaction, memory):
    variance = nn.Parameter(torch.tensor(0.2, dtype=torch.float64))
    equation = heat(storage=Storage(None), reaction=reaction, initial_state=nn.Parameter(torch.tensor(0.5).double()))
    problem = ouu.Problem(
        ouu.unit_box(levels=2),
        time=ouu.Time(1.0, 5),
        random={"k": ouu.Matern(variance=variance)},
        equation=equation,
        target=Target(None),
    )
    layer, control = ouu.ExpectedLoss(problem, samples=1, shifts=4, memory=memory), controls_for(problem)[0]
    layer(control).backward()
    assert len(list(layer.parameters())) == 4
    for parameter in layer.parameters():

        def at(value, parameter=parameter):
            parameter.data, before = value, parameter.data
            result, parameter.data = layer(control), before
            return result

        assert float(parameter.grad) == pytest.approx(float(difference(at, parameter.detach(), 1.0)), rel=1e-5)


@pytest.mark.parametrize("memory", [0.8, 0.0], ids=["kept", "checkpoints"])
def test_second_derivatives_of_a_linear_problem(memory):
    problem = problem_of(
        4, equation=heat(velocity=(1.0, 0.0)), actuator=ouu.Schedule(2, WELLS), target=moving, final_loss=plain
    )
    control = controls_for(problem)[0].requires_grad_()
    for kind in (ouu.ExpectedLoss, lambda *x, **y: ouu.Expectation(*x, plain, times=[0.4, 0.8], **y)):
        assert torch.autograd.gradgradcheck(kind(problem, samples=1, shifts=4, memory=memory), control, fast_mode=True)


@pytest.mark.parametrize("solver", ["cholesky", "frontal", "cg"])
def test_solve_is_differentiable_twice(solver):
    equation = ouu.Equation(
        storage=lambda s: s,
        diffusion=lambda k: k.exp(),
        velocity=lambda s: (s,),
        dirichlet=lambda s, t: s * t,
        initial_state=lambda k: k,
    )
    solve = ouu.Solve(
        ouu.box([(0, 1)], 4, 1), equation=equation, time=ouu.Time(0.5, 3), times=[0, 0.2, 0.5], solver=solver
    )
    generator = torch.Generator().manual_seed(0)
    inputs = [
        torch.rand(shape, dtype=torch.float64, generator=generator).add(0.5).requires_grad_()
        for shape in ((2, 5), (5,), (2, 1))
    ]

    def function(k, control, s):
        return solve(k=k, control=control, s=s)

    assert function(*inputs).shape == (2, 3, 5)
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_a_fixed_matrix_is_factored_once_for_each_step_size(monkeypatch):
    factored, spans = [], []
    prepare, advance = ouu.solvers.base.Solver.system, FixedMatrixStepper.advance
    monkeypatch.setattr(ouu.solvers.base.Solver, "system", lambda *x: factored.append(1) or prepare(*x))
    monkeypatch.setattr(FixedMatrixStepper, "advance", lambda *x: spans.append(x[1]) or advance(*x))
    steps = torch.cat(
        [torch.linspace(0, 0.5, 201, dtype=torch.float64), torch.linspace(0.5, 1, 201, dtype=torch.float64)[2::2]]
    )
    problem = ouu.Problem(
        ouu.box([(0, 1)], 4, 1), time=ouu.Time(1.0, steps), equation=ouu.Equation(storage=1.0), target=1.0
    )
    with torch.no_grad():
        ouu.ExpectedLoss(problem, memory=0.0)(torch.ones(5))
    assert len(factored) == 2
    assert 300 < sum(map(len, spans)) <= 600
