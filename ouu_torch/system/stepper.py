"""Solve the equations of a system in their order, at the start and through a few time steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.model.solution import SolveCache
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.residual import Residual
from ouu_torch.steady.solve import solve
from ouu_torch.steady.start import initial_state as steady_start
from ouu_torch.system.cycle import solve_cycle
from ouu_torch.system.equation import MemberEquation, States, SystemEquation, in_rows
from ouu_torch.system.solvers import Group, Solvers
from ouu_torch.transient.equation import initial_state
from ouu_torch.transient.grid import GAMMA, THETA, instants_of
from ouu_torch.transient.stage import StageResidual, solve_stage
from ouu_torch.transient.steppers import FixedMatrixStepper, Span, Stage, StagewiseStepper, Stepper


class SystemStepper:
    """An equation with storage has a stepper of its own. One without holds at every instant, and at the start too.

    The `caches` by state may come from an earlier evaluation of the same samples.
    """

    def __init__(self, equation: SystemEquation, solvers: Solvers, caches: dict[str, SolveCache]) -> None:
        self.equation, self._solvers, self._caches = equation, solvers, caches
        self._steppers: dict[str, Stepper] = {}
        self._constant: States = {}  # The states that never change.
        self._known: States = {}  # Of the span at hand so far, each (J or 1, C or 1, ...).
        self._first = 0  # Its first instant.
        system = equation.system
        self._varying = system.reached(system.sources(equation.scheduled), by_time=True)

    def start(self) -> Span:
        self._known, self._first, instants = {}, 0, range(1)
        for group in self.equation.system.order:
            stored = [name for name in group if self._has_storage(name)]
            for name in stored:
                self._known[name] = initial_state(self._at(name, instants, self._resting(group, instants)))[None]
            self._solve_without_storage(tuple(name for name in group if name not in stored), instants)
        states = self._stacked(instants)
        return Span(instants, states, states[0], [])

    def advance(self, steps: range, state: Tensor) -> Span:
        instants, before = instants_of(steps), self.equation.split(state)
        self._known, self._first, stages = {}, instants.start, list[Stage]()
        for group in self.equation.system.order:
            if not any(map(self._has_storage, group)):
                self._solve_without_storage(group, instants, before)
            elif len(group) > 1:
                self._advance_cycle(group, instants, before)
            else:
                (name,) = group
                span = self._stepper(name).advance(steps, before[name][: self.equation.members[name].shape[0]])
                self._known[name], stages = span.states, stages + span.stages
        return Span(instants, self._stacked(instants), state, stages)

    def _solve_without_storage(self, group: Group, instants: range, before: States | None = None) -> None:
        """At all the `instants` at once, or for good at the first."""
        if not group:
            return
        if group[0] in self._constant:
            self._known |= {name: self._constant[name] for name in group}
            return
        own = instants if group[0] in self._varying else instants[:1]
        states = self._states(own)
        if len(group) > 1:
            solved = self._solve_steady_cycle(group, own, states, before)
        else:
            equation = self._at(group[0], own, states)
            is_kept = not instants.start or not self._member(group[0]).varies(equation.terms.operator)
            solved = {group[0]: self._solve(group[0], equation, self._cache(group[0]) if is_kept else SolveCache())}
        self._known |= {name: state.unflatten(0, (len(own), -1)) for name, state in solved.items()}
        if group[0] not in self._varying:
            self._constant |= {name: self._known[name] for name in group}

    def _solve(self, name: str, equation: BatchEquation, cache: SolveCache) -> Tensor:
        if name in self.equation.bodies:
            return self.equation.body(name, equation).solve(self._solvers((name,)), cache)
        return solve(equation, self._solvers((name,)), cache).state

    def _solve_steady_cycle(self, group: Group, instants: range, others: States, before: States | None) -> States:
        def sweep(states: States) -> States:
            for name in group:
                equation = self._at(name, instants, others | states)
                states = states | {name: self._solve(name, equation, SolveCache(state=states[name]))}
            return states

        with torch.no_grad():
            guess = self._resting(group, instants)
            earlier = {name: self._cache(name).state for name in group}
            if before is not None:
                guess = {name: before[name].repeat(len(instants), 1, 1)[: len(guess[name])] for name in group}
            elif all(own is not None and own.shape == guess[name].shape for name, own in earlier.items()):
                guess = earlier  # type: ignore[assignment]
            else:
                guess = sweep({name: guess[name] for name in group})
        solved = self._solve_cycle(group, instants, others, guess, self._steady_residual, sweep)
        for name in group:
            self._cache(name).state = solved[name].detach()
        return solved

    def _advance_cycle(self, group: Group, instants: range, before: States) -> None:
        history = [{name: before[name][: self.equation.members[name].shape[0]] for name in group}]
        shift = 1 / (GAMMA * float(self.equation.grid.sizes[instants.start // 2]))
        for instant in instants:
            own, last = range(instant, instant + 1), history[-1]
            known = last if instant % 2 else {name: torch.lerp(history[-2][name], last[name], THETA) for name in group}
            residual, others = partial(self._stage_residual, known, shift), self._states(own)
            sweep = partial(self._sweep_stage, own, others, residual)
            history.append(self._solve_cycle(group, own, others, last, residual, sweep))
        self._known |= {name: torch.stack([states[name] for states in history[1:]]) for name in group}

    def _sweep_stage(self, instants: range, others: States, residual: Callable[..., Any], states: States) -> States:
        for name in list(states):
            equation, last = self._at(name, instants, others | states), states[name]
            if self._has_storage(name):
                solved = solve_stage(residual(name, equation), self._solvers((name,)), last, last, None).state
            else:
                solved = self._solve(name, equation, SolveCache(state=last))
            states = states | {name: solved}
        return states

    def _solve_cycle(
        self,
        group: Group,
        instants: range,
        others: States,
        guess: States,
        residual: Callable[[str, BatchEquation], Any],
        sweep: Callable[[States], States],
    ) -> States:
        def residuals(states: States, checked: bool) -> States:
            functions = {name: residual(name, self._at(name, instants, others | states)) for name in group}
            return {name: function(states[name], checked) for name, function in functions.items()}

        equations = {name: self._at(name, instants, others) for name in group}
        boundaries = {name: self._steady_form(name, own).boundary() for name, own in equations.items()}
        guess = {
            name: torch.where(self._free(name), guess[name].detach(), 0.0 if own is None else own.detach())
            for name, own in boundaries.items()
        }
        return solve_cycle(residuals, sweep, guess, boundaries, self._solvers(group), equations[group[0]])

    def _steady_form(self, name: str, equation: BatchEquation) -> Any:
        return self.equation.body(name, equation) if name in self.equation.bodies else equation

    def _steady_residual(self, name: str, equation: BatchEquation) -> Any:
        return self.equation.body(name, equation) if name in self.equation.bodies else Residual(equation)

    def _stage_residual(self, known: States, shift: float, name: str, equation: BatchEquation) -> Any:
        if not self._has_storage(name):
            return self._steady_residual(name, equation)
        return StageResidual(equation, known[name], shift)

    def _resting(self, group: Group, instants: range) -> States:
        """The known states, and for the rest of a `group` their initial states or mean Dirichlet values."""
        states, sizes = self._states(instants), dict(zip(self.equation.members, self.equation.sizes, strict=True))
        missing = [name for name in group if name not in states] if len(group) > 1 else []
        for name in missing:
            rows = len(instants) * self.equation.members[name].shape[0]
            states[name] = self.equation.like.new_zeros(rows, sizes[name], self.equation.steady.samples)
        for name in missing:
            if name not in self.equation.bodies:
                states[name] = steady_start(self._at(name, instants, dict(states)), self._free(name))
        return states

    def _stepper(self, name: str) -> Stepper:
        if name not in self._steppers:
            equation = self._member(name)
            terms, has_one_control = equation.terms, equation.shape[0] == 1
            is_fixed = (
                terms.is_linear
                and not equation.varies(terms.operator)
                and (terms.has_fixed_operator or has_one_control)
            )
            kind = FixedMatrixStepper if is_fixed else StagewiseStepper
            self._steppers[name] = kind(equation, self._solvers((name,)))
        return self._steppers[name]

    def _member(self, name: str) -> MemberEquation:
        return MemberEquation(**vars(self.equation.members[name]), whole=self.equation, states=self._states)

    def _at(self, name: str, instants: range, states: States) -> BatchEquation:
        return self.equation.at(name, instants, states)

    def _states(self, instants: range) -> States:
        """Those that are known so far, at some of the span's instants."""
        own, controls = slice(instants.start - self._first, instants.stop - self._first), self.equation.shape[0]
        chosen = {name: state if len(state) == 1 else state[own] for name, state in self._known.items()}
        if len(instants) > 1:
            chosen = {name: x if len(x) == 1 else x.expand(-1, controls, -1, -1) for name, x in chosen.items()}
        return {name: in_rows(state, len(instants)) for name, state in chosen.items()}

    def _stacked(self, instants: range) -> Tensor:
        controls, _, samples = self.equation.shape
        parts = [self._known[name].expand(len(instants), controls, -1, samples) for name in self.equation.members]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2)

    def _has_storage(self, name: str) -> bool:
        return self.equation.members[name].terms.storage is not None

    def _cache(self, name: str) -> SolveCache:
        return self._caches.setdefault(name, SolveCache())

    def _free(self, name: str) -> Tensor:
        graph = self._solvers((name,)).stiffness
        return upload(~graph.fixed[:, None], self.equation.like.device)
