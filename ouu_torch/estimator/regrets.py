"""The losses under a risk: their regrets v(Q − t), and the gradients of those."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.estimator.quantities import Losses, Quantity, Values, moments_in
from ouu_torch.model.outcomes import Outcomes
from ouu_torch.risks.measures import Regret, derivatives


class Fit(NamedTuple):
    """The thresholds and regrets of all rows. Under the mean, t = 0 and v is the identity."""

    threshold: Tensor  # t, (rows,)
    regret: Regret
    is_quantile: Tensor  # (rows,)
    at_most: Tensor  # Of the rows that are constraints, and infinite for the others: (rows,).


class Regrets(Quantity):
    """The `loss` v(Q − t) and its `adjoint` v′(Q − t) q, and what tells the effect of an error in t.

    For probabilities, it counts the samples that are `beyond` t, `over` their `at_most`, and `on` that.

    Attributes:
        drift: how far an error in E v′ moves the gradient, on each level. For a risk it does so through t, by
            E v″q / E v″, and for a quantile through the density, by the gradient itself.
    """

    def __init__(self, losses: Losses, fit: Fit) -> None:
        self._losses, self._fit = losses, fit
        self.measured, self.spaces = losses.measured, losses.spaces
        self.functionals, self.adjoints = losses.functionals, losses.adjoints
        self._has_quantiles = bool(fit.is_quantile.any())
        self.drift: list[Tensor] = []

    def evaluate(self, outcomes: Outcomes) -> Values:
        fit, rule = self._fit, outcomes.rule()
        excess = rule.values - fit.threshold[:, None]
        values = {"loss": rule.mean(fit.regret(excess))}
        if self._has_quantiles:
            values["beyond"] = rule.mean((excess > 0).double())
            values["over"] = rule.mean((rule.values > fit.at_most[:, None]).double())
            values["on"] = rule.mean((rule.values == fit.at_most[:, None]).double())
        if not self.adjoints:
            return values
        slope, curvature = derivatives(fit.regret, excess)
        if self._has_quantiles:
            curvature = torch.where(fit.is_quantile[:, None], slope, curvature)
        values["slope"], values["curvature"] = rule.mean(slope), rule.mean(curvature)
        values["adjoint"], values["curved adjoint"] = rule.gradients([slope, curvature])
        return values | moments_in(outcomes) if self._losses.moments else values

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        return self._losses.squared_norm(level, values)

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        if self.drift:
            error = deviations["adjoint"] - self.drift[level] * deviations["slope"][:, None]
            deviations = {**deviations, "adjoint": error}
        return self._losses.squared_error(level, deviations)
