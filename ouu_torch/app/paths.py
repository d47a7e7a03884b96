"""Which of a config's strings are files, by their keys and by what exists."""

import ast
import glob
import os
import re
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from ouu_torch.app.formula import names_in
from ouu_torch.text import split_name

STATE_NAMES = ("u", "grad_u", "control", "coefficients", "outflow")

_DATA_KEYS = (
    *(f"problem.{key}" for key in ("target", "control", "source", "dirichlet", "bounds", "cost", "equation")),
    "problem.equations",
    *(f"problem.actuators.*.{key}" for key in ("functions", "bounds")),
    "problem.field.mean",
    "problem.actuator.functions",
    "problem.random.*.mean",
    "problem.random.*.modes",
    "problem.random.*.members",
    "problem.given",
    "optimizer.initial",
)
"""Within these, a string is a formula if it can be one."""

_FILE_KEYS = (
    *(f"problem.{key}" for key in ("data", "domain.mesh", "field.measurements", "loss.points", "final_loss.points")),
    *(f"problem.{key}" for key in ("actuator.points", "actuator.radius", "random.*.measurements")),
    *(f"problem.constraints.*.{key}" for key in ("points", "at_most")),
    *(f"problem.actuators.*.{key}" for key in ("points", "radius")),
    "estimator.generating_vector",
    "probes",
)


def is_file(value: object, known: Collection[str]) -> bool:
    """Whether it is a run's folder, or else "path" or "path:name" that exists and is no formula in `known` names."""
    if not isinstance(value, str) or not os.path.exists(path := split_name(value)[0]):
        return False
    names = names_in(value)
    return os.path.isfile(path / "result.npz") or names is None or not names <= {*known}


def matching_files(value: object) -> list[str]:
    """For a pattern such as "k/*.asc" or "k/*.vtu:name". It needs a suffix, which tells it from a formula."""
    found = re.fullmatch(r"(.*\*.*\.[A-Za-z]\w*)(:[^/\\]*)?", value) if isinstance(value, str) else None
    return [] if found is None else [path + (found[2] or "") for path in sorted(glob.glob(found[1]))]


def make_absolute(config: dict[str, Any]) -> None:
    """Change its paths in place, so that it means the same in any directory."""
    problem = config["problem"]
    groups = [problem.get(key) for key in ("data", "random", "given", "equations", "actuators")]
    known = [*STATE_NAMES, *(name for group in groups if isinstance(group, dict) for name in group)]
    known += ["t"] if (problem.get("time") or {}).get("end") else []

    def if_data_file(text: str) -> str:
        if is_file(text, known):
            return _absolute(text)
        is_relative_pattern = matching_files(text) and not os.path.isabs(text)
        return os.path.join(glob.escape(os.getcwd()), text) if is_relative_pattern else text

    for key in _DATA_KEYS:
        _change(config, key.split("."), if_data_file)
    for key in _FILE_KEYS:
        _change(config, key.split("."), _absolute)
    for name, given in groups[1].items() if isinstance(groups[1], dict) else ():
        if isinstance(given, str):
            problem["random"][name] = _within_call(given, if_data_file)
    if problem.get("python"):
        problem["directory"] = os.path.abspath(problem.get("directory") or ".")


def literal(config: Any) -> Any:
    """Resolved values, in which OmegaConf is to see no interpolation again."""
    return _with_strings(config, lambda text: re.sub(r"(\\*)\$\{", r"\1\1\\${", text))


def _absolute(text: str) -> str:
    path, name = split_name(text)
    if not text or not os.path.exists(path):
        return text
    return str(path.absolute() if ".." in path.parts else os.path.abspath(path)) + (f":{name}" if name else "")


def _change(group: Any, key: list[str], change: Callable[[str], str]) -> None:
    """All strings under a `key`, in which * stands for any name."""
    first, *rest = key
    for name in [name for name in group if first in ("*", name)] if isinstance(group, dict) else ():
        if rest:
            _change(group[name], rest, change)
        else:
            group[name] = _with_strings(group[name], change)


def _with_strings(value: Any, change: Callable[[str], str]) -> Any:
    """A copy of nested lists and dicts, whose string values are changed."""
    if isinstance(value, dict):
        return {key: _with_strings(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(partial(_with_strings, change=change), value))
    return change(value) if isinstance(value, str) else value


def _within_call(text: str, change: Callable[[str], str]) -> str:
    """Such as Matern(measurements='wells.csv')."""
    try:
        call = ast.parse(text.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return text  # It is not in use, or the run would have ended.
    is_changed = False
    for node in ast.walk(call):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and (new := change(node.value)) != node.value:
            node.value, is_changed = new, True
    return ast.unparse(call) if is_changed else text
