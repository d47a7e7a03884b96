"""Formulas in config values, such as "sin(pi*x) * (y < 0.5)". They are interpreted, never executed."""

import inspect
import keyword
import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce

import torch
from torch import Tensor

from ouu_torch.app.postfix import COMPARISONS, FormulaError, Step, postfix
from ouu_torch.errors import InputError
from ouu_torch.files.data.time_table import TimeTable
from ouu_torch.text import plain, split_name

Data = Mapping[str, Callable[..., Tensor]]
"""Functions of points, or of points and times, by the names that formulas know them by."""

_COMPONENT = "__at"
_FOR_TIME = "For the time, set problem.time.end."
_OWN_WORDS = ("x", "y", "z", "r", "pi", "inf", "True", "False", "and", "or", "not")
_CONSTANTS = {"pi": math.pi, "inf": math.inf, "True": 1.0, "False": 0.0}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Tensor]] = {
    **{(name, 1): getattr(torch, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs")},
    ("min", 2): torch.minimum,
    ("max", 2): torch.maximum,
}
_ARITHMETIC: dict[tuple[str, int], Callable[..., Tensor]] = {
    **_FUNCTIONS,
    ("+", 1): torch.positive,
    ("-", 1): torch.neg,
    ("+", 2): torch.add,
    ("-", 2): torch.sub,
    ("*", 2): torch.mul,
    ("/", 2): torch.div,
    ("**", 2): torch.pow,
}
_LOGIC: dict[str, Callable[..., Tensor]] = {
    "not": torch.logical_not,
    "and": torch.logical_and,
    "or": torch.logical_or,
    "<": torch.lt,
    "<=": torch.le,
    ">": torch.gt,
    ">=": torch.ge,
}


class Formula:
    """Points (..., d) ↦ values (...). x, y, z are their coordinates, r their norm; true is 1, false 0.

    The names of `data` stand for its values there.

    Two sides are equal if they differ by no more than a slight shift of the point changes. That holds in any units.
    So each value has a first axis: the point itself and then, if the formula needs it, its shift along each axis.
    """

    def __init__(self, name: str, text: str, data: Data | None = None) -> None:
        self._name, self._text = name, text
        try:
            self._steps = postfix(text)
        except FormulaError as error:
            raise self._error(str(error)) from None
        self._symbols = {symbol for step in self._steps for symbol in step.symbols}
        self._names = {step.symbols[0] for step in self._steps if not step.operands and step.symbols[0].isidentifier()}
        self._data = {symbol: function for symbol, function in (data or {}).items() if symbol in self._names}

    def checked(self) -> "Formula":
        """Itself, unless it has a name that it does not know."""
        for unknown in sorted(self._names - {*_OWN_WORDS, *self._data}):
            raise self._error(f"cannot use '{plain(unknown)}'")
        return self

    def __call__(self, points: Tensor) -> Tensor:
        shifted = _with_shifts(points) if self._symbols & {"==", "!="} else points[None]
        names = dict(zip("xyz", shifted.unbind(-1), strict=False))
        if "r" in self._symbols:
            names["r"] = shifted.norm(dim=-1)
        names |= {name: function(points).to(points)[None] for name, function in self._data.items()}
        return self._evaluate(names)[0].expand(points.shape[:-1])

    def _evaluate(self, names: dict[str, Tensor]) -> Tensor:
        stack: list[Tensor] = []
        for step in self._steps:
            operands = [stack.pop() for _ in range(step.operands)][::-1]
            stack.append(self._apply(step, operands) if operands else self._value(step, names))
        return stack.pop()

    def _compare(self, symbol: str, left: Tensor, right: Tensor) -> Tensor:
        return _compare(symbol, left, right)

    def _value(self, step: Step, names: dict[str, Tensor]) -> Tensor:
        (symbol,) = step.symbols
        if symbol in names:
            return names[symbol]
        if symbol in _CONSTANTS or not symbol.isidentifier():
            x = names["x"]
            return x.new_full((1,) * x.ndim, _CONSTANTS[symbol] if symbol in _CONSTANTS else float(symbol))
        dim = len(names.keys() & set("xyz"))
        why = f", since the domain is {dim}-D" if dim and symbol in ("y", "z") else ""
        raise self._error(f"cannot use '{plain(symbol)}'{why}")

    def _apply(self, step: Step, operands: list[Tensor]) -> Tensor:
        symbol = step.symbols[0]
        if symbol in COMPARISONS:
            links = map(self._compare, step.symbols, operands, operands[1:])
            return torch.stack(torch.broadcast_tensors(*links)).all(dim=0).double()
        if symbol in _LOGIC:
            return _LOGIC[symbol](*operands).double()
        if (symbol, len(operands)) not in _ARITHMETIC:
            raise self._error(f"cannot use '{plain(symbol)}' with {len(operands)} argument(s)")
        return _ARITHMETIC[symbol, len(operands)](*operands)

    def _error(self, what: str) -> InputError:
        return InputError(
            f"`{self._name}` = '{plain(self._text)}' {what}. {_no_file(self._text)}Give a file, a run's folder, or a "
            "formula of numbers, x, y, z, r, pi, the names in problem.data, + - * / **, comparisons, and, or, not, "
            f"{', '.join(name for name, _ in _FUNCTIONS)}."
        )


class TermFormula(Formula):
    """A term of an equation. Beside the coordinates it may use the `known` names, and components such as v[0].

    With u comes its gradient, as grad_u[0] and so on, unless that name is known as something else. So it does with
    each of a system's `states`, which are given with their numbers of axes.
    """

    def __init__(
        self,
        name: str,
        text: str,
        known: Collection[str],
        data: Data | None = None,
        states: Mapping[str, int] = {},
        vectors: Collection[str] = (),
    ) -> None:
        super().__init__(name, _with_plain_components(text), data)
        self._text = text
        values = self._names
        names = {symbol.partition(_COMPONENT)[0] for symbol in values} - _CONSTANTS.keys()
        self._states = {name: axes for name, axes in {"u": 0, **states}.items() if name in known}
        self._vectors = {f"grad_{name}": axes + 1 for name, axes in self._states.items() if f"grad_{name}" not in known}
        self._vectors |= {name: axes for name, axes in self._states.items() if axes}
        self._vectors |= {name: 1 for name in vectors if name in known}
        known = list(dict.fromkeys([*"xyzr", *known, *self._vectors, *(data or {})]))
        for unknown in sorted(names - {*known}):
            raise InputError(
                f"`{name}` uses {plain(unknown)!r}, which is not known. It may use: {', '.join(known)}. "
                f"{_FOR_TIME if unknown == 't' else _no_file(text) if len(self._steps) == 1 else ''}".strip()
            )
        for vector in sorted(values & self._vectors.keys()):
            raise InputError(f"`{name}` uses {vector}, which is a vector. Take its components, as in {vector}[0].")
        self._arguments = {parameter_name(symbol): symbol for symbol in names - {*"xyzr", *self._data}}
        tables = {symbol: own for symbol, own in self._data.items() if isinstance(own, TimeTable)}
        takes_points = names & {*"xyzr", *self._data} - {symbol for symbol, own in tables.items() if not own.profiles}
        self.arguments = sorted({*self._arguments, *["x"] * bool(takes_points), *["t"] * bool(tables)})
        kind = inspect.Parameter.KEYWORD_ONLY
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in self.arguments])

    def __call__(self, /, **given: Tensor) -> Tensor:  # type: ignore[override]
        arguments = {self._arguments.get(name, name): values for name, values in given.items()}
        names = arguments | {name: _data_at(function, given) for name, function in self._data.items()}
        if "x" in arguments:
            names |= dict(zip("xyz", arguments["x"].unbind(-1), strict=False))
        if "r" in self._symbols:
            names["r"] = arguments["x"].norm(dim=-1)
        for symbol in self._symbols:
            vector, *indices = symbol.split(_COMPONENT)
            if indices:
                is_field = vector in ("control", *self._states) or vector not in arguments
                axes = self._vectors.get(vector, int(not is_field and arguments[vector].ndim == 2))
                if len(indices) != axes or max(map(int, indices)) >= arguments[vector].shape[-1]:
                    size = f", since {vector} has {arguments[vector].shape[-1]} components" if axes else ""
                    raise self._error(f"cannot use {vector}[{']['.join(indices)}]{size}")
                names[symbol] = reduce(lambda x, k: x[..., int(k)], reversed(indices), arguments[vector])
        return self._evaluate(names)

    def _value(self, step: Step, names: dict[str, Tensor]) -> Tensor:
        (symbol,) = step.symbols
        if symbol in _CONSTANTS or not symbol.isidentifier():
            return torch.tensor(_CONSTANTS[symbol] if symbol in _CONSTANTS else float(symbol), dtype=torch.float64)
        return super()._value(step, names)

    def _compare(self, symbol: str, left: Tensor, right: Tensor) -> Tensor:
        return (_LOGIC | {"==": torch.eq, "!=": torch.ne})[symbol](left, right)


