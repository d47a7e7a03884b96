"""Krylov iterations on all columns (C, n, B) at once, each with one transfer to the host a step.

They start from zero, overwrite `residual`, and return the solution and the number of steps. A column
stops once its squared residual is at most `goal` (C, 1, B), or is not a number.
"""

from collections.abc import Callable

import torch
from torch import Tensor

MAX_ITERATIONS = 1000
Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    multiply: Map, precondition: Map, residual: Tensor, goal: Tensor, definite: bool = False
) -> tuple[Tensor, int]:
    """For symmetric matrices. Unless they are known to be `definite`, a column also stops if it proves not to be."""
    solution, direction = torch.zeros_like(residual), torch.zeros_like(residual)
    previous = torch.zeros_like(goal)
    active = torch.ones_like(goal, dtype=torch.bool)
    for iteration in range(MAX_ITERATIONS):
        active &= dot(residual, residual) > goal
        if not active.any():
            return solution, iteration
        smoothed = precondition(residual)
        energy = dot(residual, smoothed)
        direction = smoothed.addcmul_(ratio(energy, previous), direction)
        image = multiply(direction)
        curvature = dot(direction, image)
        if not definite:
            active &= torch.minimum(energy, curvature) > 0
        step = torch.where(active, energy / curvature, 0.0)
        solution.addcmul_(step, direction)
        residual.addcmul_(step, image, value=-1)
        previous = energy
    return solution, MAX_ITERATIONS


def bicgstab(multiply: Map, precondition: Map, residual: Tensor, goal: Tensor) -> tuple[Tensor, int]:
    """For any matrices, preconditioned from the right."""
    solution, direction = torch.zeros_like(residual), residual.clone()
    shadow = residual.clone()
    overlap = dot(shadow, residual)
    for iteration in range(MAX_ITERATIONS):
        active = dot(residual, residual) > goal
        if not active.any():
            return solution, iteration
        smoothed = precondition(direction)
        image = multiply(smoothed)
        projection = dot(shadow, image)
        step = ratio(overlap, projection) * active
        solution.addcmul_(step, smoothed)
        residual.addcmul_(step, image, value=-1)

        smoothed = precondition(residual)
        second_image = multiply(smoothed)
        damping = _damping(residual, second_image) * active
        solution.addcmul_(damping, smoothed)
        residual.addcmul_(damping, second_image, value=-1)

        overlap = dot(shadow, residual)
        direction.addcmul_(damping, image, value=-1)
        direction = residual.addcmul(ratio(overlap, projection * damping), direction)
        # Once rounding is all that is left of the overlap, a column starts afresh.
        norm = dot(residual, residual)
        lost = overlap**2 <= (100 * torch.finfo(norm.dtype).eps) ** 2 * norm * dot(shadow, shadow)
        shadow, direction = torch.where(lost, residual, shadow), torch.where(lost, residual, direction)
        overlap = torch.where(lost, norm, overlap)
    return solution, MAX_ITERATIONS


def _damping(residual: Tensor, image: Tensor) -> Tensor:
    """The ω that minimizes ‖residual − ω image‖, kept from zero as by Sleijpen and van der Vorst."""
    product, image_norm = dot(residual, image), dot(image, image)
    least = 0.7 * ratio(dot(residual, residual), image_norm).sqrt()
    return torch.maximum(ratio(product, image_norm).abs(), least).copysign(product)


def dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-2, keepdim=True)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Zero where the denominator is, as for a zero load."""
    return torch.where(denominator == 0, 0.0, numerator / denominator)
