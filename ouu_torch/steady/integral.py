"""The integral of a term, as a functional."""

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.model.functional import AutogradFunctional
from ouu_torch.model.solution import Arguments
from ouu_torch.model.space import reciprocal
from ouu_torch.statement.integral import IntegralGoal
from ouu_torch.statement.terms import OUTFLOW
from ouu_torch.steady.solution import SteadyArguments


class TermIntegral(AutogradFunctional):
    """It sums what the goal's term would add to the residual, so a goal and a term of one formula always agree."""

    def __init__(self, goal: IntegralGoal) -> None:
        self.name, self._goal = goal.name, goal

    def evaluate(self, arguments: Arguments, tensors: None) -> Tensor:
        assert isinstance(arguments, SteadyArguments)
        goal, state = self._goal, arguments.state
        equation = arguments.equation("control" in goal.depends)
        if OUTFLOW in goal.depends:
            assert goal.over is not None
            faces = equation.problem.calculus.faces("over", goal.over)
            per_measure = reciprocal(torch.from_numpy(faces.nodal_weights[equation.level.number][:, None]))
            density = arguments.outflow(faces) * upload(per_measure, state.device, state.dtype)
            equation = equation.with_outflow(goal.density.place, density)
        return equation.integral(goal.density, state).sum(-2).expand(len(state), equation.samples)
