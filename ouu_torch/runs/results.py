"""What estimation and optimization return."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from ouu_torch.errors import check_choice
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
    """J and its gradient at one control. Nodal values are (nodes,), in float64, on the run's device."""

    objective: float  # J
    tracking: float  # J without the α term.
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
    gradient: Tensor = field(repr=False)  # E q + αz
    mean_adjoint: Tensor = field(repr=False)
    tolerance: float = field(default=math.nan, kw_only=True)  # The one given, or the default for this problem.
    _axes: tuple[int, ...] = field(default=(0, 1, 2), kw_only=True, repr=False)  # The mesh file's, of each coordinate.

    def interpolate(self, name: str = "control") -> MeshFunction:
        """One of the nodal results as a function of points (n, d), to use as data on another mesh."""
        check_choice("name", name, self._nodal())
        points, cells, values = (x.cpu().numpy() for x in (self.points, self.cells, getattr(self, name)))
        return MeshFunction(points, cells, values, "the earlier result")

    def write_vtu(self, path: str | Path) -> None:
        """The mesh and all nodal results, for ParaView."""
        write_vtu(path, self.points, self.cells, self._nodal(), self._axes[: self.points.shape[1]])

    def _nodal(self) -> dict[str, Tensor]:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return {name: value for name, value in tensors.items() if name not in ("points", "cells")}
