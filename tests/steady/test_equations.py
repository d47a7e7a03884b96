"""General equations: their derivatives, their fast paths, and the samples that fail."""

import math

import pytest
import torch
from common import bump, discretization, l2, problem, program, random, sample_objective, square
from torch import nn

import ouu_torch as ouu
from ouu_torch.optimizer.preconditioner import LeastSquares

RANDOM = {"k": ouu.Matern(1.5, 0.2, 0.5), "wind": ouu.Uniform(5, 10)}
ADVECTIVE = {"diffusion": lambda k: k.exp(), "velocity": lambda x, wind: (wind - x[..., 0], x[..., 1])}
EQUATIONS = {
    "advective": ADVECTIVE | {"flux": {"right": lambda u: 3 * (0.5 - u)}},
    "nonlinear": ADVECTIVE | {"reaction": lambda u: 20 * u**3, "source": lambda control: 1 - 2 * control},
    "quasilinear": {"diffusion": lambda k, u: k.exp() + u**2, "velocity": lambda u, wind: (wind * u, 1.0)},
    "control in the operator": ADVECTIVE | {"reaction": lambda u, control: control * u, "source": 5.0},
    "control everywhere": {
        "diffusion": lambda k, control: (k + control / 20).exp(),
        "velocity": lambda control, wind: (wind, control),
        "reaction": lambda u, control: u**3 * control,
        "source": lambda control, k: control**2 * (1 + k),
        "dirichlet": {"left": lambda control, wind, k: control / wind + k, "top": 0.3},
        "flux": {"right": lambda u, control, k: control - k.exp() * u},
    },
}


def general(name, levels=2, **more):
    return ouu.Problem(
        ouu.unit_box(2, levels), random=RANDOM, equation=ouu.Equation(**EQUATIONS[name]), target=square, **more
    )


