"""The optimal control problem as users write it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, InputWarning, check_number, check_type
from ouu_torch.geometry.sites import Sites
from ouu_torch.model.binding import UserFunction
from ouu_torch.problems.constraint import Constraint
from ouu_torch.problems.equation_forward import EquationForward
from ouu_torch.problems.forward import Forward
from ouu_torch.problems.simulator_forward import SimulatorForward
from ouu_torch.problems.statement import Statement, stated_constraints
from ouu_torch.risks.measures import Entropic, Risk
from ouu_torch.simulator.setting import SimulatorSetting
from ouu_torch.simulator.simulator import Simulator
from ouu_torch.statement.actuation import AlongBoundary, PlainNumbers, as_actuation
from ouu_torch.statement.actuators import Actuator, OnBoundary
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.covariance import Covariance, register
from ouu_torch.statement.data import Data, as_data, from_result
from ouu_torch.statement.distributions import Distribution, RandomInput, Series, as_inputs, check_names
from ouu_torch.statement.domain import Domain, meshes_of
from ouu_torch.statement.equation import Equation, parse
from ouu_torch.statement.parts import GivenPart, as_part
from ouu_torch.statement.residual import CELLS, Coupling, Density, Terms
from ouu_torch.statement.setting import Setting, as_bounds, as_pair
from ouu_torch.statement.smoothing import warn_if_smoothed
from ouu_torch.statement.terms import Clamp, DataTerm, Lognormal

_FIXED = ("dirichlet", "no_flux", "actuator", "control_region", "observed_region", "bounds", "coefficient_bounds")
SHORT_FORM_FIELD = "Z"


class Problem(nn.Module):
    """Minimize J(z) = ρ(½‖u − g‖² + loss) + (α/2)‖z‖² + β‖z‖₁ + cost, where u solves a random `equation`.

    A `Simulator` may take the place of the domain and the equation. u is then what it returns, and norms are Euclidean.

    `field`, with `source`, `dirichlet`, `no_flux` and `coefficient_bounds`, is the short form of one equation:
    −∇·(a ∇u) = z + f, with a = exp(Z).

    Data is a number, a function of points (n, d), nodal values on the finest mesh, an earlier result, or a
    mapping from zones to data. A part is a name, a predicate on points, or a list of those.

    Args:
        domain: the meshes, or a `Simulator`.
        field: the distribution of Z.
        target: the data g, or None for no tracking error. It may be an `nn.Parameter` or a module.
        alpha: α, which may be an `nn.Parameter`.
        random: independent inputs by name, each a `Covariance`, `Normal`, `Uniform` or `Series`.
        equation: its terms take those inputs by their names.
        actuator: what z consists of: `PerCell`, `OnBoundary`, `Basis` or `Wells`. By default, nodal values.
        loss: maps states u (samples, nodes) and their `LevelMesh` to (samples,). If its parameters name them, it also
            gets `control` and random inputs: a field as (samples, nodes), and a vector as (samples, components).
            Under a `Basis` or `Wells`, `control` is their field too, and `coefficients` their numbers (samples, m).
        cost: maps a control (m,) to a number. It may also name `x`, the control's points, and `weights`, their shares
            of the domain, with which (weights * f(control)).sum() is ∫ f(z).
        sparsity: β.
        constraints: a list of `Constraint`.
        source: the data f.
        dirichlet: the data u takes on the boundary, or a mapping from parts to data. Other parts get 0.
        no_flux: the part of the boundary where a ∇u·n = 0 instead.
        control_region: the part of the domain where z acts. By default all.
        observed_region: the part where u − g counts. By default all.
        bounds: data (lower, upper) between which z must stay; None for no bound.
        risk: ρ. By default the mean.
        coefficient_bounds: numbers (lower, upper) to which a is clamped.
    """

    points: Tensor  # Where a control is given, (m, d): by default at the nodes. They follow `.to()`.
    target: object
    source: object
    alpha: float | Tensor

    def __init__(
        self,
        domain: Domain | Simulator,
        field: Covariance | None = None,
        target: object = None,
        alpha: float | Tensor = 1e-4,
        *,
        random: Mapping[str, Covariance | Distribution | Series] | None = None,
        equation: Equation | None = None,
        actuator: Actuator | None = None,
        loss: Callable[..., Tensor] | None = None,
        cost: Callable[..., Tensor] | None = None,
        sparsity: float = 0.0,
        constraints: Sequence[Constraint] = (),
        source: object = None,
        dirichlet: object = 0.0,
        no_flux: GivenPart | None = None,
        control_region: GivenPart | None = None,
        observed_region: GivenPart | None = None,
        bounds: Sequence[object] = (None, None),
        risk: Risk | None = None,
        coefficient_bounds: Sequence[float | None] = (None, None),
    ) -> None:
        super().__init__()
        self.field, self.risk = field, risk
        register(self, "alpha", alpha)
        self.loss, self.cost, self.sparsity, self.constraints = loss, cost, sparsity, constraints
        self._clamp = Clamp.parse("coefficient_bounds", *as_pair("coefficient_bounds", coefficient_bounds))
        has_values = not isinstance(dirichlet, int | float) or dirichlet != 0
        short_form = {"field": field, "source": source, "no_flux": no_flux, "dirichlet": has_values or None}
        short_form["coefficient_bounds"] = self._clamp or None
        is_short = field is not None and random is None and equation is None
        check_names({} if random is None else random)
        self.random = None if is_short else nn.ModuleDict(random)

        self._setting: Setting | SimulatorSetting
        if isinstance(domain, Simulator):
            regions = {"control_region": control_region, "observed_region": observed_region}
            _refuse_beside_simulator(short_form | regions | {"equation": equation, "actuator": actuator})
            register(self, "target", getattr(target, "mean_state", target))
            self.simulator, self.equation, self.source, self._domain = domain, None, None, domain.domain
            meshes = None if domain.domain is None else meshes_of(domain.domain)
            numbers = PlainNumbers(domain.control_size)
            self._setting = SimulatorSetting(domain, domain.levels, meshes, as_bounds(bounds, numbers))
        else:
            self._domain, meshes = domain, meshes_of(domain)
            register(self, "target", from_result("target", target))
            register(self, "source", from_result("source", source))
            actuation = as_actuation(actuator, control_region, meshes.finest)
            if is_short:
                self.equation = None
                conditions, coupling = Conditions.parse(dirichlet, no_flux, meshes.finest), Coupling()
            else:
                _refuse_mixture(short_form)
                self.equation = Equation() if equation is None else equation
                inputs = as_inputs(dict(self.random or {}), meshes.finest)
                terms, conditions = parse(self.equation, meshes.finest, inputs, isinstance(actuator, OnBoundary))
                coupling = terms.coupling
            observed = None if observed_region is None else as_part(observed_region)
            self._setting = Setting(meshes, conditions, actuation, observed, as_bounds(bounds, actuation), coupling)
        self.register_buffer("points", torch.tensor(self._setting.actuation.points), persistent=False)

        statement = self._statement()
        if isinstance(statement.forward, EquationForward):
            _check_data(statement.forward, statement.target)
            _check_actuation(statement.forward)
            warn_if_smoothed(statement.forward.terms, statement.declared, statement.forward.setting.meshes.finest)
        for name in (self.random or {}).keys() - statement.inputs.keys():
            message = f"No term takes the random input {name!r}, so it is left out unless an Expectation names it."
            warnings.warn(message, InputWarning, stacklevel=2)

    @property
    def domain(self) -> Domain | None:
        """For a simulator, its own if it has one."""
        return self._domain

    def __setattr__(self, name: str, value: object) -> None:
        is_made = hasattr(self, "_setting")
        if name in _FIXED or (
            is_made and (name in ("random", "equation") or (name == "simulator" and hasattr(self, name)))
        ):
            raise InputError(f"`{name}` is fixed when a Problem is made. Make a new one.")
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def _statement(self) -> Statement:
        inputs, forward = self._inputs_and_forward()
        check_type("risk", self.risk, Risk | None, "CVaR(), or None for the mean")
        if isinstance(self.risk, Entropic) and isinstance(forward, EquationForward) and self.target is not None:
            _check_exponential_moment(forward.terms, is_short=self.equation is None)
        alpha = self.alpha.squeeze().tolist() if isinstance(self.alpha, Tensor) else self.alpha
        names = list(self.random or ())
        statement = Statement(
            forward=forward,
            declared=inputs,
            taken=forward.depends,
            target=None if self.target is None else forward.target(self.target, inputs),
            alpha=check_number("alpha", alpha, 0, or_equal=True),
            risk=self.risk,
            loss=None if self.loss is None else forward.goal("loss", self.loss, names),
            cost=None if self.cost is None else UserFunction.parse("cost", self.cost, ("control",), ["x", "weights"]),
            sparsity=check_number("sparsity", self.sparsity, 0, or_equal=True),
            constraints=stated_constraints(self.constraints, forward, names),
        )
        return replace(statement, taken=forward.depends.union(*(goal.depends for goal in statement.goals)))

    def _inputs_and_forward(self) -> tuple[dict[str, RandomInput], Forward[Any]]:
        setting = self._setting
        if isinstance(setting, SimulatorSetting):
            _refuse_beside_simulator({"field": self.field, "source": self.source})
            inputs = as_inputs(dict(self.random or {}), setting.meshes.finest if setting.meshes else None)
            return inputs, SimulatorForward(setting, inputs)
        named = setting.meshes.finest
        if self.equation is not None:
            _refuse_mixture({"field": self.field, "source": self.source})
            inputs = as_inputs(dict(self.random or {}), named)
            terms, _ = parse(self.equation, named, inputs, isinstance(setting.actuation, AlongBoundary))
            return inputs, EquationForward(setting, terms)
        check_type("field", self.field, Covariance, "Matern()")
        sources = [] if self.source is None else [DataTerm("source", as_data("source", self.source, named))]
        terms = Terms(
            diffusion=(Lognormal("diffusion", SHORT_FORM_FIELD, clamp=self._clamp),),
            densities=tuple(Density(source, CELLS, -1.0) for source in sources),
        )
        return as_inputs({SHORT_FORM_FIELD: self.field}, named), EquationForward(setting, terms)


def statement_of(problem: Problem) -> Statement:
    """The problem as it is now. Each of a user's calls takes one, since attributes and parameters may change."""
    check_type("problem", problem, Problem, "Problem(domain, field, target)")
    return problem._statement()  # noqa: SLF001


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


@torch.no_grad()
def _check_data(forward: EquationForward, target: Data | None) -> None:
    """Faulty data is reported where it is given, not in the first run."""
    named = forward.setting.meshes.finest
    sources = [x.term.data for x in forward.terms.loads if x.place == CELLS and isinstance(x.term, DataTerm)]
    for data, inside in ((target, forward.setting.observed_cells), *((x, None) for x in sources)):
        if data is not None:
            data.at(Sites.nodes(named) if data.is_piecewise_linear else Sites.quadrature(named, inside))


def _check_actuation(forward: EquationForward) -> None:
    if not isinstance(forward.actuation, AlongBoundary):
        return
    terms = forward.terms
    places = {place for place, term in terms.placed() if "control" in term.depends}
    if not places or CELLS in places or terms.gain:
        raise InputError(
            "A control on the boundary must be taken by the equation's `flux` or `dirichlet`, and by no other term: "
            'Equation(flux={"left": lambda control: control}).'
        )
