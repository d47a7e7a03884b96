"""A linear model of the densities around a state, which holds at kinks and jumps too, and how far it holds."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.steady.residual import Residual
from ouu_torch.steady.secants import may_have_humps

_MAX_HALVINGS = 80
_SCANNED = 48  # Points along a step.
_MAX_SCANS = 4

_Holds = Callable[[Tensor], tuple[Tensor, Tensor]]
"""States ↦ the nodes at which a model holds, and those at which the densities are finite."""


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Of the local part D of a residual, at the `state` u (C, n, B). Changes below `resolution` (C, 1, B) are noise."""

    function: Residual
    state: Tensor
    resolution: Tensor
    values: Tensor  # D(u)
    derivatives: Tensor  # D′(u), which need not be finite.

    @classmethod
    def at(cls, function: Residual, u: Tensor, resolution: Tensor) -> "LocalModel":
        return cls(function, u, resolution, function.local(u, u), function.slopes(u))

    def slopes(self, direction: Tensor) -> Tensor:
        """D′, unless the secant over the resolution says otherwise, in the `direction` in which each node is pushed.

        So a node at a jump stays there while the jump can hold it, and a node at an infinite slope can leave.
        """
        secants = self._secants(direction)
        secants = secants.where(secants.isfinite(), self._secants(-direction)).nan_to_num(0.0, 0.0, 0.0)
        rounding = 100 * torch.finfo(secants.dtype).eps * self.values.abs() / self.resolution
        agrees = (secants - self.derivatives).abs() <= secants.abs() / 2 + rounding
        return self.derivatives.where(agrees, secants)

    def steepest_slopes(self) -> Tensor:
        """For the Jacobian at a root. A node that a jump holds does not follow a small change of the load."""
        upward = torch.ones_like(self.state)
        return torch.maximum(self.slopes(upward), self.slopes(-upward))

    def limited(self, step: Tensor, slopes: Tensor, used: Tensor, stiffness: Tensor) -> Tensor:
        """u + `step`, but each node stops at 0, and where the model with the `used` slopes ceases to hold.

        That is where D + `stiffness` · u has changed as much as the whole step should change it, or where D turns back
        much faster than its `slopes` say. So no node overshoots a steep rise, crosses a pole or leaves a term's domain.
        """
        u, direction = self.state, step.sign()
        rising, falling = used.relu() + stiffness, 2 * (-slopes).relu() + stiffness

        def holds(v: Tensor) -> tuple[Tensor, Tensor]:
            change, distance = direction * (self.function.local(v, u) - self.values), (v - u).abs()
            is_short = change - used * distance <= rising * (1.05 * step.abs() - distance)
            is_onward = change >= -falling * distance
            is_finite = change.isfinite()
            return is_finite & ((is_short & is_onward) | (step.abs() <= self.resolution)), is_finite

        end = self._where_it_fails(holds, _up_to_zero(u, step))
        scans = _MAX_SCANS if may_have_humps(self.function.equation, u, end) else 0
        for _ in range(scans):  # The model may hold again beyond a hump.
            nearer = self._first_failure(holds, end)
            if torch.equal(nearer, end):
                break
            end = self._where_it_fails(holds, nearer)
        return end

    def _first_failure(self, holds: _Holds, end: Tensor) -> Tensor:
        """Among points on the way to the `end`, which lie closer at its start. Without a failure, it is the end."""
        first = end
        for number in reversed(range(1, _SCANNED)):
            point = torch.lerp(self.state, end, (number / _SCANNED) ** 2)
            is_negligible = torch.minimum((point - self.state).abs(), (end - point).abs()) <= self.resolution
            first = first.where(holds(point)[0] | is_negligible, point)
        return first

    def _where_it_fails(self, holds: _Holds, far: Tensor) -> Tensor:
        """By bisection between the state and `far`, unless it holds there."""
        is_reached, is_far_finite = holds(far)
        near = far.where(is_reached, self.state)
        for _ in range(_MAX_HALVINGS):
            if not ((far - near).abs() > self.resolution / 2).any():
                break
            middle = (near + far) / 2
            is_held, is_finite = holds(middle)
            near, far = middle.where(is_held, near), far.where(is_held, middle)
            is_far_finite = is_far_finite.where(is_held, is_finite)
        return far.where(is_far_finite, near)  # Just beyond a jump, so that the next step feels it.

    def _secants(self, direction: Tensor) -> Tensor:
        step = self.resolution * torch.where(direction < 0, -1.0, 1.0)
        return (self.function.local(_up_to_zero(self.state, step), self.state) - self.values) / step


def _up_to_zero(u: Tensor, step: Tensor) -> Tensor:
    """Many laws hold for one sign alone, and have a pole just beyond 0 that is too narrow to be seen."""
    target = u + step
    return target.where(u.sign() * target.sign() >= 0, 0.0)
