"""A config's loss, cost, risk and constraints, as the library's."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import ouu_torch as ouu
from ouu_torch.app.formula import TermFormula
from ouu_torch.app.schema import RiskConfig
from ouu_torch.errors import InputError, check_choice, check_type


class StateFormula:
    """A formula in u, the control and `random` inputs: its integral, its values at `points`, or their `total`."""

    def __init__(self, key: str, given: Mapping[str, Any], random: Mapping[str, object], total: bool = False) -> None:
        if given.get("function") is None:
            raise InputError(f"{key} needs a function, which is a formula such as u.")
        self.__name__, self._total = key.rpartition(".")[2], total
        self._formula = TermFormula(key, str(given["function"]), ["u", "control", *random])
        self._variables = {
            name for name, distribution in random.items() if isinstance(distribution, ouu.Normal | ouu.Uniform)
        }
        self._points = None if given.get("points") is None else _points(key, given["points"])
        names = dict.fromkeys(["u", "mesh", *(name for name in self._formula.arguments if name != "x")])
        self.__signature__ = inspect.Signature([inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in names])

    def __call__(self, *, mesh: ouu.LevelMesh, **given: Tensor) -> Tensor:
        points = mesh.points if self._points is None else self._points.to(mesh.points)
        arguments = {"x": points[:, None]}
        for name, values in given.items():  # As terms get them: samples last, but for a vector's components.
            if name in self._variables:
                arguments[name] = values.squeeze(-1)
            else:
                arguments[name] = (values if self._points is None else mesh.probe(values, self._points)).T
        values = self._formula(**arguments).to(points).expand(len(points), len(given["u"])).T
        if self._points is None:
            return mesh.integrate(values)
        return values.sum(-1) if self._total else values


def loss(given: object, random: Mapping[str, object]) -> StateFormula | None:
    if given is None:
        return None
    entries = given if isinstance(given, dict) else {"function": given}
    _check_keys("problem.loss", entries, ("function", "points"))
    return StateFormula("problem.loss", entries, random, total=True)


def cost(given: object) -> Callable[..., Tensor] | None:
    if given is None:
        return None
    if not isinstance(given, list):
        formula = TermFormula("problem.cost", str(given), ["control"])
        return lambda control, x, weights: (weights * formula(control=control, x=x)).sum()
    prices = given

    def priced(control: Tensor) -> Tensor:
        if len(prices) != len(control) or not all(isinstance(price, int | float) for price in prices):
            raise InputError(f"`cost` must be a formula, or one price for each of the {len(control)} coefficients.")
        return control.new_tensor(prices) @ control

    return priced


def constraints(given: object, random: Mapping[str, object], defaults: RiskConfig) -> list[ouu.Constraint]:
    """A constraint's risk is a name, or has the keys of `problem.risk`, which gives the `defaults`."""
    example = "{function: u, points: [[0.5, 0.5]], at_most: 1, probability: 0.95}"
    check_type("constraints", given or {}, dict, f"{{peak: {example}}}")
    made = []
    for name, entries in given.items() if isinstance(given, dict) else ():
        key = f"problem.constraints.{name}"
        if entries is None:
            continue
        check_type(key, entries, dict, example)
        _check_keys(key, entries, ("function", "points", "at_most", "probability", "risk"))
        settings = entries.get("risk") or "mean"
        settings = settings if isinstance(settings, dict) else {"name": settings}
        _check_keys(f"{key}.risk", settings, tuple(vars(defaults)))
        function, measure = StateFormula(key, entries, random), risk(replace(defaults, **settings))
        made.append(ouu.Constraint(function, entries.get("at_most", 0.0), measure, entries.get("probability")))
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
        raise InputError(f"{key}.points must be a list of points, such as [[0.5, 0.5]], not {given!r:.60}.") from None


def _check_keys(key: str, entries: Mapping[str, object], known: tuple[str, ...]) -> None:
    for name in entries.keys() - known:
        raise InputError(f"There is no key {key}.{name}. The keys of {key} are: {', '.join(known)}.")
