"""Open a stored result again."""

import dataclasses
import json
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ouu_torch.errors import InputError
from ouu_torch.estimator.constraints import ConstraintValue
from ouu_torch.estimator.mean import Level
from ouu_torch.files.data.arrays import load_arrays
from ouu_torch.runs.estimate import Estimate
from ouu_torch.runs.minimize import Optimum
from ouu_torch.runs.stored import check_format
from ouu_torch.text import plain, read_bytes, read_text


def load_result(path: str | Path) -> Optimum | Estimate:
    """Open a stored result. It has no samples, so it serves as data or as a first control, but cannot be refined.

    Args:
        path: a file that a result's `save` has written, or the folder of a finished command.

    Returns:
        The `Optimum` or `Estimate`, with its tensors on the CPU.

    Raises:
        InputError: if the file holds no result, or one of a later release.

    Example:
        >>> ouu.minimize(ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), target=0.1)).save("best.npz")
        >>> ouu.load_result("best.npz").control.shape
        torch.Size([81])
    """
    file, shown = Path(path).expanduser(), plain(path, limit=1000)
    file = file / "result.npz" if file.is_dir() else file
    arrays = load_arrays(read_bytes(file), shown)
    refusal = InputError(f"{shown} holds no whole result. Give a file that `save` wrote, or a finished run's folder.")
    if not isinstance(arrays, dict) or not ("summary" in arrays or file.with_suffix(".json").is_file()):
        raise refusal
    text = str(arrays.pop("summary")) if "summary" in arrays else read_text(file.with_suffix(".json"))
    try:
        scalars = json.loads(text)
        check_format(scalars["format_version"], shown)
        return _result(scalars, arrays)
    except (json.JSONDecodeError, AttributeError, KeyError, TypeError):
        raise refusal from None


def _result(scalars: dict[str, Any], arrays: dict[str, np.ndarray]) -> Optimum | Estimate:
    """What an older format lacks gets its default."""
    tensors: dict[str, Any] = {}
    for path, array in arrays.items():  # Such as mean_state.h, or actuators.rates.control.
        *keys, name = path.split(".")
        reduce(lambda within, key: within.setdefault(key, {}), keys, tensors)[name] = torch.from_numpy(array)
    kinds = scalars.get("actuators", {})
    fields: dict[str, Any] = {"control_field": tensors["control"], "control_points": tensors["points"]}
    fields |= scalars | tensors
    fields |= {
        "levels": [_level(level) for level in scalars["levels"]],
        "constraints": [_constraint(own) for own in scalars.get("constraints", [])],
        "_control_on": scalars.get("control_on", "nodes"),
        "_axes": tuple(scalars.get("axes", (0, 1, 2))),
        "_actuators": {name: tensors["actuators"][name] | {"_control_on": own} for name, own in kinds.items()},
        "_arguments": {},
    }
    kind = Optimum if "iterations" in scalars else Estimate
    return kind(**{own.name: fields[own.name] for own in dataclasses.fields(kind) if own.name in fields})


def _level(stored: dict[str, Any]) -> Level:
    curve = {int(count): variance for count, variance in stored["variance_by_samples"].items()}
    return dataclasses.replace(Level(**stored), variance_by_samples=curve)


def _constraint(stored: dict[str, Any]) -> ConstraintValue:
    arrays = {name: x for name, x in stored.items() if name not in ("name", "probability") and x is not None}
    tensors = {name: torch.from_numpy(np.array(x)) for name, x in arrays.items()}
    return ConstraintValue(stored["name"], stored["probability"], **tensors)
