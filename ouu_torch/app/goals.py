"""A config's loss, cost, risk and constraints, as the library's."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.app.formula import TermFormula, parameter_name
from ouu_torch.app.schema import RiskConfig
from ouu_torch.app.values import Reader
from ouu_torch.errors import InputError, check_choice, check_type
from ouu_torch.statement.integral import Integral

_NUMBERS = (ouu.Normal, ouu.Uniform, int, float, list)  # Inputs that are no fields.


class PointValues:
    """A formula in u, the control and `random` inputs, at `points`: its values, or their `total`."""

    def __init__(
        self,
        name: str,
        formula: TermFormula,
        points: Tensor,
        random: Mapping[str, object],
        total: bool,
        read: Reader,
    ) -> None:
        of_time, self._states = read.of_time, read.states or {"u": 0}
        self.__name__, self._formula, self._points, self._total = name, formula, points, total
        random = {parameter_name(name): given for name, given in random.items()}
        self._variables = {name for name, given in random.items() if isinstance(given, _NUMBERS)}
        self._variables.update(of_time)
        self._gradients = [name for name in self._states if f"grad_{name}" in {*formula.arguments} - {*random}]
        taken = [name for name in formula.arguments if name in (*read.controls, *of_time, *random)]
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in [*self._states, "mesh", *taken]]
        )

    def __call__(self, *, mesh: ouu.LevelMesh, **given: Tensor) -> Tensor:
        points = self._points.to(mesh.points)
        arguments = {"x": points[:, None]}
        for name, values in given.items():  # As terms get them: samples last, but for a vector's components.
            is_variable = name in self._variables
            arguments[name] = values.squeeze(-1) if is_variable else mesh.probe(values, self._points).movedim(-1, 0)
        for name in self._gradients:
            arguments[f"grad_{name}"] = mesh.probe(mesh.gradient(given[name]).mT, self._points).movedim(-1, 0)
        samples = len(given[next(iter(self._states))])
        values = self._formula(**arguments).to(points).expand(len(points), samples).T
        return values.sum(-1) if self._total else values


def state_function(
    key: str, given: Mapping[str, Any], random: Mapping[str, object], read: Reader, total: bool = False
) -> Any:
    """A goal's formula: integrated over the domain or `over` a part, or taken at `points`."""
    if given.get("function") is None:
        raise InputError(f"{key} needs a function, which is a formula such as u.")
    name, over, points = key.rpartition(".")[2], given.get("over"), given.get("points")
    if over is not None and points is not None:
        raise InputError(f"{key} has both points and over. Drop one of them.")
    of_one = ["coefficients"] * (not read.actuators) + ["outflow"] * (not read.states)
    bodies = [state for state, axes in read.states.items() if axes]
    known = [*(read.states or ["u"]), *read.controls, *of_one, *["compliance"] * bool(bodies), *read.of_time, *random]
    formula = read.formula(key, str(given["function"]), known)
    if bodies and "compliance" in formula.arguments:
        if formula.arguments != ["compliance"] or over is not None or points is not None:
            raise InputError(f"{key} uses compliance, so it is one number. Drop its other names, points and over.")
        return _of_compliance(name, formula, bodies)
    if "coefficients" in formula.arguments and "coefficients" not in random:
        if {*formula.arguments} - {"coefficients", *read.of_time} or over is not None or points is not None:
            raise InputError(f"{key} uses coefficients, so it is one number. Drop its other names, points and over.")
        return _of_coefficients(name, formula)
    if "outflow" in formula.arguments and "outflow" not in random and over is None:
        raise InputError(f"{key} uses outflow, which needs a part: {{function: outflow, over: left}}.")
    if points is None:
        return Integral(formula, read.part("over", over), name)
    return PointValues(name, formula, _points(key, read.points(points)), random, total, read)


def _of_compliance(name: str, formula: TermFormula, bodies: list[str]) -> Callable[..., Tensor]:
    """That of all `bodies` together."""

    def function(mesh: ouu.LevelMesh, **states: Tensor) -> Tensor:
        return formula(compliance=torch.stack([mesh.compliance(u) for u in states.values()]).sum(0))

    function.__name__ = name
    return _taking(function, ["mesh", *bodies])


def _taking(function: Any, names: list[str]) -> Any:
    """The same, with these parameters in the place of its **keywords."""
    function.__signature__ = inspect.Signature([inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in names])
    return function


