"""The gradient correction, by which a few training samples give the results of many, as in SVRG."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from torch import Tensor

from ouu_torch.estimator.mean import Level
from ouu_torch.estimator.moments import StateMoments, moments_of
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.statistics import ConstraintStatistics, LevelChange
from ouu_torch.sampling.importance import Importance
from ouu_torch.sampling.stream import Stream


@dataclass(frozen=True, eq=False)
class GradientCorrection:
    """The term `offset` + ⟨`slope`, z − `control`⟩, and what else the validation samples showed at that control.

    Added to a measure on the training samples, it gives the value and the gradient of the validation samples there.
    The error elsewhere is that of the training samples' Hessian, times the step.
    """

    control: Tensor  # (m,)
    offset: Tensor  # (rows,)
    slope: Tensor  # (rows, m)
    rmse: float
    risk_rmse: float
    heavy_tail: bool
    levels: list[Level]
    moments: StateMoments
    changes: dict[int, LevelChange] = field(default_factory=dict)
    constraints: ConstraintStatistics | None = None
    importance: Importance | None = None

    @classmethod
    def between(cls, training: SampleObjective, validation: SampleObjective) -> "GradientCorrection":
        """Of two objectives at one control, the second made `beside` the first."""
        training = corrected(training, None)
        return cls(
            control=validation.controls[0],
            offset=validation.measures - training.measures,
            slope=validation.whole_adjoints - training.whole_adjoints,
            rmse=validation.rmse,
            risk_rmse=validation.risk_rmse,
            heavy_tail=validation.heavy_tail,
            levels=validation.levels(),
            moments=moments_of(validation.estimator, validation.program.model.description.states),
            changes=validation.changes(),
            constraints=validation.constraint_statistics(),
            importance=validation.stream.importance,
        )

    def stored(self) -> dict[str, object]:
        return vars(self) | {
            "levels": [asdict(level) for level in self.levels],
            "moments": list(self.moments),
            "changes": {level: list(change) for level, change in self.changes.items()},
            "constraints": self.constraints and list(self.constraints),
            "importance": self.importance and self.importance.stored(),
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "GradientCorrection":
        parts = {
            "levels": [Level(**level) for level in stored["levels"]],
            "moments": StateMoments(*stored["moments"]),
            "changes": {level: LevelChange(*change) for level, change in stored["changes"].items()},
            "constraints": stored["constraints"] and ConstraintStatistics(*stored["constraints"]),
            "importance": Importance.restored(stored["importance"]),
        }
        return cls(**{**stored, **parts})


class CorrectedObjective(SampleObjective):
    """An objective plus a correction. Its errors and levels are those of the validation samples."""

    def __init__(self, objective: SampleObjective, correction: GradientCorrection) -> None:
        vars(self).update(vars(objective))
        self.uncorrected, self._correction = objective, correction

    @property
    def measures(self) -> Tensor:
        correction, space = self._correction, self.program.control_space
        step = space.gram.vector(self.controls - correction.control)
        return super().measures + correction.offset + (correction.slope * space.controlled * step).sum(-1)

    @property
    def whole_adjoints(self) -> Tensor:
        return super().whole_adjoints + self._correction.slope

    @property
    def rmse(self) -> float:
        return self._correction.rmse

    @property
    def risk_rmse(self) -> float:
        return self._correction.risk_rmse

    @property
    def heavy_tail(self) -> bool:
        return self._correction.heavy_tail

    def levels(self) -> list[Level]:
        return self._correction.levels

    @property
    def judged_stream(self) -> Stream:
        return replace(self.stream, importance=self._correction.importance)

    def changes(self) -> dict[int, LevelChange]:
        return self._correction.changes

    def constraint_statistics(self) -> ConstraintStatistics:
        statistics = self._correction.constraints
        return super().constraint_statistics() if statistics is None else statistics.moved_to(self.measures[1:])


def corrected(objective: SampleObjective, correction: GradientCorrection | None) -> SampleObjective:
    """The same samples, under this correction in place of any other."""
    plain = objective.uncorrected if isinstance(objective, CorrectedObjective) else objective
    return plain if correction is None else CorrectedObjective(plain, correction)
