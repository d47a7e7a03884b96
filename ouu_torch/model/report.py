"""Turn a sample objective into what users get: results, progress, and states to resume from."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import ConvergenceWarning, InputError, builtin
from ouu_torch.fields.covariance import Matern
from ouu_torch.model.coefficients import cell_means, level_grids
from ouu_torch.model.objective import Objective, stated_risk
from ouu_torch.options import FORMAT_VERSION, Options
from ouu_torch.problem import Problem
from ouu_torch.results import Level, Progress


def result_fields(objective: Objective, tolerance: float, bias: float | None, reason: str | None) -> dict[str, Any]:
    """The fields of a `Result` but its time. A `reason` means that it did not converge, and warns."""
    if reason:
        warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=4)
    domain, gradient = objective.problem.domain, objective.gradient
    return {
        "objective": float(objective.value),
        "tracking": float(objective.tracking),
        "gradient_norm": objective.norm(gradient),
        "rmse": objective.estimator.rmse,
        "objective_rmse": objective.estimator.scalar_rmse("loss"),
        "bias": bias,
        "covariance_error": objective.samples.covariance_error,
        "converged": reason is None,
        "reason": reason or "The tolerance is met.",
        "levels": objective.levels(),
        "points": domain.points.to(gradient.device),
        "cells": domain.cells.to(gradient.device),
        "control": objective.control[0],
        "gradient": gradient[0],
        "mean_adjoint": objective.mean("adjoint")[0],
        "tolerance": tolerance,
        "_axes": domain._finest.axes,
    }


def progress(
    objective: Objective, norm: float, levels: list[Level], state: dict[str, Any], tolerance: float, seconds: float
) -> Progress:
    """`state` holds the step and what else is the command's own; `seconds` are those still expected."""
    shared = {"edition": objective.ensemble.options.edition, "levels": objective.problem.domain.levels}
    return Progress(
        step=state["step"],
        objective=float(objective.value),
        gradient_norm=norm,
        rmse=objective.estimator.rmse,
        levels=levels,
        control=objective.control[0],
        state=builtin({"format_version": FORMAT_VERSION, **shared, **state}),
        tolerance=tolerance,
        expected_seconds=seconds,
    )


def signature(kind: str, problem: Problem, options: Options, **data: Tensor) -> dict[str, Any]:
    """What a resumed run must share with the first. Data enters as a checksum, so changed files show."""
    domain, field, boundary = problem.domain, problem.field, problem._boundary
    variance = field._values()[0]
    probe = [torch.linspace(-1.5, 1.5, 7, dtype=torch.float64, device="cpu")] * domain.dim
    settings = {
        "command": kind,
        "levels": domain.levels,
        "alpha": problem._alpha_value,
        "variance": variance,
        "correlation_length": field._lengths(domain.dim).tolist(),
        "nu": field.nu if isinstance(field, Matern) else None,
        "cells": field.cells,
        "clip_eigenvalues": field.clip_eigenvalues,
        "coefficient_bounds": list(problem._coefficient_bounds),
        "risk": repr(stated_risk(problem, options)),
        **options.sampling,
    }
    arrays = {
        "domain": domain._given.mesh.points[domain._given.mesh.cells],
        "correlation": field._correlation(probe),
        "mean": cell_means(problem)[-1],
        "no_flux": boundary.stiffness[-1].fixed,
        "dirichlet": boundary.values and boundary.values[-1],
        "control_region": problem._controlled,
        "observed_region": problem._observed,
        "target": problem._target_load(problem.target)[0],
        "source": problem._source_load(),
        "bounds": problem._bounds and torch.cat(problem._bounds).atan(),
        **data,
    }
    if options.edition > 1:
        hierarchy = domain._hierarchy
        arrays["levels"] = np.concatenate(
            [mesh.volumes for mesh in hierarchy.meshes[: hierarchy.beneath + len(domain._seeds)]]
        )
        settings["field grids"] = [
            list(grid.cells) for grid in level_grids(domain, field, options.field_coarsening, options.edition)
        ]
    return {"settings": builtin(settings), "data": {name: _checksum(array) for name, array in arrays.items()}}


def reopen(state: Mapping[str, Any], problem: Problem, options: Options) -> tuple[dict[str, Any], Options]:
    """A stored state in today's format, and the options under which its samples go on."""
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise InputError("`resume` must be the `state` of a `Progress`.")
    check_format(state["format_version"], "The state to `resume`")
    if state["format_version"] == 1:
        state = renumbered(state, problem.domain._hierarchy.beneath) | {"edition": 1}
    return dict(state), replace(options, edition=state["edition"])


def renumbered(state: Mapping[str, Any], beneath: int) -> dict[str, Any]:
    """Format 1 built no levels beneath the user's mesh, and so called that one level 0."""
    result = dict(state)
    for name in state.keys() & {"counts", "sums", "curves"}:
        result[name] = {level + beneath: value for level, value in state[name].items()}
    if "counters" in state:
        result["counters"] = renumbered(state["counters"], beneath)
    return result


def check_resumable(state: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    saved, remedy = state["signature"], "Restore it, or start a new run."
    if (command := saved["settings"]["command"]) != present["settings"]["command"]:
        raise InputError(f"Cannot resume: the command was {command}. Continue with that one.")
    for name, value in saved["settings"].items():
        if value != (now := present["settings"][name]):
            raise InputError(f"Cannot resume: `{name}` was {value}, and is now {now}. {remedy}")
    for name, (checksum, size) in saved["data"].items():
        if not math.isclose(checksum, present["data"][name][0], abs_tol=1e-10 * size):
            raise InputError(f"Cannot resume: the data of `{name}` has changed. {remedy}")


def check_format(version: object, what: str) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{what} has format {version!r}, and this release reads up to {FORMAT_VERSION}. Upgrade ouu_torch."
        )


def _checksum(array: Tensor | np.ndarray | None) -> list[float]:
    """A weighted sum, and the size against which its rounding is measured."""
    values = np.ravel(array.detach().cpu() if isinstance(array, Tensor) else 0 if array is None else array)
    return [float((values * (2 + np.sin(np.arange(len(values))))).sum()), float(np.abs(values * 1.0).sum())]
