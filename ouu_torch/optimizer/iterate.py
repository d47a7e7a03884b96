"""An evaluated control, with the measures of its optimality."""

import math

import torch
from torch import Tensor

from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.program import Program


class Iterate:
    """A snapshot of `objective`, under the multipliers that it is weighted with.

    Attributes:
        derivative: of the Lagrangian without the L1 term, (m,). It is the Gram matrix times the gradient.
        norm: of the least gradient that the bounds and the L1 term allow.
        distance: `norm`, or what the constraints' violation amounts to if that is more.
        is_feasible: whether a descent has brought the constraints as near to their aims as it should.
        unmet: the worst of the constraints' components that no step can meet, if there is one.
    """

    is_feasible = True
    unmet: int | None = None

    def __init__(self, objective: SampleObjective) -> None:
        program, space = objective.program, objective.program.control_space
        self.objective, self.control = objective, objective.controls[0]
        self.value, self.rmse = float(objective.value), objective.rmse
        gradient = objective.gradient
        if program.constraints:
            gradient = gradient + objective.losses.weighting.multipliers @ objective.adjoints[1:]
        self.derivative = space.gram.vector(gradient[0])
        self.norm = space.norm(gradient) if program.is_smooth else least_norm(program, self.control, self.derivative)
        self.distance = self.norm


def least_norm(program: Program, control: Tensor, derivative: Tensor) -> float:
    """Bounds and zeros hold for each number, so their optimality condition is in terms of the lumped mass."""
    weights, slopes = program.control_space.weights, least_slopes(program, control, derivative)
    return math.sqrt(torch.where(weights > 0, slopes**2 / weights, 0.0).sum())


def least_slopes(program: Program, control: Tensor, derivative: Tensor) -> Tensor:
    """The `derivative` (m,) with the L1 term. It is 0 where a bound or that term holds the `control`."""
    kink = program.penalty.sparsity * program.control_space.weights
    rising = derivative + torch.where(control >= 0, kink, -kink)  # The slopes to the right and to the left.
    falling = derivative + torch.where(control > 0, kink, -kink)
    if program.box is not None:
        lower, upper = program.box
        rising, falling = rising.where(control < upper, 0.0), falling.where(control > lower, 0.0)
    return torch.where(-rising > falling, rising.clamp(max=0), falling.relu())
