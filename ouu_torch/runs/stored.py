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
from ouu_torch.estimator.penalty import penalty
from ouu_torch.fields.correlation import MaternCorrelation
from ouu_torch.quantities.functional import StateFunctional
from ouu_torch.sampling.grids import level_grids
from ouu_torch.sampling.options import FORMAT_VERSION, Options
from ouu_torch.statement.distributions import Expansion
from ouu_torch.statement.probe import Probe
from ouu_torch.statement.risk import CVaR
from ouu_torch.statement.statement import Statement
from ouu_torch.statement.terms import Clamp, Pointwise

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


def edition_of(state: Mapping[str, Any]) -> int:
    return 1 if state["format_version"] == 1 else state["edition"]


def as_of(edition: int, statement: Statement) -> Statement:
    """Format 1 had a fixed default for CVaR's smoothing."""
    if edition == 1 and isinstance(statement.risk, CVaR) and statement.risk.smoothing is None:
        return replace(statement, risk=replace(statement.risk, smoothing=1e-3))
    return statement


def signature(command: str, problem: DiscreteProblem, options: Options, **more: Tensor) -> State:
    """What a resumed run must share with the first. Data enters as a checksum, so changed files show."""
    statement, discretization = problem.statement, problem.discretization
    setting, given = statement.setting, statement.setting.meshes.last_given.mesh
    clamp = statement.terms.lognormal.clamp if statement.terms.lognormal else Clamp()
    settings: dict[str, object] = {
        "command": command,
        "levels": statement.levels,
        "alpha": statement.alpha,
        "coefficient_bounds": [clamp.lower, clamp.upper],
        "risk": repr(statement.risk),
        "sparsity": statement.sparsity,
        "actuator": [type(setting.actuation).__name__, len(setting.actuation.points)],
        "constraints": [repr(limit.measure) for limit in statement.limits],
        "random": list(statement.inputs),
        **options.sampling,
    }
    unrefined = discretization.levels[: discretization.hierarchy.beneath + setting.meshes.given]
    arrays: dict[str, Tensor | np.ndarray | None] = {
        "domain": given.points[given.cells],
        "levels": np.concatenate([level.mesh.volumes for level in unrefined]),
        "no_flux": setting.boundary.fixed,
        "dirichlet": setting.boundary.values,
        "control_region": setting.controlled,
        "observed_region": setting.observed_cells,
        "target": None if statement.target is None else problem.targets[-1].load,
        "source": problem.fixed_load,
        "bounds": None if setting.box is None else torch.cat(setting.box).atan(),
        **more,
    }
    for count, name in enumerate(statement.fields):
        prefix = f"{name}." if count else ""  # Format 1 knew one field.
        own_settings, own_arrays = _field_signature(problem, name, options)
        settings |= {prefix + key: value for key, value in own_settings.items()}
        arrays |= {prefix + key: value for key, value in own_arrays.items()}
    arrays |= _probed(problem) | _probed_goals(problem)
    return {"settings": builtin(settings), "data": {name: _checksum(array) for name, array in arrays.items()}}


def _field_signature(
    problem: DiscreteProblem, name: str, options: Options
) -> tuple[dict[str, object], dict[str, Tensor]]:
    distribution, meshes = problem.statement.fields[name].distribution, problem.statement.setting.meshes
    settings = {
        "variance": distribution.variance,
        "correlation_length": distribution.lengths.tolist(),
        "nu": distribution.correlation.nu if isinstance(distribution.correlation, MaternCorrelation) else None,
        "cells": distribution.cells,
        "clip_eigenvalues": distribution.clip_eigenvalues,
        "measurements": None if distribution.measurements is None else distribution.measurements.digest,
        "field grids": [
            list(grid.cells) for grid in level_grids(meshes, distribution, options.field_coarsening, options.edition)
        ],
    }
    lags = [torch.linspace(-1.5, 1.5, 7, dtype=torch.float64, device="cpu")] * len(distribution.lengths)
    return settings, {"correlation": distribution.correlation.table(lags), "mean": problem.field_mean(name)[-1]}


def _probed(problem: DiscreteProblem) -> dict[str, Tensor]:
    """The other inputs and the terms, by their values at made-up arguments."""
    statement, centroids = problem.statement, problem.statement.finest.mesh.centroids
    points = centroids[:: 1 + len(centroids) // 1000]
    values: dict[str, list[Tensor]] = {"equation": [torch.tensor(statement.terms.gain)]}
    for name, variables in statement.variables.items():
        values[name] = [*variables.affine, variables.standard(torch.ones(1, dtype=torch.float64, device="cpu"))]
        if isinstance(series := statement.inputs[name], Expansion):
            values[name].append(series.modes_at(points))
    probe = Probe(points, statement.inputs)
    for term, tensors in problem.term_tensors[-1].items():
        own = term.values(probe) if isinstance(term, Pointwise) else tensors.values()
        values.setdefault(f"{term.name} term", []).extend(own)
    return {name: torch.cat([x.detach().cpu().double().flatten() for x in own]) for name, own in values.items()}


def _probed_goals(problem: DiscreteProblem) -> dict[str, Tensor]:
    """The actuator, the cost and the functions of the state, by their values at made-up arguments."""
    statement, space = problem.statement, problem.control_space
    control = statement.setting.within_bounds(
        2 + torch.arange(len(space.weights), dtype=torch.float64, device="cpu").sin()
    )
    values = {"actuator": space.load(control[None])}
    if statement.cost is not None:
        values["cost"] = penalty(problem, control, alpha=0.0)
    for functional in statement.functionals:
        name = "loss" if functional is statement.loss else "constraints"
        tried = StateFunctional(functional, problem, control).trial.flatten()
        values[name] = torch.cat([values.get(name, tried[:0]), tried])
    if statement.limits:
        values["at_most"] = torch.cat([limit.at_most.flatten() for limit in statement.limits])
    return values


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
    added = present["data"].keys() - saved["data"].keys() if "levels" in saved["data"] else set()  # Not in format 1.
    for name, (checksum, size) in (saved["data"] | dict.fromkeys(added, (math.nan, 0.0))).items():
        if name not in present["data"] or not math.isclose(checksum, present["data"][name][0], abs_tol=1e-10 * size):
            raise InputError(f"Cannot resume: the data of `{name.removesuffix(' term')}` has changed. {remedy}")


def _renumbered(state: Mapping[str, Any], beneath: int) -> State:
    """Format 1 built no levels beneath the user's mesh, and so called that one level 0. It counted the damping."""
    result = dict(state)
    for name in state.keys() & {"counts", "sums", "curves"}:
        result[name] = {level + beneath: value for level, value in state[name].items()}
    if "counters" in state:
        counters = _renumbered(state["counters"], beneath)
        result |= {"damping": counters.pop("damping", 1.0), "counters": counters}
    return result


def _checksum(array: Tensor | np.ndarray | None) -> list[float]:
    """A weighted sum, and the size against which its rounding is measured."""
    if array is None:
        return [0.0, 0.0]
    values = np.ravel(array.detach().cpu() if isinstance(array, Tensor) else array).astype(float)
    weights = 2 + np.sin(np.arange(len(values)))
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)  # Made-up arguments may lie outside a function's domain.
    return [float((values * weights).sum()), float(np.abs(values).sum())]
