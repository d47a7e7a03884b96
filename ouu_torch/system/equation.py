"""The equations of a system for one batch of samples on one level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from ouu_torch.discretization.elastic import ElasticLevel
from ouu_torch.statement.coupling import Coupled
from ouu_torch.statement.residual import NODES, PlaceKey
from ouu_torch.statement.system import System
from ouu_torch.statement.terms import Term
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.inputs import InputValues
from ouu_torch.system.body import BodyEquation
from ouu_torch.system.controls import Actuators
from ouu_torch.transient.equation import Tensors, TimeEquation, at_instants
from ouu_torch.transient.grid import TimeGrid
from ouu_torch.transient.trajectory import graph_states

States = dict[str, Tensor]
"""By name, (J·C or 1, components·n, B) at J instants."""


class SystemTensors(NamedTuple):
    """All by which a system's trajectory can be differentiated."""

    members: dict[str, Tensors]
    controls: dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class SystemEquation:
    """Its state holds those of all `members`, one after another.

    Attributes:
        members: their own equations, which know nothing yet of the others' states and of the controls.
        bodies: the levels of the elastic ones.
    """

    system: System
    members: dict[str, TimeEquation]
    bodies: Mapping[str, ElasticLevel]
    actuators: Actuators
    controls: dict[str, Tensor]
    scheduled: frozenset[str]  # The inputs that may differ from one period to the next.

    @property
    def first(self) -> TimeEquation:
        return next(iter(self.members.values()))

    @property
    def steady(self) -> BatchEquation:
        return self.first.steady

    @property
    def grid(self) -> TimeGrid:
        return self.first.grid

    @property
    def level(self) -> int:
        return self.first.level

    @property
    def like(self) -> Tensor:
        return self.first.like

    @property
    def nodes(self) -> int:
        return self.first.shape[1]

    @property
    def sizes(self) -> list[int]:
        """Of the members' states."""
        return [self.nodes * (self.steady.level.mesh.dim if name in self.bodies else 1) for name in self.members]

    @property
    def shape(self) -> tuple[int, int, int]:
        return next(iter(self.controls.values())).shape[1], sum(self.sizes), self.steady.samples

    @property
    def graph_states(self) -> int:
        """About how many states' worth of memory one step takes."""
        has_cycle = any(len(group) > 1 for group in self.system.order)
        return graph_states(
            not has_cycle
            and all(own.terms.is_linear and not self.varies(own.terms.operator) for own in self.members.values())
        )

    def varies(self, terms: Sequence[Term]) -> bool:
        """Whether any of some `terms` may differ from one instant to the next, at the same state."""
        return any(term.depends & (self.scheduled | self.first.terms.changing) for term in terms)

    @property
    def tensors(self) -> SystemTensors:
        return SystemTensors({name: own.tensors for name, own in self.members.items()}, self.controls)

    def with_tensors(self, tensors: SystemTensors) -> "SystemEquation":
        members = {name: own.with_tensors(tensors.members[name]) for name, own in self.members.items()}
        return replace(self, members=members, controls=tensors.controls)

    def split(self, state: Tensor) -> States:
        return dict(zip(self.members, state.split(self.sizes, dim=-2), strict=True))

    def controls_at(self, name: str, instants: range) -> Tensor:
        """An actuator's values, (J·C or 1, k, 1 or B)."""
        shares = self.actuators.controls[name].shares[self.level]
        return in_rows(at_instants(shares, instants, self.controls[name]), len(instants))

    def at(self, name: str, instants: range, states: States, is_exact: bool = False) -> BatchEquation:
        """A member's equation at some `instants`, under the others' `states` there."""
        return self.coupled(self.members[name].at(instants, is_exact=is_exact), instants, states)

    def coupled(self, equation: BatchEquation, instants: range, states: States) -> BatchEquation:
        return replace(equation, inputs=_CoupledValues(self, equation, instants, states))

    def body(self, name: str, equation: BatchEquation) -> BodyEquation:
        terms = self.system.members[name].body
        assert terms is not None
        return BodyEquation(equation, terms, self.bodies[name])


@dataclass(frozen=True, eq=False)
class MemberEquation(TimeEquation):
    """One member of the `whole`, as a stepper sees it. `states` gives those of the others at some instants."""

    whole: SystemEquation = field(kw_only=True)
    states: Callable[[range], States] = field(kw_only=True)

    def varies(self, terms: list[Term] | tuple[Term, ...]) -> bool:
        return self.whole.varies(terms)

    def period(self, instant: int) -> object:
        periods = [own.period(self.level, instant) for own in self.whole.actuators.controls.values()]
        return None if None in periods else periods

    def at(self, instants: range, repeats: int = 1, is_exact: bool = False) -> BatchEquation:
        states = self.states(instants)
        if repeats > 1:
            states = {name: own if len(own) == 1 else own.repeat(repeats, 1, 1) for name, own in states.items()}
        return self.whole.coupled(super().at(instants, repeats, is_exact), instants, states)


def in_rows(values: Tensor, instants: int) -> Tensor:
    """(J or 1, C, ...) ↦ (J·C, ...), or (1, ...) if that broadcasts to it."""
    return (values if values.shape[:2] == (1, 1) else values.expand(instants, *values.shape[1:])).flatten(0, 1)


@dataclass(frozen=True, eq=False)
class _CoupledValues:
    """The `InputValues` of a member's `equation`, with the other `states` and the actuators' fields."""

    whole: SystemEquation
    equation: BatchEquation
    instants: range
    states: States

    def at(self, name: str, place: PlaceKey) -> Tensor:
        equation, source = self.equation, self.equation.problem.statement.inputs[name]
        if not isinstance(source, Coupled):
            return self._drawn.at(name, place)
        if source.source in self.whole.controls:
            return self.whole.actuators.field(source.source, equation, place)(
                self.whole.controls_at(source.source, self.instants)
            )
        state, is_vector = self.states[source.source], source.source in self.whole.bodies
        state = state.unflatten(-2, (-1, self.whole.nodes)) if is_vector else state
        values = equation.gradient(state, place) if source.is_gradient else _at_sites(equation, state, place)
        return values.movedim(1, 3) if is_vector else values

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        return self._drawn.exponential(name, place)

    def describe(self, sample: int) -> str:
        return self._drawn.describe(sample)

    @property
    def _drawn(self) -> InputValues:
        return self.equation.inputs


def _at_sites(equation: BatchEquation, nodal: Tensor, place: PlaceKey) -> Tensor:
    return nodal if place == NODES else equation.place(place).midpoints(nodal)
