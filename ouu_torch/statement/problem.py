"""The optimal control problem as users write it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, InputWarning, check_number, check_type
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.statement.actuation import AlongBoundary, as_actuation
from ouu_torch.statement.actuators import Actuator, OnBoundary
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.constraint import Constraint, as_limits
from ouu_torch.statement.covariance import Covariance, register
from ouu_torch.statement.data import as_data, from_result
from ouu_torch.statement.distributions import (
    Distribution,
    RandomInput,
    Series,
    as_inputs,
    check_names,
)
from ouu_torch.statement.domain import Domain, meshes_of
from ouu_torch.statement.equation import Equation, parse
from ouu_torch.statement.functional import Functional
from ouu_torch.statement.parts import GivenPart, as_part
from ouu_torch.statement.residual import CELLS, Coupling, Density, Terms
from ouu_torch.statement.risk import Entropic, Risk
from ouu_torch.statement.setting import Setting, as_bounds, as_pair
from ouu_torch.statement.statement import Statement
from ouu_torch.statement.terms import Clamp, DataTerm, Lognormal

_FIXED = ("dirichlet", "no_flux", "actuator", "control_region", "observed_region", "bounds", "coefficient_bounds")
SHORT_FORM_FIELD = "Z"


class Problem(nn.Module):
    """Minimize J(z) = ρ(½‖u − g‖² + loss) + (α/2)‖z‖² + β‖z‖₁ + cost, where u solves a random `equation`.

    `field`, with `source`, `dirichlet`, `no_flux` and `coefficient_bounds`, is the short form of one equation:
    −∇·(a ∇u) = z + f, with a = exp(Z).

    Data is a number, a function of points (n, d), nodal values on the finest mesh, an earlier result, or a
    mapping from zones to data. A part is a name, a predicate on points, or a list of those.

    Args:
        domain: the meshes.
        field: the distribution of Z.
        target: the data g, or None for no tracking error. It may be an `nn.Parameter` or a module.
        alpha: α, which may be an `nn.Parameter`.
        random: independent inputs by name, each a `Covariance`, `Normal`, `Uniform` or `Series`.
        equation: its terms take those inputs by their names.
        actuator: what z consists of: `PerCell`, `OnBoundary`, `Basis` or `Wells`. By default, nodal values.
        loss: maps states u (samples, nodes) and their `LevelMesh` to (samples,). If its parameters name them, it also
            gets `control` and random inputs: a field as (samples, nodes), and a vector as (samples, components).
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
        domain: Domain,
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
        meshes = meshes_of(domain)
        named = meshes.finest
        self._domain, self.field, self.risk = domain, field, risk
        register(self, "target", from_result("target", target))
        register(self, "source", from_result("source", source))
        register(self, "alpha", alpha)
        self.loss, self.cost, self.sparsity, self.constraints = loss, cost, sparsity, constraints
        actuation = as_actuation(actuator, control_region, named)
        self.register_buffer("points", torch.tensor(actuation.points), persistent=False)
        self._clamp = Clamp.parse("coefficient_bounds", *as_pair("coefficient_bounds", coefficient_bounds))
        if field is not None and random is None and equation is None:
            self.random = self.equation = None
            conditions, coupling = Conditions.parse(dirichlet, no_flux, named), Coupling()
        else:
            has_values = not isinstance(dirichlet, int | float) or dirichlet != 0
            short = {"field": field, "source": source, "no_flux": no_flux, "dirichlet": has_values or None}
            _refuse_mixture(short | {"coefficient_bounds": self._clamp or None})
            check_names({} if random is None else random)
            self.random, self.equation = nn.ModuleDict(random), Equation() if equation is None else equation
            inputs = as_inputs(dict(self.random), named)
            terms, conditions = parse(self.equation, named, inputs, isinstance(actuator, OnBoundary))
            coupling = terms.coupling
        observed = None if observed_region is None else as_part(observed_region)
        self._setting = Setting(meshes, conditions, actuation, observed, as_bounds(bounds, actuation), coupling)
        statement = self._statement()
        _check_data(statement)
        _check_actuation(statement)
        for name in (self.random or {}).keys() - statement.inputs.keys():
            warnings.warn(f"No term takes the random input {name!r}, so it is left out.", InputWarning, stacklevel=2)

    @property
    def domain(self) -> Domain:
        return self._domain

    def __setattr__(self, name: str, value: object) -> None:
        if name in _FIXED or (name in ("random", "equation") and hasattr(self, "_setting")):
            raise InputError(f"`{name}` is fixed when a Problem is made. Make a new one.")
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def _statement(self) -> Statement:
        named = self._setting.meshes.finest
        inputs, terms = self._inputs_and_terms(named)
        check_type("risk", self.risk, Risk | None, "CVaR(), or None for the mean")
        is_unbounded = self.target is not None and terms.lognormal and not terms.lognormal.clamp.lower
        if isinstance(self.risk, Entropic) and is_unbounded:
            remedy = (
                "Give a lower bound in `coefficient_bounds`." if self.equation is None else "Clamp the `diffusion`."
            )
            raise InputError(
                "The entropic risk of this problem is infinite: with a lognormal coefficient the tracking "
                f"error has no exponential moment. {remedy}"
            )
        alpha = self.alpha.squeeze().tolist() if isinstance(self.alpha, Tensor) else self.alpha
        names = list(self.random or ())
        statement = Statement(
            setting=self._setting,
            inputs=inputs,
            terms=terms,
            target=None if self.target is None else as_data("target", self.target, named, batch=True, rest=None),
            alpha=check_number("alpha", alpha, 0, or_equal=True),
            risk=self.risk,
            loss=None if self.loss is None else Functional.parse("loss", self.loss, ("u", "mesh"), ["control", *names]),
            cost=None if self.cost is None else Functional.parse("cost", self.cost, ("control",), ["x", "weights"]),
            sparsity=check_number("sparsity", self.sparsity, 0, or_equal=True),
            limits=as_limits(self.constraints, names),
        )
        return replace(statement, inputs={name: x for name, x in inputs.items() if name in statement.depends})

    def _inputs_and_terms(self, named: NamedMesh) -> tuple[dict[str, RandomInput], Terms]:
        if self.equation is not None:
            _refuse_mixture({"field": self.field, "source": self.source})
            inputs = as_inputs(dict(self.random or {}), named)
            return inputs, parse(self.equation, named, inputs, isinstance(self._setting.actuation, AlongBoundary))[0]
        check_type("field", self.field, Covariance, "Matern()")
        sources = [] if self.source is None else [DataTerm("source", as_data("source", self.source, named))]
        terms = Terms(
            diffusion=(Lognormal("diffusion", SHORT_FORM_FIELD, clamp=self._clamp),),
            densities=tuple(Density(source, CELLS, -1.0) for source in sources),
        )
        return as_inputs({SHORT_FORM_FIELD: self.field}, named), terms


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


@torch.no_grad()
def _check_data(statement: Statement) -> None:
    """Faulty data is reported where it is given, not in the first run."""
    named = statement.finest
    sources = [x.term.data for x in statement.terms.loads if x.place == CELLS and isinstance(x.term, DataTerm)]
    for data, inside in ((statement.target, statement.setting.observed_cells), *((x, None) for x in sources)):
        if data is not None:
            data.at(Sites.nodes(named) if data.is_piecewise_linear else Sites.quadrature(named, inside))


def _check_actuation(statement: Statement) -> None:
    if not isinstance(statement.setting.actuation, AlongBoundary):
        return
    terms = statement.terms
    places = {place for place, term in terms.placed() if "control" in term.depends}
    if not places or CELLS in places or terms.gain:
        raise InputError(
            "A control on the boundary must be taken by the equation's `flux` or `dirichlet`, and by no other term: "
            'Equation(flux={"left": lambda control: control}).'
        )
