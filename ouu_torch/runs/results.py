"""What estimation and optimization return."""

import io
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_choice
from ouu_torch.estimator.constraints import ConstraintValue
from ouu_torch.estimator.mean import Level
from ouu_torch.files.atomic import write_atomically
from ouu_torch.files.data.time_table import TimeTable
from ouu_torch.files.meshes import write_series, write_vtu
from ouu_torch.geometry.interpolate import MeshFunction
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.nests import mapped
from ouu_torch.runs import named
from ouu_torch.runs.stored import FORMAT_VERSION
from ouu_torch.statement.time import SAME_TIME, needs_time

if TYPE_CHECKING:
    from ouu_torch.drawing.figures import Picture

_OF_TIME = ("periods", "times", "mean_trajectory", "std_trajectory")


@dataclass(frozen=True)
class Progress:
    """What a `callback` receives after each step of `minimize` or `estimate`.

    Attributes:
        step: counts the calls, from 0.
        objective: J so far.
        objective_rmse: its sampling error.
        gradient_norm: in L².
        rmse: the gradient's sampling error.
        levels: a `Level` for each in use.
        control: the present one.
        state: a checkpoint. Save it with `torch.save`, load it with `weights_only=True`, and pass it as `resume`.
        tolerance: the gradient's.
        objective_tolerance: J's, if there is one.
        expected_seconds: still to go, by a rough forecast.
        bias: the gradient's error from the discretization. It is None until the tolerances are met.
        objective_bias: J's, likewise.

    Example:
        >>> problem, steps = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), target=0.1), []
        >>> _ = ouu.minimize(problem, callback=steps.append)
        >>> ouu.minimize(problem, resume=steps[1].state).converged
        True
    """

    step: int
    objective: float
    gradient_norm: float
    rmse: float
    levels: list[Level]
    control: Tensor = field(repr=False)
    state: dict[str, Any] = field(repr=False)
    tolerance: float = field(default=math.nan, kw_only=True)
    expected_seconds: float = field(default=math.nan, kw_only=True)
    objective_rmse: float = field(default=math.nan, kw_only=True)
    objective_tolerance: float | None = field(default=None, kw_only=True)
    bias: float | None = field(default=None, kw_only=True)
    objective_bias: float | None = field(default=None, kw_only=True)


