"""Functionals of a trajectory: those of one state, integrated over time or taken at chosen times."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.model.functional import Derivatives, Functional, Sum, as_rows
from ouu_torch.model.solution import Partials, Solution
from ouu_torch.transient.equation import Tensors, TimeEquation
from ouu_torch.transient.instants import Instants
from ouu_torch.transient.recompute import recomputed
from ouu_torch.transient.steppers import Span
from ouu_torch.transient.trajectory import Reduction, Trajectory
from ouu_torch.transient.weights import Block, InstantWeights


class Summand(NamedTuple):
    """A `functional` of one state, and by level the `weights` of its values at the instants."""

    functional: Functional
    weights: Sequence[InstantWeights]
    is_integral: bool  # Then it gets many instants in one call, as if they were further samples.
    takes_state: bool = True


class _Call(NamedTuple):
    """Of a summand with its `tensors`, at some `instants` whose weights are in the `block`."""

    summand: Summand
    tensors: Any
    instants: range
    block: Block


class OverTime(Sum):
    """Σ over the `summands` of Σ_j weights[r, j] · functional(instant j).

    If it has `times`, its first axis runs over those, as the rows r do. Otherwise there is one row. Several summands
    must be one number each.
    """

    def __init__(self, name: str, summands: Sequence[Summand], times: np.ndarray | None = None) -> None:
        super().__init__(name, [own.functional for own in summands])
        self.summands, self.times = summands, times

    @property
    def shape(self) -> torch.Size:
        own = self.parts[0].shape if len(self.parts) == 1 else ()
        return torch.Size(own if self.times is None else (len(self.times), *own))

    def values(self, solution: Solution, tensors: list[Any]) -> Tensor:
        assert isinstance(solution, Trajectory)
        values = solution.total(self._on_level(solution), tensors)
        return values[0] if self.times is None else values.movedim(0, 1)

    def derivatives(self, solution: Solution, tensors: list[Any]) -> Derivatives:
        assert isinstance(solution, Trajectory)
        if not self.summands:
            return Derivatives(self.values(solution, tensors), {})
        if not solution.needs_graph(tensors):
            with torch.no_grad():
                values, gradient = solution.total_and_gradient(self._on_level(solution), tensors)
            return Derivatives(values, {"gradient": gradient})

        def gradient_of(nest: tuple[Tensors, list[Any]]) -> tuple[Tensor]:
            return (solution.with_tensors(nest[0]).total_and_gradient(self._on_level(solution), nest[1])[1],)

        (gradient,) = recomputed(gradient_of, (solution.equation.tensors, tensors))
        return Derivatives(as_rows(self.values(solution, tensors)), {"gradient": gradient})

    def _on_level(self, trajectory: Trajectory) -> "_OnLevel":
        own = self.shape[self.times is not None :]
        if len(self.parts) == 1 and self.parts[0].is_nodal:
            own = torch.Size([*own[:-1], trajectory.equation.nodes])
        return _OnLevel(self.summands, trajectory.equation.level, 1 if self.times is None else len(self.times), own)


@dataclass(frozen=True, eq=False)
class _OnLevel(Reduction):
    """The values (rows, C, *shape, B) of some summands."""

    summands: Sequence[Summand]
    level: int
    rows: int
    shape: torch.Size

    def uses(self, instants: range) -> bool:
        return any(own.weights[self.level].uses(instants) for own in self.summands)

    def zeros(self, equation: TimeEquation) -> Tensor:
        controls, _, samples = equation.shape
        return equation.like.new_zeros(self.rows, controls, *self.shape, samples, dtype=torch.float64)

    def add(self, total: Tensor, span: Span, at: Callable[..., Instants], tensors: list[Any]) -> None:
        for summand, own, instants, block in self.calls(span, tensors):
            values = summand.functional.values(at(instants, is_exact=not summand.is_integral), own)
            total[block.rows].add_(block.apply(values.reshape(len(instants), *total.shape[1:])))

    def total_and_gradient(self, trajectory: Trajectory, tensors: list[Any]) -> tuple[Tensor, Tensor]:
        controls, _, samples = trajectory.equation.shape
        components = self.shape.numel()
        values = trajectory.equation.like.new_zeros(self.rows, components * controls, samples, dtype=torch.float64)

        def by_instant(own: Tensor, instants: range) -> Tensor:
            """(K·J·C, ...) ↦ (J, K·C, ...)."""
            return own.unflatten(0, (components, len(instants), controls)).transpose(0, 1).flatten(1, 2)

        def partials(span: Span) -> Partials:
            totals, calls = Partials(), list(self.calls(span, tensors))
            needed = range(min(own.instants.start for own in calls), span.instants.stop)
            rows = range(min(own.block.rows.start for own in calls), self.rows)
            for call in calls:
                states = trajectory.at(span, call.instants, is_exact=not call.summand.is_integral)
                derivatives = call.summand.functional.derivatives(states, call.tensors)
                values[call.block.rows].add_(call.block.apply(by_instant(derivatives.values, call.instants)))
                for name, partial in derivatives.partials.items():
                    if name != "state" or call.summand.takes_state:
                        totals[name] = _added(totals.get(name), by_instant(partial, call.instants), call, needed, rows)
            return {name: total.flatten(1, 2) for name, total in totals.items()}

        gradient = trajectory.backward(values.shape[:2].numel(), self.uses, partials)
        return values.flatten(0, 1), gradient

    def calls(self, span: Span, tensors: list[Any]) -> Iterator[_Call]:
        for summand, own in zip(self.summands, tensors, strict=True):
            weights = summand.weights[self.level]
            if weights.uses(span.instants):
                for instants in [span.instants] if summand.is_integral else weights.used(span.instants):
                    yield _Call(summand, own, instants, weights[instants])


def _added(total: Tensor | None, partial: Tensor, call: _Call, instants: range, rows: range) -> Tensor:
    """The `total` (instants, rows, K·C, ...), with a call's `partial` (J, K·C, ...) added under its weights."""
    weighted = call.block.dense(partial).T[..., None, None, None] * partial[:, None]
    if total is None and weighted.shape[:2] == (len(instants), len(rows)):
        return weighted
    total = weighted.new_zeros(len(instants), len(rows), *partial.shape[1:]) if total is None else total
    first, top = call.instants.start - instants.start, call.block.rows.start - rows.start
    total[first : first + len(weighted), top : top + weighted.shape[1]].add_(weighted)
    return total
