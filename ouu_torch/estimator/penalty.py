"""The part of J that needs no samples: (α/2)‖z‖² + cost(z) + β‖z‖₁."""

import torch
from torch import Tensor

from ouu_torch.discretization.mass import squared_norm
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError
from ouu_torch.statement.probe import placed


def penalty(problem: DiscreteProblem, controls: Tensor, alpha: float | Tensor | None = None) -> Tensor:
    """(..., m) ↦ (...). `alpha` replaces the statement's."""
    statement, space = problem.statement, problem.control_space
    total = (statement.alpha if alpha is None else alpha) / 2 * squared_norm(space.gram, controls)
    if statement.sparsity:
        total = total + statement.sparsity * controls.abs() @ space.weights.to(controls)
    if statement.cost is not None:
        costs = [_cost(problem, control) for control in controls.reshape(-1, controls.shape[-1])]
        total = total + torch.stack(costs).reshape(controls.shape[:-1])
    return total


def smooth_gradient(problem: DiscreteProblem, controls: Tensor) -> Tensor:
    """That of all but the L1 term, (C, m)."""
    gradient = problem.statement.alpha * controls
    if problem.statement.cost is None:
        return gradient
    slopes = torch.stack([cost_derivatives(problem, control)[0] for control in controls])
    return gradient + problem.control_space.riesz(slopes[..., None])[..., 0]


def cost_derivatives(problem: DiscreteProblem, control: Tensor) -> tuple[Tensor, Tensor]:
    """The cost's derivative (m,), and the row sums of its Hessian where those are positive and finite."""
    zeros = torch.zeros_like(control)
    if problem.statement.cost is None:
        return zeros, zeros
    with torch.inference_mode(False), torch.enable_grad():
        z = control.detach().clone().requires_grad_()
        value = _cost(problem, z)
        if not value.requires_grad:
            return zeros, zeros
        (slope,) = torch.autograd.grad(value, z, create_graph=True, materialize_grads=True)
        sums = torch.autograd.grad(slope.sum(), z, materialize_grads=True)[0] if slope.requires_grad else zeros
    controlled = problem.statement.setting.controlled.to(control.device)
    slope = slope.detach().where(controlled, 0.0)
    if not (value.isfinite() & slope.isfinite().all()):
        raise InputError("`cost` or its derivative is not finite at a control. Keep away from there with `bounds`.")
    return slope, sums.nan_to_num(0.0, 0.0).relu() * controlled


def _cost(problem: DiscreteProblem, control: Tensor) -> Tensor:
    cost, actuation = problem.statement.cost, problem.statement.setting.actuation
    assert cost is not None
    given = {"control": control * actuation.controlled.to(control.device)}
    given |= {"x": control.new_tensor(actuation.points), "weights": problem.control_space.weights.to(control)}
    value = cost(given, {name: placed(x, control.device, control.dtype) for name, x in cost.tensors.items()})
    if value.numel() != 1:
        raise InputError(f"`cost` must return one number, not the shape {tuple(value.shape)}. Sum it.")
    return value.reshape(()).double()
