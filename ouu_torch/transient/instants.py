"""The states at a few instants, as a functional of one state sees them."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.model.binding import COEFFICIENTS, TIME
from ouu_torch.model.solution import Partials, SampleFailure, Solution
from ouu_torch.statement.residual import NODES
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.solution import GoalGeometry, SteadyArguments
from ouu_torch.transient.equation import TimeEquation, lumped_storage
from ouu_torch.transient.grid import GAMMA, THETA
from ouu_torch.transient.steppers import Span


def whole_schedule(name: str) -> str:
    """What the parameter `name` gets in a constraint on a whole schedule."""
    return f"{name} in all periods"


SCHEDULE, SCHEDULE_COEFFICIENTS = whole_schedule("control"), whole_schedule(COEFFICIENTS)


class Instants(Solution):
    """J `instants` of a `span`. They share the axis of the controls, so that the state is (J·C, n, B).

    Attributes:
        is_exact: whether a functional gets their very times, and not those just within the steps.
    """

    def __init__(
        self, equation: TimeEquation, span: Span, instants: range, geometry: GoalGeometry, is_exact: bool = False
    ) -> None:
        self.is_exact = is_exact
        self.equation, self.instants, self._span, self._geometry = equation, instants, span, geometry
        self._own = slice(instants.start - span.instants.start, instants.stop - span.instants.start)
        self.state = span.states[self._own].flatten(0, 1)

    def gradient(self, partials: Partials) -> Tensor:
        raise NotImplementedError("Only a whole trajectory has an adjoint.")

    def that_count(self, name: str, flags: Tensor) -> Tensor:
        is_free = upload(~self.equation.steady.level.stiffness.fixed[:, None], flags.device)
        return flags & is_free if name == "state" else flags

    def arguments(self, wants_derivatives: bool) -> "InstantArguments":
        return InstantArguments(self, self._geometry, wants_derivatives)

    def failure(self, what: str, sample: int, remedy: str) -> SampleFailure:
        return self.equation.at(self.instants).failure(what, sample, remedy)

    def rates(self) -> Tensor:
        """∂u/∂t, in the shape of the state."""
        return rates_in(self._span, self.equation)[self._own].flatten(0, 1)


class InstantArguments(SteadyArguments):
    """It also tracks the `rate` ∂u/∂t in an outflow, and a whole `schedule`, as (C, periods·k, B)."""

    def __init__(self, instants: Instants, geometry: GoalGeometry, wants_derivatives: bool) -> None:
        equation = instants.equation.at(instants.instants, is_exact=instants.is_exact)
        super().__init__(equation, instants.state, geometry, wants_derivatives)
        self._instants = instants

    def named(self, names: Collection[str], leading: torch.Size) -> dict[str, Any]:
        given, equation = super().named(names, leading), self._instants.equation
        for name in {SCHEDULE, SCHEDULE_COEFFICIENTS} & set(names):
            values, controls = equation.tensors.forcing.values, equation.controls
            assert values is not None
            in_a_row = values.movedim(0, 1).flatten(1, 2).expand(-1, -1, self.state.shape[-1])
            tracked = self.track("schedule", in_a_row).unflatten(1, (len(values), -1)).movedim(1, 0)
            own = controls.by_period(equation.level, tracked)
            own = controls.spatial.at(equation.level, NODES)(own) if name == SCHEDULE else own
            given[name] = own.permute(1, 3, 0, 2).reshape(*leading, len(own), -1).clone()
        return given

    def _balance(self, equation: BatchEquation) -> BatchEquation:
        rates, solved = self.track("rate", self._instants.rates()), self._instants.equation.at(self._instants.instants)
        solved = super()._balance(replace(solved, forcing=equation.forcing))
        load = solved.forcing.load - lumped_storage(solved, self.state) * rates
        return replace(solved, forcing=solved.forcing._replace(load=load))

    def _numbers(self, name: str, values: Tensor, leading: torch.Size) -> Tensor:
        if name != TIME:
            return super()._numbers(name, values, leading)
        return self.by_sample(values.reshape(-1, 1, 1), leading)[..., 0].clone()


def rates_in(span: Span, equation: TimeEquation) -> Tensor:
    """∂u/∂t as the scheme has it at each instant, (J, C, n, B). The initial state has none, and gets 0."""
    if not span.instants.start:
        return torch.zeros_like(span.states)
    first, second = span.states[::2], span.states[1::2]
    starts = torch.cat([span.before[None], second[:-1]])
    changes = torch.stack([first - starts, second - torch.lerp(starts, first, THETA)], dim=1)
    return changes.flatten(0, 1) / _stage_length(span, equation)


def through_rates(span: Span, equation: TimeEquation, by_rates: Tensor) -> tuple[Tensor, Tensor]:
    """The transpose of `rates_in`: derivatives by the states (J, rows, n, B), and by the one before (rows, n, B)."""
    first, second = (by_rates[k::2] / _stage_length(span, equation) for k in (0, 1))
    by_starts = -first - (1 - THETA) * second
    by_second = second + torch.cat([by_starts[1:], torch.zeros_like(by_starts[:1])])
    return torch.stack([first - THETA * second, by_second], dim=1).flatten(0, 1), by_starts[0]


def _stage_length(span: Span, equation: TimeEquation) -> float:
    return GAMMA * float(equation.grid.sizes[span.instants.start // 2])
