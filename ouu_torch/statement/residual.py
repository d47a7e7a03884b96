"""All the terms of an equation, in the form that the package works with."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ouu_torch.geometry.transfer import Transfer
from ouu_torch.model.binding import TIME
from ouu_torch.statement.parts import Part
from ouu_torch.statement.terms import GRADIENT, DataTerm, Lognormal, Term, Zoned

PlaceKey = int | Part
"""Where a term is taken: `CELLS`, `NODES`, the faces of a goal's part, or else a number from 1 on.

The numbers count first the flux parts and the lines, and then the Dirichlet parts.
"""
CELLS = 0

NODES = -1
"""The place at which a function of the whole state gets fields."""


class Coupling(NamedTuple):
    """What decides the pattern of the matrices."""

    all_edges: bool = False  # Nodes are coupled across right angles too, on any mesh.
    advects: bool = False
    by_axis: bool = False  # The diffusion differs between the axes.


class Density(NamedTuple):
    """It adds sign · ∫ term φ_i over its place to the residual: +1 for a reaction, −1 for a source or a flux."""

    term: Term
    place: PlaceKey
    sign: float


@dataclass(frozen=True, eq=False)
class Terms:
    """The residual is transport + Σ densities − gain · ∫ z φ_i.

    Attributes:
        dirichlet: by place, the values that are not fixed data. The others are in the problem's setting.
        components: of the diffusion: one, one an axis, or those of a full tensor.
        is_linear: whether the residual is affine in u.
        initial_state: if the user has given one, and it counts: with `storage`, or in a nonlinear equation.
        storage: the factor of ∂u/∂t, if there is one. It is no part of the residual.
        others: further terms to evaluate, such as a body's loads. They are no part of it either.
        by_control: the arguments that differ from one control to another.
        changing: those that change in time under a constant control.
        nodal_states: those that are a system's other states, which densities take at the corners as they take u.
    """

    diffusion: tuple[Term, ...]
    velocity: tuple[Term, ...] = ()
    densities: tuple[Density, ...] = ()
    gain: float = 1.0
    dirichlet: tuple[tuple[int, Term], ...] = ()
    components: int = 1
    is_linear: bool = True
    initial_state: Term | None = None
    storage: Term | None = None
    others: tuple[Density, ...] = ()
    by_control: frozenset[str] = frozenset({"control"})
    changing: frozenset[str] = frozenset({TIME})
    nodal_states: frozenset[str] = frozenset()

    def placed(self) -> Iterator[tuple[PlaceKey, Term]]:
        """Those that are evaluated for each batch, with their places."""
        yield from ((CELLS, term) for term in self.transport)
        yield from ((density.place, density.term) for density in self.densities if density.term.depends)
        yield from self.dirichlet
        yield from ((density.place, density.term) for density in self.others)
        if self.initial_state is not None:
            yield NODES, self.initial_state
        if self.storage is not None:
            yield CELLS, self.storage

    @property
    def transport(self) -> tuple[Term, ...]:
        return self.diffusion + self.velocity

    @property
    def loads(self) -> list[Density]:
        """Those that are data, and so are integrated once."""
        return [density for density in self.densities if not density.term.depends]

    @cached_property
    def operator(self) -> list[Term]:
        """Those that the matrices depend on."""
        reactions = [density.term for density in self.densities if density.term.takes_state]
        return [*self.transport, *reactions, *filter(None, [self.storage])]

    @cached_property
    def depends(self) -> frozenset[str]:
        return frozenset().union(*(term.depends for _, term in self.placed()))

    @property
    def has_fixed_operator(self) -> bool:
        """Whether a sample's matrix is the same under every control, so that its factors can be kept."""
        return self.is_linear and not any(term.depends & self.by_control for term in self.operator)

    @property
    def has_changing_operator(self) -> bool:
        """Whether the matrices depend on the time."""
        return any(term.depends & self.changing for term in self.operator)

    @property
    def is_affine_in_control(self) -> bool:
        """Whether the control is nothing but a load on a linear equation. J is then convex."""
        return self.is_linear and "control" not in self.depends

    @property
    def lognormal(self) -> Lognormal | None:
        """The diffusion, if it is lognormal and all that the matrices hold, as in the paper."""
        (first, *others) = self.operator
        return first if isinstance(first, Lognormal) and not others else None

    @property
    def has_nonlinear_coupling(self) -> bool:
        """Whether a node's residual depends on its neighbours other than linearly."""
        return GRADIENT in self.depends or any(term.takes_state for term in self.transport)

    @property
    def coupling(self) -> Coupling:
        is_tensor = self.components > 3
        return Coupling(is_tensor or self.has_nonlinear_coupling, bool(self.velocity), self.components > 1)

    def refined(self, transfer: Transfer) -> "Terms":
        return replace(
            self,
            diffusion=tuple(refined_term(term, transfer) for term in self.diffusion),
            velocity=tuple(refined_term(term, transfer) for term in self.velocity),
            densities=tuple(Density(refined_term(term, transfer), place, sign) for term, place, sign in self.densities),
            dirichlet=tuple((place, refined_term(term, transfer)) for place, term in self.dirichlet),
            initial_state=self.initial_state and refined_term(self.initial_state, transfer),
            storage=self.storage and refined_term(self.storage, transfer),
        )


def refined_term(term: Term, transfer: Transfer) -> Term:
    if isinstance(term, DataTerm):
        return replace(term, data=term.data.refined(transfer))
    if isinstance(term, Zoned):
        return replace(term, zones=tuple((zone, refined_term(own, transfer)) for zone, own in term.zones))
    return term