Callback = Callable[[Progress], object]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What an `Estimate` and an `Optimum` share. Tensors are in float64, on the run's device.

    Attributes:
        objective: J.
        objective_rmse: its sampling error.
        objective_bias: its error from the mesh, the time steps and the field's grid. It is None with only one level,
            or if `max_seconds` leaves no time for it.
        tracking: J without the control's costs: the mean or the risk of the loss.
        gradient_norm: in L². An optimum's includes the constraints, and leaves out what bounds and zeros hold.
        rmse: the gradient's sampling error, in L².
        bias: its error from the discretization. It is None where `objective_bias` is.
        converged: whether the tolerances are met.
        reason: a sentence on why, or why not.
        tolerance: the one given, or else this problem's default.
        objective_tolerance: the one given, if any.
        heavy_tail: whether rare samples weigh so much that the error bars may well be too small.
        covariance_error: the largest error of a field's covariance, from `clip_eigenvalues` or from conditioning.
        seconds: that the call took.
        levels: a `Level` for each that was in use, the coarsest first.
        constraints: a `ConstraintValue` for each constraint.
        control: its m numbers, (m,), or (periods, m) for a schedule. Several actuators have theirs in a row.
        gradient: of J, in the same shape.
        mean_adjoint: the gradient of `tracking`, likewise.
        control_points: where the control's numbers stand, (m, d).
        control_field: the control as a field at the nodes, or a density on the cells.
        points: the finest mesh's nodes, (nodes, d). A simulator without a domain has none.
        cells: its simplices, (cells, d + 1).
        periods: the ends of a schedule's periods, from 0 on. Otherwise it is empty.
        times: those of the trajectories under a `Time`. Otherwise it is empty.
    """

    objective: float
    tracking: float
    gradient_norm: float
    rmse: float
    objective_rmse: float
    bias: float | None
    covariance_error: float
    converged: bool
    reason: str
    seconds: float
    levels: list[Level] = field(repr=False)
    points: Tensor = field(repr=False)
    cells: Tensor = field(repr=False)
    control: Tensor = field(repr=False)
    gradient: Tensor = field(repr=False)
    mean_adjoint: Tensor = field(repr=False)
    tolerance: float = field(default=math.nan, kw_only=True)
    objective_bias: float | None = field(default=None, kw_only=True)
    objective_tolerance: float | None = field(default=None, kw_only=True)
    heavy_tail: bool = field(default=False, kw_only=True)
    constraints: list[ConstraintValue] = field(default_factory=list, kw_only=True, repr=False)
    control_points: Tensor = field(default_factory=lambda: torch.empty(0, 0), kw_only=True, repr=False)
    control_field: Tensor = field(default_factory=lambda: torch.empty(0), kw_only=True, repr=False)
    periods: Tensor = field(default_factory=lambda: torch.empty(0), kw_only=True, repr=False)
    times: Tensor = field(default_factory=lambda: torch.empty(0), kw_only=True, repr=False)
    _actuators: dict[str, dict[str, Any]] = field(default_factory=dict, kw_only=True, repr=False)  # Fields, by name.
    _control_on: str = field(default="nodes", kw_only=True, repr=False)  # The actuation's kind.
    _axes: tuple[int, ...] = field(default=(0, 1, 2), kw_only=True, repr=False)  # The mesh file's, of each coordinate.

    @property
    def controls(self) -> dict[str, Tensor]:
        """Each actuator's, by its name. `control` has the numbers of several in a row."""
        return {name: own.control for name, own in each_actuator(self).items()}

    @property
    def _each_actuator(self) -> dict[str, "Result"]:
        """For each that has a name, this result as if it had no other."""
        return each_actuator(self) if self._actuators else {}

    def __repr__(self) -> str:
        bias = "" if self.bias is None else f" (bias {self.bias:.1e})"
        objective_bias = "" if self.objective_bias is None else f" (bias {self.objective_bias:.1e})"
        return (
            f"<{type(self).__name__}: J = {self.objective:.6g} ± {self.objective_rmse:.1e}{objective_bias}, "
            f"|gradient| = {self.gradient_norm:.1e} ± {self.rmse:.1e}{bias}, "
            f"{'converged' if self.converged else 'NOT CONVERGED'} after {self.seconds:.1f} s"
            f"{', with a heavy tail' if self.heavy_tail else ''}>"
        )

    def plot(self, probes: Sequence[Sequence[float]] | Tensor | None = None) -> "Picture":
        """A matplotlib figure of the control, with the state's mean and deviation, or an estimate's gradient.

        Under a `Time`, it shows the constraints over time too, and the state at `probes` (p, d) or at a few points.
        """
        from ouu_torch.drawing import controls, figures, systems, timelines

        if probes is not None and not len(self.times):
            raise needs_time("A plot of `probes`")
        if self._control_on == "numbers":
            return controls.simulator_figure(
                self.control, self.gradient, *map(vars(self).get, ("mean_state", "std_state"))
            )
        mesh = NamedMesh(Mesh.from_cells(self.points.cpu().numpy(), self.cells.cpu().numpy()), axes=self._axes)
        by_name = {key: _on_host(named.states(vars(self), key)) for key in named.OF_STATES}
        is_one_field = all(name == "state" and x.ndim == 1 for name, x in by_name["mean_state"].items())
        if self._control_on in ("several", "density") or not is_one_field:
            each = {name: (own["_control_on"], _on_host(own)) for name, own in named.actuators(vars(self)).items()}
            return systems.figure(mesh, each, by_name, self.times.cpu().numpy(), self.constraints, probes)
        if len(self.times):
            return timelines.figure(mesh, self._control_on, _on_host(vars(self)), self.constraints, probes)
        places = mesh, self._control_on, self.control_points.cpu().numpy()
        panels = {"control": controls.control_panel(*places, "control", self.control)}
        if self._control_on == "basis":
            panels["control as a field"] = self.control_field
        titles = {"mean_state": "mean state", "std_state": "state's standard deviation"}
        states = {title: vars(self)[name] for name, title in titles.items() if name in vars(self)}
        others = states or {"gradient": controls.control_panel(*places, "gradient", self.gradient)}
        return figures.fields(mesh, panels | others)

    def save(self, path: str | Path) -> None:
        """To one file in NumPy's npz format, which `load_result` opens."""
        summary = np.array(json.dumps({"format_version": FORMAT_VERSION, **self._scalars()}))
        file = Path(path).expanduser()
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, packed({**self._arrays(), "summary": summary}))

    def interpolate(self, name: str = "control", period: int | None = None) -> Callable[..., Tensor]:
        """One of the results on the mesh as a function of points (n, d), to use as data on another mesh.

        Of a schedule, it takes one `period`. A trajectory becomes a function of (x, t). The names are those in the VTU
        file, with a suffix such as _x for a displacement's component.
        """
        if name in (trajectories := named.components(named.trajectories(vars(self)), leading=1)):
            points, cells, states = (x.cpu().numpy() for x in (self.points, self.cells, trajectories[name]))
            profiles = tuple(MeshFunction(points, cells, state, "the earlier result") for state in states)
            coefficients = np.eye(len(states))[:, None].repeat(2, axis=1)
            return TimeTable(self.times.cpu().numpy(), coefficients, profiles, "the earlier result", False, None)
        for key, own in self._each_actuator.items():
            if name in (renamed := named.field_names(key)).values():
                return own.interpolate(next(plain for plain, full in renamed.items() if full == name), period)
        if len(self.periods) and name not in named.components(named.final_states(vars(self))):
            if period is None:
                raise InputError(
                    f"This {name} is a schedule. Take one period, as with interpolate({name!r}, period=0)."
                )
            check_choice("period", period, range(1 - len(self.periods), len(self.periods) - 1))
        nodal, cellwise = named.on_mesh(vars(self), lambda _: period or 0)
        nodal = named.components(nodal)
        check_choice("name", name, nodal | cellwise | trajectories)
        points, cells, values = (x.cpu().numpy() for x in (self.points, self.cells, (nodal | cellwise)[name]))
        return MeshFunction(points, cells, values, "the earlier result", on_cells=name in cellwise)

    def write_vtu(self, path: str | Path) -> None:
        """The mesh and all results on it, for ParaView. Under a `Time`, they are those at the end."""
        self._write_vtu(path, *named.on_mesh(vars(self), lambda _: -1))

    def write_pvd(self, path: str | Path) -> None:
        """A series over time that ParaView animates: the .pvd file at `path`, and a folder of VTU files beside it."""
        if not len(self.times):
            raise InputError("A steady result is no series over time. Use write_vtu.")
        trajectories, ends = (
            named.trajectories(vars(self)),
            torch.cat([own.periods for own in each_actuator(self).values()]),
        )
        times = (self.times if trajectories or not len(ends) else ends.unique()).tolist()

        def write(file: Path, frame: int) -> None:
            time = times[frame] * (1 - SAME_TIME)
            nodal, cellwise = named.on_mesh(
                vars(self), lambda periods: int(np.searchsorted(periods[1:-1].cpu().numpy(), time))
            )
            nodal |= {
                name: own[frame]
                for name, own in zip(named.final_states(vars(self)), trajectories.values(), strict=True)
            }
            self._write_vtu(file, nodal, cellwise)

        write_series(path, times, write)

    def _write_vtu(self, path: str | Path, nodal: dict[str, Tensor], cellwise: dict[str, Tensor]) -> None:
        write_vtu(path, self.points, self.cells, nodal, self._axes[: self.points.shape[1]], cellwise)

    def _arrays(self) -> dict[str, np.ndarray]:
        """Those that are stored."""
        arrays, by_name = _on_host(vars(self)), {key: vars(self).get(key) for key in named.OF_STATES}
        for key, own in (by_name | {f"actuators.{name}": x for name, x in self._actuators.items()}).items():
            if isinstance(own, dict):
                arrays |= {f"{key}.{name}": x for name, x in _on_host(own).items()}
        if self._control_on == "nodes":
            del arrays["control_field"], arrays["control_points"]  # They repeat the control and the nodes.
        return arrays

    def _scalars(self) -> dict[str, Any]:
        scalars = plain_fields(self) | {"control_on": self._control_on, "axes": list(self._axes)}
        if self._actuators:
            scalars["actuators"] = {name: own["_control_on"] for name, own in self._actuators.items()}
        return scalars | {"levels": [asdict(level) for level in self.levels]}


