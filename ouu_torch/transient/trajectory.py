"""The solution of a batch over time. It is computed when it is asked for, and need not fit in memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ouu_torch.model.solution import Arguments, Partials, SampleFailure, Solution
from ouu_torch.nests import tensors_in
from ouu_torch.solvers.base import Solver
from ouu_torch.steady.solution import GoalGeometry
from ouu_torch.transient.adjoint import AdjointSweep
from ouu_torch.transient.checkpoints import Checkpoints, spans_from, spans_of
from ouu_torch.transient.equation import Tensors, TimeEquation
from ouu_torch.transient.instants import Instants
from ouu_torch.transient.recompute import recomputed
from ouu_torch.transient.steppers import Span, Stepper, has_fixed_matrix, stepper_for
from ouu_torch.transient.weights import InstantWeights

_SPAN_ENTRIES, _DEVICE_SPAN_ENTRIES = 2**18, 2**23  # Of the states in a span. On a CPU they stay in the cache.
_SPAN_STEPS = 4
_GRAPH_STATES, _STAGEWISE_GRAPH_STATES = 16, 400  # What autograd holds of one step, in states.


class Reduction(ABC):
    """A sum over time, with R rows. It must take all that may need a gradient from the `tensors` that it is given."""

    @abstractmethod
    def uses(self, instants: range) -> bool: ...

    @abstractmethod
    def zeros(self, equation: TimeEquation) -> Tensor:
        """The sum of nothing, (R, ...)."""

    @abstractmethod
    def add(self, total: Tensor, span: Span, at: Callable[..., Instants], tensors: Any) -> None:
        """Add the share of a `span` in place. `at` gives some of its instants as a solution."""

    def total_and_gradient(self, trajectory: "Trajectory", tensors: Any) -> tuple[Tensor, Tensor]:
        """From one sweep backwards, as (rows, B) and (rows, k, B)."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class StatesAt(Reduction):
    """The states at some times, which have these `weights` of the instants."""

    weights: InstantWeights

    def uses(self, instants: range) -> bool:
        return self.weights.uses(instants)

    def zeros(self, equation: TimeEquation) -> Tensor:
        return equation.like.new_zeros(len(self.weights), *equation.shape)

    def add(self, total: Tensor, span: Span, at: Callable[..., Instants], tensors: None) -> None:
        block = self.weights[span.instants]
        total[block.rows].add_(block.apply(span.states))


