"""The expected state, and the expectation of a user's function of it, as layers."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.quantities import FunctionalValue, State
from ouu_torch.internals import outside_transforms
from ouu_torch.layers.base import Arguments
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.model.binding import TIME, UserFunction, signature_of
from ouu_torch.model.user_functional import Call
from ouu_torch.problems.constraint import Constraint
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, input_names, statement_of
from ouu_torch.problems.statement import StatedConstraint, Statement, stated_constraint
from ouu_torch.problems.system_forward import SystemForward
from ouu_torch.problems.system_setting import SystemSetting
from ouu_torch.statement.time import Times


class ExpectedState(MultilevelLayer):
    r"""A layer that maps controls to the mean state, on a fixed set of samples. Its `rmse` is in L².

    .. math:: z \mapsto \mathbb{E}\, u(z)

    Args:
        problem: whose state to average. It needs no target.
        samples: the points on each level, as one number or one for each. By default a few.
        times: of a time-dependent problem. They add an axis before that of the nodes. By default, the end alone.
        **options: as for `minimize`, but the device is the CPU until `.to()` moves it. See :doc:`/options`.

    Raises:
        InputError: if an argument has a wrong shape, or a function captures a tensor that needs a gradient.
        NumericalError: if a sample has no solution.

    Example:
        >>> mean = ouu.ExpectedState(ouu.Problem(ouu.unit_box(2, 2), ouu.Matern()))
        >>> mean.adapt(torch.ones(81), tolerance=1e-4), mean(torch.ones(81)).shape
        (True, torch.Size([81]))
    """

    _system: SystemSetting | None = None

    @outside_transforms()
    def __init__(
        self,
        problem: Problem,
        *,
        samples: int | Sequence[int] | None = None,
        times: Times | None = None,
        **options: object,
    ) -> None:
        self._times = times
        super().__init__(problem, samples=samples, **options)
        forward = statement_of(problem).forward
        self._system = forward.whole if isinstance(forward, SystemForward) else None

    def forward(self, control: Tensor | Mapping[str, Tensor], **given: object) -> Any:
        """Map a `control` (..., m) and any `given` data to the mean state (..., nodes).

        A body's is (..., d, nodes), a simulator's has its own shape, and a system's states come by name.
        """
        values = self._run(self._arguments(control, **given))
        return values if self._system is None else self._system.states(values)

    def _arguments(self, control: object, **given: object) -> Arguments:
        return {"control": control, **given}

    def _restated(self, statement: Statement) -> Statement:
        return replace(super()._restated(statement), forward=statement.forward.with_outputs(self._times))

    def _estimate(self, arguments: Arguments) -> Estimation:
        statement, controls = self._for_batch(arguments)
        program = self._program(statement, None)
        description = program.model.description
        mean = self._mean(State(description.states), program, controls)
        return Estimation(mean, lambda: mean["value"].reshape((*controls.shape[:-1], *description.state_shape)))


class Expectation(MultilevelLayer):
    r"""A layer that maps controls to the mean of your own function of the state, on a fixed set of samples.

    .. math:: z \mapsto \mathbb{E}\, f(u(z))

    Args:
        problem: whose state to use. It needs no target.
        function: f. It maps the states (..., samples, nodes) of one level, that level's `LevelMesh`, and any further
            arguments of `forward` to values (..., samples, *shape*). Like a loss, it may name `control`,
            `coefficients`, random inputs and given data too. It must treat each sample alone, and draw no random
            numbers. If it is a module, its parameters get gradients. For a `Constraint`, the layer gives by how much
            its mean, risk or smoothed quantile exceeds `at_most`.
        nodal: whether the values' last axis runs over the level's nodes. The result is then a field on the finest
            mesh, and `rmse` is in L². Otherwise the shape must be the same on all levels, and `rmse` is Euclidean.
        times: of a time-dependent problem. They add an axis before the shape. By default, the end alone.
        **options: `samples` and the others, as for `ExpectedLoss`.

    Raises:
        InputError: if the function returns a wrong shape, or captures a tensor that needs a gradient.
        NumericalError: if a sample has no solution.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern())
        >>> second_moment = ouu.Expectation(problem, lambda u, mesh: u**2, nodal=True)
        >>> second_moment(torch.ones(81)).shape
        torch.Size([81])
    """

    @outside_transforms()
    def __init__(
        self,
        problem: Problem,
        function: Callable[..., Tensor] | Constraint,
        *,
        nodal: bool = False,
        times: Times | None = None,
        **options: Any,
    ) -> None:
        if isinstance(function, Constraint) and times is not None:
            function = replace(function, times=times)
        self._constraint, self._times = function if isinstance(function, Constraint) else None, times
        super().__init__(problem, **options)
        self._statement().forward.with_outputs(times)
        function = function.function if isinstance(function, Constraint) else function
        if not callable(function):
            raise InputError(f"`function` must be a function of (state, mesh), not {function!r:.60}.")
        self.function, self._nodal = function, nodal

    def forward(self, control: Tensor | Mapping[str, Tensor], *args: object, **given: object) -> Tensor:
        """Map a `control` (..., m) to the mean. The function gets the `args`, and tensors among them get gradients.

        The keywords are the problem's given data.
        """
        return self._run(self._arguments(control, *args, **given))

    def _arguments(self, control: object, *args: object, **given: object) -> Arguments:
        return {"control": control, **{f"argument {k}": x for k, x in enumerate(args)}, **given}

    def _estimate(self, arguments: Arguments) -> Estimation:
        statement, controls = self._for_batch(arguments)
        args = {name: x for name, x in arguments.items() if not name.isidentifier()}
        batch = controls.shape[:-1]
        if self._constraint is not None:
            if args or self._nodal:
                raise InputError("The expectation of a Constraint takes no further arguments, and is not `nodal`.")
            return self._excess(statement, controls, self._stated(self._constraint, statement))
        program = self._bound_program(statement, controls, args)
        description = program.model.description
        quantity = FunctionalValue(program.loss, (description.nodal or description.states) if self._nodal else None)
        mean = self._mean(quantity, program, controls)

        def output() -> Tensor:
            values = mean["value"]
            return values.reshape((*batch, *values.shape[1:]))

        return Estimation(mean, output)

    def _restated(self, statement: Statement) -> Statement:
        if self._constraint is None:
            return super()._restated(statement)
        constraint = self._stated(self._constraint, statement)
        return statement.asking_for(constraint.goal, constraint.measure)

    def _with_less_variance(self, program: Program, options: Options) -> Program:
        return program

    def _stated(self, constraint: Constraint, statement: Statement) -> StatedConstraint:
        return stated_constraint(constraint, "function", statement.forward, input_names(self.problem))

    def _bound_program(self, statement: Statement, controls: Tensor, extras: Arguments) -> Program:
        """Its loss is the function, which gets its arguments by position if that works, and else by their names."""
        forward = statement.forward
        call = Call(min(self._counts), controls.shape[:-1], extras, self._nodal)
        leading, names = forward.leading, [*forward.names, *input_names(self.problem)]

        def program(function: UserFunction) -> Program:
            return self._program(statement.asking_for(forward.at_times(function, self._times)), controls, call)

        signature = signature_of(self.function)
        if leading and (signature is None or _accepts(signature, len(leading) + len(extras))):
            try:
                return program(UserFunction("function", self.function, positional=(*leading, *extras)))
            except (TypeError, AttributeError):  # It may have got the mesh where it names an input.
                offered = {*names, "coefficients", *["t"] * (TIME in names)}
                if signature is None or not set(list(signature.parameters)[: len(leading)]) & offered:
                    raise
        has_coefficients = forward.actuation.has_coefficients
        return program(UserFunction.parse("function", self.function, leading, names, list(extras), has_coefficients))

    def _excess(self, statement: Statement, controls: Tensor, constraint: StatedConstraint) -> Estimation:
        program = self._program(statement, controls)
        at_most = constraint.inequality(program.loss).at_most
        objective = self._objective(program, controls.reshape(-1, controls.shape[-1]), gradients=False)

        def output() -> Tensor:
            measures = objective.measures.reshape(-1, len(objective.controls)).T
            return measures.reshape((*controls.shape[:-1], *program.loss.shape)) - at_most.to(measures)

        return Estimation(objective, output)


def _accepts(signature: inspect.Signature, count: int) -> bool:
    """Whether a function can be called with that many positional arguments."""
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