def test_gradcheck_through_a_nonlinear_nonsymmetric_equation(solver):
    domain = ouu.box([(0, 1), (0, 1)], (3, 2), 2)
    terms = EQUATIONS["control everywhere"] | {"diffusion": lambda k, u: k.exp() + u**2}
    solve = ouu.Solve(domain, equation=ouu.Equation(**terms), solver=solver)
    inputs = 1 + 0.2 * random(35), 0.3 * random(2, 35), 5 + random(2, 1)
    function = lambda control, k, wind: solve(control=control, k=k, wind=wind)  # noqa: E731
    assert torch.autograd.gradcheck(function, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_linear_and_nonlinear_equations_have_second_derivatives():
    domain = ouu.box([(0, 1), (0, 1)], (3, 2), 1)
    linear, nonlinear = (
        ouu.Solve(domain, equation=ouu.Equation(**EQUATIONS[x])) for x in ("control in the operator", "nonlinear")
    )
    inputs = [x.requires_grad_() for x in (1 + 0.2 * random(12), 0.3 * random(12), torch.tensor(5.0).double())]
    assert torch.autograd.gradgradcheck(lambda z, k, wind: linear(control=z, k=k, wind=wind), inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda z, k, wind: nonlinear(control=z, k=k, wind=wind), inputs, fast_mode=True)


@pytest.mark.parametrize(
    "more",
    [{}, {"control_region": lambda x: x[:, 0] < 0.7, "risk": ouu.MeanVariance(2.0)}],
    ids=["plain", "region and risk"],
)
@pytest.mark.parametrize("name", EQUATIONS)
def test_the_multilevel_gradient_is_the_derivative_of_the_sample_objective(name, more):
    task = general(name, 3, **more)
    inside = program(task).control_space.controlled
    control, direction = (1 + bump(task.points) / 10) * inside, random(len(task.points)) * inside

    def objective(step):
        return sample_objective(task, control + step * direction, {0: 2, 1: 1, 2: 1})

    derivative = objective(0).program.control_space.gram.vector(objective(0).gradient[0])
    assert float(derivative @ direction) == pytest.approx(
        float(objective(1e-3).value - objective(-1e-3).value) / 2e-3, rel=1e-5
    )


@pytest.mark.parametrize("name", EQUATIONS)
def test_layers_differentiate_a_batch_of_controls(name):
    task = general(name, 2)
    controls = (1 + 0.2 * random(2, 81)).requires_grad_()
    for layer in (ouu.ExpectedLoss(task, samples=1), ouu.ExpectedState(task, samples=1)):
        assert torch.allclose(layer(controls)[1], layer(controls[1]), rtol=1e-9)
        assert torch.autograd.gradcheck(layer, controls, fast_mode=True)


def test_gradients_reach_parameters_in_terms_and_laws():
    class Reaction(nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = nn.Parameter(torch.tensor(3.0).double())

        def forward(self, u, k):
            return self.rate * u**3 * k.exp()

    def learnt(*values):
        return nn.Parameter(torch.tensor(values).double().squeeze())

    inputs = {"k": ouu.Matern(1.5, learnt(0.2), 0.5, learnt(0.1)), "c": ouu.Normal(learnt(1, 2), learnt(0.1))}
    equation = ouu.Equation(
        diffusion=learnt(1.0, 2.0),
        velocity=(learnt(4.0), lambda c: c[..., 1]),
        reaction=Reaction(),
        dirichlet={"left": learnt(1.0)},
        flux={"top": learnt(0.5)},
    )
    layer = ouu.ExpectedLoss(ouu.Problem(ouu.unit_box(2, 2), random=inputs, equation=equation, target=0.3), samples=1)
    control = bump(layer.problem.points)
    layer(control).backward()
    assert len(list(layer.parameters())) == 9
    for name, parameter in layer.named_parameters():
        values = []
        for step in (1e-5, -2e-5, 1e-5):
            parameter.data += step
            values.append(layer(control).item())
        assert parameter.grad.sum().item() == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-5), name


def test_a_captured_parameter_is_refused_rather_than_left_without_a_gradient():
    rate = torch.tensor(1.0, requires_grad=True)
    task = ouu.Problem(ouu.unit_box(1, 1), equation=ouu.Equation(reaction=lambda u: rate * u), target=1.0)
    with pytest.raises(ouu.InputError, match="`reaction` captures a tensor"):
        ouu.ExpectedLoss(task)(torch.ones(5))


def test_a_layer_sees_a_change_in_what_a_term_captures():
    rates = [1.0]
    task = ouu.Problem(
        ouu.unit_box(1, 2), random={"c": ouu.Uniform(1, 2)}, equation=ouu.Equation(lambda c: c * rates[0])
    )
    layer, control = ouu.ExpectedState(task), torch.ones(9).double()
    first, _, _ = (layer(control) for _ in range(3))
    rates[0] = 2.0
    assert torch.allclose(layer(control), first / 2)


@pytest.mark.parametrize(
    "diffusion", [lambda k: k.exp(), lambda k: torch.exp(k + 1) / math.e, lambda k, x: (1 + 0 * x[..., 0]) * k.exp()]
)
def test_the_long_form_of_the_papers_problem_gives_the_very_same_numbers(diffusion):
    equation = ouu.Equation(diffusion, source=lambda control, x: control + x[..., 1], flux={"top": 0})
    long = ouu.minimize(
        ouu.Problem(ouu.unit_box(2, 3), random={"k": ouu.Matern()}, equation=equation, target=square), 1e-3
    )
    short = ouu.minimize(problem(3, source=lambda x: x[:, 1], no_flux="top"), 1e-3)
    assert torch.allclose(long.control, short.control, rtol=1e-9, atol=1e-9)


def test_the_general_path_agrees_with_the_fast_one_to_the_meshs_accuracy():
    def estimate(**terms):
        inputs = {"k": ouu.Matern(2.5, 0.2)}
        return ouu.estimate(
            ouu.Problem(ouu.unit_box(2, 4), random=inputs, equation=ouu.Equation(**terms), target=square), bump, 2e-5
        )

    fast = estimate(diffusion=lambda k: k.exp())
    slow = estimate(diffusion=lambda k: k.exp().clamp(max=1e30), source=lambda control: control.clamp(max=1e30))
    assert slow.objective == pytest.approx(fast.objective, rel=2e-3)
    assert l2(fast, fast.gradient - slow.gradient) < 1.5e-4


def test_terms_by_zone_may_be_functions():
    west, east = (lambda x: x[:, 0] < 0.5), (lambda x: x[:, 0] > 0.5)
    equation = ouu.Equation({west: lambda c: c, east: 1.0}, source=0.0, dirichlet={"right": 1.0})
    task = ouu.Problem(ouu.box([(0, 1)], 5, 3), random={"c": ouu.Uniform(1, 3)}, equation=equation)
    middle = ouu.ExpectedState(task, samples=256)(torch.zeros(21).double())[10]
    assert middle.item() == pytest.approx(math.log(2) / 2, rel=1e-3)  # E 1/(1 + c)


def test_a_problem_without_a_random_input_is_solved_once():
    task = ouu.Problem(ouu.unit_box(2, 3), equation=ouu.Equation(), target=square)
    optimum, reference = ouu.minimize(task, 1e-8), ouu.minimize(problem(3, field={"variance": 0}), 1e-8)
    assert [(x.samples, x.shifts, x.stochastic_dimension) for x in optimum.levels] == [(1, 1, 0)]
    assert (optimum.rmse, optimum.objective_rmse, optimum.std_state.max().item()) == (0, 0, 0)
    assert optimum.objective == pytest.approx(reference.objective, rel=1e-9)
    assert optimum.bias == pytest.approx(reference.bias, rel=1e-4)
    assert ouu.compare(task, optimum, 10).given.mean == pytest.approx(optimum.tracking)


@pytest.mark.parametrize("name", ["advective", "nonlinear", "control in the operator"])
def test_training_converges_and_holds_on_other_samples(name):
    # A reaction that can be negative has samples at resonance, and so no mean.
    positive = {"reaction": lambda u, control: (10 + control / 2) ** 2 / 10 * u} if "control" in name else {}
    equation = ouu.Equation(**EQUATIONS[name] | positive)
    task = ouu.Problem(ouu.unit_box(2, 3), random=RANDOM, equation=equation, target=square, alpha=1e-5)
    optimum = ouu.minimize(task, 2e-4)
    assert optimum.evaluations <= 25
    assert ouu.estimate(task, optimum, 4e-5, seed=1).gradient_norm < 2.5e-4


def test_a_step_that_makes_the_diffusion_negative_is_shortened():
    equation = ouu.Equation(diffusion=lambda control: 1 + control, source=1.0)
    optimum = ouu.minimize(
        ouu.Problem(ouu.unit_box(1, 2), equation=equation, target=lambda x: 2 * x[:, 0] * (1 - x[:, 0]), alpha=1e-3)
    )
    assert -1 < optimum.control.mean() < -0.5


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "mlmc"},
        {"estimator": "qmc"},
        {"estimator": "mc"},
        {"max_levels": 3},
        {"dtype": "float32"},
        {**ouu.PAPER, "nodal_target": False},
    ],
    ids=str,
)
def test_estimators_and_options(options):
    task = general("nonlinear", 2)
    reference, ours = ouu.estimate(task, 1.0, 1e-4), ouu.estimate(task, 1.0, 5e-3, **options)
    assert ours.objective == pytest.approx(reference.objective, rel=0.03)


