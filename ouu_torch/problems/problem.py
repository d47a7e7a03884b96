"""The optimal control problem as users write it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, InputWarning, check_number, check_type
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.internals import outside_transforms
from ouu_torch.model.binding import UserFunction
from ouu_torch.problems.checks import check_forward, check_system
from ouu_torch.problems.constraint import Constraint, times_of
from ouu_torch.problems.equation_forward import EquationForward
from ouu_torch.problems.forward import Forward
from ouu_torch.problems.items import NO_ITEMS, Items, checked_defaults
from ouu_torch.problems.short_form import SHORT_FORM_FIELD, short_form_terms
from ouu_torch.problems.simulator_forward import SimulatorForward
from ouu_torch.problems.statement import Statement, stated_constraints
from ouu_torch.problems.system_forward import SystemForward
from ouu_torch.problems.system_setting import SystemSetting, is_system, system_actuation
from ouu_torch.problems.transient_forward import TimeSetting, TransientForward, time_setting
from ouu_torch.risks.measures import Entropic, Risk
from ouu_torch.simulator.setting import SimulatorSetting
from ouu_torch.simulator.simulator import Simulator
from ouu_torch.statement.actuation import Actuation, AlongBoundary, PlainNumbers, as_actuation
from ouu_torch.statement.actuators import Actuator, MaterialDensity, Schedule
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.covariance import Covariance, register
from ouu_torch.statement.data import from_result
from ouu_torch.statement.distributions import (
    Distribution,
    ParametricField,
    RandomInput,
    as_inputs,
    check_names,
    with_time,
)
from ouu_torch.statement.domain import Domain, meshes_of
from ouu_torch.statement.elasticity import Elasticity
from ouu_torch.statement.equation import Equation, parse
from ouu_torch.statement.given import Given
from ouu_torch.statement.parts import GivenPart, as_part
from ouu_torch.statement.residual import Coupling, Terms
from ouu_torch.statement.setting import Setting, as_bounds, as_pair
from ouu_torch.statement.several import alphas_by_name
from ouu_torch.statement.system import System, check_system_names, parse_system
from ouu_torch.statement.terms import Clamp
from ouu_torch.statement.time import Time, needs_time

_AnyActuator = Actuator | MaterialDensity | Schedule | None
_FIXED = (
    "time",
    "dirichlet",
    "no_flux",
    "actuator",
    "control_region",
    "observed_region",
    "bounds",
    "coefficient_bounds",
)
_SHORT_FORM_IS_STEADY = (
    "The short form Problem(domain, field, ...) is a steady equation. For `time`, give random={'k': field} and "
    "equation=Equation(storage=1.0, diffusion=lambda k: k.exp())."
)


class Problem(nn.Module):
    r"""What to minimize: a model with random inputs, a control z, and what is wanted of the state u.

    .. math::
        J(z) = \text{risk}\left(\frac{1}{2} \|u - g\|^2 + \text{loss}\right)
        + \frac{\alpha}{2} \|z\|^2 + \beta \|z\|_1 + \text{cost}(z)

    Give the model as `random` and `equation`. The short form `Problem(domain, field, target)` stands for
    −∇·(exp(Z) ∇u) = z + f, and has `source`, `dirichlet`, `no_flux` and `coefficient_bounds` in place of an equation.

    *Data* is a number, a function of points (n, d), values on the finest mesh, an earlier result, or a mapping from
    zones to data. A *part* is a name, a predicate on points, or a list of those.

    `target`, `alpha`, `risk`, `loss`, `final_loss`, `cost`, `sparsity`, `constraints`, `given[name]`, and in the short
    form `field` and `source`, may be assigned between calls. The rest is fixed.

    Args:
        domain: the meshes, or a `Simulator`.
        field: short form: the distribution of Z.
        target: the data g, or None for no tracking error. It may be an `nn.Parameter` or a module. A system maps its
            states to data.
        alpha: α, in the units of (u/z)². It may be an `nn.Parameter`, or map several actuators to numbers.
        random: independent random inputs by name, such as a `Matern`, a `Normal` or an `Ensemble`.
        equation: an `Equation` or an `Elasticity`, whose terms take those inputs by name. A mapping from names to
            those is a system, whose terms and goals take its states by these names.
        actuator: what z consists of: by default nodal values, or `PerCell`, `OnBoundary`, `Basis`, `Wells`,
            `MaterialDensity` or a `Schedule`. In a mapping, the names take the place of `control` in functions.
        loss: maps states `u` (samples, nodes) and their `mesh` to (samples,). It may name `control`, random inputs and
            given data too: a field is (samples, nodes), and a vector (samples, components). Under a `Basis` or
            `Wells`, `control` is their field, and `coefficients` their numbers (samples, m).
        cost: maps a control (m,) to a number. It may name `x`, the control's points, and `weights`, with which
            (weights * f(control)).sum() is ∫ f(z). A schedule is (periods, m), and `t` its periods' middles.
        sparsity: β.
        constraints: a list of `Constraint`.
        source: short form: the data f.
        dirichlet: short form: the data that u takes on the boundary, or a mapping from parts to data. Others get 0.
        no_flux: short form: the part of the boundary that is insulated instead.
        control_region: the part of the domain where z acts. By default all.
        observed_region: the part where u − g counts. By default all.
        bounds: data (lower, upper) between which z must stay, with None for no bound. It may map several actuators to
            such pairs.
        risk: a `Risk`. By default the mean.
        coefficient_bounds: short form: numbers (lower, upper) to which exp(Z) is clamped.
        time: a `Time`. The tracking error and the `loss` are then integrated over it, and functions may name `t`.
        final_loss: like `loss`, but taken at the end of that time.
        given: the defaults of data that functions take by name, and that a layer's call may replace item by item.

    Attributes:
        points: where the control's m numbers stand, (m, d): by default at the nodes.

    Raises:
        InputError: if the arguments do not fit together, or a function has a parameter that is not known.

    Example:
        >>> problem = ouu.Problem(
        ...     ouu.unit_box(dim=2, levels=3),
        ...     random={"k": ouu.Matern(nu=1.5, variance=0.1)},
        ...     equation=ouu.Equation(diffusion=lambda k: k.exp()),
        ...     target=0.1,
        ...     bounds=(0, 3),
        ... )
        >>> float(ouu.minimize(problem).control.max())
        3.0
    """

    _timing: TimeSetting | None
    equation: Any  # A system's is a ModuleDict.
    points: Tensor
    target: object
    source: object
    alpha: float | Tensor

    @outside_transforms()
    def __init__(
        self,
        domain: Domain | Simulator,
        field: Covariance | ParametricField | None = None,
        target: object = None,
        alpha: float | Tensor | Mapping[str, float] = 1e-4,
        *,
        random: Mapping[str, Covariance | Distribution | ParametricField] | None = None,
        equation: Equation | Elasticity | Mapping[str, Equation | Elasticity] | None = None,
        actuator: _AnyActuator | Mapping[str, _AnyActuator] = None,
        loss: Callable[..., Tensor] | None = None,
        cost: Callable[..., Tensor] | None = None,
        sparsity: float = 0.0,
        constraints: Sequence[Constraint] = (),
        source: object = None,
        dirichlet: object = 0.0,
        no_flux: GivenPart | None = None,
        control_region: GivenPart | None = None,
        observed_region: GivenPart | None = None,
        bounds: Sequence[object] | Mapping[str, Sequence[object]] = (None, None),
        risk: Risk | None = None,
        coefficient_bounds: Sequence[float | None] = (None, None),
        time: Time | None = None,
        final_loss: Callable[..., Tensor] | None = None,
        given: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__()
        self.field, self.risk = field, risk
        register(self, "alpha", alpha)
        self.loss, self.cost, self.sparsity, self.constraints = loss, cost, sparsity, constraints
        self.final_loss, self._timing = final_loss, None
        check_type("time", time, Time | None, "Time(end=1.0, steps=64)")
        self._clamp = Clamp.parse("coefficient_bounds", *as_pair("coefficient_bounds", coefficient_bounds))
        has_values = not isinstance(dirichlet, int | float) or dirichlet != 0
        short_form = {"field": field, "source": source, "no_flux": no_flux, "dirichlet": has_values or None}
        short_form["coefficient_bounds"] = self._clamp or None
        is_short = field is not None and random is None and equation is None
        check_names({} if random is None else random)
        self.random = None if is_short else nn.ModuleDict(random)
        self.given = None if given is None else checked_defaults(given, list(random or ()), is_short)

        self._setting: Setting | SimulatorSetting | SystemSetting
        if isinstance(domain, Simulator):
            regions = {"control_region": control_region, "observed_region": observed_region}
            _refuse_beside_simulator(short_form | regions | {"equation": equation, "actuator": actuator, "time": time})
            register(self, "target", getattr(target, "mean_state", target))
            self.simulator, self.equation, self.source, self._domain = domain, None, None, domain.domain
            meshes = None if domain.domain is None else meshes_of(domain.domain)
            numbers = PlainNumbers(domain.control_size)
            self._setting = SimulatorSetting(domain, domain.levels, meshes, as_bounds(bounds, numbers))
        elif is_system(equation, actuator):
            _refuse_mixture(short_form)
            self._domain, self.source, self._timing = domain, None, None if time is None else TimeSetting(time)
            register(self, "target", target)
            self._setting = self._system_setting(
                domain, Equation() if equation is None else equation, actuator, control_region, observed_region, bounds
            )
        else:
            self._domain, meshes = domain, meshes_of(domain)
            register(self, "target", from_result("target", target) if time is None else target)
            register(self, "source", from_result("source", source))
            schedule = actuator if isinstance(actuator, Schedule) else None
            actuation = as_actuation(schedule.actuator if schedule else actuator, control_region, meshes.finest)
            self._timing = time_setting(time, schedule, actuation, bounds)
            if is_short and time is not None:
                raise InputError(_SHORT_FORM_IS_STEADY)
            if is_short:
                self.equation = None
                conditions, coupling = Conditions.parse(dirichlet, no_flux, meshes.finest), Coupling()
            else:
                _refuse_mixture(short_form)
                self.equation = Equation() if equation is None else equation
                terms, conditions = self._parsed(self.equation, meshes.finest, self._inputs(meshes.finest), actuation)
                coupling = terms.coupling
            observed = None if observed_region is None else as_part(observed_region)
            limits = None if schedule else as_bounds(bounds, actuation)
            self._setting = Setting(meshes, conditions, actuation, observed, limits, coupling)
        self.register_buffer("points", torch.tensor(self._setting.actuation.points), persistent=False)

        statement = self._statement()
        if isinstance(statement.forward, SystemForward):
            check_system(statement.forward, statement.declared, statement.target)
        elif isinstance(statement.forward, EquationForward):
            check_forward(statement.forward, statement.declared, statement.target, self.equation)
        if isinstance(forward := statement.forward, TransientForward) and time is not None:
            self._timing = forward.meeting_tables(statement.declared, statement.target)
        for name in statement.declared.keys() - statement.inputs.keys():
            kind = "given" if isinstance(statement.declared[name], Given) else "random input"
            message = f"No term takes the {kind} {name!r}, so it is left out unless an Expectation names it."
            warnings.warn(message, InputWarning, stacklevel=3)

    @property
    def domain(self) -> Domain | None:
        """The `Domain`. For a simulator it is that one's, or None."""
        return self._domain

    @property
    def time(self) -> Time | None:
        """The `Time`, or None for a steady problem."""
        return None if self._timing is None else self._timing.time

    def __setattr__(self, name: str, value: object) -> None:
        is_made = hasattr(self, "_setting")
        if name in _FIXED or (
            is_made and (name in ("random", "equation", "given") or (name == "simulator" and hasattr(self, name)))
        ):
            raise InputError(f"`{name}` is fixed when a Problem is made. Make a new one.")
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release has pickled none with given data."""
        super().__setstate__(state if "given" in state["_modules"] else {"given": None} | state)

    def _inputs(self, named: NamedMesh | None, items: Items = NO_ITEMS) -> dict[str, RandomInput]:
        """The random ones and the given data, with a batch's `items` in place of the defaults."""
        inputs = as_inputs(dict(self.random or {}), named)
        for name in self.given or ():
            own = items.get(name)
            inputs[name] = own if isinstance(own, Given) else Given.parse(name, self.given[name], named)  # type: ignore[index]
        return inputs

    def _system_setting(
        self,
        domain: Domain,
        equation: Any,
        actuator: Any,
        controlled: GivenPart | None,
        observed: GivenPart | None,
        bounds: object,
    ) -> SystemSetting:
        meshes, is_named = meshes_of(domain), isinstance(equation, Mapping)
        states, actuators = (
            list(equation) if is_named else ["u"],
            list(actuator) if isinstance(actuator, Mapping) else [],
        )
        check_system_names(states, actuators, input_names(self))
        for own in equation.values() if is_named else [equation]:
            check_type("equation", own, Equation | Elasticity, "Equation(diffusion=lambda k: k.exp())")
        self.equation = nn.ModuleDict(equation) if is_named else equation
        actuation = system_actuation(actuator, controlled, meshes.finest, self.time)
        system = self._system(meshes.finest, actuators or ["control"], self._inputs(meshes.finest))
        return SystemSetting.of(
            meshes, system, actuation, bounds, None if observed is None else as_part(observed), is_named
        )

    def _system(self, named: NamedMesh, actuators: Sequence[str], inputs: dict[str, RandomInput]) -> System:
        equations: dict[str, Any] = (
            dict(self.equation.items()) if isinstance(self.equation, nn.ModuleDict) else {"u": self.equation}
        )
        return parse_system(
            equations, actuators, named, inputs if self.time is None else with_time(inputs, self.time.end)
        )

    def _statement(self, items: Items = NO_ITEMS) -> Statement:
        inputs, forward = self._inputs_and_forward(items)
        check_type("risk", self.risk, Risk | None, "CVaR(), or None for the mean")
        if isinstance(self.risk, Entropic) and isinstance(forward, EquationForward) and self.target is not None:
            _check_exponential_moment(forward.terms, is_short=self.equation is None)
        alpha = self.alpha.squeeze().tolist() if isinstance(self.alpha, Tensor) else self.alpha
        alphas, names = alphas_by_name(alpha, forward.actuation), input_names(self)
        if self.final_loss is not None and self._timing is None:
            raise needs_time("`final_loss`")
        final = None if self.final_loss is None else forward.goal("final_loss", self.final_loss, names)
        statement = Statement(
            forward=forward,
            declared=inputs,
            taken=forward.depends,
            target=None if self.target is None else forward.target(self.target, inputs),
            alpha=check_number("alpha", alpha, 0, or_equal=True) if alphas is None else min(alphas.values()),
            alphas=alphas,
            risk=self.risk,
            loss=None if self.loss is None else forward.goal("loss", self.loss, names),
            final_loss=None if final is None else forward.at_times(final, None),
            cost=None
            if self.cost is None
            else UserFunction.parse("cost", self.cost, *forward.actuation.cost_parameters),
            sparsity=check_number("sparsity", self.sparsity, 0, or_equal=True),
            constraints=stated_constraints(self.constraints, forward, names),
        )
        return replace(statement, taken=forward.depends.union(*(goal.depends for goal in statement.goals)))

    def _inputs_and_forward(self, items: Items) -> tuple[dict[str, RandomInput], Forward[Any]]:
        setting = self._setting
        if isinstance(setting, SimulatorSetting):
            _refuse_beside_simulator({"field": self.field, "source": self.source})
            inputs = self._inputs(setting.meshes.finest if setting.meshes else None, items)
            return inputs, SimulatorForward(setting, inputs)
        named = setting.meshes.finest
        inputs = self._inputs(named, items)
        if self.equation is None:
            field, terms = short_form_terms(self.field, self.source, self._clamp, named, items)
            return {SHORT_FORM_FIELD: field} | inputs, EquationForward(setting, terms)  # type: ignore[arg-type]
        _refuse_mixture({"field": self.field, "source": self.source})
        stops = times_of(self.constraints, self.time) if self.time else np.empty(0)
        if isinstance(setting, SystemSetting):
            system = self._system(named, list(setting.actuations), inputs)
            return inputs, SystemForward(setting, system, self._timing, stops)
        terms, _ = self._parsed(self.equation, named, inputs, setting.actuation)
        if self._timing is None:
            return inputs, EquationForward(setting, terms)
        return inputs, TransientForward(setting, terms, self._timing, stops)

    def _parsed(
        self, equation: Equation, named: NamedMesh, inputs: dict[str, RandomInput], actuation: Actuation
    ) -> tuple[Terms, Conditions]:
        taken = inputs if self.time is None else with_time(inputs, self.time.end)
        return parse(equation, named, taken, isinstance(actuation, AlongBoundary))


