"""The gradient correction, by which a few training samples give the results of many, as in SVRG."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from ouu_torch.estimator.mean import Level
from ouu_torch.estimator.moments import StateMoments, moments_of
from ouu_torch.estimator.objective import SampleObjective


@dataclass(frozen=True, eq=False)
class GradientCorrection:
    """The term `offset` + ⟨`slope`, z − `control`⟩, and what else the validation samples showed at that control.

    Added to the risk on the training samples, it gives the value and the gradient of the validation samples there. The
    error elsewhere is that of the training samples' Hessian, times the step.
    """

    control: Tensor  # (m,)
    offset: Tensor  # (1,)
    slope: Tensor  # (1, m)
    rmse: float
    risk_rmse: float
    heavy_tail: bool
    levels: list[Level]
    moments: StateMoments

    @classmethod
    def between(cls, training: SampleObjective, validation: SampleObjective) -> "GradientCorrection":
        """Of two objectives at one control, the second made `beside` the first."""
        training = corrected(training, None)
        return cls(
            control=validation.controls[0],
            offset=validation.risk - training.risk,
            slope=validation.whole_adjoints - training.whole_adjoints,
            rmse=validation.rmse,
            risk_rmse=validation.risk_rmse,
            heavy_tail=validation.heavy_tail,
            levels=validation.levels(),
            moments=moments_of(validation.estimator, validation.program.model.description.states),
        )

    def stored(self) -> dict[str, object]:
        return vars(self) | {"levels": [asdict(level) for level in self.levels], "moments": list(self.moments)}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "GradientCorrection":
        levels = [Level(**level) for level in stored["levels"]]
        return cls(**{**stored, "levels": levels, "moments": StateMoments(*stored["moments"])})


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


def corrected(objective: SampleObjective, correction: GradientCorrection | None) -> SampleObjective:
    """The same samples, under this correction in place of any other."""
    plain = objective.uncorrected if isinstance(objective, CorrectedObjective) else objective
    return plain if correction is None else CorrectedObjective(plain, correction)
