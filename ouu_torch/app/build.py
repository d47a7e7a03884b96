"""From a config to the library's arguments."""

from typing import Any

import ouu_torch as ouu
from ouu_torch.app import goals, systems
from ouu_torch.app.distributions import random_input
from ouu_torch.app.formula import Formula, check_name, parameter_name
from ouu_torch.app.program import load_problem
from ouu_torch.app.schema import Config, FieldConfig, ProblemConfig
from ouu_torch.app.values import Reader, coefficients, stored_result
from ouu_torch.errors import InputError
from ouu_torch.geometry.walls import probe_points
from ouu_torch.problems.problem import statement_of
from ouu_torch.statement.actuation import Actuation
from ouu_torch.statement.domain import meshes_of
from ouu_torch.statement.several import Several, check_known
from ouu_torch.statement.time import needs_time

_BASE_FIELD = FieldConfig(0.5, 0.1, 1.0, 0.0, None, None, False)  # What `base` leaves beside an equation.
_PROBES = 6


def options(config: Config) -> dict[str, Any]:
    """The keyword options of `minimize` and `estimate`."""
    estimator = {key: value for key, value in vars(config.estimator).items() if key not in ("tolerance", "max_levels")}
    general = {key: getattr(config, key) for key in ("solver", "device", "dtype", "seed", "memory")}
    return {"estimator": estimator.pop("name"), **estimator, **general}


def problem(config: ProblemConfig) -> ouu.Problem:
    if config.python is not None:
        return load_problem(config.python, config.directory)
    domain = _domain(config)
    read = Reader(config, domain, has_time=config.time.end is not None)
    stated = {name: distribution for name, distribution in (config.random or {}).items() if distribution is not None}
    random = {name: random_input(name, distribution, read) for name, distribution in stated.items()}
    given = {name: _default(name, value, read) for name, value in (config.given or {}).items() if value is not None}
    inputs = random | given
    general: dict[str, Any] = {}
    if (equation := systems.equation(config, read, inputs)) is not None:
        general = {"equation": equation, "random": {parameter_name(name): own for name, own in random.items()}}
    return ouu.Problem(
        domain,
        None if general and config.field == _BASE_FIELD else _field(config.field, read.data("mean", config.field.mean)),
        None if config.target is None else read.target(config.target),
        **general,
        **systems.actuation(config, read),
        time=None if config.time.end is None else ouu.Time(config.time.end, config.time.steps),
        loss=goals.loss("problem.loss", config.loss, inputs, read),
        final_loss=goals.loss("problem.final_loss", config.final_loss, inputs, read),
        cost=goals.cost(config.cost, read),
        sparsity=config.sparsity,
        constraints=goals.constraints(config.constraints, inputs, config.risk, read),
        source=read.data("source", config.source),
        dirichlet=read.data("dirichlet", config.dirichlet),
        no_flux=read.part("no_flux", config.no_flux),
        control_region=read.part("control_region", config.control_region),
        observed_region=read.part("observed_region", config.observed_region),
        risk=goals.risk(config.risk),
        coefficient_bounds=config.coefficient_bounds,
        given={parameter_name(name): own for name, own in given.items()} or None,
    )


def control(name: str, value: Any, problem: ouu.Problem, config: ProblemConfig) -> Any:
    """A config's value for a control of this problem."""
    forward = statement_of(problem).forward
    if problem.domain is None:
        return coefficients(name, value, ())
    read = Reader(config, problem.domain, has_time=problem.time is not None)
    return _control(name, value, forward.actuation, read)


def _control(name: str, value: Any, actuation: Actuation, read: Reader) -> Any:
    if actuation.kind in ("several", "density") and (result := stored_result(value, "control")):
        return result
    if isinstance(actuation, Several):
        given = value if isinstance(value, dict) else dict.fromkeys(actuation.parts, value)
        check_known(name, given, actuation.parts, "actuator")
        return {key: _control(name, own, actuation.parts[key], read) for key, own in given.items()}
    if len(actuation.shape) > 1 and (schedule := stored_result(value, "periods")):
        return schedule
    if not actuation.has_coefficients:
        return read.data(name, value)
    return read.coefficients(name, value, read.coordinates if actuation.points.size else ())


def probes(config: Config, problem: ouu.Problem) -> Any:
    """The points at which the state is pictured over time: those given, or else the first of the goals'."""
    if problem.time is None or problem.domain is None:
        if config.probes is not None:
            raise needs_time("`probes`")
        return None
    read, own = Reader(config.problem, problem.domain, has_time=True), config.problem
    entries = [*(own.constraints or {}).values(), own.loss, own.final_loss]
    of_goals = [read.points(x["points"])[:_PROBES] for x in entries if isinstance(x, dict) and x.get("points")]
    given = read.points(config.probes) if config.probes is not None else next(iter(of_goals), None)
    return None if given is None else probe_points(meshes_of(problem.domain).finest, given)[0]


def _default(name: str, value: Any, read: Reader) -> Any:
    """Of given data. A list is a vector."""
    check_name(f"problem.given.{name}", name)
    return value if isinstance(value, list) else read.data(name, value)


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
