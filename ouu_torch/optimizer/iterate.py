"""An evaluated control, with the measures of its optimality."""

import math

import torch

from ouu_torch.estimator.objective import SampleObjective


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
        self.norm = space.norm(gradient) if program.is_smooth else self._least_norm()
        self.distance = self.norm

    def _least_norm(self) -> float:
        """Bounds and zeros hold for each number, so their optimality condition is in terms of the lumped mass."""
        program, control = self.objective.program, self.control
        weights = program.control_space.weights
        kink = program.penalty.sparsity * weights
        rising = self.derivative + torch.where(control >= 0, kink, -kink)  # The slopes to the right and to the left.
        falling = self.derivative + torch.where(control > 0, kink, -kink)
        if program.box is not None:
            lower, upper = program.box
            rising, falling = rising.where(control < upper, 0.0), falling.where(control > lower, 0.0)
        descent = torch.maximum(-rising, falling).relu()
        return math.sqrt(torch.where(weights > 0, descent**2 / weights, 0.0).sum())
