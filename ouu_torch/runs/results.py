"""What estimation and optimization return."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import check_choice
from ouu_torch.estimator.constraints import ConstraintValue
from ouu_torch.estimator.mean import Level
from ouu_torch.files.meshes import write_vtu
from ouu_torch.geometry.interpolate import MeshFunction


@dataclass(frozen=True)
class Progress:
    """What a `callback` receives after each step. Pass `state` as `resume` to continue from there."""

    step: int
    objective: float
    gradient_norm: float
    rmse: float
    levels: list[Level]
    control: Tensor = field(repr=False)
    state: dict[str, Any] = field(repr=False)
    tolerance: float = field(default=math.nan, kw_only=True)
    expected_seconds: float = field(default=math.nan, kw_only=True)  # Still to go, by a rough forecast.


@dataclass(frozen=True, eq=False)
class Result:
    """J and its gradient at one control. Both are (m,). Tensors are in float64, on the run's device."""

    objective: float  # J
    tracking: float  # The risk of the loss: J without the control's costs.
    gradient_norm: float
    rmse: float  # Of the gradient in L², from sampling.
    objective_rmse: float
    bias: float | None  # Of the gradient in L², from the finest mesh; None if there is only one.
    covariance_error: float  # From `clip_eigenvalues`; otherwise zero.
    converged: bool
    reason: str
    seconds: float
    levels: list[Level] = field(repr=False)
    points: Tensor = field(repr=False)
    cells: Tensor = field(repr=False)
    control: Tensor = field(repr=False)
    gradient: Tensor = field(repr=False)  # Of J: E q + αz, and that of any cost or L1 term.
    mean_adjoint: Tensor = field(repr=False)
    tolerance: float = field(default=math.nan, kw_only=True)  # The one given, or the default for this problem.
    heavy_tail: bool = field(default=False, kw_only=True)  # Whether the error bars may well be too small.
    constraints: list[ConstraintValue] = field(default_factory=list, kw_only=True, repr=False)
    control_points: Tensor = field(default_factory=lambda: torch.empty(0, 0), kw_only=True, repr=False)  # (m, d)
    control_field: Tensor = field(default_factory=lambda: torch.empty(0), kw_only=True, repr=False)  # At the nodes.
    _control_on: str = field(default="nodes", kw_only=True, repr=False)  # Or "cells", or "other" places.
    _axes: tuple[int, ...] = field(default=(0, 1, 2), kw_only=True, repr=False)  # The mesh file's, of each coordinate.

    def interpolate(self, name: str = "control") -> MeshFunction:
        """One of the results on the mesh as a function of points (n, d), to use as data on another mesh."""
        nodal, cellwise = self._on_mesh()
        check_choice("name", name, nodal | cellwise)
        points, cells, values = (x.cpu().numpy() for x in (self.points, self.cells, (nodal | cellwise)[name]))
        return MeshFunction(points, cells, values, "the earlier result", on_cells=name in cellwise)

    def write_vtu(self, path: str | Path) -> None:
        """The mesh and all results on it, for ParaView."""
        nodal, cellwise = self._on_mesh()
        write_vtu(path, self.points, self.cells, nodal, self._axes[: self.points.shape[1]], cellwise)

    def _on_mesh(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The results at the nodes, and those on the cells."""
        of_control = {name: getattr(self, name) for name in ("control", "gradient", "mean_adjoint")}
        of_state = {name: value for name, value in vars(self).items() if name.endswith("_state")}
        if self._control_on == "nodes":
            return of_control | of_state, {}
        if self._control_on == "cells":
            return of_state, of_control
        return {"control": self.control_field} | of_state, {}
