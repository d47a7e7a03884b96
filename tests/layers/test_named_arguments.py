"""An expectation's function names its arguments as a loss does."""

import pytest
import torch

import ouu_torch as ouu

ZERO = torch.zeros(65, dtype=torch.float64)


def problem(**random):
    """−u″ = f, so ∫ u = f / 12."""
    equation = ouu.Equation(source=lambda f, control: f + control)
    return ouu.Problem(ouu.box([(0, 1)], 16, 3), random={"f": ouu.Normal(2, 0.5), **random}, equation=equation)


@pytest.mark.parametrize(
    ("function", "args", "mean"),
    [
        (lambda u, mesh, f: f * mesh.integrate(u), (), 4.25 / 12),
        (lambda u, mesh, f: mesh.integrate(f * u), (), 4.25 / 12),
        (lambda u, f: f * u.amax(-1), (), 4.25 / 8),
        (lambda f, gain, mesh, u: gain * f * mesh.integrate(u), (3.0,), 4.25 / 4),
        (lambda u, mesh, control: mesh.integrate(u + control), (), 2 / 12),
        (lambda u, mesh, f: f * mesh.integrate(u), (3.0,), 2 / 4),  # Whatever a position or a default binds stays so.
        (lambda u, mesh, f=3.0: f * mesh.integrate(u), (), 2 / 4),
        (lambda u, f: f.integrate(u), (), 2 / 12),
    ],
)
def test_the_function_may_name_inputs(function, args, mean):
    layer = ouu.Expectation(problem(), function, samples=128)
    assert layer(ZERO.expand(2, -1), *args).tolist() == pytest.approx([mean] * 2, rel=0.005)


def test_it_may_name_an_input_that_the_problem_does_not_use():
    with pytest.warns(ouu.InputWarning, match="No term takes"):
        task = problem(price=ouu.Uniform(2, 4))

    def worth(u, mesh, price):
        return price * mesh.integrate(u)

    for function in (worth, ouu.Constraint(worth)):
        assert ouu.Expectation(task, function, samples=128)(ZERO).item() == pytest.approx(0.5, rel=0.005)


def test_an_unknown_name_is_an_error_that_lists_the_known_ones():
    with pytest.raises(ouu.InputError, match=r"takes 'g', which is not known\. It may take: u, mesh, control, f"):
        ouu.Expectation(problem(), lambda u, mesh, g: g * u)(ZERO)
