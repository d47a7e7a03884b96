"""The expected state, and the expectation of a user's function of it, as layers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError
from ouu_torch.layers.base import refuse_second_order
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.layers.user_function import UserFunction
from ouu_torch.quantities.state import State
from ouu_torch.statement.constraint import Constraint, Limit, as_limit
from ouu_torch.statement.problem import Problem
from ouu_torch.statement.statement import Statement


class ExpectedState(MultilevelLayer):
    """E u on frozen samples, with its RMSE in L²; see `MultilevelLayer` for the arguments."""

    def forward(self, control: Tensor) -> Tensor:
        """Controls (..., m) ↦ E u (..., nodes)."""
        return self._run(control)

    def _integrates_constant(self) -> bool:
        return True

    def _estimate(self, control: Tensor) -> Estimation:
        problem = DiscreteProblem(self._statement())
        controls = self._controls(control, problem.statement)
        mean = self._mean(State(problem.discretization), problem, controls)
        return Estimation(mean, lambda: mean["value"].reshape(*controls.shape[:-1], -1))


class Expectation(MultilevelLayer):
    """E function(u, mesh, *args) on frozen samples; see `MultilevelLayer` for the other arguments.

    Args:
        function: maps the states (..., samples, nodes) of one level, that level's `LevelMesh`, and the
            further arguments of `forward` to values (..., samples, *shape). It must be deterministic and
            treat each sample alone. If it is a module, its parameters get gradients.
            For a `Constraint`, the layer gives by how much its mean, risk or smoothed quantile exceeds `at_most`.
        nodal: the last axis of the values runs over the level's nodes; the result is then a field on
            the finest mesh. Otherwise `shape` must be the same on all levels.

    `rmse` is in L² for a field, and Euclidean otherwise.
    """

    def __init__(
        self, problem: Problem, function: Callable[..., Tensor] | Constraint, *, nodal: bool = False, **options: Any
    ) -> None:
        self._constraint = function if isinstance(function, Constraint) else None
        super().__init__(problem, **options)
        function = function.function if isinstance(function, Constraint) else function
        if not callable(function):
            raise InputError(f"`function` must be a function of (state, mesh), not {function!r:.60}.")
        self.function, self._nodal = function, nodal

    def forward(self, control: Tensor, *args: object) -> Tensor:
        """Controls (..., m) ↦ (..., *shape). Gradients reach the tensors among `args` too."""
        return self._run(control, *args)

    def _estimate(self, control: Tensor, *args: object) -> Estimation:
        problem = DiscreteProblem(self._statement())
        controls = self._controls(control, problem.statement)
        batch = controls.shape[:-1]
        if self._constraint is not None:
            if args or self._nodal:
                raise InputError("The expectation of a Constraint takes no further arguments, and is not `nodal`.")
            return self._excess(problem, controls, self._limit(self._constraint).at_most)
        quantity = UserFunction(self.function, args, self._nodal, batch, problem, self._placement)
        mean = self._mean(quantity, problem, controls)

        def output() -> Tensor:
            values = mean["value"]
            return values.reshape((*batch, *values.shape[1:]))

        return Estimation(mean, output)

    def _restated(self, statement: Statement) -> Statement:
        if self._constraint is None:
            return super()._restated(statement)
        limit = self._limit(self._constraint)
        for name in limit.functional.depends - {"u", "mesh", "control", *statement.inputs}:
            raise InputError(f"Nothing in the problem takes the input {name!r}. Add this one to its `constraints`.")
        return replace(statement.with_goal(limit.functional, limit.measure), target=None)

    def _limit(self, constraint: Constraint) -> Limit:
        return as_limit(constraint, "function", list(self.problem.random or ()))

    def _excess(self, problem: DiscreteProblem, controls: Tensor, at_most: Tensor) -> Estimation:
        objective = self._objective(problem, controls.reshape(-1, controls.shape[-1]), gradients=False)

        def output() -> Tensor:
            (function,) = objective.losses.functionals
            measures = objective.measures.reshape(-1, len(objective.controls)).T
            excess = measures.reshape((*controls.shape[:-1], *function.shape)) - at_most.to(measures)
            return excess if objective.fit is None else refuse_second_order(excess, "a risk or a probability")

        return Estimation(objective, output)
