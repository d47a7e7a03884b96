"""From a config to the library's arguments."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

import ouu_torch as ouu
from ouu_torch.app.formula import Formula
from ouu_torch.app.schema import Config, FieldConfig, ProblemConfig, RiskConfig
from ouu_torch.errors import InputError, check_choice

_FILE = re.compile(r".+\.([A-Za-z]{2,7}\d?|h5)(:[^:/\\]+)?")  # No formula ends in a dot and letters.


def options(config: Config) -> dict[str, Any]:
    """The keyword options of `minimize` and `estimate`."""
    estimator = {key: value for key, value in vars(config.estimator).items() if key not in ("tolerance", "max_levels")}
    general = {key: getattr(config, key) for key in ("solver", "device", "dtype", "seed", "memory")}
    return {"estimator": estimator.pop("name"), **estimator, **general}


def problem(config: ProblemConfig) -> ouu.Problem:
    domain = _domain(config)
    read = partial(data, domain=domain, fill=config.fill)
    bounds = config.bounds
    return ouu.Problem(
        domain,
        _field(config.field, read("mean", config.field.mean)),
        read("target", config.target),
        config.alpha,
        source=read("source", config.source),
        dirichlet=read("dirichlet", config.dirichlet),
        no_flux=_part("no_flux", config.no_flux),
        control_region=_part("control_region", config.control_region),
        observed_region=_part("observed_region", config.observed_region),
        bounds=[read("bounds", bound) for bound in bounds] if isinstance(bounds, list) else bounds,
        risk=_risk(config.risk),
        coefficient_bounds=config.coefficient_bounds,
    )


def is_path(value: Any) -> bool:
    """Whether a config value is "file" or "file:name". A run's folder counts if it exists."""
    return isinstance(value, str) and bool(_FILE.fullmatch(value) or os.path.isfile(_split(value)[0] / "result.npz"))


def data(name: str, value: Any, domain: ouu.Domain, fill: str | None = None) -> Any:
    """A string is a file or a formula, and a dict gives data by part; anything else passes through."""
    if isinstance(value, dict):
        return {_part(name, part): data(name, item, domain, fill) for part, item in value.items()}
    if isinstance(value, list) or (value is None and name in ("target", "control", "initial", "mean")):
        raise InputError(f"`{name}` must be a number, a formula, a file or a run's folder, not {value}.")
    if not is_path(value):
        return Formula(name, value) if isinstance(value, str) else value
    path, array = _split(value)
    if name == "target" and (path.is_dir() or path.suffix == ".npz"):
        array = array or "mean_state"
    return ouu.read_data(path, domain, array, fill=fill)


def _split(value: str) -> tuple[Path, str | None]:
    match = re.fullmatch(r"(..+?)(?::([^:/\\]+))?", value)  # Two characters first: C: is a drive.
    return (Path(match[1]).expanduser(), match[2]) if match else (Path(value), None)


def _domain(config: ProblemConfig) -> ouu.Domain:
    if config.domain.mesh is not None:
        return ouu.mesh_domain(config.domain.mesh, config.levels)
    try:
        return ouu.box(config.domain.box, config.domain.cells, config.levels)
    except InputError as error:  # Everywhere else, `cells` means the field's.
        raise InputError(str(error).replace("`cells`", "problem.domain.cells")) from None


def _field(config: FieldConfig, mean: Any) -> ouu.Covariance:
    shared = (config.variance, config.correlation_length, mean)
    grid: dict[str, Any] = {"cells": config.cells, "clip_eigenvalues": config.clip_eigenvalues}
    if config.correlation is None:
        return ouu.Matern(config.nu, *shared, **grid)
    return ouu.Stationary(Formula("correlation", config.correlation), *shared, **grid)


def _risk(config: RiskConfig) -> ouu.Risk | None:
    risks = {
        "mean": None,
        "mean_variance": ouu.MeanVariance(config.weight),
        "entropic": ouu.Entropic(config.aversion),
        "cvar": ouu.CVaR(config.quantile, config.smoothing),
    }
    check_choice("risk", config.name, risks)
    return risks[config.name]


def _part(name: str, value: Any) -> Any:
    """A string with a comparison in it is a predicate; any other is a name."""
    if isinstance(value, list):
        return [_part(name, one) for one in value]
    if value is None or not set(str(value)) & set("<=>"):
        return value if value is None else str(value)
    formula = Formula(name, value)

    def predicate(points: Tensor) -> Tensor:
        return formula(points) != 0

    predicate.__name__ = value
    return predicate
