"""The test for the end of training."""

import math
import sys
from dataclasses import dataclass

from ouu_torch.estimator.constraints import Constraints
from ouu_torch.optimizer.counters import Counters
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.method import Method

_FINAL_RMSE = 1 / 3  # Of the tolerance. Fresh samples see the errors of both sets, on top of what the descent left.
_GAP = 1e-3  # The decrease that a Newton step may still promise, relative to J.


@dataclass(frozen=True)
class Ending:
    """It asks for a small gradient, a smaller RMSE, little promise of a decrease, and constraints that hold."""

    tolerance: float
    method: Method
    counters: Counters

    @property
    def rmse(self) -> float:
        """That of the final samples."""
        return _FINAL_RMSE * self.tolerance * self.counters.strictness

    def shortfall(self, iterate: Iterate) -> str | None:
        """A sentence on what is missing, if anything is."""
        if sentence := violation(iterate):
            return sentence
        if iterate.norm > self.tolerance:
            return f"The gradient's norm is {iterate.norm:.2g}, and must fall to {self.tolerance:.2g}."
        if iterate.rmse > _FINAL_RMSE * self.tolerance:
            return f"The gradient is small enough, but its RMSE of {iterate.rmse:.2g} is over a third of the tolerance."
        if (excess := self.excess(iterate)) > 1:
            return f"The gradient and its RMSE are small enough, but J could still fall by {_GAP * excess**2:.2%}."
        return None

    def excess(self, iterate: Iterate) -> float:
        """How many times too large the gradient is, by its norm or else by the decrease that it promises."""
        by_norm = iterate.norm / self.tolerance
        if by_norm > 1:
            return by_norm
        floor = float(iterate.objective.rounding) or 1e-9 * self.counters.largest_value
        allowed_gap = _GAP * abs(iterate.value) + floor or sys.float_info.min
        return max(by_norm, math.sqrt(self.method.gap(iterate) / allowed_gap))


def violation(iterate: Iterate) -> str | None:
    """A sentence on the worst constraint that does not hold within its error bar."""
    constraints = Constraints(iterate.objective)
    if constraints.holds.all():
        return None
    severity = (constraints.excess / constraints.bar).where(~constraints.holds, -math.inf)
    return constraints.describe(int(severity.argmax()))
