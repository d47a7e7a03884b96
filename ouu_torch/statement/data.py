"""Data in its forms: a number, values at nodes or on cells, a function of points, or data by zone."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, InputWarning, format_point
from ouu_torch.files.data.gaps import find_gaps
from ouu_torch.files.data.time_table import TimeTable
from ouu_torch.geometry.blocks import Blocks
from ouu_torch.geometry.interpolate import Interpolant
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.model.binding import signature_of
from ouu_torch.model.calling import call
from ouu_torch.model.checks import depends_on_batch, not_pointwise
from ouu_torch.nests import as_float64, tensors_in
from ouu_torch.statement import cell_values
from ouu_torch.statement.parts import Part, as_part, cell_mask

_TRIED_ROWS = ([0, 1, 2, 3, 4, 5, 6], [0, 1, 2, 3, 4, 5, 6], [0, 1, 2, 2, 2, 2, 2], [3, 3, 3, 3, 4, 5, 6])


@dataclass(frozen=True, eq=False)
class Data(ABC):
    """Messages call it `name`, which is the argument that it was given as."""

    name: str

    def at(self, sites: Sites, finite: bool = True) -> Tensor:
        """The values (..., sites) in float64. Only arrays may have batch axes."""
        values = self.unchecked(sites)
        bad = ~values.isfinite() if finite else values.isnan()
        if bad.any():
            where = format_point(sites.points[int(bad.nonzero()[0, -1])])
            raise InputError(f"`{self.name}` is {float(values.detach()[bad][0])} at {where}. It must be finite.")
        return values

    def at_nodes(self, named: NamedMesh) -> Tensor:
        return self.at(Sites.nodes(named))

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether its nodal values say all. Any other is integrated from points inside the cells."""
        return isinstance(self, Constant | Nodal)

    @property
    def is_by_cell(self) -> bool:
        """Whether it is known to jump at the cells' faces, so that a node has no one value."""
        return isinstance(self, Cellwise) or (isinstance(self, Function) and isinstance(self.function, Blocks))

    @abstractmethod
    def unchecked(self, sites: Sites) -> Tensor: ...

    @property
    def identity(self) -> object:
        """Equal for equal data that can never change, and None for any other."""
        return None

    def refined(self, transfer: Transfer) -> "Data":
        """The same data for the next finer mesh."""
        return self

    @property
    def varies_in_time(self) -> bool:
        return False

    def at_times(self, times: np.ndarray) -> "Data":
        """If it varies in time, its values then have a first axis that runs over these `times`."""
        return self


@dataclass(frozen=True, eq=False)
class Constant(Data):
    value: Tensor  # ()
    is_number: bool  # A tensor may be learnt, or changed in place.

    def unchecked(self, sites: Sites) -> Tensor:
        return self.value.expand(len(sites))

    @property
    def identity(self) -> object:
        return float(self.value) if self.is_number else None


@dataclass(frozen=True, eq=False)
class Nodal(Data):
    values: Tensor  # (..., nodes)

    def unchecked(self, sites: Sites) -> Tensor:
        if sites.simplices.shape == (self.values.shape[-1], 1):
            return self.values
        return sites.interpolation.vector(self.values)

    def refined(self, transfer: Transfer) -> Data:
        return replace(self, values=transfer.prolongation.vector(self.values.detach()))


@dataclass(frozen=True, eq=False)
class Cellwise(Data):
    """At a node or on a face, it is the mean of the cells that hold that."""

    values: Tensor  # (..., cells)

    def unchecked(self, sites: Sites) -> Tensor:
        if sites.cells is None:
            return sites.from_cells.vector(self.values).tile(len(sites.weights))
        return self.values[..., torch.from_numpy(np.tile(sites.cells, len(sites.weights)))]

    def refined(self, transfer: Transfer) -> Data:
        holders = transfer.cell_mean.T.matrix.indices
        return replace(self, values=self.values.detach()[..., torch.from_numpy(holders).long()])


