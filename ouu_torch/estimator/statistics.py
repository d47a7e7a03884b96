"""What an objective's samples show beside its value and gradient, in a few numbers that can outlive them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.estimator.quantities import Quantity
from ouu_torch.estimator.sums import Estimator
from ouu_torch.estimator.thresholds import Fit


class LevelChange(NamedTuple):
    """One level's correction: the norm of the gradient's, and then each row's. Tensors are (1 + rows,)."""

    points: int
    sizes: Tensor
    variances: Tensor  # Of the sizes' vectors, from sampling.

    @classmethod
    def of(cls, quantity: Quantity, estimator: Estimator, level: int) -> "LevelChange":
        count, shifts = estimator.counts[level], estimator.shifts
        gradients, values = (estimator.sums[level][name].detach() / count for name in ("adjoint", "loss"))
        mean = gradients.mean(-1, keepdim=True)
        squares = quantity.squared_norm(level, torch.cat([mean, gradients - mean], -1))[0].clamp(min=0)
        deviations = torch.cat([squares[None, 1:], (values - values.mean(-1, keepdim=True)).square()])
        sizes = torch.cat([squares[:1].sqrt(), values.mean(-1)])
        return cls(count, sizes, deviations.mean(-1) / max(1, shifts - 1))


class ConstraintStatistics(NamedTuple):
    """Of the K components of all constraints, each (K,). All but the first two are for probabilities."""

    measure: Tensor
    rmse: Tensor
    jump: Tensor  # One over the density at the quantile.
    smoothing_bias: Tensor  # How far the quantile by counting lies above the smoothed one, to first order.
    quantile_rmse: Tensor  # Of that by counting.
    surplus: Tensor  # By which the probability of failure exceeds the one allowed.
    surplus_rmse: Tensor
    on_bound: Tensor  # The share of the samples that equal `at_most`.

    @classmethod
    def of(
        cls, measures: Tensor, estimator: Estimator, fit: Fit | None, densities: Tensor, smooth_counts: bool
    ) -> "ConstraintStatistics":
        """`densities` (rows,) are those that the samples show at the quantiles, over those of the `fit`."""
        rmse, zeros = (estimator.scalar_rmse("loss") / densities)[1:], torch.zeros_like(measures[1:])
        if fit is None or not fit.is_quantile.any():
            return cls(measures[1:], rmse, zeros + 1, *[zeros] * 5)
        jump = (fit.ends.diff()[:, 0].to(measures.device) / densities)[1:]
        beyond, over, on, regret = (sum(estimator.mean(name).values(), 0 * measures)[1:] for name in _COUNTED)
        # A level on which no sample counted may still have one in the next.
        counting = [estimator.counts[min(estimator.counts)]] if smooth_counts else estimator.counts.values()
        unseen = sum((n * estimator.shifts) ** -2 for n in counting) if estimator.shifts > 1 else 0.0
        beyond_rmse, over_rmse = ((estimator.scalar_rmse(name)[1:] ** 2 + unseen).sqrt() for name in _COUNTED[:2])
        bias = jump * beyond - regret / densities[1:]
        return cls(measures[1:], rmse, jump, bias, jump * beyond_rmse, over, over_rmse, on)

    def moved_to(self, measure: Tensor) -> "ConstraintStatistics":
        """For a nearby control, at which the constraints have this `measure`."""
        return self._replace(measure=measure, surplus=self.surplus + (measure - self.measure) / self.jump)


_COUNTED = ("beyond", "over", "on", "loss")
