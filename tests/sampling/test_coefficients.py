import pytest
import torch
from common import problem, sample_objective

import ouu_torch as ouu
from ouu_torch.sampling.batches import Batch
from ouu_torch.sampling.importance import Proposal


@pytest.mark.parametrize("options", [{}, ouu.PAPER], ids=["default", "paper"])
def test_the_coarse_field_of_a_level_has_the_law_of_the_level_below(options):
    task = problem(3, field={"variance": 0.3})
    objective = sample_objective(
        task, task.points[:, 0], {0: 1, 1: 1, 2: 1}, **{**options, "integrate_constant": False}
    )

    objective.stream.proposals.update(dict.fromkeys(range(3), (Proposal(), Proposal())))

    def sample(level):
        batch = Batch(level, True, 10, 0, 20480)
        solved = objective.mean.corrections.solve(batch)
        return [own.outcomes.solution.equation.coefficients({}).diffusion[0] for own in solved][::-1]

    (fine, coarse), (own, _) = sample(2), sample(1)
    if options:
        assert torch.allclose(coarse.mean(1), torch.tensor(0.15).double().exp(), rtol=0.01)
    assert torch.allclose(coarse.mean(1), own.mean(1), rtol=0.005)  # Local means lower it by 1 %.
    assert (coarse.cov() - own.cov()).abs().max() < 0.05 * own.var()
    assert torch.stack([fine.mean(0), coarse.mean(0)]).corrcoef()[0, 1] > 0.9
