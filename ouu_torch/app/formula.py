"""Formulas in config values, such as "sin(pi*x) * (y < 0.5)". They are interpreted, never executed."""

import ast
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputError

_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs")},
    "min": torch.minimum,
    "max": torch.maximum,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: torch.logical_not,
    ast.And: torch.logical_and,
    ast.Or: torch.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: functools.partial(torch.isclose, rtol=1e-9, atol=1e-12),
}


class Formula:
    """Points (..., d) ↦ values (...). x, y, z are their coordinates, r their norm; true is 1, false 0."""

    def __init__(self, name: str, text: str) -> None:
        self._name, self._text = name, text
        try:
            self._tree = ast.parse(text.strip().replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError):
            raise self._error("is not a formula") from None

    def __call__(self, points: Tensor) -> Tensor:
        names = dict(zip("xyz", points.unbind(-1), strict=False))
        if "r" in self._text:
            names["r"] = points.norm(dim=-1)
        names |= {"pi": points.new_tensor(math.pi), "inf": points.new_tensor(math.inf)}
        return self._evaluate(self._tree, names).expand(points.shape[:-1])

    def _evaluate(self, node: ast.expr, names: dict[str, Tensor]) -> Tensor:
        def values(*nodes: ast.expr) -> list[Tensor]:
            return [self._evaluate(child, names) for child in nodes]

        try:
            match node:
                case ast.Constant(value=int() | float() as number):
                    return names["pi"].new_tensor(float(number))
                case ast.Name(id=name):
                    return names[name]
                case ast.UnaryOp(op=op, operand=operand):
                    return _OPERATORS[type(op)](*values(operand)).double()
                case ast.BinOp(left=left, op=op, right=right):
                    return _OPERATORS[type(op)](*values(left, right))
                case ast.BoolOp(op=op, values=operands):
                    return functools.reduce(_OPERATORS[type(op)], values(*operands)).double()
                case ast.Compare(left=left, ops=ops, comparators=others):
                    terms = values(left, *others)
                    links = (_OPERATORS[type(op)](*terms[k : k + 2]) for k, op in enumerate(ops))
                    return functools.reduce(torch.logical_and, links).double()
                case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                    return _FUNCTIONS[name](*values(*arguments))
        except (KeyError, TypeError, OverflowError):
            pass
        text = ast.unparse(node)
        why = f", since the domain is {len(names.keys() & set('xyz'))}-D" if text in ("y", "z") else ""
        raise self._error(f"cannot use {text!r}{why}")

    def _error(self, what: str) -> InputError:
        return InputError(
            f"`{self._name}` = {self._text!r} {what}. Give a file, a run's folder, or a formula of numbers, "
            f"x, y, z, r, pi, + - * / **, comparisons, and, or, not, {', '.join(_FUNCTIONS)}."
        )
