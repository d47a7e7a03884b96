"""What the m numbers of a control mean."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_type, format_point
from ouu_torch.files.data import read_column, read_places
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.geometry.walls import interpolation
from ouu_torch.nests import as_float64
from ouu_torch.statement.actuators import Actuator, Basis, OnBoundary, PerCell, Wells
from ouu_torch.statement.cell_values import on_cells
from ouu_torch.statement.data import Cellwise, Data, EarlierResult, Nodal, as_data, real_tensor
from ouu_torch.statement.parts import GivenPart, Part, Use, as_part, cell_mask, faces, label, zone_uses


@dataclass(frozen=True, eq=False)
class Actuation(ABC):
    """Reads a control or a bound, in whatever form a user gives it."""

    kind: ClassVar[str]
    """What results and their files call it."""

    @property
    @abstractmethod
    def points(self) -> np.ndarray:
        """Where the numbers stand, (m, d), or (m, 0) if nowhere."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one control, as users see it."""
        return (len(self.points),)

    @property
    def places(self) -> dict[str, np.ndarray]:
        """Where and when the numbers act, by the names under which a cost gets that."""
        return {"x": self.points}

    @property
    def cost_parameters(self) -> tuple[tuple[str, ...], list[str]]:
        """The leading ones of a cost, and the others that it may name."""
        return ("control",), [*self.places, "weights"]

    def cost_arguments(self, control: Tensor, weights: Tensor) -> dict[str, object]:
        """For those parameters, from a `control` (m,) and its numbers' shares of the domain."""
        places = {name: control.new_tensor(values) for name, values in self.places.items()}
        return {"control": control.reshape(self.shape), "weights": weights.reshape(self.shape), **places}

    @property
    def has_coefficients(self) -> bool:
        """Whether the control is some numbers, rather than a field's values."""
        return isinstance(self, Combination)

    @property
    def controlled(self) -> Tensor:
        """The numbers that have an effect, (m,). The others are 0."""
        return torch.ones(len(self.points), dtype=torch.bool, device="cpu")

    @abstractmethod
    def data(self, name: str, given: object, *, batch: bool = False, rest: float = 0.0) -> Data:
        """Whatever a user gives as a control or a bound. The keywords are those of `as_data`."""

    @abstractmethod
    def at(self, data: Data, finite: bool = True) -> Tensor:
        """The numbers (..., m) of such `data`."""

    def bound(self, data: Data, is_upper: bool) -> Tensor:
        """The limits (m,) on the numbers that keep the control within such `data`."""
        return self.at(data, finite=False)

    def where(self, index: int) -> str:
        return f"at {format_point(self.points[index])}"


@dataclass(frozen=True, eq=False)
class MeshActuation(Actuation):
    """The control acts in the `region` of a mesh, or everywhere."""

    named: NamedMesh
    region: Part | None

    @cached_property
    def inside(self) -> np.ndarray | None:
        """The region's cells (E,), or None for all."""
        return None if self.region is None else cell_mask("control_region", self.region, self.named)

    def uses(self) -> list[Use]:
        return zone_uses("control_region", self.region or (), self.named)

    def refined(self, named: NamedMesh, transfer: Transfer) -> "MeshActuation":
        return replace(self, named=named)


