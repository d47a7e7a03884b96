"""The part of J that needs no samples."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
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
        places: what else the cost may take: the control's points (m, d) as x, and a schedule's times (P, 1) as t.
    """

    space: ControlSpace
    alpha: float
    sparsity: float
    cost: UserFunction | None
    shape: tuple[int, ...]
    places: Mapping[str, np.ndarray]

    def __call__(self, controls: Tensor, alpha: float | Tensor | None = None) -> Tensor:
        """(..., m) ↦ (...). `alpha` replaces its own."""
        total = (self.alpha if alpha is None else alpha) / 2 * (controls * self.space.gram.vector(controls)).sum(-1)
        if self.sparsity:
            total = total + self.sparsity * controls.abs() @ self.space.weights.to(controls)
        if self.cost is not None:
            costs = [self._cost(control) for control in controls.reshape(-1, controls.shape[-1])]
            total = total + torch.stack(costs).reshape(controls.shape[:-1])
        return total

    def smooth_gradient(self, controls: Tensor) -> Tensor:
        """That of all but the L1 term, (C, m)."""
        gradient = self.alpha * controls
        if self.cost is None:
            return gradient
        slopes = torch.stack([self.cost_derivatives(control)[0] for control in controls])
        return gradient + self.space.riesz(slopes[..., None])[..., 0]

    def cost_derivatives(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """The cost's derivative (m,), and the row sums of its Hessian where those are positive and finite."""
        zeros = torch.zeros_like(control)
        if self.cost is None:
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
        assert self.cost is not None
        given = {
            "control": control * self.space.controlled.to(control.device),
            "weights": self.space.weights.to(control),
        }
        given = {name: values.reshape(self.shape) for name, values in given.items()}
        given |= {name: control.new_tensor(values) for name, values in self.places.items()}
        tensors = {name: placed(x, control.device, control.dtype) for name, x in self.cost.tensors.items()}
        value = self.cost(given, tensors)
        if value.numel() != 1:
            raise InputError(f"`cost` must return one number, not the shape {tuple(value.shape)}. Sum it.")
        return value.reshape(()).double()
