"""The state of training, which a checkpoint holds."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ouu_torch.estimator.sums import Estimator
from ouu_torch.optimizer.base import Optimizer
from ouu_torch.optimizer.correction import GradientCorrection
from ouu_torch.optimizer.iterate import Iterate

_FINAL_RMSE = 1 / 3  # Of the tolerance. Fresh samples see the errors of both sets, on top of what the descent left.


@dataclass(eq=False)
class TrainingState:
    """All that training knows. `Training.step` works on a `copy`, and returns that."""

    tolerance: float
    counts: dict[int, int]  # N_ℓ of the training samples.
    stream: int = 0  # Of the training samples.
    is_fresh: bool = True  # Whether no step has been fitted to the samples that the iterate is judged by.
    optimizer: Any = None  # Its `OptimizerState`, from the first evaluation on.
    correction: GradientCorrection | None = None
    validations: int = 0
    validation_counts: dict[int, int] = field(default_factory=dict)  # Of the last, or of the first to come.
    strictness: float = 1.0  # Shrinks the final RMSE whenever validation fails by noise.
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
        return stored | {"optimizer": self.optimizer.stored(), "correction": correction}

    @classmethod
    def restored(cls, stored: Mapping[str, Any], optimizer: Optimizer[Any]) -> "TrainingState":
        own = stored["optimizer"] and optimizer.restored(stored["optimizer"])
        correction = stored["correction"] and GradientCorrection.restored(stored["correction"])
        return cls(**{**stored, "optimizer": own, "correction": correction})
