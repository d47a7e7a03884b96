"""Turn what a user gives as a term into a `Term`, and try it once."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import nn

from ouu_torch.errors import InputError
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.model.inputs import Variables
from ouu_torch.statement.coupling import Coupled
from ouu_torch.statement.data import Function
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.given import Given
from ouu_torch.statement.probe import Probe
from ouu_torch.statement.quirks import examined
from ouu_torch.statement.terms import DataTerm, Pointwise, Term, Zoned, as_term

_Findings = dict[object, list[Pointwise]]
_findings: weakref.WeakKeyDictionary[nn.Module, _Findings] = weakref.WeakKeyDictionary()
"""Each equation's functions as they were found when first tried, in the order of parsing, by the kinds of input."""


class TermParser:
    """For the terms of one `equation`, in a fixed order. They may take x, the `inputs` and the `others`.

    The `aliases` are further names for those. A `variant` tells apart parses that meet other terms.
    """

    def __init__(
        self,
        equation: nn.Module,
        named: NamedMesh,
        inputs: dict[str, RandomInput],
        others: Sequence[str] = (),
        aliases: Mapping[str, str] = {},
        variant: object = None,
    ) -> None:
        kinds = (named.mesh.dim, variant, *aliases, *inputs, *map(_kind, inputs.values()))
        self._tried, self._seen = _findings.setdefault(equation, {}).setdefault(kinds, []), 0
        self._named, self._inputs, self._known, self._aliases = named, inputs, ["x", *others, *inputs], aliases
        self._points = named.mesh.centroids[np.arange(7) % len(named.mesh.cells)]
        self._probe = Probe(self._points, inputs)

    def scalar(self, name: str, given: object, known: list[str] | None = None, rest: float | None = 0.0) -> Term:
        """It may take fewer names, the `known` ones. Outside all its zones it is `rest`."""
        term = self._term(name, 0.0 if given is None else given, known or self._known, rest)
        if _count(term) != 1:
            raise InputError(f"`{name}` must be one value, not a tuple.")
        return term

    def several(self, name: str, given: Sequence[object], rest: float | None = 0.0) -> tuple[tuple[Term, ...], int]:
        """The terms, and how many components they give in all."""
        terms = [self._term(name, own, self._known, rest) for own in given]
        if len(terms) == 1 and isinstance(terms[0], DataTerm) and isinstance(terms[0].data, Function):
            terms = [DataTerm(name, component) for component in terms[0].data.components(self._named)]
        return tuple(terms), sum(map(_count, terms))

    def _term(self, name: str, given: object, known: list[str], rest: float | None) -> Term:
        return self._examined(as_term(name, given, self._named, known, rest, self._aliases))

    def _examined(self, term: Term) -> Term:
        """With what trying its functions has shown. A faulty one is so reported where it is given, not in a run."""
        if isinstance(term, Zoned):
            return replace(term, zones=tuple((zone, self._examined(own)) for zone, own in term.zones))
        if not isinstance(term, Pointwise):
            return term
        if self._seen == len(self._tried):
            self._tried.append(examined(term, self._points, self._inputs))
        self._seen += 1
        return replace(self._tried[self._seen - 1])  # A copy, since terms are told apart by identity.


def adopt(equation: nn.Module, name: str, value: object) -> None:
    """Register the modules and parameters within a term, so that optimizers and state dicts find them."""
    if isinstance(value, nn.Module | nn.Parameter):
        nn.Module.__setattr__(equation, name, value)
    elif isinstance(value, Mapping | tuple):
        for count, item in enumerate(value.values() if isinstance(value, Mapping) else value):
            adopt(equation, f"{name}_{count}", item)


def terms_of(equation: Any, as_first_given: bool = False) -> Any:
    """What the user has given to an `Equation` or an `Elasticity`, with the parameters that it holds now.

    `torch.func.functional_call` replaces those by name.
    """
    given = equation._given  # noqa: SLF001
    if as_first_given:
        return given
    return given._make(_adopted(equation, name, value) for name, value in given._asdict().items())


def _adopted(equation: nn.Module, name: str, value: Any) -> Any:
    if isinstance(value, nn.Parameter):
        return getattr(equation, name)
    if isinstance(value, Mapping):
        return {key: _adopted(equation, f"{name}_{count}", item) for count, (key, item) in enumerate(value.items())}
    if isinstance(value, tuple):
        return tuple(_adopted(equation, f"{name}_{count}", item) for count, item in enumerate(value))
    return value


def _kind(source: RandomInput) -> object:
    if isinstance(source, Variables):
        return len(source), source.is_vector
    if isinstance(source, Given):
        return source.is_field, source.components, type(source)
    return source if isinstance(source, Coupled) else None


def _count(term: Term) -> int:
    """Of its components."""
    return max((member.components for member in term.members() if isinstance(member, Pointwise)), default=1)
