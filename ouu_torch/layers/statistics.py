"""The errors of a layer's last call."""

from typing import Any, NamedTuple

import torch

from ouu_torch.estimator.mean import Level, MultilevelMean
from ouu_torch.internals import outside_transforms
from ouu_torch.nests import tensors_in


class Statistics(NamedTuple):
    levels: list[Level]
    rmse: float
    objective_rmse: float | None


class LastStatistics:
    """Most calls never ask for them, so they are computed on demand, unless that would keep a graph alive."""

    def __init__(self, source: MultilevelMean | Statistics) -> None:
        self._known = source
        if isinstance(source, MultilevelMean) and any(own.requires_grad for own in tensors_in(source.estimator.sums)):
            self._known = _computed(source)

    @property
    def values(self) -> Statistics:
        if isinstance(self._known, MultilevelMean):
            self._known = _computed(self._known)
        return self._known

    def __getstate__(self) -> dict[str, Any]:
        return {"_known": self.values}


@outside_transforms()
@torch.no_grad()
def _computed(mean: MultilevelMean) -> Statistics:
    estimator = mean.estimator
    has_loss = "loss" in estimator.sums[max(estimator.sums)]
    return Statistics(mean.levels(), estimator.rmse, float(estimator.scalar_rmse("loss").max()) if has_loss else None)
