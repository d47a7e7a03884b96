"""Random inputs in a config: a call such as "Uniform(5, 10)", or the same as {law: uniform, low: 5, high: 10}."""

import ast
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.app.formula import Formula, check_name
from ouu_torch.app.values import Reader
from ouu_torch.errors import InputError

_DISTRIBUTIONS = {
    kind.__name__.lower(): kind
    for kind in (ouu.Matern, ouu.Stationary, ouu.Normal, ouu.Uniform, ouu.Series, ouu.Ensemble)
}
_FIRST_ARGUMENTS = {"series": ("modes", "law"), "stationary": ("correlation",), "ensemble": ("members",)}


def random_input(name: str, given: object, read: Reader) -> Any:
    check_name(f"problem.random.{name}", name)
    try:
        return _distribution(given, read)
    except (RecursionError, MemoryError):  # As Python's parser gives up.
        raise InputError(f"problem.random.{name} is nested too deeply. Give one distribution.") from None
    except (SyntaxError, TypeError, ValueError) as error:
        cause = error if isinstance(error, InputError | TypeError) else "It is no such call."
        raise InputError(
            f"problem.random.{name} must be a distribution with its arguments, such as 'Uniform(5, 10)' or "
            f"{{law: matern, nu: 1.5}}. The distributions are {', '.join(_DISTRIBUTIONS)}. {cause}"
        ) from None


def _distribution(given: object, read: Reader) -> Any:
    if isinstance(given, str):
        return _evaluated(ast.parse(given.strip(), mode="eval").body, read)
    if not isinstance(given, dict) or "law" not in given:
        raise ValueError
    keywords = dict(given)
    if "modes" in keywords:  # The `law` is then that of the series' variables.
        return _built("series", [], keywords | {"law": _distribution(keywords["law"], read)}, read)
    return _built(str(keywords.pop("law")), [], keywords, read)


def _evaluated(node: ast.expr, read: Reader) -> Any:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        keywords = {str(keyword.arg): _argument(keyword, read) for keyword in node.keywords}
        return _built(
            node.func.id, [_argument(ast.keyword(None, argument), read) for argument in node.args], keywords, read
        )
    return math.inf if isinstance(node, ast.Name) and node.id == "inf" else ast.literal_eval(node)


def _argument(keyword: ast.keyword, read: Reader) -> Any:
    """A value, a distribution, or a formula without its quotes."""
    node = keyword.value
    if isinstance(node, ast.Call) and getattr(node.func, "id", "").lower() in _DISTRIBUTIONS:
        return _evaluated(node, read)
    try:
        return _evaluated(node, read)
    except ValueError:
        if keyword.arg in ("mean", "correlation"):
            return ast.unparse(node)
        raise InputError(f"Write {ast.unparse(node)} as a number, or in quotes if it is data.") from None


def _built(kind: str, arguments: list[Any], keywords: dict[str, Any], read: Reader) -> Any:
    kind = kind.lower()
    if kind not in _DISTRIBUTIONS:
        raise ValueError
    if kind in _FIRST_ARGUMENTS:
        names = _FIRST_ARGUMENTS[kind]
        keywords, arguments = dict(zip(names, arguments, strict=False)) | keywords, arguments[len(names) :]
    if "modes" in keywords:
        keywords["modes"] = _modes([read.data("modes", str(mode)) for mode in keywords["modes"]])
    if "members" in keywords:
        keywords["members"] = read.members(keywords["members"])
    if kind in ("matern", "stationary") and "mean" in keywords:
        keywords["mean"] = read.data("mean", keywords["mean"])
    if keywords.get("nu") == "inf":
        keywords["nu"] = math.inf
    elif isinstance(keywords.get("mean"), str) and kind == "normal":
        raise InputError(f"Write the mean {keywords['mean']} as a number.")
    if "correlation" in keywords:
        arguments.insert(0, Formula("correlation", keywords.pop("correlation")))
    return _DISTRIBUTIONS[kind](*arguments, **keywords)


def _modes(functions: list[Any]) -> Callable[[Tensor], Tensor]:
    return lambda points: torch.stack([function(points) for function in functions], dim=-1)
