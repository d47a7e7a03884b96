"""Recognize functions of the forms a·v + b and c·exp(v), which have fast paths.

The function is called on a symbol for v that knows only the operations which keep those forms. Any other
raises. So a form that is recognized holds for every v, not only at some that were tried.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Number = float | Tensor


@dataclass(frozen=True, eq=False)
class Symbol:
    """slope · v + offset, or slope · exp(v) if it `is_exponential`."""

    slope: Number = 1.0
    offset: Number = 0.0
    is_exponential: bool = False

    def __add__(self, other: "Symbol | Number") -> "Symbol":
        addend = other if isinstance(other, Symbol) else Symbol(0.0, _number(other))
        if self.is_exponential or addend.is_exponential:
            raise TypeError
        return Symbol(self.slope + addend.slope, self.offset + addend.offset)

    def __mul__(self, factor: Number) -> "Symbol":
        return Symbol(self.slope * _number(factor), self.offset * factor, self.is_exponential)

    def __truediv__(self, divisor: Number) -> "Symbol":
        return self * (1 / _number(divisor))

    def __neg__(self) -> "Symbol":
        return self * -1.0

    def __pos__(self) -> "Symbol":
        return self

    def __sub__(self, other: "Symbol | Number") -> "Symbol":
        return self + -other

    def __rsub__(self, other: Number) -> "Symbol":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def exp(self) -> "Symbol":
        if self.is_exponential or isinstance(self.slope, Tensor) or self.slope != 1:
            raise TypeError
        return Symbol(torch.as_tensor(self.offset, dtype=torch.float64).exp(), 0.0, True)

    def __bool__(self) -> bool:
        raise TypeError

    def __eq__(self, other: object) -> bool:
        raise TypeError

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> "Symbol":
        name = {"div": "truediv", "positive": "pos"}.get(function.__name__, function.__name__).strip("_")
        if kwargs or name not in ("add", "sub", "mul", "truediv", "neg", "pos", "exp"):
            raise TypeError
        if isinstance(args[0], Symbol):
            return args[0].exp() if name == "exp" else getattr(args[0], f"__{name}__")(*args[1:])
        return getattr(args[1], f"__r{name}__")(args[0])


def trace(function: Callable[[Symbol], object]) -> Symbol | None:
    """What `function` makes of v, or None if that has neither form."""
    try:
        result = function(Symbol())
    except Exception:  # Whatever a user's function raises for an argument that is no tensor.
        return None
    return result if isinstance(result, Symbol) else None


def _number(value: object) -> Number:
    if not isinstance(value, int | float | Tensor):
        raise TypeError
    return value
