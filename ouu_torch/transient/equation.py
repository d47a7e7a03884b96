"""The equation of one batch of samples on one level, at any of its instants."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.errors import format_point
from ouu_torch.model.binding import TIME
from ouu_torch.statement.given import Given
from ouu_torch.statement.residual import CELLS, NODES, Density, PlaceKey, Terms
from ouu_torch.statement.terms import Lognormal, Pointwise, Term, TermTensors
from ouu_torch.steady.equation import BatchEquation, Forcing
from ouu_torch.transient.grid import TimeGrid
from ouu_torch.transient.spaces import TimeControls
from ouu_torch.transient.weights import InstantWeights

_Inputs = dict[tuple[str, PlaceKey], Tensor]


class TimeForcing(NamedTuple):
    """What the controls and the fixed data bring to one level."""

    fixed: Forcing  # Without a control.
    dual: Tensor  # The control's, (periods, C, k, 1 or B).
    values: Tensor | None  # In the same shape, if a term or a goal takes them.


class Tensors(NamedTuple):
    """All by which a trajectory can be differentiated."""

    inputs: _Inputs
    exponentials: _Inputs
    terms: dict[Term, TermTensors]
    forcing: TimeForcing


@dataclass(frozen=True, eq=False)
class TimeEquation:
    """It gives the steady part F(u, t) as a `BatchEquation`, whose axis of controls may run over several instants too.

    Attributes:
        steady: knows the problem, the level and the samples, but is never evaluated.
    """

    steady: BatchEquation
    grid: TimeGrid
    controls: TimeControls
    tensors: Tensors
    _points: _Inputs = field(default_factory=dict)  # x, which all instants share.

    @classmethod
    def of(cls, steady: BatchEquation, grid: TimeGrid, controls: TimeControls, forcing: TimeForcing) -> "TimeEquation":
        """The random inputs are brought to the mesh once, for all instants."""
        statement, inputs, exponentials, points = steady.problem.statement, _Inputs(), _Inputs(), _Inputs()
        taken: list[tuple[PlaceKey, frozenset[str]]] = [(NODES, statement.at_nodes)]
        for place, term in statement.placed():
            for member in term.members():
                if isinstance(member, Lognormal):
                    exponentials[member.field, place] = steady.inputs.exponential(member.field, place)
                elif isinstance(member, Pointwise):
                    taken.append((place, member.depends))
        for place, names in taken:
            inputs |= {(name, place): steady.argument(name, place) for name in names & statement.random_inputs.keys()}
            points |= {("x", place): steady.argument("x", place)} if "x" in names else {}
        return cls(steady, grid, controls, Tensors(inputs, exponentials, steady.tensors, forcing), points)

    @property
    def terms(self) -> Terms:
        return self.steady.terms

    @property
    def level(self) -> int:
        return self.steady.level.number

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of a state: (C, n, B)."""
        forcing = self.tensors.forcing
        return forcing.dual.shape[1], forcing.fixed.load.shape[1], self.steady.samples

    @property
    def nodes(self) -> int:
        return self.shape[1]

    @property
    def like(self) -> Tensor:
        return self.tensors.forcing.dual

    def with_tensors(self, tensors: Tensors) -> "TimeEquation":
        return replace(self, tensors=tensors)

    def varies(self, terms: list[Term] | tuple[Term, ...]) -> bool:
        """Whether any of some `terms` may differ from one instant to the next, at the same state."""
        varying = {TIME} if self.controls.schedule is None else {TIME, "control"}
        return any(term.depends & varying for term in terms)

    def at(self, instants: range, repeats: int = 1, is_exact: bool = False) -> BatchEquation:
        """At J `instants`. Its states are (J·repeats·C, n, B), with the controls varying fastest.

        It has the grid's `term_times`, unless it `is_exact`.
        """
        steady, (fixed, dual, values) = self.steady, self.tensors.forcing
        rows, load = repeats * self.shape[0], fixed.load
        if self.terms.gain:
            spread, own = self.controls.spatial.spread(self.level), self._at(instants, dual)
            load = torch.add(load, own if spread is None else spread(own), alpha=self.terms.gain)
        control = None if values is None else self._in_rows(self._at(instants, values), instants, repeats)
        forcing = fixed._replace(load=self._in_rows(load, instants, repeats), control=control)
        eps = 0.0 if is_exact else torch.finfo(dual.dtype).eps
        inputs = _InputsAt(self.tensors, self.grid.term_times(instants, eps), rows, steady, not self.grid.steps)
        return BatchEquation(
            steady.problem, steady.level, steady.samples, inputs, self.tensors.terms, forcing, dict(self._points)
        )

    def period(self, instant: int) -> object:
        """What tells the control at one `instant` from that at another. None if it is a mean over several periods."""
        return self.controls.period(self.level, instant)

    def _at(self, instants: range, by_period: Tensor) -> Tensor:
        return at_instants(self.controls.shares[self.level], instants, by_period)

    def _in_rows(self, values: Tensor, instants: range, repeats: int) -> Tensor:
        """What broadcasts to (J, C, ...) ↦ (J·repeats·C, ...)."""
        by_instant = values.expand(len(instants), self.shape[0], *values.shape[-2:])
        return by_instant[:, None].expand(-1, repeats, -1, -1, -1).flatten(0, 2)


