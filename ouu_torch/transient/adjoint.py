"""The exact gradient of a function of the discrete trajectory, by the adjoint of its steps."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.model.solution import Partials
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.solve import check_control_derivative, control_derivative, lagrangian
from ouu_torch.transient.equation import initial_state, lumped_storage
from ouu_torch.transient.instants import rates_in, through_rates
from ouu_torch.transient.steppers import Span, Stepper


class AdjointSweep:
    """Takes the spans from the last to the first, for functionals with that many `rows` in all."""

    def __init__(self, stepper: Stepper, rows: int) -> None:
        self._stepper, self._equation = stepper, stepper.equation
        self._active = 0  # How many of the last rows have begun.
        self._later: Tensor | None = None  # The derivative by the last state of the next span, through later steps.
        dual, samples = self._equation.tensors.forcing.dual, self._equation.shape[-1]
        self._shape = (len(dual), rows, dual.shape[2], samples)
        self._totals: dict[str, Tensor] = {}  # The derivatives by the control's `dual` vector and `values`.

    @property
    def has_begun(self) -> bool:
        """Whether the adjoint is other than zero, so that every earlier span counts."""
        return self._later is not None

    def take(self, span: Span, partials: Partials) -> None:
        """With the functionals' `partials` (J, rows, ..., B) at its instants.

        They may leave out the first instants, and the first rows for as long as the adjoints of those are zero.
        """
        self._active = max([self._active, *(own.shape[1] for own in partials.values())])
        self._later = None if self._later is None else _padded(self._later, 0, self._active)
        partials = {name: _padded(own, 1, self._active) for name, own in partials.items()}
        if len(partials.get("state", ())) == 1:
            self._later = _sum(self._later, partials.pop("state")[0])
        partials = {name: _padded(own, 0, len(span.instants)) for name, own in partials.items()}
        if "schedule" in partials:
            by_period = partials["schedule"].sum(0).unflatten(1, (self._shape[0], -1)).movedim(1, 0)
            self._total("values")[:, -self._active :].add_(by_period)
        if "control" in partials:
            self._add("values", span, partials["control"])
        if "load" in partials:
            self._add_load(span, partials["load"])
        if not span.stages:
            self._take_start(span, self._later)
        elif "state" in partials or self.has_begun:
            self._take_steps(span, partials)

    def gradient(self) -> Tensor:
        """In the level's control space, (rows, periods·k, B)."""
        equation, level = self._equation, self._equation.level
        gradient = self._total("dual")
        if "values" in self._totals:
            check_control_derivative(equation.steady, self._totals["values"])
            gradient = gradient + equation.controls.spatial.by_values(level, self._totals["values"])
        if equation.controls.schedule is not None:
            lengths = upload(equation.controls.lengths[level], gradient.device, gradient.dtype)
            gradient = gradient / lengths[:, None, None, None]
        return gradient.movedim(0, 1).flatten(1, 2)

    def _take_steps(self, span: Span, partials: Partials) -> None:
        equation, terms = self._equation, self._equation.terms
        loads, later, by_start = partials.get("state"), self._later, None
        if "rate" in partials:
            by_states, by_start = through_rates(span, equation, partials["rate"])
            loads = _sum(loads, by_states)
        adjoints, by_before = self._stepper.adjoints(span, loads, later)
        self._later = _sum(by_before, by_start)
        self._add_load(span, adjoints)
        in_steps = [term for _, term in terms.placed() if term is not terms.initial_state]
        if any("control" in term.depends for term in in_steps):
            by_state = torch.zeros_like(adjoints) if loads is None else loads.detach().expand_as(adjoints).clone()
            by_state[-1] += 0 if later is None else later.detach()
            self._add_through_terms(span, partial(self._lagrangian, span, by_state, adjoints))

    def _take_start(self, span: Span, by_state: Tensor | None) -> None:
        start = self._equation.terms.initial_state
        if by_state is not None and start is not None and "control" in start.depends:
            self._add_through_terms(span, lambda equation: (by_state.detach() * initial_state(equation)).sum())

    def _lagrangian(self, span: Span, by_state: Tensor, adjoints: Tensor, equation: BatchEquation) -> Tensor:
        state, adjoint, storage = self._in_rows(span.states), adjoints.flatten(0, 1), equation.terms.storage
        total = lagrangian(state, by_state.flatten(0, 1), adjoint, equation)
        if storage is None or "control" not in storage.depends:
            return total
        rates = self._in_rows(rates_in(span, self._equation))
        return total - (adjoint.detach() * lumped_storage(equation, state) * rates).sum()

    def _add_through_terms(self, span: Span, function: Callable[[BatchEquation], Tensor]) -> None:
        equation = self._equation.at(span.instants, repeats=self._active // self._equation.shape[0])
        derivative = control_derivative(equation, len(span.instants) * self._active, function)
        self._add("values", span, derivative.unflatten(0, (-1, self._active)))

    def _add_load(self, span: Span, by_load: Tensor) -> None:
        equation = self._equation
        if equation.terms.gain:
            self._add("dual", span, equation.controls.spatial.by_load(equation.level, by_load), equation.terms.gain)

    def _add(self, name: str, span: Span, by_instant: Tensor, factor: float = 1.0) -> None:
        block = self._equation.controls.shares[self._equation.level][span.instants]
        self._total(name)[block.rows, -self._active :].add_(block.apply(by_instant), alpha=factor)

    def _total(self, name: str) -> Tensor:
        if name not in self._totals:
            self._totals[name] = self._equation.like.new_zeros(self._shape)
        return self._totals[name]

    def _in_rows(self, states: Tensor) -> Tensor:
        """(J, C, n, B) ↦ (J·rows, n, B), without a graph."""
        return states.detach().repeat(1, self._active // states.shape[1], 1, 1).flatten(0, 1)


def _padded(values: Tensor, axis: int, length: int) -> Tensor:
    """With zeros in front, up to that `length`."""
    if not (missing := length - values.shape[axis]):
        return values
    return torch.cat([values.new_zeros(*values.shape[:axis], missing, *values.shape[axis + 1 :]), values], axis)


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return second if first is None else first if second is None else first + second
