"""The formats of stored states: what a resumed run must share with the first, and how older ones open."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError, builtin
from ouu_torch.fields.correlation import MaternCorrelation
from ouu_torch.sampling.grids import level_grids
from ouu_torch.sampling.options import FORMAT_VERSION, Options
from ouu_torch.statement.problem import Statement
from ouu_torch.statement.risk import CVaR

State = dict[str, Any]
"""Plain data and tensors, which `torch.load` opens with `weights_only=True`."""


def check_format(version: object, what: str) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{what} has format {version!r}, and this release reads up to {FORMAT_VERSION}. Upgrade ouu_torch."
        )


def reopen(state: Mapping[str, Any], statement: Statement, what: str) -> State:
    """A run's or a layer's state in today's format. Its `edition` is the format whose defaults made its samples."""
    check_format(state["format_version"], what)
    if state["format_version"] == 1:
        return _renumbered(state, statement.setting.meshes.hierarchy.deepened.beneath) | {"edition": 1}
    return dict(state)


def as_of(edition: int, statement: Statement) -> Statement:
    """Format 1 had a fixed default for CVaR's smoothing."""
    if edition == 1 and isinstance(statement.risk, CVaR) and statement.risk.smoothing is None:
        return replace(statement, risk=replace(statement.risk, smoothing=1e-3))
    return statement


def signature(command: str, problem: DiscreteProblem, options: Options, **more: Tensor) -> State:
    """What a resumed run must share with the first. Data enters as a checksum, so changed files show."""
    statement, discretization = problem.statement, problem.discretization
    setting, law, given = statement.setting, statement.field, statement.setting.meshes.last_given.mesh
    settings = {
        "command": command,
        "levels": statement.levels,
        "alpha": statement.alpha,
        "variance": law.variance,
        "correlation_length": law.lengths.tolist(),
        "nu": law.correlation.nu if isinstance(law.correlation, MaternCorrelation) else None,
        "cells": law.cells,
        "clip_eigenvalues": law.clip_eigenvalues,
        "coefficient_bounds": [statement.coefficient_bounds.lower, statement.coefficient_bounds.upper],
        "risk": repr(statement.risk),
        **options.sampling,
    }
    lags = [torch.linspace(-1.5, 1.5, 7, dtype=torch.float64, device="cpu")] * given.dim
    arrays = {
        "domain": given.points[given.cells],
        "correlation": law.correlation.table(lags),
        "mean": problem.cell_means[-1],
        "no_flux": setting.boundary.fixed,
        "dirichlet": setting.boundary.values,
        "control_region": setting.controlled_nodes,
        "observed_region": setting.observed_cells,
        "target": problem.targets[-1].load,
        "source": problem.source_load,
        "bounds": None if setting.nodal_bounds is None else torch.cat(setting.nodal_bounds).atan(),
        **more,
    }
    if options.edition > 1:
        unrefined = discretization.levels[: discretization.hierarchy.beneath + setting.meshes.given]
        arrays["levels"] = np.concatenate([level.mesh.volumes for level in unrefined])
        grids = level_grids(setting.meshes, law, options.field_coarsening, options.edition)
        settings["field grids"] = [list(grid.cells) for grid in grids]
    return {"settings": builtin(settings), "data": {name: _checksum(array) for name, array in arrays.items()}}


def check_signature(saved: State, present: State) -> None:
    remedy = "Restore it, or start a new run."
    if (command := saved["settings"]["command"]) != present["settings"]["command"]:
        raise InputError(f"Cannot resume: the command was {command}. Continue with that one.")
    for name, value in saved["settings"].items():
        now = present["settings"].get(name)
        if name == "cells" and now and len(value) == 1:  # Format 1 kept one number for all axes.
            value = value * len(now)
        if value != now:
            raise InputError(f"Cannot resume: `{name}` was {value}, and is now {now}. {remedy}")
    for name, (checksum, size) in saved["data"].items():
        if name not in present["data"] or not math.isclose(checksum, present["data"][name][0], abs_tol=1e-10 * size):
            raise InputError(f"Cannot resume: the data of `{name}` has changed. {remedy}")


def _renumbered(state: Mapping[str, Any], beneath: int) -> State:
    """Format 1 built no levels beneath the user's mesh, and so called that one level 0."""
    result = dict(state)
    for name in state.keys() & {"counts", "sums", "curves"}:
        result[name] = {level + beneath: value for level, value in state[name].items()}
    if "counters" in state:
        result["counters"] = _renumbered(state["counters"], beneath)
    return result


def _checksum(array: Tensor | np.ndarray | None) -> list[float]:
    """A weighted sum, and the size against which its rounding is measured."""
    if array is None:
        return [0.0, 0.0]
    values = np.ravel(array.detach().cpu() if isinstance(array, Tensor) else array).astype(float)
    weights = 2 + np.sin(np.arange(len(values)))
    return [float((values * weights).sum()), float(np.abs(values).sum())]