def test_bounds_a_risk_resuming_and_the_comparison():
    task, steps = general("nonlinear", 2, bounds=(-5, 0), risk=ouu.CVaR(0.5)), []
    optimum = ouu.minimize(task, 1e-3, callback=steps.append)
    assert optimum.control.min() == -5
    resumed = ouu.minimize(task, 1e-3, resume=steps[len(steps) // 2].state)
    assert torch.allclose(resumed.control, optimum.control, atol=1e-5)
    comparison = ouu.compare(task, optimum, 100)
    assert comparison.given.mean < optimum.tracking < 1.5 * comparison.deterministic.mean


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"reaction": lambda u: 21 * u**3}, "`reaction` has changed"), ({"reaction": None}, "`reaction` has changed")],
)
def test_a_changed_term_cannot_be_resumed(change, cause):
    steps = []
    ouu.estimate(general("nonlinear"), 1.0, 1e-2, callback=steps.append)
    changed = ouu.Problem(
        ouu.unit_box(2, 2), random=RANDOM, equation=ouu.Equation(**EQUATIONS["nonlinear"] | change), target=square
    )
    with pytest.raises(ouu.InputError, match=cause):
        ouu.estimate(changed, 1.0, 1e-2, resume=steps[-1].state)


def test_gauss_newtons_factor_inverts_the_hessian():
    equation = ouu.Equation(velocity=(9.0, 3.0), reaction=lambda u: 5 * u)
    task = ouu.Problem(
        ouu.unit_box(2, 3), equation=equation, target=square, alpha=1e-5, observed_region=lambda x: x[:, 1] > 0.4
    )
    own = program(task)
    model = own.curvature.sensitivity(torch.zeros(289).double(), 1e-5, is_factored_often=False)
    factor = LeastSquares(model, 1e-5 * own.control_space.weights.numpy())
    w, d = random(2 * 289), random(289, seed=1)
    assert float(factor.apply(w) @ d) == pytest.approx(float((w * factor.transposed(d)).sum()))
    derivative = discretization(task).finest.mass.vector(ouu.estimate(task, 0.0).gradient)
    newton = ouu.estimate(task, -factor.apply(factor.transposed(derivative)))
    assert newton.objective == pytest.approx(ouu.minimize(task, 1e-9).objective, rel=0.03)


