"""What is fixed when a problem with a system, a body or several actuators is made."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ouu_torch.discretization.elastic import ElasticLevel, elastic_levels
from ouu_torch.errors import InputError, check_number
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.actuation import Actuation, AsLoad, AtNodes, MeshActuation, as_actuation
from ouu_torch.statement.actuators import MaterialDensity, OnBoundary, Schedule, Wells
from ouu_torch.statement.data import Data
from ouu_torch.statement.density import Densities
from ouu_torch.statement.domain import Meshes
from ouu_torch.statement.elasticity import Elasticity, Support
from ouu_torch.statement.parts import GivenPart, Part
from ouu_torch.statement.schedule import Scheduled
from ouu_torch.statement.setting import Setting, as_bounds, as_pair, box_of
from ouu_torch.statement.several import Several, check_known
from ouu_torch.statement.system import ONLY_ACTUATOR, System
from ouu_torch.statement.time import Time, needs_time, partition
from ouu_torch.system.controls import spatial_of


def is_system(equation: object, actuator: object) -> bool:
    """Whether a problem with these arguments is more than one scalar equation under one field."""
    return isinstance(equation, Mapping | Elasticity) or isinstance(actuator, Mapping | MaterialDensity)


@dataclass(frozen=True, eq=False)
class SystemSetting:
    """The `settings` of its members, the `supports` of its bodies, and its `actuations`, all by name."""

    settings: dict[str, Setting]
    supports: dict[str, tuple[Support, ...]]
    actuation: Actuation
    bounds: tuple[Data, Data] | None
    has_named_states: bool

    @classmethod
    def of(
        cls, meshes: Meshes, system: System, actuation: Actuation, bounds: object, observed: Part | None, is_named: bool
    ) -> "SystemSetting":
        settings = {
            name: Setting(meshes, own.conditions, None, observed, None, own.terms.coupling)
            for name, own in system.members.items()
        }
        supports = {name: own.body.supports for name, own in system.members.items() if own.body}
        setting = cls(settings, supports, actuation, None, is_named)
        setting = replace(setting, bounds=as_bounds(setting._limits(bounds), actuation))
        _ = setting.bodies, setting.box  # Faults show where the problem is made.
        return setting

    @property
    def meshes(self) -> Meshes:
        return next(iter(self.settings.values())).meshes

    @property
    def has_named_actuators(self) -> bool:
        return isinstance(self.actuation, Several)

    @property
    def actuations(self) -> dict[str, Actuation]:
        return self.actuation.parts if isinstance(self.actuation, Several) else {ONLY_ACTUATOR: self.actuation}

    @property
    def spatial(self) -> dict[str, MeshActuation]:
        return {name: spatial_of(own) for name, own in self.actuations.items()}

    @cached_property
    def as_loads(self) -> dict[str, Actuation]:
        """What its nodal actuators become if nothing but sources take them."""
        loads: dict[str, Actuation] = {}
        for name, own in self.actuations.items():
            if isinstance(spatial := spatial_of(own), AtNodes):
                load = AsLoad(spatial.named, spatial.region)
                loads[name] = replace(own, spatial=load) if isinstance(own, Scheduled) else load
        return loads

    @cached_property
    def is_density(self) -> np.ndarray:
        """Of each of the control's numbers, (m,)."""
        return np.concatenate(
            [np.full(len(own.controlled), isinstance(own, Densities)) for own in self.actuations.values()]
        )

    @cached_property
    def box(self) -> tuple[Tensor, Tensor] | None:
        return box_of(self.bounds, self.actuation)

    @cached_property
    def bodies(self) -> dict[str, list[ElasticLevel]]:
        return {x: elastic_levels(self.settings[x].meshes.hierarchy.deepened, own) for x, own in self.supports.items()}

    def split(self, control: Tensor) -> dict[str, Tensor]:
        """(m,) ↦ each actuator's, in its own shape."""
        if isinstance(self.actuation, Several):
            return self.actuation.split(control)
        return {ONLY_ACTUATOR: control.reshape(self.actuation.shape)}

    def states(self, values: Tensor) -> Any:
        """All in a row (..., n) ↦ as users see them."""
        nodes, dim = self.meshes.finest.mesh.points.shape
        sizes = [nodes * dim if name in self.supports else nodes for name in self.settings]
        pairs = zip(self.settings, values.split(sizes, dim=-1), strict=True)
        states = {name: own.unflatten(-1, (dim, nodes)) if name in self.supports else own for name, own in pairs}
        return states if self.has_named_states else states["u"]

    def refined(self) -> "SystemSetting":
        meshes = self.meshes.refined()
        transfer, parts = meshes.hierarchy.transfers[-1], dict[str, Actuation]()
        for name, own in self.actuations.items():
            spatial = spatial_of(own).refined(meshes.finest, transfer)
            parts[name] = replace(own, spatial=spatial) if isinstance(own, Scheduled) else spatial
        return replace(
            self,
            settings={name: own.refined(meshes) for name, own in self.settings.items()},
            actuation=Several(parts) if self.has_named_actuators else parts[ONLY_ACTUATOR],
            bounds=self.bounds and (self.bounds[0].refined(transfer), self.bounds[1].refined(transfer)),
        )

    def _limits(self, bounds: object) -> tuple[object, object]:
        """As (lower, upper). A density always has some."""
        if isinstance(bounds, Mapping):
            check_known("bounds", bounds, self.actuations, "actuator")
            pairs = {name: as_pair("bounds", own) for name, own in bounds.items()}
            sides = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
            bounds = sides if self.has_named_actuators else [own.get(ONLY_ACTUATOR) for own in sides]
        lower, upper = as_pair("bounds", bounds)
        return -math.inf if lower is None and self.is_density.any() else lower, upper


def system_actuation(actuator: Any, region: GivenPart | None, named: NamedMesh, time: Time | None) -> Actuation:
    """Among several, the `region` is that of the fields and the bases."""
    if isinstance(actuator, Mapping):
        if not actuator:
            raise InputError('`actuator` is empty. Map a name to each, as in {"rates": Wells(points, radius)}.')
        parts = {}
        for name, own in actuator.items():
            has_own_place = isinstance(getattr(own, "actuator", own), OnBoundary | Wells | MaterialDensity)
            parts[name] = system_actuation(own, None if has_own_place else region, named, time)
        return Several(parts)
    if isinstance(actuator, MaterialDensity):
        if region is not None:
            raise InputError(
                "A MaterialDensity fills the domain. Drop `control_region`, and hold a zone with `bounds`."
            )
        return Densities(named, None, check_number("radius", actuator.radius, 0))
    if not isinstance(actuator, Schedule):
        return as_actuation(actuator, region, named)
    if time is None:
        raise needs_time("A Schedule")
    return Scheduled(as_actuation(actuator.actuator, region, named), partition("periods", actuator.periods, time.end))
