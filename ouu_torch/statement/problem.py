"""The optimal control problem: the class that users fill in, and the statement that it hands to the package."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_number, check_type
from ouu_torch.fields.law import FieldLaw
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.covariance import Covariance, law_of, register
from ouu_torch.statement.data import ByZone, Data, as_data, from_result
from ouu_torch.statement.domain import Domain, meshes_of
from ouu_torch.statement.parts import GivenPart, Use, as_part, zone_uses
from ouu_torch.statement.risk import Entropic, Risk
from ouu_torch.statement.setting import CoefficientBounds, Setting, as_bounds

_FIXED = ("dirichlet", "no_flux", "control_region", "observed_region", "bounds", "coefficient_bounds")


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem at one moment. Its tensors keep their graph to the user's parameters."""

    setting: Setting
    field: FieldLaw
    mean: Data  # Of Z.
    coefficient_bounds: CoefficientBounds
    target: Data
    source: Data | None
    alpha: float
    risk: Risk | None

    @property
    def finest(self) -> NamedMesh:
        return self.setting.meshes.finest

    @property
    def levels(self) -> int:
        """As `Domain.levels` counts them."""
        return len(self.setting.meshes.hierarchy)

    def refined(self) -> "Statement":
        """The same problem with one more level."""
        setting = self.setting.refined()
        transfer = setting.meshes.hierarchy.transfers[-1]
        return replace(
            self,
            setting=setting,
            mean=self.mean.refined(transfer),
            target=self.target.refined(transfer),
            source=None if self.source is None else self.source.refined(transfer),
        )

    def control(self, data: Data) -> Tensor:
        """Nodal values (n,) on the CPU, which are zero outside the control region."""
        return data.at_nodes(self.finest).detach().cpu() * self.setting.controlled_nodes

    def uses(self) -> list[Use]:
        """Every part that an argument names, with its simplices on the finest mesh."""
        setting = self.setting
        regions = [("control_region", setting.control_region), ("observed_region", setting.observed_region)]
        for data in (self.mean, self.target, self.source, *(setting.bounds or ())):
            if isinstance(data, ByZone):
                regions += [(data.name, part) for part, _ in data.zones]
        return setting.boundary.uses + [
            use for name, part in regions for use in zone_uses(name, part or (), self.finest)
        ]


class Problem(nn.Module):
    """Minimize J(z) = ρ(½‖u − g‖²) + (α/2)‖z‖², where −∇·(a ∇u) = z + f and a = exp(Z).

    Data is a number, a function of points (n, d), nodal values on the finest mesh, an earlier result, or a
    mapping from zones to data. A part is a name, a predicate on points, or a list of those.

    Args:
        domain: the meshes.
        field: the law of Z.
        target: the data g. It may be an `nn.Parameter` or a module.
        alpha: α, which may be an `nn.Parameter`.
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
        field: Covariance,
        target: object,
        alpha: float | Tensor = 1e-4,
        *,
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
        self._domain, self.field, self.risk = domain, field, risk
        register(self, "target", from_result("target", target))
        register(self, "source", from_result("source", source))
        register(self, "alpha", alpha)
        self.register_buffer("points", domain.points, persistent=False)
        self._coefficient_bounds = CoefficientBounds.parse(coefficient_bounds)
        self._setting = Setting(
            meshes,
            Conditions.parse(dirichlet, no_flux, meshes.finest),
            None if control_region is None else as_part(control_region),
            None if observed_region is None else as_part(observed_region),
            as_bounds(bounds, meshes.finest),
        )
        _check_data(self._statement())

    @property
    def domain(self) -> Domain:
        return self._domain

    def __setattr__(self, name: str, value: object) -> None:
        if name in _FIXED:
            raise InputError(f"`{name}` is fixed when a Problem is made. Make a new one.")
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def _statement(self) -> Statement:
        named = self._setting.meshes.finest
        check_type("risk", self.risk, Risk | None, "CVaR(), or None for the mean")
        if isinstance(self.risk, Entropic) and not self._coefficient_bounds.lower:
            raise InputError(
                "The entropic risk of this problem is infinite: with a lognormal coefficient the tracking "
                "error has no exponential moment. Give a lower bound in `coefficient_bounds`."
            )
        alpha = self.alpha.squeeze().tolist() if isinstance(self.alpha, Tensor) else self.alpha
        return Statement(
            setting=self._setting,
            field=law_of(self.field, named.mesh.dim),
            mean=as_data("mean", self.field.mean, named, rest=None),
            coefficient_bounds=self._coefficient_bounds,
            target=as_data("target", self.target, named, batch=True, rest=None),
            source=None if self.source is None else as_data("source", self.source, named),
            alpha=check_number("alpha", alpha, 0),
            risk=self.risk,
        )


def statement_of(problem: Problem) -> Statement:
    """The problem as it is now. Each of a user's calls takes one, since attributes and parameters may change."""
    check_type("problem", problem, Problem, "Problem(domain, field, target)")
    return problem._statement()  # noqa: SLF001


@torch.no_grad()
def _check_data(statement: Statement) -> None:
    """Faulty data is reported where it is given, not in the first run."""
    named = statement.finest
    for data, inside in ((statement.target, statement.setting.observed_cells), (statement.source, None)):
        if data is not None:
            data.at(Sites.nodes(named) if data.is_piecewise_linear else Sites.quadrature(named, inside))
