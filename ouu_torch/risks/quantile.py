"""The smoothed quantile, by which a constraint on a probability is treated like one on a risk."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.risks.measures import Losses, Regret, Risk, TooFewSamples
from ouu_torch.risks.roots import rising_root

SMOOTHING = 0.08  # The logistic's scale over the samples' standard deviation. It widens their distribution by 1 %.
_FAR, _MAX_CLAMPS = 5.0, 20  # Standard deviations.
LEAST_WIDTH = 1e-150  # For samples that are all 0.


@dataclass(frozen=True)
class Quantile:
    """The t with P(Q ≤ t) = `probability`, where the step is smoothed to σ((Q − t)/ε) and ε follows the spread.

    With the density f at t, the regret v = (σ − (1 − probability)) / f has E v = 0 and E v′ = 1. So t has the
    gradient E v′ ∇Q, as a risk has, and the error of E v.
    """

    probability: float

    def fit(self, losses: Losses) -> tuple[Tensor, Regret]:
        low, high = losses.bounds()
        mean, std = _bulk(losses, low, high)
        least = (1e-9 * torch.maximum(low.abs(), high.abs())).clamp(min=LEAST_WIDTH)
        width, tail = torch.maximum(SMOOTHING * std, least), 1 - self.probability

        def shortfall(t: Tensor) -> tuple[Tensor, Tensor]:
            def terms(q: Tensor) -> Tensor:
                share = torch.sigmoid((q - t[:, None]) / width[:, None])
                return torch.stack([tail - share, share * (1 - share)])

            missing, density = losses.average(terms)
            return missing, density / width

        start = mean + std * torch.special.ndtri(torch.tensor(self.probability)).item()
        threshold = rising_root(shortfall, low - 40 * width, start, high + 40 * width, 1e-10 * width)
        _, density = shortfall(threshold)
        if not (density > 0).all():
            raise TooFewSamples("The multilevel estimate of a constraint's density is not positive. Add samples.")
        return threshold, lambda excess: (torch.sigmoid(excess / width[:, None]) - tail) / density[:, None]


def _bulk(losses: Losses, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of samples between `low` and `high`, unless a few far ones make up the latter.

    A quantile does not depend on those, as on an aquifer that runs dry. They are winsorized, again and again.
    """

    total = losses.average(torch.ones_like)

    def moments(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        mean = losses.average(lambda q: q.clamp(low[:, None], high[:, None])) / total
        return mean, losses.average(lambda q: (q.clamp(low[:, None], high[:, None]) - mean[:, None]) ** 2).abs().sqrt()

    mean, std = plain = moments(low, high)
    for _ in range(_MAX_CLAMPS):
        if ((high - low) * 0.9 <= (mean + _FAR * std).minimum(high) - (mean - _FAR * std).maximum(low)).all():
            break
        low, high = (mean - _FAR * std).maximum(low), (mean + _FAR * std).minimum(high)
        mean, std = moments(low, high)
    has_outliers = (std > 1e-6 * plain[1]) & (plain[1] > 2 * std)  # Or else nearly all samples are equal.
    return mean.where(has_outliers, plain[0]), torch.where(has_outliers, 2 * std, plain[1])


Measure = Risk | Quantile | None
"""What makes one number of a random one. None is the mean."""
