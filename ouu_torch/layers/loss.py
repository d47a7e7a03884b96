"""The objective J as a layer."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import ConvergenceWarning, InputError
from ouu_torch.estimator.mean import MultilevelMean
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.layers.base import broadcast
from ouu_torch.layers.guard import refuse_second_order
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.nests import tensors_in
from ouu_torch.problems.statement import Statement
from ouu_torch.statement.data import Cellwise, Nodal


class ExpectedLoss(MultilevelLayer):
    """The problem's J(z) on frozen samples; see `MultilevelLayer` for the arguments.

    `rmse`, `levels` and `adapt` concern the L² gradient, as in training; `objective_rmse` is J's own.
    Bounds and constraints are not imposed: clamp the control before the layer, and penalize an `Expectation`.
    """

    objective_rmse: float | None = None

    def forward(
        self, control: Tensor | Mapping[str, Tensor], target: object = None, alpha: float | Tensor | None = None
    ) -> Tensor:
        """Controls (..., m) ↦ J (...). `target` and `alpha` replace the problem's, and broadcast."""
        return self._run_on(control, target, alpha)

    def _observe(self, estimate: MultilevelMean | SampleObjective) -> None:
        super()._observe(estimate)
        self.objective_rmse = float(estimate.estimator.scalar_rmse("loss").max())

    def _restated(self, statement: Statement) -> Statement:
        return replace(statement, constraints=())

    def _estimate(self, control: Tensor, target: object = None, alpha: float | Tensor | None = None) -> Estimation:
        statement = self._statement()
        controls = self._controls(control, statement)
        if isinstance(alpha, Mapping):
            raise InputError("A call's `alpha` is one for all actuators. Assign a mapping to the problem's `alpha`.")
        own = self.problem.alpha if statement.alphas is None else statement.alpha
        weight = torch.as_tensor(own if alpha is None else alpha, dtype=torch.float64).to(controls.device)
        if not ((weight >= 0) & weight.isfinite()).all():
            raise InputError("`alpha` must be finite and not negative.")
        targets = statement.target if target is None else statement.forward.target(target, statement.inputs)
        shape = controls.shape[:-1]
        if isinstance(targets, Nodal | Cellwise):
            shape = broadcast(control=shape, target=targets.values.shape[:-1])
            targets = replace(targets, values=targets.values.expand(*shape, -1))
        broadcast(control=shape, alpha=weight.shape)
        statement = replace(statement, target=targets, alphas=statement.alphas if alpha is None else None)
        statement.check_objective()
        program = self._program(statement, controls)
        objective = self._objective(program, controls.expand(*shape, -1).reshape(-1, controls.shape[-1]))
        return Estimation(objective, lambda: _risk(objective).reshape(shape) + program.penalty(controls, weight))


def _risk(objective: SampleObjective) -> Tensor:
    """ρ(Q), (C,), with the cheapest graph that reaches all its inputs."""
    risk, program, description = objective.risk, objective.program, objective.program.model.description
    if program.only_tracks and (risk < -objective.rounding).any():
        warnings.warn(
            "The estimate of the tracking error is negative: level differences outweigh it at this control. "
            "Add samples with adapt().",
            ConvergenceWarning,
            stacklevel=2,
        )
    others = tensors_in([(own.inputs, own.functionals) for own in objective.mean.corrections.tensors.values()])
    is_learnt = description.is_learnt or any(tensor.requires_grad for tensor in others)
    if description.has_differentiable_adjoint and not is_learnt:
        by_control = program.control_space.gram.vector(objective.whole_adjoints)
        risk = _KnownGradient.apply(risk.detach(), objective.controls, lambda: by_control)
    return risk if program.risk is None else refuse_second_order(risk, "a `risk` other than the mean")


class _KnownGradient(torch.autograd.Function):
    """The forward pass has solved the adjoints, so the control's gradient needs no second pass.

    The adjoint keeps a graph of its own, which gives second derivatives. It is passed inside a function
    so that a first-order backward pass does not visit that graph.
    """

    @staticmethod
    def forward(ctx: Any, value: Tensor, controls: Tensor, adjoint: Callable[[], Tensor]) -> Tensor:
        ctx.adjoint = adjoint
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor, None]:
        return None, cotangent[:, None] * ctx.adjoint(), None
