"""The package's exceptions, and the checks that raise them.

Messages put setting names in backticks, so that the command line can show them as config keys.
"""

import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np


class Error(Exception):
    """The base class of `InputError` and `NumericalError`. Its message names the cause and a remedy.

    Example:
        >>> try:
        ...     ouu.unit_box(levels=0)
        ... except ouu.Error as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(Error, ValueError):
    """An argument, a file or some data cannot be used. It is a `ValueError` too.

    Example:
        >>> ouu.CVaR(quantile=90)
        Traceback (most recent call last):
        ouu_torch.errors.InputError: `quantile` must lie between 0 and 1, not 90.
    """


class NumericalError(Error, ArithmeticError):
    """A sample has no solution: a number overflows, a matrix is singular, or a solver does not converge.

    Example:
        >>> equation = ouu.Equation(diffusion=lambda k: k)  # Not positive in every sample.
        >>> problem = ouu.Problem(ouu.unit_box(1, 2), random={"k": ouu.Normal()}, equation=equation, target=0.1)
        >>> try:
        ...     ouu.minimize(problem)
        ... except ouu.NumericalError as error:
        ...     print(error)
        `diffusion` is ... It must be positive for all inputs: ...
    """


class ConvergenceWarning(UserWarning):
    """A result is returned although it misses its tolerance. Its `reason` says why.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=ouu.ConvergenceWarning):
        ...     result = ouu.minimize(ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), 0.1), max_evaluations=1)
        >>> result.converged
        False
    """


class InputWarning(UserWarning):
    """Input is used as it is, but the result may not be what was meant, or may take hours.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ouu.InputWarning):
        ...     ouu.Problem(ouu.unit_box(1, 2), random={"k": ouu.Normal()}, target=0.1)
        Traceback (most recent call last):
        ouu_torch.errors.InputWarning: No term takes the random input 'k', ...
    """


def warn_of_frozen(what: str, remedy: str) -> None:
    """For tensors that require a gradient."""
    warnings.warn(f"{what} will get no gradient, although one is required. {remedy}", InputWarning, stacklevel=3)


def format_point(point: Iterable[float]) -> str:
    """Map coordinates keep their centimetres."""
    return f"({', '.join(f'{x:.2f}' if 1e4 <= abs(x) < 1e9 else f'{x:.6g}' for x in point)})"


def format_duration(seconds: float) -> str:
    """In the unit that suits it, and no more exactly than a forecast deserves."""
    for unit, length in {"years": 3.156e7, "days": 86400, "hours": 3600, "min": 60}.items():
        if seconds >= (1 if unit == "hours" else 2) * length:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return f"{seconds:.0f} s"


def builtin(value: Any) -> Any:
    """A NumPy scalar as Python's own, also within lists and dicts. `torch.load` refuses NumPy's by default."""
    if isinstance(value, np.generic):
        return value.item()
    if type(value) is dict:
        return {builtin(key): builtin(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(builtin, value))
    return value


def check_number(name: str, value: object, above: float = -math.inf, *, or_equal: bool = False) -> float:
    """Return `value` as a float if it is finite and above the bound."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > above or (or_equal and number == above)):
            return number
    bound = "" if above == -math.inf else f" {'>=' if or_equal else '>'} {above:g}"
    raise InputError(f"`{name}` must be a finite number{bound}, not {value!r}.")


def check_integer(name: str, value: object, minimum: int) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise InputError(f"`{name}` must be an integer >= {minimum}, not {value!r}.")


def check_type(name: str, value: object, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"`{name}` must be something like {example}, not {value!r:.60}.")


def check_choice(name: str, value: object, allowed: Collection[object]) -> None:
    if not any(value == choice for choice in allowed):
        raise InputError(f"`{name}` must be one of {', '.join(map(str, allowed))}, not {value!r}.")