@dataclass(frozen=True, eq=False)
class Function(Data):
    function: Callable[[Tensor], object]
    component: int | None = None  # Which one to take, if it returns tuples, or values (n, d) or (n, d, d).

    def unchecked(self, sites: Sites) -> Tensor:
        points = sites.points
        values = self._values(points)
        if not isinstance(self.function, Interpolant) and (fault := self._fault(points)):
            warnings.warn(fault, InputWarning, stacklevel=2)
        return values

    def _fault(self, points: np.ndarray) -> str | None:
        """Why its values cannot be trusted. All trials have one shape, and so round alike."""
        few = points[np.linspace(0, len(points) - 1, 7).astype(int)] if len(points) else points
        try:
            first, again, lower, upper = (self._values(few[rows]) for rows in _TRIED_ROWS)
        except Exception:  # It may be made for one set of points.
            return None
        if depends_on_batch(first, again, share=0.0):
            return f"`{self.name}` gives two values at the same point. Draw random data once, outside of the function."
        is_mixing = depends_on_batch(first[:3], lower[:3], 0.0) or depends_on_batch(first[3:], upper[3:], 0.0)
        return not_pointwise(self.name) if is_mixing else None

    def _values(self, points: np.ndarray) -> Tensor:
        result = self._call(points)
        if self.component is not None:
            is_nested = isinstance(result, tuple | list)
            result = flattened(result)[self.component] if is_nested else result.flatten(1)[:, self.component]
        values = real_tensor(self.name, result)
        if values.shape not in [(), (len(points),), (len(points), 1)]:
            raise InputError(
                f"`{self.name}` must map points {points.shape} to values ({len(points)},), not {tuple(values.shape)}."
            )
        return (values if torch.is_grad_enabled() else values.detach()).flatten().expand(len(points))

    def components(self, named: NamedMesh) -> list["Function"]:
        """One for each that it returns."""
        result = self._call(named.mesh.centroids[np.arange(5) % len(named.mesh.cells)])
        if isinstance(result, tuple | list):
            return [replace(self, component=k) for k in range(len(flattened(result)))]
        if isinstance(result, Tensor) and result.ndim in (2, 3):
            return [replace(self, component=k) for k in range(result.shape[1:].numel())]
        return [self]

    def _call(self, points: np.ndarray) -> Any:
        with torch.inference_mode(False), torch.enable_grad():  # The function may differentiate something itself.
            arguments = torch.tensor(points, device="cpu")
            if isinstance(self.function, nn.Module):
                arguments = arguments.to(next(self.function.parameters(), arguments))
            return call(self.name, self.function, {"x": arguments}, {})

    @property
    def identity(self) -> object:
        return self.function if isinstance(self.function, Interpolant) else None


@dataclass(frozen=True, eq=False)
class TimeFunction(Data):
    """A function of the points and of one time, or of that alone. It has values at the `times` (T,): (T, sites)."""

    function: Callable[..., object]
    keywords: dict[str, str]  # Whether each of its parameters gets x or t.
    times: np.ndarray

    @property
    def varies_in_time(self) -> bool:
        return True

    def at_times(self, times: np.ndarray) -> Data:
        return replace(self, times=times)

    def unchecked(self, sites: Sites) -> Tensor:
        points, values = torch.tensor(sites.points, device="cpu"), []
        if isinstance(self.function, nn.Module):
            points = points.to(next(self.function.parameters(), points))
        for time in torch.tensor(self.times).to(points):
            given = {key: points.clone() if name == "x" else time for key, name in self.keywords.items()}
            own = real_tensor(self.name, call(self.name, self.function, {}, given))
            if own.shape not in [(), (1,), (len(points),), (len(points), 1)]:
                raise InputError(
                    f"`{self.name}` must map points {tuple(points.shape)} and one time to values ({len(points)},), "
                    f"not {tuple(own.shape)}."
                )
            values.append(own.flatten().expand(len(points)))
        return torch.stack(values)


