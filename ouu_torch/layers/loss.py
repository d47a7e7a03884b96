"""The objective J as a layer."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.discretization.mass import squared_norm
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import ConvergenceWarning, InputError
from ouu_torch.estimator.mean import MultilevelMean
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.layers.base import broadcast, refuse_second_order
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.nests import tensors_in
from ouu_torch.statement.data import Nodal, as_data


class ExpectedLoss(MultilevelLayer):
    """J(z) = ρ(½‖u − g‖²) + (α/2)‖z‖² on frozen samples; see `MultilevelLayer` for the arguments.

    `rmse`, `levels` and `adapt` concern the L² gradient, as in training; `objective_rmse` is J's own.
    The problem's bounds are not imposed: clamp or squash the control before the layer.
    """

    objective_rmse: float | None = None

    def forward(self, control: Tensor, target: object = None, alpha: float | Tensor | None = None) -> Tensor:
        """Controls (..., nodes) ↦ J (...). `target` and `alpha` replace the problem's, and broadcast."""
        return self._run(control, target, alpha)

    def _is_quadratic(self) -> bool:
        return self.problem.risk is None

    def _observe(self, estimate: MultilevelMean[Any] | SampleObjective) -> None:
        super()._observe(estimate)
        self.objective_rmse = estimate.estimator.scalar_rmse("loss")

    def _estimate(self, control: Tensor, target: object = None, alpha: float | Tensor | None = None) -> Estimation:
        statement = self._statement()
        controls = self._controls(control, statement)
        weight = torch.as_tensor(self.problem.alpha if alpha is None else alpha, dtype=torch.float64).to(
            controls.device
        )
        if not ((weight >= 0) & weight.isfinite()).all():
            raise InputError("`alpha` must be finite and not negative.")
        targets = (
            statement.target if target is None else as_data("target", target, statement.finest, batch=True, rest=None)
        )
        shape = controls.shape[:-1]
        if isinstance(targets, Nodal):
            shape = broadcast(control=shape, target=targets.values.shape[:-1])
            targets = replace(targets, values=targets.values.expand(*shape, -1))
        broadcast(control=shape, alpha=weight.shape)
        problem = DiscreteProblem(replace(statement, target=targets))
        flat = controls.expand(*shape, -1).reshape(-1, controls.shape[-1])
        objective = SampleObjective(problem, self._sampler(problem), flat, self._counts, self._generation)
        penalty = weight / 2 * squared_norm(problem.discretization.finest.control_mass, controls)
        return Estimation(objective, lambda: _risk(objective).reshape(shape) + penalty)


def _risk(objective: SampleObjective) -> Tensor:
    """ρ(Q), (C,), with the cheapest graph that reaches all its inputs."""
    risk, inputs = objective.risk, objective.mean.corrections.inputs
    if (risk < -objective.rounding).any():
        warnings.warn(
            "The estimate of the tracking error is negative: level differences outweigh it at this control. "
            "Add samples with adapt().",
            ConvergenceWarning,
            stacklevel=2,
        )
    statement, finest = objective.problem.statement, inputs[max(inputs)].forcing
    others = tensors_in([(own.parameters, own.forcing.boundary, own.own) for own in inputs.values()])
    if finest.control is None and statement.terms.gain and not any(tensor.requires_grad for tensor in others):
        by_load = objective.mean["adjoint"] / statement.terms.gain
        risk = _KnownGradient.apply(risk.detach(), finest.load, lambda: by_load)
    return risk if statement.risk is None else refuse_second_order(risk, "a `risk` other than the mean")


class _KnownGradient(torch.autograd.Function):
    """The forward pass has solved the adjoints, so the load's gradient needs no second pass.

    The adjoint keeps a graph of its own, which gives second derivatives. It is passed inside a function
    so that a first-order backward pass does not visit that graph.
    """

    @staticmethod
    def forward(ctx: Any, value: Tensor, load: Tensor, adjoint: Callable[[], Tensor]) -> Tensor:
        ctx.adjoint = adjoint
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor, None]:
        return None, (cotangent[:, None] * ctx.adjoint())[..., None], None
