"""A system of equations under any actuators, in the one form that the package works with."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from torch import nn

from ouu_torch.errors import InputError, check_type
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.model.binding import TIME
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.coupling import Coupled, coupled_inputs, solving_order
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.elasticity import Elasticity, ElasticTerms, parse_elasticity
from ouu_torch.statement.equation import Equation, parse
from ouu_torch.statement.given import batched
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.terms import Term
from ouu_torch.text import listed

ONLY_STATE, ONLY_ACTUATOR = "u", "control"
"""The names of those that the user has not named."""
_RESERVED = ("x", "t", "u", "grad_u", "mesh", "control", "coefficients", "weights")


@dataclass(frozen=True, eq=False)
class Member:
    """One equation of a system. That of a `body` has only those `terms` and `conditions` which help to evaluate it."""

    terms: Terms
    conditions: Conditions
    body: ElasticTerms | None = None

    def refined(self, transfer: Transfer) -> "Member":
        body = self.body and self.body.refined(transfer)
        return Member(body.terms if body else self.terms.refined(transfer), self.conditions.refined(transfer), body)


@dataclass(frozen=True, eq=False)
class System:
    """Its `members` by the names of their states, which terms take as the `coupled` inputs.

    Attributes:
        by_item: the given data that differs between the items of a batch, as their controls do.
    """

    members: dict[str, Member]
    coupled: dict[str, Coupled]
    by_item: frozenset[str] = frozenset()

    @cached_property
    def order(self) -> list[tuple[str, ...]]:
        return solving_order({name: self.sources(own.terms.depends) for name, own in self.members.items()})

    @property
    def is_linear(self) -> bool:
        """Whether it is a chain of equations, each of which is linear in its own state."""
        return all(len(group) == 1 and self.members[group[0]].terms.is_linear for group in self.order)

    def sources(self, depends: Collection[str]) -> set[str]:
        """The states and actuators among what some terms take."""
        return {self.coupled[name].source for name in depends if name in self.coupled}

    def reached(self, first: Collection[str], by_time: bool = False) -> frozenset[str]:
        """Some states and actuators, and all states that follow from them. `by_time` adds those that follow from t."""
        found = set(first)
        for group in self.order:
            terms = [self.members[name].terms for name in group]
            has_time = by_time and any(TIME in own.depends or own.storage for own in terms)
            if has_time or any(self.sources(own.depends) & found for own in terms):
                found.update(group)
        return frozenset(found)

    def controlled(self, actuators: Collection[str]) -> frozenset[str]:
        """The `actuators`, and the states that differ from one control to another."""
        return self.reached(
            [*actuators, *(name for name, own in self.members.items() if own.terms.depends & self.by_item)]
        )

    def inputs_from(self, sources: Collection[str]) -> frozenset[str]:
        return frozenset(name for name, own in self.coupled.items() if own.source in sources)

    def terms_of(self, name: str, actuators: Collection[str], has_time: bool) -> Terms:
        """A member's, which know what varies with the `actuators` and in time. In time, all states count as varying."""
        varying = self.controlled(actuators) | set(self.members if has_time else ())
        scalars = self.inputs_from([state for state, own in self.members.items() if own.body is None])
        return replace(
            self.members[name].terms,
            by_control=self.inputs_from(varying) | self.by_item,
            changing=self.inputs_from(self.reached((), by_time=True)) | {TIME},
            nodal_states=frozenset(key for key in scalars if not self.coupled[key].is_gradient),
        )

    def refined(self, transfer: Transfer) -> "System":
        return replace(self, members={name: own.refined(transfer) for name, own in self.members.items()})


def check_system_names(states: Collection[object], actuators: Collection[object], random: Collection[str]) -> None:
    """Of those that the user has named. Functions could not tell two of one name apart."""
    seen = dict.fromkeys(random, "a random input")
    for argument, kind, names in (("equation", "a state", states), ("actuator", "an actuator", actuators)):
        for name in names:
            is_own = (name, argument) in ((ONLY_STATE, "equation"), (ONLY_ACTUATOR, "actuator"))
            is_free = is_own and (name != ONLY_STATE or len(states) == 1)
            if (
                not isinstance(name, str)
                or not name.isidentifier()
                or (name in _RESERVED and not is_free)
                or hasattr(nn.ModuleDict(), name)
            ):
                raise InputError(
                    f"`{argument}` cannot have the name {name!r}. Choose one that a function's parameter can have, "
                    f"other than {', '.join(_RESERVED)}."
                )
            if name in seen or name.removeprefix("grad_") in {*states} - {name}:
                known = listed(dict.fromkeys([*random, *map(str, states), *map(str, actuators)]))
                other = seen.get(name, "a state's gradient")
                raise InputError(f"The name {name!r} is used twice, for {other} and {kind}. Rename one of: {known}.")
            seen[name] = kind


def parse_system(
    equations: Mapping[str, Equation | Elasticity],
    actuators: Collection[str],
    named: NamedMesh,
    inputs: dict[str, RandomInput],
) -> System:
    """As it is now, on the finest mesh `named`. Under a `Time`, the `inputs` include the time."""
    dim, members = named.mesh.dim, dict[str, Member]()
    if not equations:
        raise InputError('`equation` is empty. Map a name to each equation, as in {"h": Equation(), "c": Equation()}.')
    for equation in equations.values():
        check_type("equation", equation, Equation | Elasticity, "Equation(diffusion=lambda k: k.exp())")
    components = {name: (dim,) if isinstance(own, Elasticity) else () for name, own in equations.items()}
    coupled = coupled_inputs(components, actuators, dim)
    for name, equation in equations.items():
        others = inputs | {key: own for key, own in coupled.items() if own.source != name}
        if isinstance(equation, Elasticity):
            body = parse_elasticity(equation, named, others)
            members[name] = Member(body.terms, Conditions((), (), "flux", needs_dirichlet=False), body)
        else:
            members[name] = Member(*parse(equation, named, others, own_name=name))
    system = System(members, coupled, batched(inputs))
    _check_cycles(system)
    return system


def _check_cycles(system: System) -> None:
    for group in system.order:
        for name in group:
            member = system.members[name]
            values: list[Term] = [term for _, term in member.terms.dirichlet]
            values += [term for own in member.body.supports for term in own.values] if member.body else []
            if others := {source for term in values for source in system.sources(term.depends)} & {*group}:
                raise InputError(
                    f"The `dirichlet` values of {name!r} take {listed(sorted(others))}, which depends on {name!r} in "
                    "turn. Give that condition as a `flux` with a large factor instead."
                )
