"""Go through the spans of a trajectory in either direction, within a limit on memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from torch import Tensor

from ouu_torch.transient.grid import TimeGrid, instants_of
from ouu_torch.transient.steppers import Span, Stepper

Wanted = Callable[[range], bool]
"""Whether any of some instants is needed."""


@dataclass(eq=False)
class _Segment:
    """The spans from one checkpoint to the next."""

    checkpoint: Tensor  # The state from which it starts.
    steps: list[range] = field(default_factory=list)
    spans: list[Span] | None = field(default_factory=list)  # None if they must be computed again.

    @property
    def instants(self) -> range:
        return instants_of(range(self.steps[0].start, self.steps[-1].stop))


class Checkpoints:
    """Keeps all spans if they fit in `memory` bytes. Otherwise it keeps the last ones, and some earlier states.

    From those, each segment is computed once more when it is needed. Of N steps, about √N fit between two checkpoints
    at the least, since shorter segments would need more memory again.
    """

    def __init__(self, stepper: Stepper, spans: list[range], memory: float) -> None:
        self.stepper, self._spans, self._memory = stepper, spans, memory
        self._start = stepper.start()
        self._segments: list[_Segment] | None = None

    def forward(self, wanted: Wanted) -> Iterator[Span]:
        """At least the `wanted` spans, from the initial state on."""
        yield self._start
        if self._segments is None:
            yield from self._first_pass()
            return
        for segment in self._segments:
            if wanted(segment.instants):
                yield from segment.spans or self._again(segment)

    def backward(self, wanted: Wanted) -> Iterator[Span]:
        """The same, from the end. A segment is asked for only when its turn has come."""
        for _ in self._first_pass() if self._segments is None else ():
            pass
        for segment in reversed(self._segments or ()):
            if wanted(segment.instants):
                yield from reversed(segment.spans or list(self._again(segment)))
                if len(self._segments or ()) > 1:  # The earlier segments need its memory.
                    segment.spans = None
        yield self._start

    def _first_pass(self) -> Iterator[Span]:
        if not self._spans:
            return
        state, total = self._start.before, self._spans[-1].stop
        segments, size, factors = [_Segment(state)], 0, set[int]()
        for steps in self._spans:
            segment = segments[-1]
            taken = steps.start - segment.steps[0].start if segment.steps else 0
            if size > self._memory / 2 and size * taken > total * state.numel() * state.element_size():
                segment.spans, size, factors = None, 0, set()
                segments.append(segment := _Segment(state := state.clone()))
            span = self.stepper.advance(steps, state)
            assert segment.spans is not None
            segment.steps.append(steps)
            segment.spans.append(span)
            new = {id(stage): stage for stage in span.stages if id(stage) not in factors}
            size += span.states.nbytes + sum(stage.jacobian.nbytes for stage in new.values())
            state, factors = span.states[-1], factors | new.keys()
            yield span
        self._segments = segments

    def _again(self, segment: _Segment) -> Iterator[Span]:
        return spans_from(self.stepper, segment.steps, segment.checkpoint)


def spans_from(stepper: Stepper, spans: list[range], state: Tensor) -> Iterator[Span]:
    for steps in spans:
        yield (span := stepper.advance(steps, state))
        state = span.states[-1]


def spans_of(grid: TimeGrid, most: int) -> list[range]:
    """The steps in runs of one size, with at `most` that many in each."""
    runs = pairwise(grid.breaks.tolist())
    return [range(first, min(first + most, stop)) for start, stop in runs for first in range(start, stop, most)]


def least_memory(steps: int, state: float, step: float) -> float:
    """Of checkpoints and one segment, from the bytes of a `state` and those that a `step` holds."""
    return min(steps * step, 2 * math.sqrt(steps * state * step) + step)