def at_instants(shares: InstantWeights, instants: range, by_period: Tensor) -> Tensor:
    """(periods, C, ...) ↦ (J or 1, C, ...), under the periods' `shares` in the instants."""
    if len(by_period) == 1:
        return by_period
    block = shares[instants]
    own = by_period[block.rows]
    return own if len(own) == 1 else block.transposed(own)


def initial_state(equation: BatchEquation) -> Tensor:
    """u at t = 0 on all nodes, (C, n, B)."""
    load, given = equation.forcing.load, equation.terms.initial_state
    values = load.new_zeros(()) if given is None else equation.values(given, NODES, {}, checked=True)[0]
    return values.expand(len(load), load.shape[1], equation.samples)


def storage_density(terms: Terms) -> Density:
    assert terms.storage is not None
    return Density(terms.storage, CELLS, 1.0)


def lumped_storage(equation: BatchEquation, u: Tensor | None, checked: bool = True) -> Tensor:
    """The diagonal S = ∫ storage φ_i, (..., n, 1 or B). Unless it is `checked`, it is NaN where it is invalid."""
    if equation.terms.storage is None:
        return equation.forcing.load.new_zeros(equation.forcing.load.shape[1], 1)
    storage = equation.integral(storage_density(equation.terms), u, checked)
    if not checked:
        return storage.where(storage >= 0, torch.nan)
    if storage.detach().min() < 0:
        *_, node, sample = (storage < 0).nonzero()[0].tolist()
        where = format_point(equation.level.mesh.points[node])
        remedy = "It must not be negative for any input or state: clamp it, or write it as an exponential."
        raise equation.failure(f"`storage` is negative near {where}", sample, remedy)
    return storage


@dataclass(frozen=True, eq=False)
class _InputsAt:
    """The `InputValues` at some `times`, each of which has that many `rows`. The time is (J·rows, 1, 1), or (1,)."""

    tensors: Tensors
    times: np.ndarray
    rows: int
    steady: BatchEquation
    is_steady: bool

    def at(self, name: str, place: PlaceKey) -> Tensor:
        if name != TIME:
            values = self.tensors.inputs[name, place]
            is_by_item = isinstance(self.steady.problem.statement.inputs[name], Given) and len(values) > 1
            return torch.cat([values] * (len(self.times) * self.rows // len(values))) if is_by_item else values
        like = self.tensors.forcing.dual
        times = self.times.copy() if len(self.times) == 1 else self.times.repeat(self.rows)[:, None, None]
        return upload(times, like.device, like.dtype)

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        return self.tensors.exponentials[name, place]

    def describe(self, sample: int) -> str:
        if self.is_steady:
            return self.steady.inputs.describe(sample)
        first, last = self.times[[0, -1]]
        when = f"{first:.6g}" if first == last else f"between {first:.6g} and {last:.6g}"
        return f" The time is {when}.{self.steady.inputs.describe(sample)}"
