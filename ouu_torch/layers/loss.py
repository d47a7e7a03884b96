"""The objective J as a layer."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.errors import ConvergenceWarning, InputError
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.replay import changed_function
from ouu_torch.layers.base import Arguments, broadcast
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.problems.items import batch_of
from ouu_torch.problems.problem import Problem
from ouu_torch.problems.statement import Statement
from ouu_torch.statement.data import Cellwise, Data, Nodal

_SAME = 1e-3  # Of a value that is computed again. A risk's threshold is then fitted in another way.


class ExpectedLoss(MultilevelLayer):
    r"""A layer that maps controls to a problem's objective J, on a fixed set of samples.

    .. math:: J(z) = \text{risk}\left(\frac{1}{2} \|u - g\|^2 + \text{loss}\right) + \frac{\alpha}{2} \|z\|^2 + \dots

    It is a deterministic function until you call `resample` or `adapt`. Its `rmse` and `levels` concern the L²
    gradient, as in training. It does not impose the problem's bounds and constraints. The gradient by the control
    comes with the forward pass, and any other takes a second pass.

    Args:
        problem: whose J to compute.
        samples: the points on each level, as one number or one for each. By default a few.
        **options: as for `minimize`, but the device is the CPU until `.to()` moves it. See :doc:`/options`.

    Raises:
        InputError: if an argument has a wrong shape, or a function captures a tensor that needs a gradient.
        NumericalError: if a sample has no solution.

    Example:
        >>> loss = ouu.ExpectedLoss(ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), target=0.1))
        >>> controls = torch.zeros(3, 81, requires_grad=True)
        >>> values = loss(controls)
        >>> values.sum().backward()
        >>> values.detach(), controls.grad.shape
        (tensor([0.0050, 0.0050, 0.0050]), torch.Size([3, 81]))
    """

    _own_arguments = ("control", "target", "alpha")

    @property
    def objective_rmse(self) -> float | None:
        """J's own RMSE in the last call; the worst, for a batch."""
        return None if self._statistics is None else self._statistics.values.objective_rmse

    def forward(
        self,
        control: Tensor | Mapping[str, Tensor],
        target: object = None,
        alpha: float | Tensor | None = None,
        **given: object,
    ) -> Tensor:
        """Compute J for a batch. Leading axes broadcast.

        Args:
            control: (..., m), or (..., m, 1) as a network returns it. A schedule is (..., periods, m). Several
                actuators may come as a mapping from their names.
            target: in place of the problem's: any data, or (..., nodes).
            alpha: in place of the problem's: a number, or (...).
            **given: the problem's given data, or the short form's `source` and `mean`, with any leading axes.

        Returns:
            J (...), in the narrower of the control's dtype and the layer's.
        """
        return self._run(self._arguments(control, target, alpha, **given))

    def _arguments(self, control: object, target: object = None, alpha: object = None, **given: object) -> Arguments:
        return {"control": control, "target": target, "alpha": alpha, **given}

    def _restated(self, statement: Statement) -> Statement:
        return replace(statement, constraints=())

    def _estimate(self, arguments: Arguments) -> Estimation:
        statement = self._statement()
        controls = self._controls(arguments["control"], statement)
        target, alpha = target_and_alpha(self.problem, statement, arguments)
        items, shape = self._items(statement, arguments, control=controls.shape[:-1], target=batch_of(target))
        if isinstance(target, Nodal | Cellwise):
            target = replace(target, values=target.values.expand(*shape, -1))
        broadcast(control=shape, alpha=alpha.shape)
        statement = aiming_at(self._statement(items) if items else statement, target, arguments["alpha"])
        rows = controls.expand(*shape, -1).reshape(-1, controls.shape[-1])
        program = self._program(statement, rows)
        with torch.set_grad_enabled(torch.is_grad_enabled() and program.is_learnt):
            objective = self._objective(program, rows)

        def output() -> Tensor:
            return self._risk(objective, rows).reshape(shape) + program.penalty(controls, alpha.to(controls.device))

        return Estimation(objective, output)

    def _risk(self, objective: SampleObjective, controls: Tensor) -> Tensor:
        """ρ(Q), (C,), with the cheapest graph that reaches all its inputs."""
        risk, program = objective.risk, objective.program
        if program.only_tracks and risk.min() < 0 and (risk < -objective.rounding).any():
            warnings.warn(
                "The estimate of the tracking error is negative: level differences outweigh it at this control. "
                "Add samples with adapt().",
                ConvergenceWarning,
                stacklevel=2,
            )
        if risk.requires_grad or not (torch.is_grad_enabled() and controls.requires_grad):
            return risk
        gradient = program.control_space.gram.vector(objective.whole_adjoints)
        return _KnownGradient.apply(controls, risk, gradient, objective.on_the_same_samples())


def target_and_alpha(problem: Problem, statement: Statement, arguments: Arguments) -> tuple[Data | None, Tensor]:
    """Those of a call, or else the problem's."""
    target, alpha = arguments["target"], arguments["alpha"]
    if isinstance(alpha, Mapping):
        raise InputError("A call's `alpha` is one for all actuators. Assign a mapping to the problem's `alpha`.")
    own = problem.alpha if statement.alphas is None else statement.alpha
    weight = torch.as_tensor(own if alpha is None else alpha, dtype=torch.float64)
    if not ((weight >= 0) & weight.isfinite()).all():
        raise InputError("`alpha` must be finite and not negative.")
    return statement.target if target is None else statement.forward.target(target, statement.inputs), weight


def aiming_at(statement: Statement, target: Data | None, alpha: object) -> Statement:
    """With a call's `target`. If that has an `alpha`, it holds for all actuators."""
    statement = replace(statement, target=target, alphas=statement.alphas if alpha is None else None)
    statement.check_objective()
    return statement


class _KnownGradient(torch.autograd.Function):
    """The forward pass has solved the adjoints, so the control's gradient needs no second pass.

    For second derivatives, the samples are gone over `again`, with a graph.
    """

    @staticmethod
    def forward(
        ctx: Any, controls: Tensor, value: Tensor, gradient: Tensor, again: Callable[[Tensor], SampleObjective]
    ) -> Tensor:
        ctx.save_for_backward(controls, gradient)
        ctx.value, ctx.again = value, again
        return value.clone()

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None]:
        controls, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():
            again = ctx.again(controls)
            if ((again.risk - ctx.value).abs() > _SAME * ctx.value.abs() + 10 * again.rounding).any():
                raise changed_function("The `loss`, a term or the simulator")
            (gradient,) = torch.autograd.grad(again.risk.sum(), controls, create_graph=True, materialize_grads=True)
        return cotangent[:, None] * gradient, None, None, None
