"""From a config to the library's arguments."""

from typing import Any

import ouu_torch as ouu
from ouu_torch.app import goals
from ouu_torch.app.distributions import random_input
from ouu_torch.app.formula import Formula, parameter_name
from ouu_torch.app.program import load_problem
from ouu_torch.app.schema import ActuatorConfig, Config, FieldConfig, ProblemConfig
from ouu_torch.app.values import Reader, coefficients
from ouu_torch.errors import InputError, check_choice, check_type
from ouu_torch.problems.problem import statement_of
from ouu_torch.statement.actuation import Combination
from ouu_torch.statement.actuators import Actuator
from ouu_torch.statement.domain import meshes_of

_BASE_FIELD = FieldConfig(0.5, 0.1, 1.0, 0.0, None, None, False)  # What `base` leaves beside an equation.


def options(config: Config) -> dict[str, Any]:
    """The keyword options of `minimize` and `estimate`."""
    estimator = {key: value for key, value in vars(config.estimator).items() if key not in ("tolerance", "max_levels")}
    general = {key: getattr(config, key) for key in ("solver", "device", "dtype", "seed", "memory")}
    return {"estimator": estimator.pop("name"), **estimator, **general}


def problem(config: ProblemConfig) -> ouu.Problem:
    if config.python is not None:
        return load_problem(config.python, config.directory)
    domain = _domain(config)
    read = Reader(config, domain)
    terms = {name: value for name, value in vars(config.equation).items() if value is not None}
    given = {name: distribution for name, distribution in (config.random or {}).items() if distribution is not None}
    random = {name: random_input(name, distribution, read.data) for name, distribution in given.items()}
    general: dict[str, Any] = {}
    if terms or config.random:
        known = ["u", "control", *random]
        general["equation"] = ouu.Equation(**{name: read.term(name, value, known) for name, value in terms.items()})
        general["random"] = {parameter_name(name): distribution for name, distribution in random.items()}
    bounds, actuator = config.bounds, _actuator(config.actuator, read)
    if isinstance(bounds, list) and isinstance(actuator, ouu.Basis | ouu.Wells):
        axes = meshes_of(domain).finest.coordinates if isinstance(actuator, ouu.Wells) else ()
        bounds = [coefficients("bounds", bound, axes) for bound in bounds]
    elif isinstance(bounds, list):
        bounds = [read.data("bounds", bound) for bound in bounds]
    return ouu.Problem(
        domain,
        None if general and config.field == _BASE_FIELD else _field(config.field, read.data("mean", config.field.mean)),
        None if config.target is None else read.data("target", config.target),
        config.alpha,
        **general,
        actuator=actuator,
        loss=goals.loss(config.loss, random, read),
        cost=goals.cost(config.cost, read),
        sparsity=config.sparsity,
        constraints=goals.constraints(config.constraints, random, config.risk, read),
        source=read.data("source", config.source),
        dirichlet=read.data("dirichlet", config.dirichlet),
        no_flux=read.part("no_flux", config.no_flux),
        control_region=read.part("control_region", config.control_region),
        observed_region=read.part("observed_region", config.observed_region),
        bounds=bounds,
        risk=goals.risk(config.risk),
        coefficient_bounds=config.coefficient_bounds,
    )


def control(name: str, value: Any, problem: ouu.Problem, config: ProblemConfig) -> Any:
    """A config's value for a control of this problem."""
    forward = statement_of(problem).forward
    if isinstance(forward.actuation, Combination):
        meshes = forward.meshes if forward.actuation.points.size else None
        return coefficients(name, value, () if meshes is None else meshes.finest.coordinates)
    assert problem.domain is not None
    return Reader(config, problem.domain).data(name, value)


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


def _actuator(config: ActuatorConfig, read: Reader) -> Actuator | None:
    check_choice("problem.actuator.name", config.name, ("nodal", "per_cell", "boundary", "basis", "wells"))
    if config.name == "boundary":
        return ouu.OnBoundary(read.part("part", config.part))
    if config.name == "basis":
        check_type("functions", config.functions, list, '[1, x, "sin(pi*x)"]')
        return ouu.Basis([read.data("functions", function) for function in config.functions])
    if config.name == "wells":
        return ouu.Wells(config.points, config.radius)
    return ouu.PerCell() if config.name == "per_cell" else None
