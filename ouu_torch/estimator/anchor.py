"""What a large set of samples has shown at one control, so that a small set can stand in for it nearby."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from ouu_torch.estimator.mean import Level
from ouu_torch.estimator.moments import StateMoments
from ouu_torch.nests import mapped


@dataclass(frozen=True, eq=False)
class Anchor:
    """The small set's risk, plus `offset` + ⟨`tilt`, z − `control`⟩, has the large set's value and gradient there.

    Its error elsewhere is that of the small set's Hessian, times the step.
    """

    control: Tensor  # (m,)
    offset: Tensor  # (1,)
    tilt: Tensor  # (1, m)
    rmse: float
    risk_rmse: float
    heavy_tail: bool
    levels: list[Level]
    moments: StateMoments

    def state_dict(self) -> dict[str, object]:
        return vars(self) | {"levels": [asdict(level) for level in self.levels], "moments": list(self.moments)}

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> "Anchor":
        placed = mapped(lambda tensor: tensor.cpu(), dict(state))
        levels = [Level(**level) for level in placed["levels"]]
        return cls(**placed | {"levels": levels, "moments": StateMoments(*placed["moments"])})
