"""The objective J as a layer."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import ConvergenceWarning, InputError
from ouu_torch.fem.assembly import squared_norm
from ouu_torch.fem.data import nodal_values
from ouu_torch.layers.base import broadcast
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.model.average import Average
from ouu_torch.model.objective import Objective


class ExpectedLoss(MultilevelLayer):
    """J(z) = ρ(½‖u − g‖²) + (α/2)‖z‖² on frozen samples; see `MultilevelLayer` for the arguments.

    `rmse`, `levels` and `adapt` concern the L² gradient, as in training; `objective_rmse` is J's own.
    The problem's bounds are not imposed: clamp or squash the control before the layer.
    """

    objective_rmse: float | None = None

    def forward(self, control: Tensor, target: Any = None, alpha: float | Tensor | None = None) -> Tensor:
        """Controls (..., nodes) ↦ J (...). `target` and `alpha` replace the problem's, and broadcast."""
        return self._run(control, target, alpha)

    def _is_quadratic(self) -> bool:
        return self.problem.risk is None

    def _observe(self, average: Average) -> None:
        super()._observe(average)
        self.objective_rmse = average.estimator.scalar_rmse("loss")

    def _estimate(self, control: Tensor, target: Any = None, alpha: float | Tensor | None = None) -> Estimation:
        problem, controls = self.problem, self._controls(control)
        weight = torch.as_tensor(problem.alpha if alpha is None else alpha, dtype=torch.float64).to(controls.device)
        if not ((weight >= 0) & weight.isfinite()).all():
            raise InputError("`alpha` must be finite and not negative.")
        target, shape = problem.target if target is None else target, controls.shape[:-1]
        if not callable(target) and not isinstance(target, int | float):
            target = nodal_values("target", target, problem.domain._finest, batch=True)
            shape = broadcast(control=shape, target=target.shape[:-1])
            target = target.expand(*shape, -1)
        broadcast(control=shape, alpha=weight.shape)
        flat = controls.expand(*shape, -1).reshape(-1, controls.shape[-1])
        objective = Objective(self._ensemble(), flat, self._counts, self._generation, target=target)
        penalty = weight / 2 * squared_norm(problem._control_masses[-1], controls)
        return objective, lambda: _tracking(objective).reshape(shape) + penalty


def _tracking(objective: Objective) -> Tensor:
    tracking, inputs = objective.tracking, objective.integrand.inputs
    size = inputs["target norm", max(objective.estimator.counts)].detach().flatten()
    if (tracking < -objective.ensemble.accuracy * size).any():
        warnings.warn(
            "The estimate of the tracking error is negative: level differences outweigh it at this control. "
            "Add samples with adapt().",
            ConvergenceWarning,
            stacklevel=2,
        )
    if not any(x.requires_grad for (name, _), x in inputs.items() if name != "load"):
        load = inputs["load", max(objective.estimator.counts)]
        adjoint = objective.mean("adjoint")
        tracking = _KnownGradient.apply(tracking.detach(), load, lambda: adjoint)
    if objective.problem.risk is not None and tracking.requires_grad:
        tracking.register_hook(_first_order_only)
    return tracking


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


def _first_order_only(_: Tensor) -> None:
    if torch.is_grad_enabled():
        raise InputError(
            "Under a `risk` other than the mean, ExpectedLoss has no second derivatives. Drop create_graph."
        )
