"""Limits on an actuator's coefficients themselves."""

import pytest
import torch

import ouu_torch as ouu


def price(control):
    return control @ control.new_tensor([1, 2, 3])


def wells(count=3, **goals):
    return ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=8, levels=2),
        random={"k": ouu.Normal(0, 0.2)},
        equation=ouu.Equation(diffusion=lambda k: k.exp(), source=lambda control: -control, dirichlet=1.0),
        actuator=ouu.Wells([(0.3, 0.4), (0.7, 0.7), (0.5, 0.2)][:count], radius=0.1),
        alpha=0,
        **goals,
    )


@pytest.mark.parametrize(
    ("cost", "function", "at_most", "right"),
    [
        (price, lambda coefficients: -coefficients.sum(-1), -3, [2, 1, 0]),
        (lambda control: -price(control), lambda u, mesh, coefficients: coefficients[..., :2].sum(-1), 1, [0, 1, 2]),
    ],
    ids=["demand", "shared pipe"],
)
def test_a_sum_of_rates_is_limited(cost, function, at_most, right):
    problem = wells(cost=cost, bounds=(0, 2), constraints=[ouu.Constraint(function, at_most)])
    assert ouu.minimize(problem).control.tolist() == pytest.approx(right, abs=1e-4)


@pytest.mark.parametrize(
    "function", [lambda u, mesh, control: -control.sum(-1), lambda u, mesh, control: control[..., 0] + control[..., 1]]
)
def test_the_field_taken_for_the_rates_warns(function):
    with pytest.raises(ouu.InputWarning, match="name the parameter `coefficients`"):
        ouu.minimize(wells(cost=price, bounds=(0, 2), constraints=[ouu.Constraint(function, 1)]))


def test_an_expectation_of_the_rates_has_their_gradient():
    layer = ouu.Expectation(wells(cost=price), lambda u, mesh, coefficients: coefficients.square().sum(-1))
    rates = torch.tensor([[1.0, 2, 3], [0, 1, -1]], dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(torch.autograd.grad(layer(rates).sum(), rates)[0], 2 * rates.detach())


def test_bounds_that_may_be_pairs_keep_their_meaning_and_warn():
    def cost(control):
        return ((control - 3) ** 2).sum()

    with pytest.warns(ouu.InputWarning, match="`bounds` is \\(lower, upper\\)"):
        result = ouu.minimize(wells(2, cost=cost, bounds=[(0, 5), (0, 8)]))
    assert result.control.tolist() == pytest.approx([0, 5])
    unambiguous = wells(2, cost=cost, bounds=(torch.zeros(2), torch.tensor([5.0, 8.0])))
    assert ouu.minimize(unambiguous).control.tolist() == pytest.approx([3, 3], abs=1e-3)