def _of_coefficients(name: str, formula: TermFormula) -> Callable[..., Tensor]:
    """A whole schedule gives one value for each period."""

    def steady(coefficients: Tensor) -> Tensor:
        values = formula(coefficients=coefficients.flatten(0, -2))
        return values.reshape(*coefficients.shape[:-1], *values.shape[1:])

    def over_time(coefficients: Tensor, t: Tensor) -> Tensor:
        return formula(coefficients=coefficients, t=t.squeeze(-1))

    function = over_time if "t" in formula.arguments else steady
    function.__name__ = name
    return function


def loss(key: str, given: object, random: Mapping[str, object], read: Reader) -> Any:
    if given is None:
        return None
    entries = given if isinstance(given, dict) else {"function": given}
    check_keys(key, entries, ("function", "points", "over"))
    return state_function(key, entries, random, read, total=True)


def cost(given: object, read: Reader) -> Callable[..., Tensor] | None:
    if given is None:
        return None
    if read.actuators:
        return _cost_by_name(given, read)
    given = read.column(given) if read.is_file(given) else given
    if not isinstance(given, list):
        formula = read.formula("problem.cost", str(given), ["control", *read.of_time])
        if "t" in formula.arguments and read.of_time:
            return lambda control, x, weights, t: (weights * formula(control=control, x=x, t=t)).sum()
        return lambda control, x, weights: (weights * formula(control=control, x=x)).sum()
    prices = given

    def priced(control: Tensor, weights: Tensor) -> Tensor:
        """A schedule pays for each unit of time."""
        if len(prices) != control.shape[-1] or not all(isinstance(price, int | float) for price in prices):
            raise InputError(
                f"`cost` must be a formula, or one price for each of the {control.shape[-1]} coefficients."
            )
        return (control if control.ndim == 1 else (weights * control).sum(0)) @ control.new_tensor(prices)

    return priced


def _cost_by_name(given: Any, read: Reader) -> Callable[..., Tensor]:
    """The sum of each actuator's own, whose formula calls it `control`."""
    check_type("problem.cost", given, dict, f"{{{read.controls[0]}: 0.2 * control}}")
    check_keys("problem.cost", given, tuple(read.controls))
    alone = copy.copy(read)
    alone.actuators = {}
    costs = {name: own for name, entry in given.items() if (own := cost(entry, alone)) is not None}
    others = {name: list(inspect.signature(own).parameters)[1:] for name, own in costs.items()}
    names = list(dict.fromkeys(key for own in others.values() for key in own))

    def total(**given: Any) -> Tensor:
        values = [own(given[name], *(given[key][name] for key in others[name])) for name, own in costs.items()]
        return torch.stack(values).sum()

    return _taking(total, [*costs, *names])


def constraints(
    given: object, random: Mapping[str, object], defaults: RiskConfig, read: Reader
) -> list[ouu.Constraint]:
    """A constraint's risk is a name, or has the keys of `problem.risk`, which gives the `defaults`."""
    example = "{function: u, points: [[0.5, 0.5]], at_most: 1, probability: 0.95}"
    check_type("constraints", given or {}, dict, f"{{peak: {example}}}")
    made = []
    for name, entries in given.items() if isinstance(given, dict) else ():
        key = f"problem.constraints.{name}"
        if entries is None:
            continue
        check_type(key, entries, dict, example)
        check_keys(key, entries, ("function", "points", "over", "at_most", "probability", "risk", "times"))
        settings = entries.get("risk") or "mean"
        settings = settings if isinstance(settings, dict) else {"name": settings}
        check_keys(f"{key}.risk", settings, tuple(vars(defaults)))
        function, measure = state_function(key, entries, random, read), risk(replace(defaults, **settings))
        at_most = read.column(entries.get("at_most", 0.0))
        if isinstance(entries.get("at_most"), str) and entries.get("times") is not None:
            at_most = [at_most]  # A table has one for each point.
        made.append(ouu.Constraint(function, at_most, measure, entries.get("probability"), entries.get("times")))
    return made


def risk(config: RiskConfig) -> ouu.Risk | None:
    risks = {
        "mean": None,
        "mean_variance": ouu.MeanVariance(config.weight),
        "entropic": ouu.Entropic(config.aversion),
        "cvar": ouu.CVaR(config.quantile, config.smoothing),
    }
    check_choice("risk", config.name, risks)
    return risks[config.name]


def _points(key: str, given: Any) -> Tensor:
    try:
        points = torch.tensor(given, dtype=torch.float64, device="cpu")
        return points.reshape(len(points), -1)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{key}.points must be a table, or a list such as [[0.5, 0.5]], not {given!r:.60}.") from None


def check_keys(key: str, entries: Mapping[str, object], known: tuple[str, ...]) -> None:
    for name in entries.keys() - known:
        raise InputError(f"There is no key {key}.{name}. The keys of {key} are: {', '.join(known)}.")