def _data_at(function: Callable[..., Tensor], given: Mapping[str, Tensor]) -> Tensor:
    names = ["x"] if not isinstance(function, TimeTable) else ["x", "t"] if function.profiles else ["t"]
    return function(*(given[name] for name in names)).to(given[names[0]])


def names_in(text: str) -> set[str] | None:
    """Those that the formulas' own words do not explain; None if it is no formula."""
    try:
        steps = postfix(_with_plain_components(text))
    except FormulaError:
        return None
    calls = {step.symbols[0] for step in steps if step.operands} - {name for name, _ in _FUNCTIONS}
    values = {step.symbols[0].partition(_COMPONENT)[0] for step in steps if not step.operands}
    return {name for name in calls | values if name.isidentifier()} - {*_OWN_WORDS}


def check_name(key: str, name: object, taken: Collection[str] = ()) -> None:
    """For one that formulas are to use."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"{plain(key)} must have a name of letters, digits and _, so that formulas can use it.")
    if name in _OWN_WORDS or name in taken:
        raise InputError(f"{key} has a name that formulas use. Choose another.")


def parameter_name(name: str) -> str:
    """What the library calls a random input. It binds them to Python's parameters."""
    return f"{name}_" if keyword.iskeyword(name) or name in ("self", "mesh") else name


