"""A problem in the one form that the package works with."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.constraint import Limit, Measure
from ouu_torch.statement.covariance import Matern, distribution_of
from ouu_torch.statement.data import ByZone, Data
from ouu_torch.statement.distributions import (
    Expansion,
    GaussianField,
    RandomInput,
    Variables,
)
from ouu_torch.statement.functional import Functional
from ouu_torch.statement.parts import Use, zone_uses
from ouu_torch.statement.residual import Terms
from ouu_torch.statement.setting import Setting
from ouu_torch.statement.terms import DataTerm


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem at one moment. Its tensors keep their graph to the user's parameters.

    If it `is_nominal`, every random input is held at its mean.
    """

    setting: Setting
    inputs: dict[str, RandomInput]
    terms: Terms
    target: Data | None = None
    alpha: float = 0.0
    risk: Measure = None
    loss: Functional | None = None
    cost: Functional | None = None
    sparsity: float = 0.0
    limits: tuple[Limit, ...] = ()
    is_nominal: bool = False

    @property
    def finest(self) -> NamedMesh:
        return self.setting.meshes.finest

    @property
    def levels(self) -> int:
        """As `Domain.levels` counts them."""
        return len(self.setting.meshes.hierarchy)

    @property
    def is_certain(self) -> bool:
        return self.is_nominal or not self.inputs

    @cached_property
    def fields(self) -> dict[str, GaussianField]:
        return {name: source for name, source in self.inputs.items() if isinstance(source, GaussianField)}

    @cached_property
    def variables(self) -> dict[str, Variables]:
        """Those of a series too."""
        series = {name: source.variables for name, source in self.inputs.items() if isinstance(source, Expansion)}
        return series | {name: source for name, source in self.inputs.items() if isinstance(source, Variables)}

    @cached_property
    def uniform_inputs(self) -> list[str]:
        """The names of those that are the same at every point."""
        return [name for name, source in self.inputs.items() if isinstance(source, Variables)]

    @property
    def functionals(self) -> list[Functional]:
        """The user's functions of the state: any loss, and then those of the constraints."""
        return [own for own in (self.loss, *(limit.functional for limit in self.limits)) if own is not None]

    @cached_property
    def depends(self) -> frozenset[str]:
        """All that the terms and the functionals take."""
        return self.terms.depends.union(*(functional.depends for functional in self.functionals))

    @property
    def measures(self) -> list[Measure]:
        """Of the loss, and then of each constraint."""
        return [self.risk, *(limit.measure for limit in self.limits)]

    @property
    def has_risks(self) -> bool:
        """Whether a measure is no plain mean, so that an evaluation must first see all its samples."""
        return any(measure is not None for measure in self.measures)

    @property
    def has_boundary_values(self) -> bool:
        return bool(self.terms.dirichlet) or bool(self.setting.boundary.values.any())

    @property
    def is_smooth(self) -> bool:
        return self.setting.box is None and not self.sparsity and not self.limits

    @property
    def is_quadratic(self) -> bool:
        """Whether each sample's loss is a convex quadratic of the control, and there is no cost."""
        return self.terms.is_affine_in_control and self.loss is None and self.cost is None

    def check_objective(self) -> None:
        if self.target is None and self.loss is None and self.cost is None and not self.limits:
            raise InputError("This problem has no `target`, `loss` or `cost`, so it has no objective. Give one.")

    def with_goal(self, loss: Functional | None, risk: Measure) -> "Statement":
        """Without the constraints, and with this loss. It keeps the inputs, and so the samples."""
        return replace(self, loss=loss, risk=risk, limits=())

    def nominal(self) -> "Statement":
        """The problem that ignores the uncertainty. A field without variance needs no grid to speak of."""
        still = {
            name: replace(field, distribution=distribution_of(Matern(variance=0, cells=1), self.finest))
            for name, field in self.fields.items()
        }
        limits = tuple(replace(limit, measure=None) for limit in self.limits)
        return replace(self, inputs=self.inputs | still, risk=None, limits=limits, is_nominal=True)

    def refined(self) -> "Statement":
        """The same problem with one more level."""
        setting = self.setting.refined()
        transfer = setting.meshes.hierarchy.transfers[-1]
        fields = {name: replace(field, mean=field.mean.refined(transfer)) for name, field in self.fields.items()}
        return replace(
            self,
            setting=setting,
            inputs=self.inputs | fields,
            terms=self.terms.refined(transfer),
            target=None if self.target is None else self.target.refined(transfer),
        )

    def control(self, data: Data) -> Tensor:
        """Its numbers (m,) on the CPU, which are zero outside the control region."""
        actuation = self.setting.actuation
        return actuation.at(data).detach().cpu() * actuation.controlled

    def uses(self) -> list[Use]:
        """Every part that an argument names, with its simplices on the finest mesh."""
        setting, terms = self.setting, self.terms
        data = [getattr(field.mean, "prior", field.mean) for field in self.fields.values()]
        for term in (*terms.transport, *(density.term for density in terms.densities)):
            data += [member.data for member in term.members() if isinstance(member, DataTerm)][:1]
        regions = [("observed_region", setting.observed_region)]
        for own in (*data, self.target, *(setting.bounds or ())):
            if isinstance(own, ByZone):
                regions += [(own.name, part) for part, _ in own.zones]
        zones = [use for name, part in regions for use in zone_uses(name, part or (), self.finest)]
        return setting.boundary.uses + setting.actuation.uses() + zones
