"""Full diffusion tensors and terms that take ∇u, against manufactured solutions and finite differences."""

import numpy as np
import pytest
import torch
from common import l2_error, random, sample_objective, slope

import ouu_torch as ouu

ROWS = ((3.0, 1.0), (1.0, 2.0))
MATRIX = torch.tensor(ROWS, dtype=torch.float64)
ONE = torch.ones((), dtype=torch.float64)


def state(domain, equation, **inputs):
    return ouu.Solve(domain, equation=equation)(**inputs)


SPELLINGS = {
    "rows": ROWS,
    "lists": [list(row) for row in ROWS],
    "array": np.array(ROWS),
    "tensor": MATRIX,
    "function of x": lambda x: ((3 + 0 * x[:, 0], 1.0), (1.0, 2.0)),
    "array of x": lambda x: MATRIX.expand(len(x), 2, 2),
    "function": lambda c: ((3 * c, c), (c, 2 * c)),
    "function's array": lambda c: c[..., None, None] * MATRIX,
    "functions": ((lambda c: 3 * c, 1.0), (1.0, lambda x: 2 + 0 * x[:, 0])),
    "by zone": {lambda x: x[:, 0] < 2: 7.0, lambda x: x[:, 0] < 1: np.array(ROWS)},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_tensor_in_any_spelling(name):
    """−∇·(A ∇(x y)) = −2."""
    domain = ouu.unit_box(2, 2)
    equation = ouu.Equation(SPELLINGS[name], dirichlet=lambda x: x[:, 0] * x[:, 1], source=-2.0)
    assert torch.allclose(state(domain, equation, c=ONE), domain.points.prod(1))


def exact(x):
    return torch.sin(x[..., 0] + 0.3) * torch.exp(x.sum(-1) / 2)


def tensor(x, grad_u):
    """Dispersion along the gradient, on top of a dipping layer."""
    dim = x.shape[-1]
    layered = torch.eye(dim).double() + 0.4 * torch.ones(dim, dim).double()
    return layered * (1 + x[..., :1, None]) + grad_u[..., None] * grad_u[..., None, :] / 4


TERMS = {
    "tensor": {"diffusion": lambda x, u: tensor(x, 0 * x + 1) * (1 + 0 * u[..., None, None])},
    "tensor in a wind": {"diffusion": lambda x, u: tensor(x, x), "velocity": 3.0},
    "tensor of the gradient": {"diffusion": tensor},
    "p-Laplacian": {"diffusion": lambda grad_u: 0.1 + grad_u.square().sum(-1).sqrt()},
    "reaction": {"reaction": lambda u, grad_u: u * grad_u.square().sum(-1) / 4},
    "velocity": {"velocity": lambda grad_u: tuple(grad_u.unbind(-1))},
}


def manufactured(terms, dim):
    """The equation whose solution is `exact`."""
    if terms.get("velocity") == 3.0:
        terms = terms | {"velocity": (3.0,) * dim}

    def call(name, default, **known):
        term = terms.get(name, default)
        return (
            term(**{key: known[key] for key in term.__code__.co_varnames[: term.__code__.co_argcount]})
            if callable(term)
            else term
        )

    def source(x):
        x = x.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(exact(x).sum(), x, create_graph=True)
        known = {"x": x, "u": exact(x), "grad_u": gradient}
        a = call("diffusion", ONE, **known)
        flux = (a @ gradient[..., None])[..., 0] if a.ndim == 3 else a[..., None] * gradient
        divergence = sum(torch.autograd.grad(flux[:, k].sum(), x, retain_graph=True)[0][:, k] for k in range(dim))
        advection = sum(v * gradient[:, k] for k, v in enumerate(call("velocity", (), **known)))
        return (call("reaction", 0.0, **known) + advection - divergence).detach()

    return ouu.Equation(**terms, source=source, dirichlet=lambda x: exact(x))


@pytest.mark.parametrize(("dim", "levels"), [(1, (3, 4)), (2, (2, 3)), (3, (1, 2))])
@pytest.mark.parametrize("name", TERMS)
def test_second_order(name, dim, levels):
    domains = [ouu.unit_box(dim, count) for count in levels]
    errors = [l2_error(domain, state(domain, manufactured(TERMS[name], dim)), exact) for domain in domains]
    assert slope([1, 2], errors) < -1.85


@pytest.mark.parametrize("name", [*TERMS, "flux and line"])
def test_the_gradient_is_the_derivative_of_the_sample_objective(name, solver):
    """So the Jacobian of Newton's method is exact too, since the adjoint uses it."""
    on_faces = {
        "flux": {"right": lambda u, grad_u: grad_u[..., 1] ** 2 / 9 - u},
        "reaction": {lambda x: x[:, 1] == 0.5: lambda grad_u: grad_u[..., 0].sin()},
    }
    terms = TERMS.get(name, on_faces) | ({"velocity": (3.0, 1.0)} if name == "tensor in a wind" else {})
    equation = ouu.Equation(**terms, source=lambda control, k: control + k.exp(), dirichlet=lambda x: x[:, 0])
    task = ouu.Problem(ouu.unit_box(2, 2), random={"k": ouu.Matern()}, equation=equation, target=0.3)
    control, direction = 2 + random(81), random(81, seed=1)
    objectives = (
        sample_objective(task, control + t * direction, {0: 1, 1: 1}, solver=solver) for t in (0, 1e-3, -1e-3)
    )
    here, plus, minus = objectives
    derivative = here.program.control_space.gram.vector(here.gradient[0])
    assert float(derivative @ direction) == pytest.approx(float(plus.value - minus.value) / 2e-3, rel=1e-5)


def test_gradients_reach_a_tensor_and_the_inputs_of_a_term_in_the_gradient():
    domain = ouu.unit_box(2, 1)

    def solve(entries, c):
        rows = ((entries[0], entries[1]), (entries[1], entries[2]))
        return state(domain, ouu.Equation(rows, reaction=lambda c, grad_u: c * grad_u[..., 0] ** 2, source=9.0), c=c)

    assert torch.autograd.gradcheck(
        solve, (torch.tensor([3.0, 1, 2]).double().requires_grad_(), ONE.clone().requires_grad_())
    )


def test_a_default_and_a_random_input_keep_the_name_grad_u():
    def mean(**arguments):
        task = ouu.Problem(ouu.unit_box(1, 5), loss=lambda u, mesh: mesh.integrate(u), alpha=0, **arguments)
        return ouu.estimate(task, 0.0).objective

    assert mean(equation=ouu.Equation(source=lambda u, grad_u=12.0: grad_u + 0 * u)) == pytest.approx(1, rel=1e-3)
    equation = ouu.Equation(source=lambda grad_u: grad_u)
    assert mean(equation=equation, random={"grad_u": ouu.Normal(12.0, 0.0)}) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ({"diffusion": ((3.0, 1.0), (0.5, 2.0))}, ouu.NumericalError, "must be symmetric"),
        ({"diffusion": ((1.0, 2.0), (2.0, 1.0))}, ouu.NumericalError, "not positive definite"),
        ({"diffusion": ((1.0, 0.0, 0.0), (1.0,))}, ouu.InputError, "Each row of `diffusion` must have 2 entries"),
        ({"diffusion": (1.0, 2.0, 3.0)}, ouu.InputError, "or 2 such rows"),
        ({"diffusion": torch.eye(3)}, ouu.InputError, r"must have the shape \(2, 2\)"),
        ({"reaction": lambda grad_u: grad_u**2}, ouu.InputError, "Take components"),
        ({"dirichlet": lambda grad_u: grad_u[..., 0]}, ouu.InputError, "`dirichlet` takes 'grad_u'"),
    ],
)
def test_errors_name_their_cause(terms, error, message):
    with pytest.raises(error, match=message):
        ouu.estimate(ouu.Problem(ouu.unit_box(2, 1), equation=ouu.Equation(**terms), target=0.0), 1.0)


def test_a_tensor_whose_pairs_of_axes_are_definite_may_not_be():
    rows = ((1.0, 0.8, -0.8), (0.8, 1.0, 0.8), (-0.8, 0.8, 1.0))
    with pytest.raises(ouu.NumericalError, match="not positive definite"):
        state(ouu.unit_box(3, 1), ouu.Equation(rows, source=1.0))
