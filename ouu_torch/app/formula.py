"""Formulas in config values, such as "sin(pi*x) * (y < 0.5)". They are interpreted, never executed."""

import inspect
import math
import re
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from ouu_torch.app.postfix import COMPARISONS, FormulaError, Step, postfix
from ouu_torch.errors import InputError
from ouu_torch.text import plain

_COMPONENT = "__at"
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

    Two sides are equal if they differ by no more than a slight shift of the point changes. That holds in any units.
    So each value has a first axis: the point itself and then, if the formula needs it, its shift along each axis.
    """

    def __init__(self, name: str, text: str) -> None:
        self._name, self._text = name, text
        try:
            self._steps = postfix(text)
        except FormulaError as error:
            raise self._error(str(error)) from None
        self._symbols = {symbol for step in self._steps for symbol in step.symbols}

    def __call__(self, points: Tensor) -> Tensor:
        shifted = _with_shifts(points) if self._symbols & {"==", "!="} else points[None]
        names = dict(zip("xyz", shifted.unbind(-1), strict=False))
        if "r" in self._symbols:
            names["r"] = shifted.norm(dim=-1)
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
            f"`{self._name}` = '{plain(self._text)}' {what}. Give a file, a run's folder, or a formula of numbers, "
            f"x, y, z, r, pi, + - * / **, comparisons, and, or, not, {', '.join(name for name, _ in _FUNCTIONS)}."
        )


class TermFormula(Formula):
    """A term of an equation. Beside the coordinates it may use the `known` names, and components such as v[0].

    With u comes its gradient, as grad_u[0] and so on, unless that name is known as something else.
    """

    def __init__(self, name: str, text: str, known: Collection[str]) -> None:
        super().__init__(name, re.sub(r"\[\s*(\d+)\s*\]", rf"{_COMPONENT}\1", text))
        self._text = text
        values = {step.symbols[0] for step in self._steps if not step.operands}
        names = {symbol.partition(_COMPONENT)[0] for symbol in values if symbol.isidentifier()} - _CONSTANTS.keys()
        self._vectors = {"grad_u"} - set(known) if "u" in known else set()
        known = [*known, *self._vectors]
        for unknown in sorted(names - {*"xyzr", *known}):
            raise InputError(
                f"`{name}` uses {plain(unknown)!r}, which is not known. It may use: {', '.join([*'xyzr', *known])}."
            )
        for vector in sorted(values & self._vectors):
            raise InputError(f"`{name}` uses {vector}, which is a vector. Take its components, as in {vector}[0].")
        self.arguments = sorted({"x" if symbol in ("x", "y", "z", "r") else symbol for symbol in names})
        keyword = inspect.Parameter.KEYWORD_ONLY
        self.__signature__ = inspect.Signature([inspect.Parameter(name, keyword) for name in self.arguments])

    def __call__(self, **arguments: Tensor) -> Tensor:  # type: ignore[override]
        names = dict(arguments)
        if "x" in arguments:
            names |= dict(zip("xyz", arguments["x"].unbind(-1), strict=False))
        if "r" in self._symbols:
            names["r"] = arguments["x"].norm(dim=-1)
        for symbol in self._symbols:
            vector, is_component, index = symbol.partition(_COMPONENT)
            if is_component:
                has_components = vector in self._vectors or (
                    vector not in ("u", "control") and arguments[vector].ndim == 2
                )
                if not has_components or int(index) >= arguments[vector].shape[-1]:
                    raise self._error(f"cannot use {vector}[{index}]")
                names[symbol] = arguments[vector][..., int(index)]
        return self._evaluate(names)

    def _value(self, step: Step, names: dict[str, Tensor]) -> Tensor:
        (symbol,) = step.symbols
        if symbol in _CONSTANTS or not symbol.isidentifier():
            return torch.tensor(_CONSTANTS[symbol] if symbol in _CONSTANTS else float(symbol), dtype=torch.float64)
        return super()._value(step, names)

    def _compare(self, symbol: str, left: Tensor, right: Tensor) -> Tensor:
        return (_LOGIC | {"==": torch.eq, "!=": torch.ne})[symbol](left, right)


def as_part(name: str, value: Any) -> Any:
    """A string with a comparison in it is a predicate; any other is a name."""
    if isinstance(value, list):
        return [as_part(name, one) for one in value]
    if value is None or not set(str(value)) & set("<=>"):
        return value if value is None else str(value)
    formula = Formula(name, value)

    def predicate(points: Tensor) -> Tensor:
        return formula(points) != 0

    predicate.__name__ = value
    return predicate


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
