"""The part of J that needs no samples."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.devices import placed
from ouu_torch.errors import InputError
from ouu_torch.model.base import trial_pattern
from ouu_torch.model.binding import UserFunction
from ouu_torch.model.goal_checks import check_derivatives
from ouu_torch.model.space import ControlSpace


@dataclass(frozen=True, eq=False)
class Penalty:
    """(α/2)‖z‖² + β‖z‖₁ + cost(z), where β is the `sparsity`. The cost gets a control in its `shape`.

    Attributes:
        arguments: gives the cost's, from a control (m,) and its weights.
        further_alphas: what each of the control's numbers adds to α, if that differs between actuators. It counts as
            a part of the cost.
    """

    space: ControlSpace
    alpha: float
    sparsity: float
    cost: UserFunction | None
    shape: tuple[int, ...]
    arguments: Callable[[Tensor, Tensor], dict[str, object]]
    further_alphas: Tensor | None = None

    @property
    def has_cost(self) -> bool:
        return self.cost is not None or self.further_alphas is not None

    def __call__(self, controls: Tensor, alpha: float | Tensor | None = None) -> Tensor:
        """(..., m) ↦ (...). `alpha` replaces its own."""
        total = (self.alpha if alpha is None else alpha) / 2 * (controls * self.space.gram.vector(controls)).sum(-1)
        if self.sparsity:
            total = total + self.sparsity * controls.abs() @ self.space.weights.to(controls)
        if self.has_cost:
            costs = [self._cost(control) for control in controls.reshape(-1, controls.shape[-1])]
            total = total + torch.stack(costs).reshape(controls.shape[:-1])
        return total

    def smooth_gradient(self, controls: Tensor) -> Tensor:
        """That of all but the L1 term, (C, m)."""
        gradient = self.alpha * controls
        if not self.has_cost:
            return gradient
        slopes = torch.stack([self.cost_derivatives(control)[0] for control in controls])
        return gradient + self.space.riesz(slopes[..., None])[..., 0]

    def cost_derivatives(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """The cost's derivative (m,), and the row sums of its Hessian where those are positive and finite."""
        zeros = torch.zeros_like(control)
        if not self.has_cost:
            return zeros, zeros
        with torch.inference_mode(False), torch.enable_grad():
            z = control.detach().clone().requires_grad_()
            value = self._cost(z)
            if not value.requires_grad:
                return zeros, zeros
            (slope,) = torch.autograd.grad(value, z, create_graph=True, materialize_grads=True)
            sums = torch.autograd.grad(slope.sum(), z, materialize_grads=True)[0] if slope.requires_grad else zeros
        controlled = self.space.controlled.to(control.device)
        slope = slope.detach().where(controlled, 0.0)
        if not (value.isfinite() & slope.isfinite().all()):
            raise InputError("`cost` or its derivative is not finite at a control. Keep away from there with `bounds`.")
        return slope, sums.nan_to_num(0.0, 0.0).relu() * controlled

    def check_cost(self) -> None:
        """Warn unless autograd sees all of it."""
        control = trial_pattern(0, len(self.space.weights))
        if self.cost is not None:
            check_derivatives("cost", lambda factor, size: self._cost(size * factor * control), "control")

    def _cost(self, control: Tensor) -> Tensor:
        if self.further_alphas is None:
            return self._own_cost(control)
        return (
            self._own_cost(control) + (self.further_alphas.to(control) * control) @ self.space.gram.vector(control) / 2
        )

    def _own_cost(self, control: Tensor) -> Tensor:
        if self.cost is None:
            return control.new_zeros(())
        given = self.arguments(control * self.space.controlled.to(control.device), self.space.weights.to(control))
        tensors = {name: placed(x, control.device, control.dtype) for name, x in self.cost.tensors.items()}
        value = self.cost(given, tensors)
        if value.numel() != 1:
            raise InputError(f"`cost` must return one number, not the shape {tuple(value.shape)}. Sum it.")
        return value.reshape(()).double()