def each_actuator(result: Result) -> dict[str, Result]:
    """For each, the result as if it had no other. One without a name is called "control"."""
    return {name: replace(result, **own) for name, own in named.actuators(vars(result)).items()}


def kind_of(result: Result) -> str:
    """Its `Actuation.kind`."""
    return vars(result)["_control_on"]


def _on_host(attributes: named.Attributes) -> dict[str, np.ndarray]:
    """Those that are tensors, but for what a steady result leaves empty."""
    tensors = {name: x for name, x in attributes.items() if isinstance(x, Tensor)}
    return {name: x.cpu().numpy() for name, x in tensors.items() if x.numel() or name not in _OF_TIME}


def stored_form(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What goes into JSON, and the arrays."""
    return result._scalars(), result._arrays()  # noqa: SLF001


def plain_fields(record: Any) -> dict[str, Any]:
    """All that is public and no tensor, with the `constraints` as lists."""
    scalars = {
        name: x
        for name, x in vars(record).items()
        if not name.startswith("_") and not isinstance(x, Tensor) and name not in named.OF_STATES
    }
    constraints = [{k: x for k, x in vars(own).items() if k != "times" or x is not None} for own in record.constraints]
    return scalars | {"constraints": [mapped(Tensor.tolist, own) for own in constraints]}


def packed(arrays: dict[str, Any]) -> bytes:
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()
