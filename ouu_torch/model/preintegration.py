"""Preintegration: take the mean over one input in closed form, so that no sample has to vary it.

A stationary field is Z = c + Z′ with an independent constant c ~ N(0, τ). If a model has a `Scaling`, its state is
u₀ + s u₁ with s = exp(−c). The tracking error is then a parabola in s, whose mean needs only E s and E s².
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.model.base import Model
from ouu_torch.model.functional import Functional, Sum
from ouu_torch.model.inputs import Field
from ouu_torch.model.outcomes import Outcomes, Rule, Spread
from ouu_torch.model.solution import Samples, Solution
from ouu_torch.model.tracking import Expansion, TrackingError

_STEP = 0.4  # Of the rule over c, in its standard deviations.
_REACH = 6.0  # Likewise. What lies beyond has a weight of 1e-9.


class Preintegrated(Model):
    """A `model` whose samples are means over the constant of its scaling field.

    It serves the tracking error under any risk, and the state's moments, but no other functional.
    """

    def __init__(self, model: Model) -> None:
        inner = model.description
        assert inner.scaling is not None
        name, field = inner.scaling.field, inner.inputs[inner.scaling.field]
        assert isinstance(field, Field)
        self.description = replace(inner, inputs={**inner.inputs, name: replace(field, without_constant=True)})
        self.workspace, self._model = model.workspace, model

    def evaluate(self, samples: Samples, functionals: Sequence[Functional], tensors: Sequence[Any]) -> Outcomes:
        if samples.draw.constant_variance is None:  # Measurements have left the field no independent constant.
            return self._model.evaluate(samples, functionals, tensors)
        return _Means(samples, *self._model.solve_split(samples), functionals, tensors)

    def solve(self, samples: Samples) -> Solution:
        """At c = 0."""
        return self._model.solve(samples)

    def parameters(self, level: int) -> Any:
        return self._model.parameters(level)

    def forcing(self, controls: Tensor) -> Sequence[Any]:
        return self._model.forcing(controls)

    def batch_size(self, levels: list[int], controls: int, adjoints: int = 1) -> int:
        return self._model.batch_size(levels, controls, adjoints)

    def accuracy(self) -> float:
        return self._model.accuracy()

    def trial_arguments(self, names: Collection[str], level: int, leading: torch.Size) -> dict[str, Any]:
        return self._model.trial_arguments(names, level, leading)

    def fingerprint(self) -> list[Tensor] | None:
        return self._model.fingerprint()


def scale_moment(variance: float, power: int) -> float:
    """E sᵏ."""
    return math.exp(power**2 * variance / 2)


def scale_rule(variance: float, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """Values of s and their weights, (N, 1, B), for functions that grow at most as s⁴.

    It is the trapezoidal rule, moved by each sample's uniform random shift (B,). So it has no bias, even for a kink.
    """
    std = math.sqrt(variance)
    steps = torch.arange(math.ceil((2 * _REACH + 4 * std) / _STEP), dtype=shifts.dtype, device=shifts.device)
    nodes = _STEP * (steps[:, None, None] + shifts) - _REACH
    return torch.exp(std * nodes), _STEP / math.sqrt(2 * math.pi) * torch.exp(-(nodes**2) / 2)


@dataclass(frozen=True, eq=False)
class _Parabola:
    """The `Spread` of Q(s) = offset + linear · s + quadratic · s². The coefficients broadcast to (C, B)."""

    offset: Tensor
    linear: Tensor
    quadratic: Tensor
    variance: float
    shifts: Tensor

    def at(self, scales: Tensor) -> Tensor:
        return self.offset + scales * (self.linear + scales * self.quadratic)

    def nodes(self) -> tuple[Tensor, Tensor]:
        scales, weights = scale_rule(self.variance, self.shifts)
        return self.at(scales), weights

    def typical(self) -> tuple[Tensor, Tensor]:
        return self.offset + self.linear + self.quadratic, self.variance * (self.linear + 2 * self.quadratic) ** 2


class _Means(Outcomes):
    """Over s, for u = `offset` + s · `solution.state`. The adjoint is scaled by s as the state is."""

    def __init__(
        self,
        samples: Samples,
        solution: Solution,
        offset: Tensor | None,
        functionals: Sequence[Functional],
        tensors: Sequence[Any],
    ) -> None:
        super().__init__(samples, solution, functionals, tensors)
        assert samples.draw.constant_variance is not None
        self._offset, self._variance = offset, samples.draw.constant_variance
        self._first, self._second = (scale_moment(self._variance, power) for power in (1, 2))
        self._expansion: Expansion | None = None

    def values(self) -> Tensor:
        (offset, linear, quadratic), _, _ = self._tracking
        return offset + self._first * linear + self._second * quadratic

    def values_and_gradients(self) -> tuple[Tensor, Tensor]:
        _, fixed, scaled = self._tracking
        return self.values(), self._gradient(torch.add(self._first * fixed, scaled, alpha=self._second))

    def rule(self) -> Rule:
        """Averaging over it smooths any kink of a risk's regret."""
        (_, fixed, scaled), parabola = self._tracking, self._parabola()
        scales, weights = scale_rule(self._variance, parabola.shifts)

        def load(factor: Tensor) -> Tensor:
            first, second = ((weights * factor * scales**power).sum(0)[:, None] for power in (1, 2))
            return torch.addcmul(second * scaled, first, fixed)

        def gradients(factors: list[Tensor]) -> Sequence[Tensor]:
            return self._gradient(torch.cat([load(factor) for factor in factors])).chunk(len(factors))

        return Rule(parabola.at(scales), weights, gradients)

    def distribution(self) -> Spread:
        return self._parabola()

    def state(self) -> Tensor:
        scaled = self._first * self.solution.state
        return scaled if self._offset is None else scaled + self._offset

    def state_moments(self) -> tuple[Tensor, Tensor]:
        (mean, square), scaled = super().state_moments(), self.solution.state
        return mean, square.addcmul(scaled, scaled, value=self._second - self._first**2)

    def _parabola(self) -> _Parabola:
        return _Parabola(*self._tracking.coefficients, self._variance, self.samples.draw.uniforms())

    def _gradient(self, by_state: Tensor) -> Tensor:
        return self.solution.gradient({"state": by_state.to(self.solution.state.dtype)})

    @property
    def _tracking(self) -> Expansion:
        self._expansion = self._expansion or self._expand()
        return self._expansion

    def _expand(self) -> Expansion:
        ((loss, tensors),), state = self.functionals, self.solution.state
        if isinstance(loss, Sum) and not loss.parts:
            zeros = torch.zeros_like(state, dtype=torch.float64)
            return Expansion((zeros[:, 0],) * 3, zeros, zeros)
        assert isinstance(loss, TrackingError)
        return loss.along(self._offset, state, tensors)
