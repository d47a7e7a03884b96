"""A layer whose problem changes between calls gives what a new layer would."""

import copy

import pytest
import torch

import ouu_torch as ouu

MEASURED = (torch.tensor([[0.5, 0.5]]), torch.tensor([0.3]))


@pytest.mark.parametrize("term", ["velocity", "reaction"])
def test_kept_factors_notice_a_step_in_place(term):
    value = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    equation = ouu.Equation(diffusion=lambda k: k.exp(), **{term: (value, 0.0) if term == "velocity" else value})
    problem = ouu.Problem(ouu.unit_box(2, 2), target=0.5, random={"k": ouu.Matern()}, equation=equation)
    layer, control = ouu.ExpectedLoss(problem), torch.full((len(problem.points),), 10.0, dtype=torch.float64)
    with torch.no_grad():
        before = [layer(control) for _ in range(2)][-1]
        value += 20
        assert layer(control) == ouu.ExpectedLoss(problem)(control) != before


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize(("first", "then"), [(None, MEASURED), (MEASURED, None)])
def test_measurements_may_come_and_go(first, then, copied):
    problem = ouu.Problem(ouu.unit_box(2, 3), ouu.Matern(measurements=first), target=0.5)
    layer, control = ouu.ExpectedLoss(problem, samples=4), torch.ones(len(problem.points), dtype=torch.float64)
    layer(control)
    layer = copy.deepcopy(layer) if copied else layer
    layer.problem.field.measurements = then
    assert layer(control) == ouu.ExpectedLoss(layer.problem, samples=4)(control)


def test_solve_follows_dirichlet_values_that_change_between_calls():
    rod, level = ouu.box([(0, 1)], cells=4, levels=1), [1.0]
    solve = ouu.Solve(rod, equation=ouu.Equation(source=0.0, dirichlet=lambda x: level[0] + x[..., 0]))
    for level[0] in (1.0, 1.0, 3.0):
        assert solve().cpu().numpy() == pytest.approx(level[0] + rod.points[:, 0].numpy())
