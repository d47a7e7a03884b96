"""Usual slips in users' functions. Each gives the right number, or else a message that names the function."""

import math

import numpy as np
import pytest
import scipy.special
import torch
from scipy.integrate import quad

import ouu_torch as ouu

ROD = ouu.box([(0, 1)], cells=8, levels=3)
pytestmark = pytest.mark.filterwarnings("ignore:No term takes the random input")

RANDOM = {"k": ouu.Matern(nu=1.5), "v": ouu.Uniform([1, 10], [3, 30]), "f": ouu.Uniform(0.9, 1.1)}


def content(u, mesh):
    return mesh.integrate(u)


def at_centre(u, mesh):
    return mesh.probe(u, [(0.5,)]).sum(-1)


def rod_problem(terms=None, **goals):
    """−u″ = z for a constant z, unless the `terms` say otherwise."""
    given = {"actuator": ouu.Basis([1.0]), "loss": content, "alpha": 0} | goals
    return ouu.Problem(ROD, random=RANDOM, equation=ouu.Equation(**(terms or {})), **given)


@pytest.mark.parametrize(
    "terms",
    [
        {"source": lambda x, control: control + (-((x - 0.5).norm() ** 2)).exp()},
        {"source": lambda v, control: control + v.sum()},
        {"source": lambda x, control: control + x[0] ** 2},
        {"diffusion": lambda k: k.exp() / k.exp().mean()},
        {"reaction": lambda u: u / u.abs().max()},
        {"dirichlet": lambda v: v[0]},
        {"flux": {"left": lambda u: -u.cumsum(0)}},
    ],
    ids=["norm", "sum", "index", "mean", "max", "component", "cumsum"],
)
def test_a_term_that_is_not_pointwise_is_refused(terms):
    with pytest.raises(ouu.InputError, match=f"`{next(iter(terms))}` must be pointwise"):
        ouu.estimate(rod_problem(terms), 1.0)


@pytest.mark.parametrize("reaction", [lambda u: math.exp(u), lambda u: u**2 if u > 0 else 0 * u, lambda u: max(u, 0)])
def test_a_term_written_for_one_number_is_named(reaction):
    with pytest.raises(ouu.InputError, match="`reaction` is written for one number"):
        ouu.estimate(rod_problem({"reaction": reaction}), 1.0)


def test_numpy_in_a_loss_is_named():
    with pytest.raises(ouu.InputError, match="`loss` hands a tensor to NumPy"):
        ouu.estimate(rod_problem(loss=lambda u, mesh: u.new_tensor(u.cpu().numpy().max(-1))), 1.0)


@pytest.mark.parametrize(
    ("terms", "goals"),
    [
        ({"source": lambda x: (-(x - 0.5).norm()).exp()}, {}),
        ({"diffusion": lambda x: 1 + x[:, 0] / x.max()}, {}),
        ({"dirichlet": lambda x: x[:, 0] - x.mean()}, {}),
        ({}, {"target": lambda x: x[:, 0] - x.min()}),
        ({"reaction": lambda u: (u.max() - 350).relu() + u}, {}),
        ({"reaction": lambda u: (u.min() - 1e4).relu() + u}, {}),
    ],
    ids=["norm", "max", "mean", "min", "beyond a threshold", "beyond a high one"],
)
def test_data_or_a_threshold_that_is_not_pointwise_warns(terms, goals):
    with pytest.raises(ouu.InputWarning, match=f"`{next(iter(terms | goals))}` must be pointwise"):
        ouu.estimate(rod_problem(terms, **goals), 1.0)


def test_noise_in_data_warns():
    noise = torch.Generator().manual_seed(0)
    with pytest.raises(ouu.InputWarning, match="`source` gives two values"):
        ouu.estimate(rod_problem({"source": lambda x: torch.rand(len(x), generator=noise, device="cpu")}), 1.0)


def test_noise_in_a_term_warns():
    noise = torch.Generator().manual_seed(0)
    with pytest.warns(ouu.InputWarning, match="`source` gives two values"):
        rod_problem({"source": lambda control, k: control + torch.randn(k.shape, generator=noise, device="cpu")})


