"""From a config to the library's arguments."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import ouu_torch as ouu
from ouu_torch.app import goals
from ouu_torch.app.distributions import Read, random_input
from ouu_torch.app.formula import Formula, TermFormula, as_part
from ouu_torch.app.program import load_problem
from ouu_torch.app.schema import ActuatorConfig, Config, FieldConfig, ProblemConfig
from ouu_torch.errors import InputError, check_choice, check_type
from ouu_torch.files.data.arrays import read_coefficients
from ouu_torch.problems.problem import statement_of
from ouu_torch.statement.actuation import Combination
from ouu_torch.statement.actuators import Actuator
from ouu_torch.text import plain, read_bytes

_FILE = re.compile(r".+\.([A-Za-z]{2,7}\d?|h5)(:[^:/\\]+)?")  # No formula ends in a dot and letters.
_BASE_FIELD = FieldConfig(0.5, 0.1, 1.0, 0.0, None, None, False)  # What `base` leaves beside an equation.


def options(config: Config) -> dict[str, Any]:
    """The keyword options of `minimize` and `estimate`."""
    estimator = {key: value for key, value in vars(config.estimator).items() if key not in ("tolerance", "max_levels")}
    general = {key: getattr(config, key) for key in ("solver", "device", "dtype", "seed", "memory")}
    return {"estimator": estimator.pop("name"), **estimator, **general}


def problem(config: ProblemConfig) -> ouu.Problem:
    if config.python is not None:
        return load_problem(config.python)
    domain = _domain(config)
    read = partial(data, domain=domain, fill=config.fill)
    terms = {name: value for name, value in vars(config.equation).items() if value is not None}
    general: dict[str, Any] = {}
    if terms or config.random:
        check_type("random", config.random or {}, dict, '{wind: "Uniform(5, 10)"}')
        random = {
            name: random_input(name, distribution, read)
            for name, distribution in (config.random or {}).items()
            if distribution is not None
        }
        known = ["u", "control", *random]
        equation = ouu.Equation(**{name: _term(name, value, known, read) for name, value in terms.items()})
        general = {"random": random, "equation": equation}
    bounds, actuator, random = config.bounds, _actuator(config.actuator, read), general.get("random", {})
    read_control = _coefficients if isinstance(actuator, ouu.Basis | ouu.Wells) else read
    return ouu.Problem(
        domain,
        None if general and config.field == _BASE_FIELD else _field(config.field, read("mean", config.field.mean)),
        None if config.target is None else read("target", config.target),
        config.alpha,
        **general,
        actuator=actuator,
        loss=goals.loss(config.loss, random),
        cost=goals.cost(config.cost),
        sparsity=config.sparsity,
        constraints=goals.constraints(config.constraints, random, config.risk),
        source=read("source", config.source),
        dirichlet=read("dirichlet", config.dirichlet),
        no_flux=as_part("no_flux", config.no_flux),
        control_region=as_part("control_region", config.control_region),
        observed_region=as_part("observed_region", config.observed_region),
        bounds=[read_control("bounds", bound) for bound in bounds] if isinstance(bounds, list) else bounds,
        risk=goals.risk(config.risk),
        coefficient_bounds=config.coefficient_bounds,
    )


def control(name: str, value: Any, problem: ouu.Problem, fill: str | None) -> Any:
    """A config's value for a control of this problem."""
    if isinstance(statement_of(problem).forward.actuation, Combination):
        return _coefficients(name, value)
    assert problem.domain is not None
    return data(name, value, problem.domain, fill)


def _coefficients(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not is_path(value):
        raise InputError(f"`{name}` must be a number, a list of the actuator's coefficients, or a run's folder.")
    path = Path(value).expanduser()
    path = path / "result.npz" if path.is_dir() else path
    return read_coefficients(read_bytes(path), plain(path, limit=1000))


def _term(name: str, value: Any, known: list[str], read: Read) -> Any:
    """A formula in more than the coordinates is a pointwise function, and anything else is data."""
    if isinstance(value, dict):
        return {as_part(name, part): _term(name, item, known, read) for part, item in value.items()}
    if isinstance(value, list):
        return tuple(_term(name, item, known, read) for item in value)
    if isinstance(value, str) and not is_path(value):
        formula = TermFormula(f"problem.equation.{name}", value, known)
        if set(formula.arguments) - {"x"}:
            return formula
        function = read(name, value)
        return lambda x: function(x)  # type: ignore[operator]
    return read(name, value)


def is_path(value: Any) -> bool:
    """Whether a config value is "file" or "file:name". A run's folder counts if it exists."""
    return isinstance(value, str) and bool(_FILE.fullmatch(value) or os.path.isfile(_split(value)[0] / "result.npz"))


def data(name: str, value: Any, domain: ouu.Domain, fill: str | None = None) -> Any:
    """A string is a file or a formula, and a dict gives data by part; anything else passes through."""
    if isinstance(value, dict):
        return {as_part(name, part): data(name, item, domain, fill) for part, item in value.items()}
    if isinstance(value, list) or (value is None and name in ("control", "initial", "mean")):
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
    grid |= {"measurements": config.measurements, "measurement_std": config.measurement_std}
    if config.correlation is None:
        return ouu.Matern(config.nu, *shared, **grid)
    return ouu.Stationary(Formula("correlation", config.correlation), *shared, **grid)


def _actuator(config: ActuatorConfig, read: Read) -> Actuator | None:
    check_choice("problem.actuator.name", config.name, ("nodal", "per_cell", "boundary", "basis", "wells"))
    if config.name == "boundary":
        return ouu.OnBoundary(as_part("part", config.part))
    if config.name == "basis":
        check_type("functions", config.functions, list, '[1, x, "sin(pi*x)"]')
        return ouu.Basis([read("functions", function) for function in config.functions])
    if config.name == "wells":
        return ouu.Wells(config.points, config.radius)
    return ouu.PerCell() if config.name == "per_cell" else None