def statement_of(problem: Problem, items: Items = NO_ITEMS) -> Statement:
    """The problem as it is now. Each of a user's calls takes one, since attributes and parameters may change.

    A layer's `items` take the place of its given data, or of the short form's source and mean.
    """
    check_type("problem", problem, Problem, "Problem(domain, field, target)")
    return problem._statement(items)  # noqa: SLF001


def input_names(problem: Problem) -> list[str]:
    """By which its goals may take random inputs and given data."""
    return [*(problem.random or ()), *(problem.given or ())]


def _refuse_mixture(short_form: Mapping[str, object]) -> None:
    places = {
        "field": "`random`",
        "no_flux": "the equation's `flux`",
        "coefficient_bounds": "the equation's `diffusion`",
    }
    for name, value in short_form.items():
        if value is not None:
            raise InputError(
                f"`{name}` belongs to the short form Problem(domain, field, ...), which cannot be mixed with "
                f"`random` and `equation`. Move it into {places.get(name, 'the `equation`')}."
            )


def _refuse_beside_simulator(arguments: Mapping[str, object]) -> None:
    for name, value in arguments.items():
        if value is not None:
            remedy = "Give it in `random`, under a name that the simulator takes." if name == "field" else "Drop it."
            raise InputError(f"`{name}` has no meaning for a Simulator, which is its own equation. {remedy}")


def _check_exponential_moment(terms: Terms, is_short: bool) -> None:
    if terms.lognormal and not terms.lognormal.clamp.lower:
        remedy = "Give a lower bound in `coefficient_bounds`." if is_short else "Clamp the `diffusion`."
        raise InputError(
            "The entropic risk of this problem is infinite: with a lognormal coefficient the tracking "
            f"error has no exponential moment. {remedy}"
        )