@dataclass(frozen=True, eq=False)
class ByZone(Data):
    """Where zones overlap or meet, the later holds. Outside them all the value is `rest`; None refuses."""

    zones: tuple[tuple[Part, Data], ...]
    rest: float | None

    def unchecked(self, sites: Sites) -> Tensor:
        times = next(([len(data.times)] for _, data in self.zones if isinstance(data, TimeFunction)), [])
        shape = (*times, len(sites.weights), len(sites.simplices))
        values = torch.full(shape, self.rest or 0.0, dtype=torch.float64, device="cpu")
        left = np.ones(len(sites.simplices), bool)
        for part, data in reversed(self.zones):
            own = left & sites.within(cell_mask(self.name, part, sites.named))
            if own.any():
                values[..., own] = data.unchecked(sites.subset(own)).cpu().unflatten(-1, (len(sites.weights), -1))
            left &= ~own
        if self.rest is None and left.any():
            first = sites.subset(np.arange(len(left)) == left.argmax())
            holders = "".join(f", in {name!r}" for name, zone in sites.named.zones.items() if first.within(zone)[0])
            where = format_point(first.points[0])
            raise InputError(f"`{self.name}` has no value at {where}{holders}. Give one for every zone.")
        return values.flatten(-2)

    @property
    def varies_in_time(self) -> bool:
        return any(data.varies_in_time for _, data in self.zones)

    def at_times(self, times: np.ndarray) -> Data:
        return replace(self, zones=tuple((part, data.at_times(times)) for part, data in self.zones))

    def refined(self, transfer: Transfer) -> Data:
        return replace(self, zones=tuple((part, data.refined(transfer)) for part, data in self.zones))


@runtime_checkable
class EarlierResult(Protocol):
    @property
    def control(self) -> Tensor: ...

    @property
    def periods(self) -> Tensor: ...

    def interpolate(self, name: str, period: int | None = None) -> Callable[..., Tensor]: ...


def as_data(name: str, given: object, named: NamedMesh, *, batch: bool = False, rest: float | None = 0.0) -> Data:
    """Whatever a user gives as the argument `name`, for the finest mesh `named`.

    With `batch`, arrays may have leading axes. `rest` is as for `ByZone`.
    """
    given = from_result(name, given)
    if isinstance(given, Mapping | nn.ParameterDict | nn.ModuleDict):
        return ByZone(name, tuple((as_part(part), as_data(name, x, named)) for part, x in given.items()), rest)
    if callable(given):
        if isinstance(given, TimeTable):
            raise given.needs_time(name)
        _check_parameters(name, given)
        return Function(name, given)
    values, count = real_tensor(name, given), len(named.mesh.points)
    if isinstance(given, np.ndarray) and given.size > 1:
        _warn_of_gaps(name, given)
    if values.shape[-2:] == (count, 1):  # As a network returns them.
        values = values[..., 0]
    if values.ndim == 0:
        return Constant(name, values, not isinstance(given, Tensor | np.ndarray))
    if values.shape[-1] == count and (values.ndim == 1 or batch):
        return Nodal(name, values)
    if values.shape[-2:] == (len(named.mesh.cells), 1):
        values = values[..., 0]
    by_cell = cell_values.on_cells(name, values, named, is_tensor=isinstance(given, Tensor), batch=batch)
    if by_cell is None and batch and values.ndim > 1 and values.shape[-1] == 1:
        return Nodal(name, values.expand(*values.shape[:-1], count))
    if by_cell is None:
        remedy = f" For a batch of numbers, use {name}[:, None]." if batch and values.ndim == 1 else ""
        raise InputError(
            f"`{name}` must be a number, a function of points, or one value for each of "
            f"{cell_values.counts(named)}, not a tensor of shape {tuple(values.shape)}.{remedy}"
        )
    return Cellwise(name, by_cell)