def _with_plain_components(text: str) -> str:
    return re.sub(r"\[\s*(\d+)\s*\]", rf"{_COMPONENT}\1", text)


def _no_file(text: str) -> str:
    return "" if os.path.exists(split_name(text)[0]) else "There is no such file either. "


def _with_shifts(points: Tensor) -> Tensor:
    """(..., d) ↦ (1 + d, ..., d). The shift is 10⁻⁹ of the points' extent, plus the rounding of their coordinates."""
    if not points.numel():
        return points[None]
    rows = points.detach().reshape(-1, points.shape[-1])
    extent = (rows.amax(dim=0) - rows.amin(dim=0)).max()
    shift = 1e-9 * extent + 1e-14 * rows.abs().max()
    return torch.stack([points, *(points + shift * axis for axis in torch.eye(points.shape[-1]).to(points))])


def _compare(symbol: str, left: Tensor, right: Tensor) -> Tensor:
    """At the point itself: (1, ...)."""
    if symbol in _LOGIC:
        return _LOGIC[symbol](left[:1], right[:1])
    difference = left - right
    changes = (difference - difference[:1]).abs().nan_to_num(nan=0, posinf=0)
    tolerance = changes.sum(dim=0) + 1e-14 * right[:1].abs().nan_to_num(posinf=0)
    equal = (left[:1] == right[:1]) | (difference[:1].abs() <= tolerance)
    return equal if symbol == "==" else ~equal