@pytest.mark.parametrize(
    ("goals", "message"),
    [
        ({"loss": lambda u, mesh: ((u - 1) ** 2).sum(-1)}, "`loss` depends on the mesh"),
        ({"loss": lambda u, mesh: (u - 1).norm(dim=-1)}, "`loss` depends on the mesh"),
        ({"loss": lambda u, mesh: u[..., 4]}, "`loss` takes nodes by their numbers"),
        ({"loss": lambda u, mesh: mesh.squared_norm(u - u.mean(0))}, "`loss` gives a sample another value"),
        ({"loss": lambda u, mesh: u.new_tensor(at_centre(u, mesh).tolist())}, "`loss` changes with `u`"),
        ({"loss": lambda u, mesh: mesh.integrate(u * u.detach())}, "`loss` changes with `u`"),
        ({"loss": lambda u, mesh: mesh.integrate((u > 0.1).to(u))}, "`loss` changes with `u`"),
        ({"cost": lambda control: torch.tensor(control.sum().item() ** 2)}, "`cost` changes with `control`"),
        ({"constraints": ouu.Constraint(lambda u, mesh: u.amax(-1).detach(), 9)}, r"`constraints\[0\]` changes"),
        ({"loss": lambda u, mesh: mesh.integrate(u) + u.max()}, "`loss` gives a sample another value"),
        ({"loss": lambda u, mesh: mesh.integrate(u - u.min())}, "`loss` gives a sample another value"),
        ({"loss": lambda u, mesh: mesh.integrate(u) / u.max().item()}, "`loss` gives a sample another value"),
        ({"loss": lambda u, mesh: content(u, mesh) + (u.max() - 350).relu()}, "`loss` gives a sample another value"),
        ({"loss": lambda u, mesh, f: f.max() * mesh.integrate(u)}, "`loss` gives a sample another value"),
        ({"loss": lambda u, mesh: mesh.integrate(u + (u > 1).to(u))}, "`loss` changes with `u`"),
        ({"cost": lambda control: (control + 5 * (control > 100)).sum()}, "`cost` changes with `control`"),
        ({"loss": lambda u, mesh: (u - 1).relu().sum(-1)}, "`loss` depends on the mesh"),
        ({"loss": lambda u, mesh: content(u, mesh) + (-u).relu().sum(-1)}, "`loss` depends on the mesh"),
    ],
)
def test_a_goal_that_would_mislead_warns(goals, message):
    with pytest.raises(ouu.InputWarning, match=message):
        ouu.estimate(rod_problem({"source": lambda control, f: f * control}, **goals), 1.0)


@pytest.mark.parametrize(
    "density",
    [
        lambda u: torch.sigmoid((u - 1) / 1e-4),
        lambda u: torch.where(u < 1, u**2 / 2, u - 0.5),
        lambda u: 1 / (2 - u),
        lambda u: -(2 - u).log(),
        lambda u: (u - 1).abs().clamp(min=1e-30).sqrt(),
        lambda u: (10 * u).sin(),
        lambda u: torch.nn.functional.softplus(u - 3),
    ],
    ids=["steep sigmoid", "Huber", "pole", "barrier", "cusp", "wave", "softplus"],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_continuous_loss_is_not_taken_for_a_jump(density, dtype):
    x = ROD.points[:, 0]
    found = ouu.estimate(rod_problem(loss=lambda u, mesh: mesh.integrate(density(u))), 1.0, 1e-3, dtype=dtype)
    assert found.objective == pytest.approx(float(torch.trapezoid(density(x * (1 - x) / 2), x)), rel=5e-3, abs=1e-9)


def _in_place(u):
    u *= 4
    return u.add_(1)


def _single_precision_network():
    network = torch.nn.Linear(1, 1, device="cpu").requires_grad_(False)
    network.weight.fill_(4), network.bias.fill_(1)
    return lambda u: network(u[..., None])[..., 0]


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda u: torch.as_tensor(np.interp(u.detach().cpu().numpy(), [-0.25, 0.5, 1], [0, 3, 5])),
        lambda u: 1 + 4 * torch.as_tensor(scipy.special.exp2(np.log2(u.cpu().numpy() + 1)) - 1),
        lambda u: 1 + 2 * u + 2 * u.detach(),
        _in_place,
        _single_precision_network(),
    ],
    ids=["table", "SciPy", "detach", "in place", "float32"],
)
def test_the_gradient_holds_however_a_conductivity_is_computed(diffusion):
    """For 1 + 4u, the state has u + 2u² = z x (1 − x) / 2."""
    right = quad(lambda x: x * (1 - x) / 2 / np.sqrt(1 + 20 * x * (1 - x)), 0, 1)[0]
    assert ouu.estimate(rod_problem({"diffusion": diffusion}), 5.0).gradient.item() == pytest.approx(right, rel=3e-3)


@pytest.mark.parametrize(
    "size",
    [torch.abs, lambda v: torch.maximum(v, -v), lambda v: torch.stack([v, -v]).amax(0), lambda v: v[None].norm(dim=0)],
    ids=["abs", "maximum", "amax", "norm"],
)
def test_a_loss_may_have_a_kink(size):
    """E |f z / 8 − 1| is least at z = 8 / √1.01."""
    terms = {"source": lambda f, control: f * control}
    result = ouu.minimize(rod_problem(terms, loss=lambda u, mesh: size(at_centre(u, mesh) - 1)))
    assert result.control.item() == pytest.approx(8 / 1.01**0.5, rel=5e-3)
    assert result.objective == pytest.approx(0.04988, rel=0.01)


