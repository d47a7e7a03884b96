"""The optimal control problem as users write it."""

import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, InputWarning, check_number, check_type
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.covariance import Covariance, register
from ouu_torch.statement.data import as_data, from_result
from ouu_torch.statement.domain import Domain, meshes_of
from ouu_torch.statement.equation import Equation, parse
from ouu_torch.statement.laws import (
    Law,
    RandomInput,
    Series,
    as_inputs,
    check_names,
)
from ouu_torch.statement.parts import GivenPart, as_part
from ouu_torch.statement.residual import CELLS, Coupling, Density, Terms
from ouu_torch.statement.risk import Entropic, Risk
from ouu_torch.statement.setting import Setting, as_bounds, as_pair
from ouu_torch.statement.statement import Statement
from ouu_torch.statement.terms import Clamp, DataTerm, Lognormal

_FIXED = ("dirichlet", "no_flux", "control_region", "observed_region", "bounds", "coefficient_bounds")
SHORT_FORM_FIELD = "Z"


class Problem(nn.Module):
    """Minimize J(z) = ρ(½‖u − g‖²) + (α/2)‖z‖², where u solves an `equation` with `random` inputs.

    `field`, with `source`, `dirichlet`, `no_flux` and `coefficient_bounds`, is the short form of one equation:
    −∇·(a ∇u) = z + f, with a = exp(Z).

    Data is a number, a function of points (n, d), nodal values on the finest mesh, an earlier result, or a
    mapping from zones to data. A part is a name, a predicate on points, or a list of those.

    Args:
        domain: the meshes.
        field: the law of Z.
        target: the data g. It may be an `nn.Parameter` or a module.
        alpha: α, which may be an `nn.Parameter`.
        random: independent inputs by name, each a `Covariance`, `Normal`, `Uniform` or `Series`.
        equation: its terms take those inputs by their names.
        source: the data f.
        dirichlet: the data u takes on the boundary, or a mapping from parts to data. Other parts get 0.
        no_flux: the part of the boundary where a ∇u·n = 0 instead.
        control_region: the part of the domain where z acts. By default all.
        observed_region: the part where u − g counts. By default all.
        bounds: data (lower, upper) between which z must stay; None for no bound.
        risk: ρ. By default the mean.
        coefficient_bounds: numbers (lower, upper) to which a is clamped.
    """

    points: Tensor  # The nodes (n, d) at which a control is given. They follow `.to()`.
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
        random: Mapping[str, Covariance | Law | Series] | None = None,
        equation: Equation | None = None,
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
        self.register_buffer("points", domain.points, persistent=False)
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
            terms, conditions = parse(self.equation, named, as_inputs(dict(self.random), named))
            coupling = terms.coupling
            for name in self.random.keys() - terms.depends:
                warnings.warn(
                    f"No term takes the random input {name!r}, so it is left out.", InputWarning, stacklevel=2
                )
        self._setting = Setting(
            meshes,
            conditions,
            None if control_region is None else as_part(control_region),
            None if observed_region is None else as_part(observed_region),
            as_bounds(bounds, named),
            coupling,
        )
        _check_data(self._statement())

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
        if isinstance(self.risk, Entropic) and terms.lognormal and not terms.lognormal.clamp.lower:
            remedy = (
                "Give a lower bound in `coefficient_bounds`." if self.equation is None else "Clamp the `diffusion`."
            )
            raise InputError(
                "The entropic risk of this problem is infinite: with a lognormal coefficient the tracking "
                f"error has no exponential moment. {remedy}"
            )
        alpha = self.alpha.squeeze().tolist() if isinstance(self.alpha, Tensor) else self.alpha
        return Statement(
            setting=self._setting,
            inputs={name: source for name, source in inputs.items() if name in terms.depends},
            terms=terms,
            target=None if self.target is None else as_data("target", self.target, named, batch=True, rest=None),
            alpha=check_number("alpha", alpha, 0),
            risk=self.risk,
        )

    def _inputs_and_terms(self, named: NamedMesh) -> tuple[dict[str, RandomInput], Terms]:
        if self.equation is not None:
            _refuse_mixture({"field": self.field, "source": self.source})
            inputs = as_inputs(dict(self.random or {}), named)
            return inputs, parse(self.equation, named, inputs)[0]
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
