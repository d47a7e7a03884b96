"""Word the library's messages in terms of the config keys that work for a run."""

import re
from collections.abc import Mapping
from typing import Any

from ouu_torch.app.messages import config_keys


class Keys:
    """Which key sets an argument depends on the command, and on how its problem is stated."""

    def __init__(self, schema: type, command: str) -> None:
        self._all = list(config_keys(schema))
        self._keys = {key.rpartition(".")[2]: key for key in self._all} | {
            "tolerance": "optimizer.tolerance" if command == "train" else "estimator.tolerance",
            "risk": "problem.risk.name",
            "source": "problem.source",  # The equation has these two as well.
            "dirichlet": "problem.dirichlet",
            "points": "estimator.points",  # Wells have them too.
            "time": "problem.time.end",
            "time_unit": "problem.time.unit",
            "times": "the constraint's times",
        }

    def follow(self, problem: Any) -> None:
        """From now on, for this `ProblemConfig`."""
        if problem.python is not None:
            own = [name for name, key in self._keys.items() if key.startswith("problem.") and name != "control"]
            self._keys |= {name: name for name in own}
        elif problem.random or problem.equations or any(term is not None for term in vars(problem.equation).values()):
            unused = [name for name in ("source", "dirichlet") if getattr(problem, name) in (None, 0)]
            self._keys |= {name: f"problem.equation.{name}" for name in unused}
            fields = [key.rpartition(".")[2] for key in self._all if key.startswith("problem.field.")]
            self._keys |= {name: _of_a_field(name, problem.random) for name in fields}

    def __call__(self, message: str) -> str:
        """With keys in place of the `names` in backticks."""
        return re.sub(r"`([\w.]+)`", lambda match: self._keys.get(match[1], match[1]), message)


def _of_a_field(argument: str, random: object) -> str:
    """One that is written as a call has no keys of its own."""
    inputs = random if isinstance(random, Mapping) else {}
    fields = {name: given for name, given in inputs.items() if _is_field(given)}
    if argument.startswith("measurement") and len(fields) > 1:
        fields = {name: given for name, given in fields.items() if "measurements" in given}
    if len(fields) != 1:
        return f"the input's {argument}"
    ((name, given),) = fields.items()
    return f"problem.random.{name}'s {argument}" if isinstance(given, str) else f"++problem.random.{name}.{argument}"


def _is_field(given: object) -> bool:
    law = given.get("law") if isinstance(given, Mapping) else given
    return isinstance(law, str) and law.strip().lower().startswith(("matern", "stationary"))
