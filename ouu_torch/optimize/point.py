"""An evaluated control, with the measures of its optimality."""

import math

import torch

from ouu_torch.model.objective import Objective


class Point:
    """A snapshot of `objective`. Under bounds, `norm` leaves out the nodes that they hold.

    Attributes:
        derivative: ∂J/∂z = M (E q + αz), (nodes,).
        free: the nodes that no bound holds, (nodes,).
        room: the most that J's tangent, and so a convex J, can fall within the bounds.
    """

    def __init__(self, objective: Objective) -> None:
        problem, gradient = objective.problem, objective.gradient
        mass = problem._control_masses[-1]
        self.objective, self.control = objective, objective.control[0]
        self.value, self.rmse = float(objective.value), objective.estimator.rmse
        self.derivative = mass.vector(gradient[0])
        self.free = problem._controlled.to(gradient.device)
        self.room = math.inf
        if problem._bounds is None:
            self.norm = objective.norm(gradient)
            return
        lower, upper = (bound.to(gradient.device) for bound in problem._bounds)
        held = (self.control <= lower) & (self.derivative >= 0) | (self.control >= upper) & (self.derivative <= 0)
        self.free = self.free & ~held
        corner = torch.where(self.derivative > 0, lower, upper)
        self.room = float((self.derivative * (self.control - corner))[self.free].sum().nan_to_num(math.inf))
        # Bounds hold at the nodes, so their optimality condition is in terms of the lumped mass.
        self._squares = torch.where(self.free, self.derivative**2 / mass.vector(torch.ones_like(self.control)), 0.0)
        self.norm = math.sqrt(self._squares.sum())

    def norm_within(self, nodes: torch.Tensor) -> float:
        """Under bounds, the part of `norm` that lies on `nodes`."""
        return math.sqrt(self._squares[nodes].sum())