@dataclass(frozen=True, eq=False)
class Field(MeshActuation):
    """The numbers are a function's values at `sites`."""

    @property
    @abstractmethod
    def sites(self) -> Sites: ...

    @cached_property
    def points(self) -> np.ndarray:
        return self.sites.points

    @cached_property
    def controlled(self) -> Tensor:
        with torch.inference_mode(False):
            return super().controlled if self.inside is None else torch.from_numpy(self.sites.within(self.inside))

    def data(self, name: str, given: object, *, batch: bool = False, rest: float = 0.0) -> Data:
        if isinstance(given, Tensor | np.ndarray | list | tuple) and not isinstance(self, AtNodes):
            values, count = real_tensor(name, given), len(self.sites)
            values = values[..., 0] if values.shape[-2:] == (count, 1) else values  # As a network returns them.
            if values.shape[-1:] == (count,) and (batch or values.ndim == 1):
                return self._from_numbers(name, values)
            is_nodal = len(self.named.mesh.points) in values.shape[-2:]
            if values.ndim and not is_nodal and on_cells(name, values, self.named, is_tensor=True, batch=batch) is None:
                raise InputError(
                    f"`{name}` must be a number, a function of points, or one value for each of the problem's "
                    f"{count} points, not a tensor of shape {tuple(values.shape)}."
                )
        return as_data(name, given, self.named, batch=batch, rest=rest)

    def at(self, data: Data, finite: bool = True) -> Tensor:
        return data.at(self.sites, finite)

    def _from_numbers(self, name: str, values: Tensor) -> Data:
        return Nodal(name, self.sites.interpolation.T.vector(values))


class AtNodes(Field):
    kind = "nodes"

    @cached_property
    def sites(self) -> Sites:
        return Sites.nodes(self.named)

    def bound(self, data: Data, is_upper: bool) -> Tensor:
        """Between cells with different bounds, a node has the strictest."""
        if not data.is_by_cell:
            return super().bound(data, is_upper)
        mesh = self.named.mesh
        corners = Sites.corners(self.named, np.ones(len(mesh.cells), bool) if self.inside is None else self.inside)
        values, nodes = data.at(corners, finite=False).cpu(), torch.from_numpy(corners.simplices.T.ravel()).long()
        strictest = "amin" if is_upper else "amax"
        bounds = values.new_zeros(*values.shape[:-1], len(mesh.points))
        return bounds.scatter_reduce(-1, nodes.expand_as(values), values, strictest, include_self=False)


class AsLoad(AtNodes):
    """The same numbers, where nothing but a system's sources take them."""


class InCells(Field):
    kind = "cells"

    @cached_property
    def sites(self) -> Sites:
        return Sites.centroids(self.named)

    def _from_numbers(self, name: str, values: Tensor) -> Data:
        return Cellwise(name, values)


@dataclass(frozen=True, eq=False)
class AlongBoundary(Field):
    kind = "boundary"

    part: Part

    @cached_property
    def facets(self) -> np.ndarray:
        """(F, d)."""
        return np.unique(np.concatenate([use.simplices for use in self.uses()]), axis=0)

    @cached_property
    def sites(self) -> Sites:
        return Sites.nodes(self.named, np.unique(self.facets))

    def uses(self) -> list[Use]:
        uses = []
        for member in self.part:
            on_boundary, _ = faces("actuator", member, self.named)
            if not on_boundary.any():
                raise InputError(f"`actuator` names {label(member)!r}, which has no facet on the boundary.")
            uses.append(Use("actuator", label(member), self.named.mesh.facets[on_boundary]))
        return uses


@dataclass(frozen=True, eq=False)
class _Numbers(Data):
    """Coefficients, which are no function of the place."""

    values: Tensor  # (..., m)

    def unchecked(self, sites: Sites) -> Tensor:
        raise TypeError


@dataclass(frozen=True, eq=False)
class Combination(Actuation):
    """The numbers are coefficients."""

    def data(self, name: str, given: object, *, batch: bool = False, rest: float = 0.0) -> Data:
        count = len(self.points)
        wanted = f"`{name}` must be a number, or one for each of the control's {count} coefficients"
        if isinstance(given, EarlierResult) and not isinstance(given, Tensor):
            given = given.control
        if callable(given) or isinstance(given, Mapping):
            raise InputError(f"{wanted}, not a function.")
        values = real_tensor(name, given)
        if values.ndim and (values.shape[-1] != count or (values.ndim > 1 and not batch)):
            raise InputError(f"{wanted}, not a tensor of shape {tuple(values.shape)}.")
        return _Numbers(name, values.expand(*values.shape[:-1], count))

    def at(self, data: Data, finite: bool = True) -> Tensor:
        assert isinstance(data, _Numbers)
        bad = ~data.values.isfinite() if finite else data.values.isnan()
        if bad.any():
            value, index = float(data.values.detach()[bad][0]), int(bad.nonzero()[0, -1])
            raise InputError(f"`{data.name}` is {value} {self.where(index)}. It must be finite.")
        return data.values

    def where(self, index: int) -> str:
        return f"for coefficient {index}"


