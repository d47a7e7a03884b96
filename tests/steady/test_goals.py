"""A user's loss and cost, and the gradients of all goals under every actuator."""

import math

import pytest
import torch
from common import problem, random, sample_objective, square

import ouu_torch as ouu

RANDOM = {"k": ouu.Matern(), "c": ouu.Uniform(1, 2), "v": ouu.Normal(size=2)}
INSIDE = ouu.Equation(lambda k, control: k.exp() + control**2, source=lambda control, c: c * control)
KINDS = {
    "nodes": {"equation": INSIDE},
    "cells": {"equation": INSIDE, "actuator": ouu.PerCell(), "control_region": lambda x: x[:, 0] < 0.7},
    "cells as a load": {"equation": ouu.Equation(lambda k: k.exp()), "actuator": ouu.PerCell()},
    "basis": {"equation": INSIDE, "actuator": ouu.Basis([1.0, square, lambda x: x[:, 1].sin()])},
    "wells": {
        "equation": ouu.Equation(lambda k: k.exp(), reaction=lambda u: u**3, source=lambda control: 1 - control),
        "actuator": ouu.Wells([(0.3, 0.4), (0.7, 0.5)], 0.05),
    },
    "boundary": {
        "equation": ouu.Equation(
            lambda k: k.exp(), dirichlet={"top": lambda control: control}, flux={"left": lambda control, u: control - u}
        ),
        "actuator": ouu.OnBoundary(["left", "top"]),
    },
}


def loss(u, mesh, control, k, c, v):
    return mesh.integrate((u - c) ** 4 + control * u * k) + v[:, 0] * mesh.probe(u, [(0.4, 0.3)])[:, 0]


def probed(u, mesh):
    return mesh.probe(u, [(0.2, 0.3), (0.6, 0.6)]) ** 2


def everything(kind, levels=3, **more):
    return ouu.Problem(
        ouu.unit_box(2, levels),
        random=RANDOM,
        target=square,
        loss=loss,
        cost=lambda control, weights: (weights * control.exp()).sum(),
        **KINDS[kind],
        **more,
    )


