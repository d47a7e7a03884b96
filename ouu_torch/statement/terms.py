"""The forms that one term of an equation takes: data, a pointwise function, and two special cases."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_number
from ouu_torch.files.data.time_table import TimeTable
from ouu_torch.geometry.interpolate import Interpolant
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.model.binding import TIME, signature_of, unknown_parameter
from ouu_torch.model.calling import call
from ouu_torch.statement.coupling import parameter_of
from ouu_torch.statement.data import ByZone, Constant, Data, as_data, flattened
from ouu_torch.statement.parts import Part, as_part
from ouu_torch.statement.quotients import with_quotients

GRADIENT, OUTFLOW = "∇u", "outflow of u"
"""What the parameters `grad_u` and `outflow` get. No random input can have these names, so one may have those."""
_PARAMETERS = {GRADIENT: "grad_u", OUTFLOW: "outflow", TIME: "t"}
_ADVICE = (
    "Components lie last: write x[..., 0], or k[..., None, None] * matrix. "
    "A term is tried at made-up values too, so a table must extrapolate."
)

TermTensors = dict[str, Tensor]
"""A term's own tensors on one level: the `values` of data, or a module's parameters by their names."""


class Arguments(Protocol):
    """What a batch offers the terms at m sites. Everything broadcasts to (..., m, B), with any components last."""

    def __getitem__(self, name: str) -> Tensor:
        """x, u, ∇u, the control, or a random input."""

    def exponential(self, name: str) -> Tensor:
        """exp(Z − mean) of a Gaussian field."""

    def tensors(self, term: "Term") -> TermTensors: ...


@dataclass(frozen=True, eq=False)
class Term(ABC):
    name: str

    @property
    def depends(self) -> frozenset[str]:
        """The arguments that it takes."""
        return frozenset()

    @property
    def takes_state(self) -> bool:
        return "u" in self.depends or GRADIENT in self.depends

    @abstractmethod
    def values(self, arguments: Arguments) -> list[Tensor]:
        """One, one for each axis, or those of a tensor row by row."""

    def members(self) -> Iterator["Term"]:
        """Itself, and the terms that it is made of."""
        yield self


@dataclass(frozen=True, eq=False)
class DataTerm(Term):
    """It is taken once on the finest mesh, and averaged down."""

    data: Data

    def values(self, arguments: Arguments) -> list[Tensor]:
        return [arguments.tensors(self)["values"]]


class Quirks(NamedTuple):
    """What a function needs beyond a plain call."""

    changes_arguments: bool = False
    differenced: Mapping[str, bool] = {}  # Where autograd fails: the arguments, and whether each has components.
    jumps: tuple[float, ...] = ()  # The u at which it does.
    has_humps: bool = False  # Whether it turns more than once as u grows.
    has_inflection: bool = False  # Whether its slope does so at all.


@dataclass(frozen=True, eq=False)
class Pointwise(Term):
    function: Callable[..., object]
    keywords: dict[str, str]  # What each of its parameters gets.
    returns_matrix: bool = False  # Whether it returns one tensor whose last two axes are (d, d).
    components: int = 1
    quirks: Quirks = field(default_factory=Quirks)

    @property
    def depends(self) -> frozenset[str]:
        return frozenset(self.keywords.values())

    def values(self, arguments: Arguments) -> list[Tensor]:
        given, tensors = {name: arguments[name] for name in self.keywords.values()}, arguments.tensors(self)
        return with_quotients(lambda own: self._evaluate(own, tensors), given, self.quirks.differenced)

    def _evaluate(self, given: Mapping[str, Tensor], tensors: TermTensors) -> list[Tensor]:
        keywords = {parameter: given[name] for parameter, name in self.keywords.items()}
        if self.quirks.changes_arguments:
            keywords = {parameter: x.clone() for parameter, x in keywords.items()}
        result = call(self.name, self.function, {}, keywords, tensors, _ADVICE)
        result = torch.as_tensor(result) if isinstance(result, np.ndarray) else result
        components = list(result.flatten(-2).unbind(-1)) if self.returns_matrix else flattened(result)
        if not all(isinstance(x, int | float) or (isinstance(x, Tensor) and not x.is_complex()) for x in components):
            raise InputError(f"`{self.name}` must return real tensors or numbers, not {result!r:.60}.")
        return [x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64) for x in components]

    def with_symbol(self, name: str, others: Mapping[str, Tensor]) -> Callable[[object], object]:
        """As a function of the argument `name` alone."""

        def function(symbol: object) -> object:
            given = {own: symbol if key == name else others[key].clone() for own, key in self.keywords.items()}
            return call(self.name, self.function, {}, given)

        return function


@dataclass(frozen=True)
class Clamp:
    """The numbers between which a coefficient is held."""

    lower: float | None = None
    upper: float | None = None

    @classmethod
    def parse(cls, name: str, low: object, high: object) -> "Clamp":
        lower = None if low in (None, 0) else check_number(name, low, 0)
        upper = None if high in (None, torch.inf) else check_number(name, high, 0)
        if lower and upper and lower > upper:
            raise InputError(f"`{name}` must be (lower, upper) with lower <= upper, not {(low, high)!r}.")
        return cls(lower, upper)

    def __bool__(self) -> bool:
        return bool(self.lower or self.upper)

    def __call__(self, coefficient: Tensor) -> Tensor:
        return coefficient.clamp(self.lower, self.upper) if self else coefficient


@dataclass(frozen=True, eq=False)
class Lognormal(Term):
    """factor · exp(Z) for the Gaussian input `field`. Its tensor `values` is factor · exp(mean).

    Knowing this form allows preintegration, and a special preconditioner.
    """

    field: str
    factor: Data | None = None
    clamp: Clamp = Clamp()

    @property
    def depends(self) -> frozenset[str]:
        return frozenset({self.field})

    def values(self, arguments: Arguments) -> list[Tensor]:
        return [self.clamp(arguments.exponential(self.field) * arguments.tensors(self)["values"])]


@dataclass(frozen=True, eq=False)
class Zoned(Term):
    """A term for each zone, beside the share of each cell that the zone has. A coarse cell may lie in several."""

    zones: tuple[tuple[DataTerm, Term], ...]

    @property
    def depends(self) -> frozenset[str]:
        return frozenset({"x"}).union(*(term.depends for _, term in self.zones))

    def values(self, arguments: Arguments) -> list[Tensor]:
        total = torch.zeros(())
        for zone, term in self.zones:
            (share,), (value, *more) = zone.values(arguments), term.values(arguments)
            if more:
                raise InputError(f"`{self.name}` must be a tuple in each zone, not a function that returns one.")
            total = total + share * torch.where(share > 0, value.to(share), 0.0)
        return [total]

    def members(self) -> Iterator[Term]:
        yield self
        for zone, term in self.zones:
            yield zone
            yield from term.members()


def as_term(
    name: str,
    given: object,
    named: NamedMesh,
    known: Collection[str],
    rest: float | None = 0.0,
    aliases: Mapping[str, str] = {},
) -> Term:
    """`known` are the names that a function may take. Outside all its zones, a term by zone is `rest`."""
    if isinstance(given, Mapping):
        terms = [as_term(name, value, named, known, aliases=aliases) for value in given.values()]
        if all(isinstance(term, DataTerm) for term in terms):
            return DataTerm(name, as_data(name, given, named, rest=rest))
        return Zoned(name, tuple(zip(zone_shares(name, list(map(as_part, given)), named, rest), terms, strict=True)))
    if isinstance(given, TimeTable) and TIME in known:
        return Pointwise(name, given, {"x": "x", "t": TIME} if given.profiles else {"x": TIME})
    if not callable(given) or isinstance(given, Interpolant | TimeTable | nn.ParameterDict | nn.ModuleDict):
        return DataTerm(name, as_data(name, given, named, rest=rest))
    term = as_pointwise(name, given, known, {key: own for key, own in aliases.items() if own in known})
    return DataTerm(name, as_data(name, given, named)) if term.depends == {"x"} else term


def is_zero(term: Term) -> bool:
    if not isinstance(term, DataTerm) or not isinstance(term.data, Constant):
        return False
    return not term.data.value.requires_grad and float(term.data.value) == 0


def zone_shares(name: str, zones: Sequence[Part], named: NamedMesh, rest: float | None) -> list[DataTerm]:
    """For each zone, 1 where it holds and 0 where another does."""

    def share(own: int) -> ByZone:
        return ByZone(name, tuple((part, as_data(name, float(k == own), named)) for k, part in enumerate(zones)), rest)

    return [DataTerm(name, share(k)) for k in range(len(zones))]


def as_pointwise(
    name: str, function: Callable[..., object], known: Collection[str], aliases: Mapping[str, str] = {}
) -> Pointwise:
    """A parameter `grad_u` or `outflow` keeps its default, if it has one. `aliases` are further parameters for some."""
    if (signature := signature_of(function)) is None:
        raise InputError(f"`{name}` has no named parameters. Wrap it, as in lambda k: torch.exp(k).")
    if isinstance(function, nn.Module) and list(signature.parameters) == ["input"]:  # torch's own modules.
        return Pointwise(name, function, {"input": "x"})
    offered, keywords = {_PARAMETERS.get(key, parameter_of(key)): key for key in known} | dict(aliases), {}
    for key, parameter in signature.parameters.items():
        if key in known:
            keywords[key] = key
        elif key in offered and offered[key] not in (GRADIENT, OUTFLOW):
            keywords[key] = offered[key]
        elif parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD:
            if key not in offered:
                raise unknown_parameter(name, key, offered)
            keywords[key] = offered[key]
    return Pointwise(name, function, keywords)
