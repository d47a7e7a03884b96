"""The losses under a risk: their regrets v(Q − t), and the gradients of those."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ouu_torch.estimator.quantities import Losses, Quantity, Values, moments_in
from ouu_torch.estimator.thresholds import Fit, moment_terms
from ouu_torch.model.outcomes import Outcomes
from ouu_torch.risks.measures import derivatives


class Regrets(Quantity):
    """The `loss` v(Q − t) and its `adjoint` v′(Q − t) q, and what tells the effect of an error in t.

    The `slope` v′ has the usual one taken off. Under importance sampling, the weights' noise would else pass for an
    error in t, whose effect has no bound as a risk nears the mean.

    For probabilities, it counts the samples that are `beyond` t, `over` their `at_most`, and `on` that. The
    first two have the allowed share taken off. With `smooth_counts`, a correction takes the regret's smooth step in
    place of a count. Its variance is then far less, and the bias of smoothing cancels between its two levels.

    If it is made while gradients are enabled, it gives the `regret moments` too.

    Attributes:
        drift: how far an error in E v′ moves the gradient, on each level. For a risk it does so through t, by
            E v″q / E v″, and for a quantile through the density, by the gradient itself.
    """

    def __init__(self, losses: Losses, fit: Fit, smooth_counts: bool) -> None:
        self._losses, self._fit, self._smooth_counts = losses, fit, smooth_counts
        self.measured, self.spaces = losses.measured, losses.spaces
        self.functionals, self.adjoints = losses.functionals, losses.adjoints
        self._has_quantiles = bool(fit.is_quantile.any())
        self._ends = fit.ends if self._has_quantiles else fit.threshold
        self._moved: tuple[Tensor, Tensor] | None = None
        self.drift: list[Tensor] = []
        self._has_moments = torch.is_grad_enabled() and fit.can_follow

    @property
    def counts_losses(self) -> bool:
        return self._losses.counts_losses

    def evaluate(self, outcomes: Outcomes) -> Values:
        fit, rule = self._fit, outcomes.rule()
        excess = rule.values - fit.threshold[:, None]
        values = {"loss": rule.mean(fit.regret(excess))}
        if self._has_moments:
            values["regret moments"] = torch.stack([rule.mean(own) for own in moment_terms(fit.regret, excess)], dim=1)
        if self._has_quantiles:
            is_smooth = self._smooth_counts and outcomes.samples.draw.is_correction
            values["beyond"] = rule.mean(self._step(excess, is_smooth))
            values["over"] = rule.mean(self._step(rule.values - fit.at_most[:, None], is_smooth))
            values["on"] = rule.mean((rule.values == fit.at_most[:, None]).double())
        if not self.adjoints:
            return values
        slope, curvature = derivatives(fit.regret, excess)
        if self._has_quantiles:
            curvature = torch.where(fit.is_quantile[:, None], slope, curvature)
        values["slope"], values["curvature"] = rule.mean(slope - fit.usual_slope[:, None]), rule.mean(curvature)
        values["adjoint"], values["curved adjoint"] = rule.gradients([slope, curvature])
        return values | moments_in(outcomes) if self._losses.moments else values

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        return self._losses.squared_norm(level, values)

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        if self.drift:
            error = deviations["adjoint"] - self.drift[level] * deviations["slope"][:, None]
            deviations = {**deviations, "adjoint": error}
        if self._has_quantiles and self._smooth_counts and self.adjoints:  # The count's error sets the margin.
            is_quantile, jump = (own[:, None] for own in self._beside_the_sums(deviations["loss"].device))
            smooth, counted = deviations["loss"], jump * deviations["beyond"]
            is_rougher = counted.norm(dim=-1, keepdim=True) > smooth.norm(dim=-1, keepdim=True)
            deviations = {**deviations, "loss": counted.where(is_quantile & is_rougher, smooth)}
        return self._losses.squared_error(level, deviations)

    def _beside_the_sums(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Which rows are quantiles, and one over the density there, on the device of the sums."""
        if self._moved is None:
            self._moved = self._fit.is_quantile.to(device), self._ends.diff()[:, 0].to(device)
        return self._moved

    def _step(self, excess: Tensor, is_smooth: bool) -> Tensor:
        """1 above 0, less the allowed share."""
        low, high = self._ends.split(1, -1)
        step = self._fit.regret(excess) if is_smooth else torch.where(excess > 0, high, low)
        return torch.where(self._fit.is_quantile[:, None], step / (high - low), 0.0)