def test_a_derivative_that_is_not_finite_is_named():
    with pytest.raises(ouu.NumericalError, match="derivative of `loss` by the state is not finite"):
        ouu.estimate(rod_problem(loss=lambda u, mesh: mesh.squared_norm(u).sqrt()), 0.0)


def _chance_problem(function, at_most, aim):
    """u(½) = (f − z) / 8, with f ~ N(10, 1)."""
    return ouu.Problem(
        ouu.box([(0, 1)], cells=8, levels=2),
        random={"f": ouu.Normal(10, 1)},
        equation=ouu.Equation(source=lambda f, control: f - control),
        actuator=ouu.Basis([1.0]),
        cost=lambda control: ((control - aim) ** 2).sum(),
        alpha=0,
        constraints=[ouu.Constraint(function, at_most=at_most, probability=0.95)],
    )


@pytest.mark.parametrize(
    ("function", "at_most"),
    [
        (lambda u, mesh: mesh.integrate((u - 0.5).relu()), 0),
        (lambda u, mesh: (u - 0.5).relu().amax(-1) ** 2, 0),
        (lambda u, mesh: u.amax(-1).clamp(min=0.5), 0.5),
    ],
)
def test_the_chance_of_no_excess_points_to_the_maximum_unless_it_is_inactive(function, at_most):
    with pytest.raises(ouu.InputError, match="constrain the maximum itself"):
        ouu.minimize(_chance_problem(function, at_most, aim=0))
    assert ouu.minimize(_chance_problem(function, at_most, aim=15)).control.item() == pytest.approx(15, rel=1e-3)


@pytest.mark.parametrize(
    ("function", "at_most"),
    [(lambda u, mesh: u.amax(-1), 0.5), (lambda u, mesh: mesh.probe(u, [(0.0,), (0.5,)]), [0, 0.5])],
    ids=["maximum", "a Dirichlet value on its limit"],
)
def test_the_chance_of_a_maximum(function, at_most):
    assert ouu.minimize(_chance_problem(function, at_most, aim=0)).control.item() == pytest.approx(7.645, rel=0.02)


@pytest.mark.parametrize("diffusion", [lambda k: (-k).exp(), lambda k: 10**k, lambda k: 1 / k.exp()])
def test_an_infinite_entropic_risk_warns_however_the_diffusion_is_spelt(diffusion):
    def estimate(diffusion):
        random, equation = {"k": ouu.Matern(variance=0.02)}, ouu.Equation(diffusion=diffusion)
        ouu.estimate(ouu.Problem(ROD, random=random, equation=equation, target=0.5, risk=ouu.Entropic(1.0)), 1.0, 1e-2)

    with pytest.warns(ouu.InputWarning, match="`risk` of .* is infinite"):
        estimate(diffusion)
    estimate(lambda k: diffusion(k).clamp(0.5, 2))


@pytest.mark.parametrize("name", ["loss", "reaction", "cost", "constraints"])
def test_resuming_notices_an_edit_that_shows_only_for_large_values(name):
    def problem(limit):
        goals = {
            "loss": lambda u, mesh: mesh.integrate((u - limit).relu() ** 2),
            "cost": lambda control: (control - limit).relu().sum(),
            "constraints": ouu.Constraint(lambda u, mesh: u.amax(-1).clamp(max=limit), 1e3),
        }
        terms = {"source": lambda f, control: f * control}
        if name == "reaction":
            return rod_problem(terms | {"reaction": lambda u: (u - limit).relu()})
        return rod_problem(terms, **{name: goals[name]})

    states = []
    ouu.estimate(problem(20.0), 600.0, callback=lambda progress: states.append(progress.state))
    assert ouu.estimate(problem(20.0), 600.0, resume=states[-1]).converged
    with pytest.raises(ouu.InputError, match=f"`{name}` has changed"):
        ouu.estimate(problem(30.0), 600.0, resume=states[-1])


def test_a_few_far_samples_do_not_blur_a_chance():
    """They exceed the limit in any case."""

    def with_outliers(u, mesh):
        peak = u.amax(-1)
        return peak + 1e5 * (peak - 0.6).relu()

    assert ouu.minimize(_chance_problem(with_outliers, 0.5, aim=0), initial=7.5).control.item() == pytest.approx(
        7.645, rel=0.02
    )
