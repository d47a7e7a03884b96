"""A config's equations and actuators, as the library's."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

import ouu_torch as ouu
from ouu_torch.app.goals import check_keys
from ouu_torch.app.schema import ActuatorConfig, EquationConfig, ProblemConfig
from ouu_torch.app.values import Reader
from ouu_torch.errors import InputError, check_choice, check_type
from ouu_torch.statement.elasticity import GivenElasticity


def equation(config: ProblemConfig, read: Reader, random: Collection[str]) -> Any:
    """None if the problem has the short form."""
    terms = {name: value for name, value in vars(config.equation).items() if value is not None}
    known = ["u", *read.states, *read.controls, *read.of_time, *random]
    if read.equations and terms:
        raise InputError("problem.equation and problem.equations are both set. Move the first into the second.")
    if read.equations:
        return {name: _member(f"problem.equations.{name}", own, read, known) for name, own in read.equations.items()}
    if not terms and not config.random:
        return None
    return ouu.Equation(**{name: read.term(name, value, known) for name, value in terms.items()})


def actuation(config: ProblemConfig, read: Reader) -> dict[str, Any]:
    """The problem's `actuator`, `bounds` and `alpha`."""
    if not read.actuators:
        return _actuation(config.actuator, config.bounds, config.alpha, read)
    if config.actuator != ActuatorConfig():
        raise InputError("problem.actuator and problem.actuators are both set. Move the first into the second.")
    each, keys = {}, tuple(own.name for own in fields(ActuatorConfig))
    for name, entries in read.actuators.items():
        check_keys(f"problem.actuators.{name}", entries, (*keys, "bounds", "alpha"))
        own = ActuatorConfig(**{key: entries[key] for key in keys if key in entries})
        each[name] = _actuation(own, entries.get("bounds", config.bounds), entries.get("alpha", config.alpha), read)
    return {key: {name: own[key] for name, own in each.items()} for key in ("actuator", "bounds", "alpha")}


def _member(key: str, entries: dict[str, Any], read: Reader, known: list[str]) -> ouu.Equation | ouu.Elasticity:
    if "young" not in entries:
        check_keys(key, entries, (*(own.name for own in fields(EquationConfig)), "young"))
        return ouu.Equation(**{name: read.term(name, value, known) for name, value in entries.items()})
    check_keys(key, entries, (*GivenElasticity._fields, "plane"))
    if "poisson" not in entries:
        raise InputError(f"{key} has young, so it is an elastic body. Give it a poisson too, such as 0.3.")
    terms = {"plane": entries.get("plane", "stress")}
    for name in entries.keys() - {"plane"}:
        is_placed = name in ("dirichlet", "traction", "point_forces")
        terms[name] = (
            _by_place(key, name, entries[name], read, known) if is_placed else read.term(name, entries[name], known)
        )
    return ouu.Elasticity(**terms)


def _by_place(key: str, name: str, given: Any, read: Reader, known: list[str]) -> dict[Any, Any]:
    """A place is a part, or a point such as "60, 10"."""
    check_type(f"{key}.{name}", given, dict, '{"60, 10": [0, -1]}' if name == "point_forces" else "{left: [0, 0]}")
    placed = {place: vector for place, vector in given.items() if vector is not None}
    return {_point(place) or read.part(name, place): read.term(name, x, known) for place, x in placed.items()}


def _point(place: object) -> tuple[float, ...] | None:
    try:
        return tuple(map(float, str(place).strip("()[] ").split(","))) if "," in str(place) else None
    except ValueError:
        return None


def _actuation(config: ActuatorConfig, bounds: Any, alpha: Any, read: Reader) -> dict[str, Any]:
    actuator = _actuator(config, read)
    if isinstance(bounds, list) and isinstance(actuator, ouu.Basis | ouu.Wells):
        axes = read.coordinates if isinstance(actuator, ouu.Wells) else ()
        bounds = [read.coefficients("bounds", bound, axes) for bound in bounds]
    elif isinstance(bounds, list):
        bounds = [read.data("bounds", bound) for bound in bounds]
    scheduled = actuator if config.periods is None else ouu.Schedule(config.periods, actuator)
    return {"actuator": scheduled, "bounds": bounds, "alpha": alpha}


def _actuator(config: ActuatorConfig, read: Reader) -> Any:
    check_choice("problem.actuator.name", config.name, ("nodal", "per_cell", "boundary", "basis", "wells", "density"))
    if config.name == "boundary":
        return ouu.OnBoundary(read.part("part", config.part))
    if config.name == "basis":
        check_type("functions", config.functions, list, '[1, x, "sin(pi*x)"]')
        return ouu.Basis([read.data("functions", function) for function in config.functions])
    if config.name == "wells":
        return ouu.Wells(config.points, config.radius)
    if config.name == "density":
        return ouu.MaterialDensity(config.radius)
    return ouu.PerCell() if config.name == "per_cell" else None
