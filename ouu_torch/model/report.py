"""Turn a sample objective into what users get: results, progress, and states to resume from."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import ConvergenceWarning, InputError
from ouu_torch.fields.covariance import Matern
from ouu_torch.model.coefficients import cell_means
from ouu_torch.model.objective import Objective
from ouu_torch.options import Options
from ouu_torch.problem import Problem
from ouu_torch.results import Level, Progress

FORMAT_VERSION = 1


def result_fields(objective: Objective, bias: float | None, reason: str | None) -> dict[str, Any]:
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
    }


def progress(step: int, objective: Objective, norm: float, levels: list[Level], state: dict[str, Any]) -> Progress:
    state = {"format_version": FORMAT_VERSION, "levels": objective.problem.domain.levels, **state}
    return Progress(step, float(objective.value), norm, objective.estimator.rmse, levels, objective.control[0], state)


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
        "risk": repr(problem.risk),
        **options.sampling,
    }
    arrays = {
        "domain": domain._coarsest.points[domain._coarsest.cells],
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
    return {"settings": settings, "data": {name: _checksum(array) for name, array in arrays.items()}}


def check_resumable(state: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise InputError("`resume` must be the `state` of a `Progress`.")
    check_format(state["format_version"], "The state to `resume`")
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
    if version != FORMAT_VERSION:
        raise InputError(f"{what} has format {version!r}, and this release reads {FORMAT_VERSION}. Upgrade ouu_torch.")


def _checksum(array: Tensor | np.ndarray | None) -> list[float]:
    """A weighted sum, and the size against which its rounding is measured."""
    values = np.ravel(array.detach().cpu() if isinstance(array, Tensor) else 0 if array is None else array)
    return [float((values * (2 + np.sin(np.arange(len(values))))).sum()), float(np.abs(values * 1.0).sum())]
