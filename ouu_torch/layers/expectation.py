"""The expected state, and the expectation of a user's function of it, as layers."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.layers.user_function import UserFunction
from ouu_torch.quantities.state import State
from ouu_torch.statement.problem import Problem


class ExpectedState(MultilevelLayer):
    """E u on frozen samples, with its RMSE in L²; see `MultilevelLayer` for the arguments."""

    def forward(self, control: Tensor) -> Tensor:
        """Controls (..., nodes) ↦ E u (..., nodes)."""
        return self._run(control)

    def _is_quadratic(self) -> bool:
        return True

    def _estimate(self, control: Tensor) -> Estimation:
        problem = DiscreteProblem(self._statement())
        controls = self._controls(control, problem.statement)
        mean = self._mean(State(), problem, controls)
        return Estimation(mean, lambda: mean["value"].reshape(controls.shape))


class Expectation(MultilevelLayer):
    """E function(u, mesh, *args) on frozen samples; see `MultilevelLayer` for the other arguments.

    Args:
        function: maps the states (..., samples, nodes) of one level, that level's `LevelMesh`, and the
            further arguments of `forward` to values (..., samples, *shape). It must be deterministic and
            treat each sample alone. If it is a module, its parameters get gradients.
        nodal: the last axis of the values runs over the level's nodes; the result is then a field on
            the finest mesh. Otherwise `shape` must be the same on all levels.

    `rmse` is in L² for a field, and Euclidean otherwise.
    """

    def __init__(
        self, problem: Problem, function: Callable[..., Tensor], *, nodal: bool = False, **options: Any
    ) -> None:
        super().__init__(problem, **options)
        if not callable(function):
            raise InputError(f"`function` must be a function of (state, mesh), not {function!r:.60}.")
        self.function, self._nodal = function, nodal

    def forward(self, control: Tensor, *args: object) -> Tensor:
        """Controls (..., nodes) ↦ (..., *shape). Gradients reach the tensors among `args` too."""
        return self._run(control, *args)

    def _estimate(self, control: Tensor, *args: object) -> Estimation:
        problem = DiscreteProblem(self._statement())
        controls = self._controls(control, problem.statement)
        batch = controls.shape[:-1]
        quantity = UserFunction(self.function, args, self._nodal, batch, problem.discretization, self._placement)
        mean = self._mean(quantity, problem, controls)

        def output() -> Tensor:
            values = mean["value"]
            return values.reshape((*batch, *values.shape[1:]))

        return Estimation(mean, output)