@dataclass(frozen=True, eq=False)
class PlainNumbers(Combination):
    """A simulator's."""

    kind = "numbers"
    size: int

    @property
    def points(self) -> np.ndarray:
        return np.empty((self.size, 0))


@dataclass(frozen=True, eq=False)
class OfFunctions(Combination, MeshActuation):
    kind = "basis"

    functions: tuple[Data, ...]

    @property
    def points(self) -> np.ndarray:
        return np.empty((len(self.functions), 0))

    def refined(self, named: NamedMesh, transfer: Transfer) -> MeshActuation:
        return replace(self, named=named, functions=tuple(function.refined(transfer) for function in self.functions))


@dataclass(frozen=True, eq=False)
class OfBumps(Combination, MeshActuation):
    kind = "wells"

    centres: np.ndarray  # (m, d)
    radii: np.ndarray  # (m,)

    @property
    def points(self) -> np.ndarray:
        return self.centres


def as_actuation(actuator: Any, control_region: GivenPart | None, named: NamedMesh) -> MeshActuation:
    check_type("actuator", actuator, Actuator | None, "PerCell(), OnBoundary(part), Basis(functions) or Wells(...)")
    region = None if control_region is None else as_part(control_region)
    if region is not None and isinstance(actuator, OnBoundary | Wells):
        raise InputError(f"{type(actuator).__name__} says where the control acts. Drop `control_region`.")
    if isinstance(actuator, PerCell):
        return InCells(named, region)
    if isinstance(actuator, OnBoundary):
        if actuator.part is None or not as_part(actuator.part):
            raise InputError("A boundary `actuator` needs a `part`, such as 'left'.")
        return AlongBoundary(named, None, as_part(actuator.part))
    if isinstance(actuator, Basis):
        if not isinstance(actuator.functions, Sequence | Tensor | np.ndarray) or not len(actuator.functions):
            raise InputError(f"The `functions` of a basis must be a list of data, not {actuator.functions!r:.60}.")
        return OfFunctions(named, region, tuple(as_data("functions", x, named) for x in actuator.functions))
    return AtNodes(named, region) if actuator is None else _bumps(actuator, named)


def _bumps(wells: Wells, named: NamedMesh) -> OfBumps:
    dim = named.mesh.dim
    points = (
        read_places(wells.points, named.coordinates) if isinstance(wells.points, str | os.PathLike) else wells.points
    )
    radius = read_column(wells.radius, named.coordinates) if isinstance(wells.radius, str) else wells.radius
    try:
        centres, radii = as_float64(points), as_float64(radius)
    except (TypeError, ValueError, RuntimeError):
        centres = radii = torch.empty(0)
    if centres.requires_grad or radii.requires_grad:
        raise InputError("The places and radii of wells have no gradient. Detach them.")
    centres = centres.reshape(-1, 1) if dim == 1 and centres.ndim < 2 else centres
    if centres.ndim != 2 or centres.shape[1] != dim or not len(centres):
        raise InputError(f"Wells need a list of points with {dim} coordinates each, and a `radius`.")
    if radii.shape not in ((), (len(centres),)) or not ((radii > 0) & radii.isfinite()).all():
        raise InputError(f"`radius` must be a positive number, or one for each of the {len(centres)} wells.")
    interpolation(named, centres, "The domain of the wells")
    return OfBumps(named, None, centres.numpy().copy(), radii.expand(len(centres)).numpy().copy())