class Trajectory(Solution):
    """Its `state` (C, T·n, B) is that at T times, which have these weights in the `outputs`.

    It holds about `memory` bytes at the most, with or without a graph.
    """

    def __init__(
        self, equation: TimeEquation, solver: Solver, outputs: InstantWeights, geometry: GoalGeometry, memory: float
    ) -> None:
        self.equation, self._solver, self._outputs = equation, solver, outputs
        self._geometry, self._memory = geometry, memory
        self._keeps_graph = torch.is_grad_enabled()
        self._state: Tensor | None = None
        self._checkpoints: Checkpoints | None = None

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        if self._state is None:
            with torch.set_grad_enabled(self._keeps_graph):
                self._state = self.total(StatesAt(self._outputs), None).movedim(0, 1).flatten(1, 2)
        return self._state

    def total(self, reduction: Reduction, tensors: Any) -> Tensor:
        """It has a graph to the equation's tensors and to these, if gradients are enabled."""
        if self.needs_graph(tensors):
            return self._total_with_graph(reduction, tensors)
        with torch.no_grad():
            return self._added(reduction, self.equation, self._recorded().forward(reduction.uses), tensors)

    def total_and_gradient(self, reduction: Reduction, tensors: Any) -> tuple[Tensor, Tensor]:
        """(rows, B) and (rows, k, B). The rows run over the times, the components and the controls."""
        return reduction.total_and_gradient(self, tensors)

    def spans(self) -> Iterator[Span]:
        """All, from the initial state on."""
        return self._recorded().forward(lambda _: True)

    def backward(self, rows: int, uses: Callable[[range], bool], partials: Callable[[Span], Partials]) -> Tensor:
        """The gradient (rows, k, B) of functionals with these `partials` at the instants that they use.

        It has a graph, for which all steps are held, if gradients are enabled.
        """
        checkpoints = self._recorded() if not self.needs_graph(None) else self._new_checkpoints(math.inf)
        sweep = AdjointSweep(checkpoints.stepper, rows)
        for span in checkpoints.backward(lambda instants: sweep.has_begun or uses(instants)):
            sweep.take(span, partials(span) if uses(span.instants) else {})
        return sweep.gradient()

    def gradient(self, partials: Partials) -> Tensor:
        """A functional over time has run its own adjoint, and gives the `gradient` in place of partial derivatives."""
        if "state" not in partials:
            return partials["gradient"]
        by_time = partials["state"].unflatten(1, (len(self._outputs), -1)).movedim(1, 0)

        def of_span(span: Span) -> Partials:
            block = self._outputs[span.instants]
            return {"state": block.transposed(by_time[block.rows])}

        return self.backward(by_time.shape[1], self._outputs.uses, of_span)

    def at_state(self, state: Tensor) -> Solution:
        """The last of the times in a `state`, as if that were the initial one."""
        last = state[:, -self.equation.shape[1] :]
        return self.at(Span(range(1), last[None], last, []), range(1))

    def at(self, span: Span, instants: range, is_exact: bool = False) -> Instants:
        return self._instants(self.equation, span, instants, is_exact)

    def with_tensors(self, tensors: Tensors) -> "Trajectory":
        equation = self.equation.with_tensors(tensors)
        return Trajectory(equation, self._solver, self._outputs, self._geometry, self._memory)

    def needs_graph(self, tensors: Any) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in tensors_in([self.equation.tensors, tensors]))

    def arguments(self, wants_derivatives: bool) -> Arguments:
        raise NotImplementedError("A functional of one state takes the instants of a trajectory.")

    def failure(self, what: str, sample: int, remedy: str) -> SampleFailure:
        return self.equation.steady.failure(what, sample, remedy)

    def _stepper(self, equation: TimeEquation) -> Stepper:
        return stepper_for(equation, self._solver)

    def _instants(self, equation: TimeEquation, span: Span, instants: range, is_exact: bool = False) -> Instants:
        return Instants(equation, span, instants, self._geometry, is_exact)

    def _graph_states(self) -> int:
        return graph_states(has_fixed_matrix(self.equation.terms))

    def _recorded(self) -> Checkpoints:
        """Without a graph."""
        if self._checkpoints is None:
            self._checkpoints = self._new_checkpoints(self._memory)
        return self._checkpoints

    def _new_checkpoints(self, memory: float) -> Checkpoints:
        return Checkpoints(self._stepper(self.equation), self._spans(self._memory), memory)

    def _spans(self, memory: float) -> list[range]:
        """Long enough to outweigh what each costs anyway, and short enough for several to fit in `memory`."""
        grid, entries = self.equation.grid, 2 * math.prod(self.equation.shape)
        wanted = (_SPAN_ENTRIES if self.equation.like.is_cpu else _DEVICE_SPAN_ENTRIES) / entries
        fitting = max(memory / 2 / self._step_bytes(), math.sqrt(grid.steps) / 4)
        return spans_of(grid, max(1, int(min(max(wanted, _SPAN_STEPS), fitting))))

    def _step_bytes(self) -> float:
        """With a graph."""
        return self._graph_states() * math.prod(self.equation.shape) * self.equation.like.element_size()

    def _added(self, reduction: Reduction, equation: TimeEquation, spans: Iterable[Span], tensors: Any) -> Tensor:
        total = reduction.zeros(equation)
        for span in spans:
            if reduction.uses(span.instants):
                reduction.add(total, span, partial(self._instants, equation, span), tensors)
        return total

    @property
    def _segment_steps(self) -> float:
        """Of which one graph is held at a time."""
        return max(self._memory / self._step_bytes(), math.sqrt(self.equation.grid.steps / self._graph_states()))

    def _spans_with_graph(self) -> Iterable[Span]:
        stepper = self._stepper(self.equation)
        yield (start := stepper.start())
        yield from spans_from(stepper, self._spans(self._memory), start.before)

    def _total_with_graph(self, reduction: Reduction, tensors: Any) -> Tensor:
        """If the graph would not fit, that of each segment is made only in the backward pass."""

        def through(spans: list[range], nest: tuple[Tensor, Tensors, Any]) -> tuple[Tensor, Tensor]:
            state, equation, last = nest[0], self.equation.with_tensors(nest[1]), [nest[0]]

            def noted(span: Span) -> Span:
                last[0] = span.states[-1]
                return span

            own = map(noted, spans_from(self._stepper(equation), spans, state))
            return self._added(reduction, equation, own, nest[2]), last[0]

        if self._segment_steps >= self.equation.grid.steps:
            return self._added(reduction, self.equation, self._spans_with_graph(), tensors)
        start, spans = self._stepper(self.equation).start(), self._spans(self._memory)
        total, state = self._added(reduction, self.equation, [start], tensors), start.before
        count = max(1, int(self._segment_steps / max(map(len, spans))))
        for first in range(0, len(spans), count):
            segment = partial(through, spans[first : first + count])
            share, state = recomputed(segment, (state, self.equation.tensors, tensors))
            total = total + share
        return total


def graph_states(is_matrix_fixed: bool) -> int:
    """About how many states' worth of memory one step takes, with its factors and its graph."""
    return _GRAPH_STATES if is_matrix_fixed else _STAGEWISE_GRAPH_STATES
