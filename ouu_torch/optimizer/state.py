"""The state of training, which a checkpoint holds."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from ouu_torch.estimator.sums import Estimator
from ouu_torch.optimizer.base import Optimizer
from ouu_torch.optimizer.correction import GradientCorrection
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.sampling.importance import Importance

_FINAL_RMSE = 1 / 3  # Of the tolerance. Fresh samples see the errors of both sets, on top of what the descent left.


@dataclass(eq=False)
class TrainingState:
    """All that training knows. `Training.step` works on a `copy`, and returns that."""

    tolerance: float
    counts: dict[int, int]  # N_ℓ of the training samples.
    objective_tolerance: float = math.inf
    stream: int = 0  # Of the training samples.
    importance: Importance | None = None  # Likewise.
    chosen: tuple[Tensor, Importance] | None = None  # The last choice of pilot samples, and the control that it is for.
    is_fresh: bool = True  # Whether no step has been fitted to the samples that the iterate is judged by.
    optimizer: Any = None  # Its `OptimizerState`, from the first evaluation on.
    correction: GradientCorrection | None = None
    validations: int = 0
    validation_counts: dict[int, int] = field(default_factory=dict)  # Of the last, or of the first to come.
    strictness: float = 1.0  # Shrinks the final RMSE whenever validation fails by noise.
    tightenings: int = 0  # Of a default tolerance.
    gap_share: float = 1.0  # Of the decrease that the optimizer promised, which the last corrected descent achieved.
    promise: tuple[float, float] | None = None  # J and that decrease, at the start of the present one.
    iterations: int = 0
    evaluations: int = 0
    failures: int = 0  # Of the sample objective.
    stalls: int = 0  # Of the line search, in a row.
    largest_value: float = 0.0  # Of J. If its minimum is zero, nothing else says what a small decrease is.
    curves: dict[int, dict[int, float]] = field(default_factory=dict)  # Each level's variance by N_ℓ.

    # A checkpoint has the control in place of these, and a resumed run finds them again.
    iterate: Iterate = field(init=False)
    last_validation: Estimator | None = field(default=None, init=False)
    is_finished: bool = field(default=False, init=False)
    reason: str | None = field(default=None, init=False)  # Why the tolerance is missed, if it is.

    @property
    def allowed_rmse(self) -> float:
        """The most that a converged result may have."""
        return _FINAL_RMSE * self.tolerance

    @property
    def final_rmse(self) -> float:
        """That at which the final samples aim."""
        return self.allowed_rmse * self.strictness

    @property
    def has_accurate_value(self) -> bool:
        """Whether J's RMSE meets its tolerance, but for rounding."""
        return self.iterate.objective.risk_rmse <= self.objective_tolerance * (1 + 1e-12)

    @property
    def all_counts(self) -> dict[int, int]:
        """Of the training samples, and of the validation samples on any finer levels."""
        finer = {level: count for level, count in self.validation_counts.items() if level > max(self.counts)}
        return self.counts | finer

    def copy(self) -> "TrainingState":
        """Its dicts are replaced whenever they change, so they can be shared."""
        return copy.copy(self)

    def stored(self) -> dict[str, Any]:
        """As plain data and tensors."""
        stored = {own.name: getattr(self, own.name) for own in fields(self) if own.init}
        correction = self.correction and self.correction.stored()
        importance = self.importance and self.importance.stored()
        chosen = self.chosen and (self.chosen[0], self.chosen[1].stored())
        parts = {"correction": correction, "importance": importance, "chosen": chosen}
        return stored | parts | {"optimizer": self.optimizer.stored()}

    @classmethod
    def restored(cls, stored: Mapping[str, Any], optimizer: Optimizer[Any]) -> "TrainingState":
        own = stored["optimizer"] and optimizer.restored(stored["optimizer"])
        correction = stored["correction"] and GradientCorrection.restored(stored["correction"])
        importance = Importance.restored(stored["importance"])
        chosen = stored["chosen"] and (stored["chosen"][0], Importance.restored(stored["chosen"][1]))
        return cls(**{**stored, "optimizer": own, "correction": correction, "importance": importance, "chosen": chosen})
