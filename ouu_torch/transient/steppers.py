"""Take a few time steps of a batch, and run their adjoint backwards."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.solvers.recurrence import solve_recurrence
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.terms import Term
from ouu_torch.steady.diagnosis import unsolvable
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.nonlinear import steady_state
from ouu_torch.steady.residual import Residual, with_diagonal
from ouu_torch.steady.solve import linear_load, linear_matrices, with_derivatives
from ouu_torch.transient.equation import TimeEquation, initial_state, lumped_storage
from ouu_torch.transient.grid import GAMMA, STAGE_WEIGHTS, THETA, instants_of
from ouu_torch.transient.stage import StageResidual, growth_failure, solve_stage, too_fast
from ouu_torch.transient.storage import StorageWatch

_Value = TypeVar("_Value")
_KEPT_SIZES = 4  # Steps of so many sizes keep their factors, in case they come again.


class Stage(NamedTuple):
    """What the adjoint needs of one."""

    jacobian: Factored  # A = ∂F/∂u + D
    inertia: Tensor  # D = S / γΔt


class Span(NamedTuple):
    """Some whole steps, or else the initial state alone."""

    instants: range
    states: Tensor  # (J, C, n, B)
    before: Tensor  # The state from which the steps start, (C, n, B).
    stages: list[Stage]  # One for each instant, or one for all.


class Stepper(ABC):
    """Its states have a graph to the equation's tensors if gradients are enabled. It serves one of the two modes."""

    def __init__(self, equation: TimeEquation, solver: Solver) -> None:
        self.equation, self._solver = equation, solver
        self._kept: dict[str, object] = {}
        self._by_size: dict[float, Stage] = {}

    def start(self) -> Span:
        state = initial_state(self.equation.at(range(1)))
        return Span(range(1), state[None], state, [])

    @abstractmethod
    def advance(self, steps: range, state: Tensor) -> Span:
        """Through `steps` of one size, from a `state` (C, n, B)."""

    @abstractmethod
    def adjoints(self, span: Span, loads: Tensor | None, later: Tensor | None) -> tuple[Tensor, Tensor]:
        """q (J, rows, n, B), and the derivative by the state before the span (rows, n, B).

        The `loads` are a functional's partial derivatives by the states, and `later` steps add theirs by the last.
        """

    def _shift(self, instant: int) -> float:
        return 1 / (GAMMA * float(self.equation.grid.sizes[(instant - 1) // 2]))

    def _once(self, name: str, terms: list[Term] | tuple[Term, ...], compute: Callable[[], _Value]) -> _Value:
        """What depends on nothing but these `terms` is computed for all instants, unless those vary."""
        if name not in self._kept or self.equation.varies(terms):
            self._kept[name] = compute()
        return self._kept[name]  # type: ignore[return-value]

    def _linear_stage(self, equation: BatchEquation, shift: float) -> Stage:
        """Of a linear `equation` at one instant."""
        if shift not in self._by_size:
            operator, terms = self.equation.terms.operator, self.equation.terms
            matrices, storage = self._once(
                "operator", operator, lambda: (linear_matrices(equation), lumped_storage(equation, None))
            )
            inertia = shift * storage
            jacobian = Factored.of(with_diagonal(matrices, inertia), equation, self._solver)
            if terms.storage is not None and (failed := too_fast(jacobian, inertia, matrices.diagonal)).any():
                raise growth_failure(equation, failed)
            self._by_size = dict([*self._by_size.items(), (shift, Stage(jacobian, inertia))][-_KEPT_SIZES:])
        return self._by_size[shift]

    @contextlib.contextmanager
    def _solving(self, instants: range) -> Iterator[None]:
        try:
            yield
        except Unsolvable as error:
            raise unsolvable(self.equation.at(instants), error) from None


class FixedMatrixStepper(Stepper):
    """For a linear equation whose matrix is the same at all times and under all controls. Python sees whole spans."""

    def advance(self, steps: range, state: Tensor) -> Span:
        instants, shift = instants_of(steps), self._shift(2 * steps.start + 1)
        equation = self.equation.at(instants)
        with self._solving(instants):
            jacobian, inertia = stage = self._by_size.get(shift) or self._linear_stage(
                self.equation.at(instants[:1]), shift
            )
            loads, boundary = linear_load(equation), equation.boundary()
            if boundary is not None:
                loads = loads - self._lifting(jacobian, boundary)
            first = inertia * torch.stack([state, (1 - THETA) * state])
            loads, weights = loads.unflatten(0, (len(instants), -1)), np.tile(STAGE_WEIGHTS, (len(steps), 1))
            states = solve_recurrence(jacobian.system, loads, first, _plain(inertia), weights)
        if boundary is not None:
            states = (states.flatten(0, 1) + boundary).view_as(states)
        return Span(instants, states, state, [stage])

    def adjoints(self, span: Span, loads: Tensor | None, later: Tensor | None) -> tuple[Tensor, Tensor]:
        ((jacobian, inertia),), count = span.stages, len(span.instants)
        if later is None:
            assert loads is not None
            first = loads.new_zeros(2, *loads.shape[1:-1], 1)
        else:
            first = torch.stack([later, torch.zeros_like(later)])
        loads = first.new_zeros(count, *first.shape[1:-1], 1) if loads is None else loads
        weights = np.tile(STAGE_WEIGHTS, (count // 2, 1))
        with self._solving(span.instants):
            adjoints = solve_recurrence(jacobian.system, loads, first, _plain(inertia), weights, transposed=True)
        return adjoints, inertia * torch.add(adjoints[0], adjoints[1], alpha=1 - THETA)

    def _lifting(self, jacobian: Factored, boundary: Tensor) -> Tensor:
        """What Dirichlet values take from the free nodes' loads. The step size does not enter that."""
        system, values = jacobian.system, boundary.expand(*boundary.shape[:-1], jacobian.samples)
        if boundary.ndim > 2:
            return system.matrices.multiply(system.stiffness, values)
        terms = [term for _, term in self.equation.terms.dirichlet]
        return self._once("lifting", terms, lambda: system.matrices.multiply(system.stiffness, values))


class StagewiseStepper(Stepper):
    """For any equation. Each stage has its own Jacobian, unless that is known to be the last one's."""

    _last: tuple[int, Tensor, Factored] | None = None  # The last instant that it solved, its du/dt and its Jacobian.
    _period: object = None  # Of the control in the kept factors.

    def __init__(self, equation: TimeEquation, solver: Solver) -> None:
        super().__init__(equation, solver)
        storage, steady = equation.terms.storage, equation.steady
        is_watched = (
            storage is not None and storage.takes_state and steady.level is steady.problem.discretization.finest
        )
        self._watch = StorageWatch(equation) if is_watched else None

    def advance(self, steps: range, state: Tensor) -> Span:
        instants, states, stages = instants_of(steps), [state], []
        solve = self._solve_linear if self.equation.terms.is_linear else self._solve_nonlinear
        for instant in instants:
            known = states[-1] if instant % 2 else torch.lerp(states[-2], states[-1], THETA)
            with self._solving(range(instant, instant + 1)):
                own, stage = solve(instant, known, states[-1])
            states.append(own)
            stages.append(stage)
            if self._watch is not None and instant % 2 == 0:
                self._watch.step(instant, states[-3], own)
        return Span(instants, torch.stack(states[1:]), state, stages)

    def adjoints(self, span: Span, loads: Tensor | None, later: Tensor | None) -> tuple[Tensor, Tensor]:
        def solved(stage: int, load: Tensor | None) -> tuple[Tensor, Tensor]:
            """q, and the derivative by the state that the stage starts from."""
            jacobian, inertia = span.stages[stage]
            total = load if loads is None else loads[stage] if load is None else loads[stage] + load
            assert total is not None
            adjoint = jacobian.solve_transposed(total)
            return adjoint, inertia * adjoint

        adjoints = []
        with self._solving(span.instants):
            for first in reversed(range(0, len(span.instants), 2)):
                of_second, by_second = solved(first + 1, later)
                of_first, by_first = solved(first, THETA * by_second)
                later = torch.add(by_first, by_second, alpha=1 - THETA)
                adjoints += [of_second, of_first]
        assert later is not None
        return torch.stack(adjoints[::-1]), later

    def _solve_linear(self, instant: int, known: Tensor, last: Tensor) -> tuple[Tensor, Stage]:
        equation, whole = self.equation.at(range(instant, instant + 1)), self.equation
        period = whole.period(instant)
        is_same_control = period is not None and period == self._period
        if whole.varies(whole.terms.operator) and (whole.terms.has_changing_operator or not is_same_control):
            self._by_size, self._period = {}, period
        jacobian, inertia = stage = self._linear_stage(equation, self._shift(instant))
        return jacobian.solve(torch.addcmul(linear_load(equation), inertia, known), equation.boundary()), stage

    def _solve_nonlinear(self, instant: int, known: Tensor, last: Tensor) -> tuple[Tensor, Stage]:
        equation, shift = self.equation.at(range(instant, instant + 1)), self._shift(instant)
        boundary, keeps_graph = equation.boundary(), torch.is_grad_enabled()
        if keeps_graph:
            equation.take_arguments()
        function = self._residual(equation, known, shift)
        with torch.no_grad():
            if isinstance(function, StageResidual):
                state, jacobian = self._root(function, instant, last, boundary)
                inertia = function.inertia(state)
            else:
                state, jacobian, _ = steady_state(equation, self._solver, last if instant > 1 else None)
                inertia = lumped_storage(equation, None)
        state = with_derivatives(state, boundary, function, jacobian) if keeps_graph else state
        return state, Stage(jacobian, inertia)

    def _residual(self, equation: BatchEquation, known: Tensor, shift: float) -> Residual:
        terms, transport, storage = equation.terms, None, None
        if not any(term.takes_state for term in terms.transport):
            transport = self._once("transport", terms.transport, equation.transport)
        if terms.storage is None:
            return Residual(equation, transport)
        if not terms.storage.takes_state:
            storage = self._once("storage", [terms.storage], lambda: lumped_storage(equation, None))
        return StageResidual(equation, known, shift, transport, storage)

    def _root(
        self, function: StageResidual, instant: int, last: Tensor, boundary: Tensor | None
    ) -> tuple[Tensor, Factored]:
        """The guess is that du/dt stays as it was in the last stage."""
        guess, jacobian, fixed = last, None, 0.0 if boundary is None else boundary
        if self._last is not None and self._last[0] == instant - 1:
            guess, jacobian = torch.add(function.known, self._last[1], alpha=1 / function.shift), self._last[2]
        free = self._once("free", [], lambda: upload(~function.equation.level.stiffness.fixed[:, None], last.device))
        guess, last = (torch.where(free, x, fixed) for x in (guess, last))
        state, jacobian, _ = solve_stage(function, self._solver, guess, last, jacobian)
        self._last = instant, function.shift * (state - function.known), jacobian
        return state, jacobian


def has_fixed_matrix(terms: Terms) -> bool:
    return terms.has_fixed_operator and not terms.has_changing_operator


def stepper_for(equation: TimeEquation, solver: Solver) -> Stepper:
    return (FixedMatrixStepper if has_fixed_matrix(equation.terms) else StagewiseStepper)(equation, solver)


def _plain(inertia: Tensor) -> Tensor:
    return inertia.reshape(inertia.shape[-2:])