def kind_of(count: int, named: NamedMesh) -> type[Nodal | Cellwise] | None:
    """The data that so many values make, if any."""
    return Nodal if count == len(named.mesh.points) else Cellwise if count == len(named.mesh.cells) else None


def as_field(data: Data, named: NamedMesh) -> Nodal | Cellwise:
    """Its values on the cells if it jumps at their faces, and else at the nodes."""
    if data.is_by_cell or isinstance(data, ByZone):
        return Cellwise(data.name, data.at(Sites.centroids(named)))
    return Nodal(data.name, data.at_nodes(named))


def as_data_over_time(name: str, given: object, named: NamedMesh, rest: float | None) -> Data:
    """The same with `batch`, where a function may name `t` too, and a result stands for its mean trajectory."""
    if len(getattr(given, "mean_trajectory", ())):
        given = given.interpolate("mean_trajectory")  # type: ignore[attr-defined]
    if isinstance(given, Mapping | nn.ModuleDict):
        zones = tuple((as_part(part), _one_over_time(name, x) or as_data(name, x, named)) for part, x in given.items())
        return ByZone(name, zones, rest)
    return _one_over_time(name, given) or as_data(name, given, named, batch=True, rest=rest)


def _one_over_time(name: str, given: object) -> TimeFunction | None:
    if callable(given) and (keywords := time_keywords(given)):
        return TimeFunction(name, given, keywords, times=np.zeros(1))
    return None


def time_keywords(function: Callable[..., object]) -> dict[str, str]:
    """If it has a parameter `t`: that gets the time, and the first other that needs a value gets the points."""
    parameters = {} if (signature := signature_of(function)) is None else signature.parameters
    if "t" not in parameters:
        return {}
    others = [key for key, own in parameters.items() if key != "t" and (key == "x" or own.default is own.empty)]
    return {"t": "t"} | dict.fromkeys(others[:1], "x")


def _check_parameters(name: str, function: Callable[..., object]) -> None:
    """A function of the points gets them whatever it calls them, but gets nothing else."""
    parameters = () if (signature := signature_of(function)) is None else signature.parameters.values()
    needed = [x.name for x in parameters if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    if len(needed) > 1 and "t" in needed:
        raise InputError(
            f"`{name}` cannot vary in time here. Only terms, targets, goals and schedules can, under a `time` such as "
            "Time(end=1.0, steps=64)."
        )
    if len(needed) > 1:
        raise InputError(f"`{name}` must take the points alone, or under a `time` (x, t), not ({', '.join(needed)}).")


def _warn_of_gaps(name: str, given: np.ndarray) -> None:
    """A huge bound may well stand for none."""
    marks = [] if name == "bounds" else find_gaps(np.asarray(given, float).ravel(), None).skipped
    if np.ma.is_masked(given) or marks:
        what = "masked entries" if np.ma.is_masked(given) else f"entries of {marks[0]:g}"
        message = f"`{name}` has {what}, which count as values. If they stand for no data, fill them in."
        warnings.warn(message, InputWarning, stacklevel=3)


def from_result(name: str, given: object) -> object:
    """An earlier result stands for its mean state as a target, and for its control otherwise."""
    if isinstance(given, Tensor | float | int) or not isinstance(given, EarlierResult):
        return given
    return given.interpolate("mean_state" if name == "target" else "control")


def flattened(values: Any) -> list[Any]:
    """What nested tuples and lists hold, in order."""
    return [entry for item in values for entry in flattened(item)] if isinstance(values, tuple | list) else [values]


def real_tensor(name: str, given: Any) -> Tensor:
    try:
        given = as_float64(given) if isinstance(given, tuple | list) and tensors_in(given) else given
        values = given if isinstance(given, Tensor) else torch.tensor(np.array(given), device="cpu")
    except (TypeError, ValueError, RuntimeError):
        values = None
    if values is None or values.is_complex():
        raise InputError(f"`{name}` must be a real number, a function of points or nodal values, not {given!r:.60}.")
    return values.double()