@pytest.mark.parametrize("risk", [None, ouu.MeanVariance(0.3)], ids=["mean", "risk"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradients_are_the_derivatives_of_the_sample_objective_and_constraints(kind, risk):
    task = everything(kind, risk=risk, constraints=[ouu.Constraint(probed, risk=risk)])
    control, direction = 1 + random(len(task.points)) / 10, random(len(task.points), seed=1)
    here, ahead, behind = (
        sample_objective(task, control + x * direction, {0: 2, 1: 1, 2: 1}) for x in (0, 1e-4, -1e-4)
    )
    gradients = torch.cat([here.gradient, here.adjoints[1:]])
    differences = torch.cat([ahead.value - behind.value, (ahead.measures - behind.measures)[1:]]) / 2e-4
    assert torch.allclose(here.program.control_space.gram.vector(gradients) @ direction, differences, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_layer_has_the_value_and_gradient_of_the_sample_objective(kind):
    task = everything(kind, 2, sparsity=0.1)
    controls = (1 + random(2, len(task.points)) / 10).requires_grad_()
    values = ouu.ExpectedLoss(task, samples=1)(controls)
    (derivatives,) = torch.autograd.grad(values.sum(), controls)
    objective = sample_objective(task, controls.detach()[1], {0: 1, 1: 1})
    space = objective.program.control_space
    assert values[1].item() == pytest.approx(objective.value.item(), rel=1e-10)
    assert torch.allclose(derivatives[1], space.gram.vector(objective.gradient[0]) + 0.1 * space.weights, atol=1e-9)


@pytest.mark.parametrize("actuator", [ouu.PerCell(), ouu.Wells([(0.3, 0.4), (0.7, 0.5)], 0.05)], ids=["cells", "wells"])
def test_the_layer_has_first_and_second_derivatives_by_a_load(actuator):
    task = problem(1, actuator=actuator, loss=lambda u, mesh: mesh.integrate(u**3))
    layer, control = ouu.ExpectedLoss(task, samples=1), random(len(task.points)).requires_grad_()
    assert torch.autograd.gradcheck(layer, control, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, control, fast_mode=True)


@pytest.mark.parametrize("risk", [None, ouu.CVaR(0.7, 0.01)], ids=["mean", "cvar"])
def test_a_loss_that_spells_out_the_tracking_error_gives_its_optimum(risk):
    spelt = problem(3, target=None, loss=lambda state, level: level.squared_norm(state - 0.2) / 2, risk=risk)
    ours, theirs = (
        ouu.minimize(task, 1e-5, integrate_constant=False) for task in (spelt, problem(3, target=0.2, risk=risk))
    )
    assert ours.objective == pytest.approx(theirs.objective, rel=2e-3)
    assert ours.evaluations <= 15


@pytest.mark.parametrize(
    "function", [lambda u, mesh, c: c * mesh.integrate(u), lambda u, mesh, c: mesh.integrate(c * u)]
)
def test_a_random_number_broadcasts_against_the_state_or_the_result(function):
    task = ouu.Problem(ouu.unit_box(1, 6), random={"c": ouu.Uniform(1, 2)}, loss=function, alpha=0)
    assert ouu.estimate(task, 1.0, 1e-5).objective == pytest.approx(1.5 / 12, rel=3e-4)


def test_a_smooth_cost_without_alpha_has_its_closed_form():
    """The well at ½ gives u(½) = z / 4, so J = exp(z) − z."""
    task = ouu.Problem(
        ouu.unit_box(1, 2),
        actuator=ouu.Wells([0.5], 1e-9),
        loss=lambda u, mesh: -4 * mesh.probe(u, [[0.5]])[:, 0],
        cost=lambda z: z.exp().sum(),
        alpha=0,
    )
    result = ouu.minimize(task, 1e-7, initial=1.5)
    assert (result.control.item(), result.objective) == pytest.approx((0, 1), abs=1e-6)


class Weighted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(2.0).double())

    def forward(self, u, mesh):
        return self.weight * mesh.integrate(u)


def test_gradients_reach_the_parameters_of_a_loss():
    task = problem(2, target=None, loss=Weighted(), alpha=0)
    value = ouu.ExpectedLoss(task)(torch.ones(81).double())
    value.backward()
    assert task.loss.weight.grad.item() == pytest.approx(value.item() / 2)


CAPTURED = torch.ones((), requires_grad=True)
ERRORS = {
    "no `target`, `loss` or `cost`": {"target": None},
    "`loss` takes 'contrl', which is not known. It may take: u, mesh, control": {"loss": lambda u, mesh, contrl: u},
    "must treat each sample alone": {"loss": lambda u, mesh: u.sum()},
    r"one number for each sample, not the shape \(2,\)": {"loss": probed},
    "`loss` is nan on level 1": {"loss": lambda u, mesh: mesh.integrate(u - 9).log()},
    "not a condition": {"constraints": [ouu.Constraint(lambda u, mesh: mesh.integrate(u) > 1)]},
    "another shape on each level": {"constraints": [ouu.Constraint(lambda u, mesh: u)]},
    r"has the shape \(2,\), and its `at_most` has \(3,\)": {"constraints": [ouu.Constraint(probed, [1, 2, 3])]},
    "`cost` must return one number": {"cost": lambda control: control},
    "`sparsity` must be a finite number >= 0": {"sparsity": -math.pi},
}


@pytest.mark.parametrize("message", ERRORS)
@pytest.mark.filterwarnings("ignore::ouu_torch.InputWarning")
def test_errors_name_their_cause(message):
    with pytest.raises(ouu.Error, match=message):
        ouu.estimate(problem(2, **ERRORS[message]), 1.0)


def test_a_loss_that_captures_a_parameter_is_refused():
    task = problem(1, loss=lambda u, mesh: CAPTURED * mesh.integrate(u))
    with pytest.raises(ouu.InputError, match="captures a tensor"):
        ouu.ExpectedLoss(task)(torch.ones(25))
