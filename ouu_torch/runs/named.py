"""A result's states and controls by their names, and as fields on its mesh. The functions take its `vars`."""

from collections.abc import Callable, Mapping
from typing import Any

import scipy
from torch import Tensor

from ouu_torch.errors import InputError

Attributes = Mapping[str, Any]
Fields = dict[str, Tensor]
Period = Callable[[Tensor], int]
"""Chooses one of a schedule's periods, given their ends."""

OF_STATES = ("mean_state", "std_state", "mean_trajectory", "std_trajectory")


def actuators(result: Attributes) -> dict[str, Attributes]:
    """For each, the result as if it had no other. One without a name is called "control"."""
    each = {name: {**result, **own, "_actuators": {}} for name, own in result["_actuators"].items()}
    return {**each} or {"control": result}


def states(result: Attributes, key: str) -> Fields:
    """Those in one of its attributes. One without a name is called "state"."""
    given = result.get(key, {})
    return given if isinstance(given, dict) else {"state": given} if given.numel() else {}


def final_states(result: Attributes) -> Fields:
    return {f"{key}_{name}": x for key in ("mean", "std") for name, x in states(result, f"{key}_state").items()}


def trajectories(result: Attributes) -> Fields:
    """In the same order."""
    pairs = ((key, name, x) for key in OF_STATES[2:] for name, x in states(result, key).items())
    return {f"{key}_{name}" if isinstance(result[key], dict) else key: x for key, name, x in pairs}


def components(fields: Fields, leading: int = 0) -> Fields:
    """With each vector's as fields of their own. That many `leading` axes come before theirs."""
    scalars = {name: x for name, x in fields.items() if x.ndim == leading + 1}
    for name in [name for name in fields if name not in scalars]:
        scalars |= {f"{name}_{letter}": x for letter, x in zip("xyz", fields[name].unbind(leading), strict=False)}
    return scalars


def field_names(actuator: str) -> dict[str, str]:
    """What those of an `actuator` are called among all."""
    suffix = "" if actuator == "control" else f"_{actuator}"
    return {"control": actuator} | {name: name + suffix for name in ("design", "gradient", "mean_adjoint")}


def on_mesh(result: Attributes, period: Period) -> tuple[Fields, Fields]:
    """Those at the nodes, and those on the cells."""
    if result["_control_on"] == "numbers":
        raise InputError("A simulator's result is no function on a mesh. Use its `control` and `mean_state`.")
    nodal, cellwise = Fields(), Fields()
    for name, own in actuators(result).items():
        where = cellwise if own["_control_on"] in ("cells", "density") else nodal
        where |= {field_names(name)[key]: x for key, x in _control_on_mesh(own, period).items()}
    return nodal | final_states(result), cellwise


def _control_on_mesh(result: Attributes, period: Period) -> Fields:
    kind, own = result["_control_on"], period(result["periods"]) if len(result["periods"]) else slice(None)
    if kind == "density":
        centroids = result["points"].cpu()[result["cells"].cpu()].mean(1).numpy()
        owners = scipy.spatial.KDTree(result["control_points"].cpu().numpy()).query(centroids)[1]
        design, gradient = (result[name].cpu()[owners] for name in ("control", "gradient"))
        return {"control": result["control_field"], "design": design, "gradient": gradient}
    if kind in ("nodes", "cells"):
        return {name: result[name][own] for name in ("control", "gradient", "mean_adjoint")}
    return {"control": result["control_field"][own]}
