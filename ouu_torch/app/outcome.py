"""How a job ends."""

import math
from typing import ClassVar

FAILED, INVALID, UNCONVERGED = 1, 2, 3


class Outcome(float):
    """J for Hydra's sweepers, or infinity if there is none, with the job's exit status.

    Whatever process a launcher runs a job in, it brings the value back to this one. Making it again there notes the
    status, which Hydra has no other way to pass.
    """

    worst: ClassVar[int] = 0
    status: int

    def __new__(cls, status: int, objective: float = math.inf) -> "Outcome":
        outcome = super().__new__(cls, objective)
        outcome.status, cls.worst = status, max(cls.worst, status)
        return outcome

    def __reduce__(self) -> tuple[type, tuple[int, float]]:
        return Outcome, (self.status, float(self))