def one_dimensional(random=None, **terms):
    task = ouu.Problem(ouu.unit_box(1, 2), random=random, equation=ouu.Equation(**terms), target=0.0)
    return ouu.estimate(task, 1.0, 1e-3)


C = {"c": ouu.Uniform(-0.1, 2)}
ERRORS = {
    r"`diffusion` is -0\.0\d+ at \(0.125\) on level 0 \(5 nodes\)\. The sample has c = -0\.0\d+\. It must": lambda: (
        one_dimensional(C, diffusion=lambda c: c)
    ),
    r"`source` is nan at .* on level 0.*c = -0": lambda: one_dimensional(C, source=lambda c: c.sqrt()),
    r"nonlinear `reaction` .* on level 0 .* c = [1-2]": lambda: one_dimensional(
        C, reaction=lambda u, c: -3 * c * u.exp()
    ),
    r"`diffusion` is .* k from": lambda: one_dimensional({"k": ouu.Matern()}, diffusion=lambda k: k),
    "`diffusion` takes 'kk', which is not known. It may take: x, u, grad_u, control, k": lambda: one_dimensional(
        {"k": ouu.Matern()}, diffusion=lambda kk: kk.exp()
    ),
    "`dirichlet` takes 'u'": lambda: one_dimensional(dirichlet=lambda u: u),
    "has no named parameters": lambda: one_dimensional(diffusion=torch.exp),
    "one entry for each of the 1 axes, not 2": lambda: one_dimensional(velocity=(1.0, 2.0)),
    "must be pointwise": lambda: one_dimensional(C, source=lambda x, c: x * c),
    "no Dirichlet boundary": lambda: one_dimensional(flux={"left": 0.0, "right": 1.0}),
    "on level 1 .* not unique": lambda: one_dimensional(flux={"left": 0.0, "right": lambda u: 0 * u}),
    "`field` belongs to the short form": lambda: problem(1, equation=ouu.Equation()),
    "`no_flux` belongs to the short form": lambda: ouu.Problem(ouu.unit_box(), equation=ouu.Equation(), no_flux="top"),
    "cannot have the name 'u'": lambda: one_dimensional({"u": ouu.Normal()}),
    "has no `target`": lambda: ouu.minimize(ouu.Problem(ouu.unit_box(1, 1))),
    "`low` must not be above": lambda: ouu.Uniform(2, 1),
    "lists of 3": lambda: ouu.Normal([0, 1], size=3),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_name_the_term_the_level_and_the_inputs(message):
    with pytest.raises(ouu.Error, match=message):
        ERRORS[message]()
