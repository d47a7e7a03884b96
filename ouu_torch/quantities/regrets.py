"""The losses under a risk: their regrets v(Q − t), and the gradients of those."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.discretization.problem import Target
from ouu_torch.quantities.base import Quantity, Values
from ouu_torch.quantities.losses import Losses, LossInputs
from ouu_torch.quantities.state import control_gradient, solve, state_moments
from ouu_torch.quantities.tracking import TrackingError
from ouu_torch.sampling.constant import SplitConstant
from ouu_torch.sampling.systems import BatchOnMesh
from ouu_torch.statement.risk import Regret, derivatives


class Fit(NamedTuple):
    """The thresholds and regrets of all rows. Under the mean, t = 0 and v is the identity."""

    threshold: Tensor  # t, (rows,)
    regret: Regret
    is_quantile: Tensor  # (rows,)
    limits: Tensor  # Of the rows that are constraints, (rows,).


class Regrets(Quantity[LossInputs]):
    """The `loss` v(Q − t) and its `adjoint` v′(Q − t) q, and what tells the effect of an error in t.

    For probabilities, it counts the samples that are `beyond` t and those that are `over` the limit.

    Attributes:
        drift: how far an error in E v′ moves the gradient, on each level. For a risk it does so through t, by
            E v″q / E v″, and for a quantile through the density, by the gradient itself.
    """

    def __init__(self, losses: Losses, fit: Fit) -> None:
        self._losses, self._fit = losses, fit
        self.measured, self.ladders, self.rows = losses.measured, losses.ladders, losses.rows
        self._has_quantiles = bool(fit.is_quantile.any())
        self.drift: list[Tensor] = []

    def own_inputs(self, level: int) -> LossInputs:
        return self._losses.own_inputs(level)

    def evaluate(self, samples: BatchOnMesh, own: LossInputs) -> Values:
        if samples.constant is not None and own.target is not None:
            return self._integrated(samples, samples.constant, own.target)
        fit, plain = self._fit, self._losses.evaluate(samples, own)
        excess = plain["loss"] - fit.threshold[:, None]
        values = plain | {"loss": fit.regret(excess)}
        if self._has_quantiles:
            values |= {"beyond": (excess > 0).double(), "over": (plain["loss"] > fit.limits[:, None]).double()}
        if "adjoint" not in plain:
            return values
        adjoint = plain["adjoint"]
        slope, curvature = derivatives(fit.regret, excess)
        curvature = torch.where(fit.is_quantile[:, None], slope, curvature)
        return values | {
            "slope": slope,
            "curvature": curvature,
            "adjoint": slope[:, None].to(adjoint) * adjoint,
            "curved adjoint": curvature[:, None].to(adjoint) * adjoint,
        }

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        return self._losses.squared_norm(level, values)

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        if self.drift:
            error = deviations["adjoint"] - self.drift[level] * deviations["slope"][:, None]
            deviations = {**deviations, "adjoint": error}
        return self._losses.squared_error(level, deviations)

    def _integrated(self, samples: BatchOnMesh, constant: SplitConstant, target: Target) -> Values:
        """The same, averaged over the constant. That smooths any kink of v, and needs one more adjoint."""
        solution = solve(samples)
        tracking = TrackingError(samples, solution, target)
        scales, weights = constant.rule(samples.batch, target.load.device)
        excess = tracking.parabola.at(scales) - self._fit.threshold[:, None]
        values = {"loss": (weights * self._fit.regret(excess)).sum(0)}
        slope, curvature = (weights * derivative for derivative in derivatives(self._fit.regret, excess))
        loads = torch.cat([tracking.load(scales, slope), tracking.load(scales, curvature)])
        values["slope"], values["curvature"] = slope.sum(0), curvature.sum(0)
        values["adjoint"], values["curved adjoint"] = control_gradient(samples.equation, solution, loads).chunk(2)
        return values | state_moments(samples, solution) if self._losses.moments else values
