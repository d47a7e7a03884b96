"""An evaluated control, with the measures of its optimality."""

import math

import torch
from torch import Tensor

from ouu_torch.estimator.objective import SampleObjective


class Iterate:
    """A snapshot of `objective`. Under bounds, `norm` leaves out the nodes that they hold.

    Attributes:
        derivative: ∂J/∂z = M (E q + αz), (nodes,).
        free: the nodes that no bound holds, (nodes,).
        room: the most that J's tangent, and so a convex J, can fall within the bounds.
    """

    def __init__(self, objective: SampleObjective) -> None:
        setting, gradient = objective.problem.statement.setting, objective.gradient
        mass = objective.problem.discretization.finest.control_mass
        self.objective, self.control = objective, objective.controls[0]
        self.value, self.rmse = float(objective.value), objective.estimator.rmse
        self.derivative = mass.vector(gradient[0])
        self.free = setting.controlled_nodes.to(gradient.device)
        self.room = math.inf
        if setting.nodal_bounds is None:
            self.norm = objective.mean.norm(gradient)
            return
        lower, upper = (bound.to(gradient.device) for bound in setting.nodal_bounds)
        held_below = (self.control <= lower) & (self.derivative >= 0)
        held_above = (self.control >= upper) & (self.derivative <= 0)
        self.free = self.free & ~held_below & ~held_above
        corner = torch.where(self.derivative > 0, lower, upper)
        self.room = float((self.derivative * (self.control - corner))[self.free].sum().nan_to_num(math.inf))
        # Bounds hold at the nodes, so their optimality condition is in terms of the lumped mass.
        lumped = mass.vector(torch.ones_like(self.control))
        self._squares = torch.where(self.free, self.derivative**2 / lumped, 0.0)
        self.norm = math.sqrt(self._squares.sum())

    def norm_within(self, nodes: Tensor) -> float:
        """Under bounds, the part of `norm` that lies on `nodes`."""
        return math.sqrt(self._squares[nodes].sum())
