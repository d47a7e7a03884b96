"""Plain numbers where a layer takes fields."""

import pytest
import torch
from common import random
from torch.testing import assert_close

import ouu_torch as ouu

DOMAIN = ouu.box([(0, 1), (0, 1)], cells=(3, 3), levels=2)
ONES = torch.ones(len(DOMAIN.points), dtype=torch.float64)


@pytest.mark.parametrize("name", ["target", "source", "mean"])
def test_a_column_gives_each_item_a_number(name):
    layer, numbers = ouu.ExpectedLoss(ouu.Problem(DOMAIN, ouu.Matern(), 0.1)), random(9)
    one_by_one = torch.stack([layer(ONES, **{name: float(number)}) for number in numbers])
    assert_close(layer(ONES, **{name: numbers[:, None]}), one_by_one)
    with pytest.raises(ouu.InputError, match=rf"{name}\[:, None\]"):
        layer(ONES, **{name: numbers[:5]})
    with pytest.warns(ouu.InputWarning, match="one field of 9 blocks"):
        blocks = layer(ONES.expand(9, -1), **{name: numbers})
    assert_close(layer(ONES.expand(9, -1), **{name: numbers[None]}), blocks)


@pytest.mark.own_device
def test_solve_takes_numbers_also_in_one_graph():
    plain, solve = ouu.Solve(DOMAIN), ouu.Solve(DOMAIN, equation=ouu.Equation(diffusion=lambda a: a))
    right = plain(ONES.float(), 9 * ONES.float())
    assert_close(plain(ONES.float(), 9), right)
    compiled = torch.compile(lambda a: solve(a=a, control=9.0), fullgraph=True, backend="aot_eager")
    assert_close(compiled(ONES.float()), right)


def test_rough_given_data_does_not_make_an_integral_depend_on_the_mesh():
    domain = ouu.unit_box(2, 4)
    rough = random(len(domain.points))
    problem = ouu.Problem(
        domain, ouu.Matern(), given={"g": rough}, loss=lambda u, g, mesh: mesh.integrate((u - g) ** 2)
    )
    assert ouu.ExpectedLoss(problem)(0 * rough) > 0


def test_a_sharp_cvar_between_two_samples_is_the_mean_of_the_worst():
    simulator = ouu.Simulator(lambda control, q: q + control[:, 0], 1)
    problem = ouu.Problem(simulator, random={"q": ouu.Uniform(0, 1)}, loss=lambda u: u, risk=ouu.CVaR(0.75, 1e-6))
    for seed in range(8):
        assert ouu.ExpectedLoss(problem, samples=16, seed=seed)(torch.zeros(1)).item() == pytest.approx(0.875, abs=0.02)
