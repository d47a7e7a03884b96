"""A field's `measurements` and `measurement_std`, checked and put into one form."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ouu_torch.errors import InputError, format_point
from ouu_torch.fields.correlation import Correlation
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.kriging import Kriging
from ouu_torch.fields.measurements import Measurements
from ouu_torch.files.data import read_points
from ouu_torch.geometry.located import LocatedSites
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.data import Data
from ouu_torch.statement.kriged import KrigedMean
from ouu_torch.statement.plausibility import warn_if_off_site, warn_if_overshooting


class GivenMeasurements:
    """The two arguments, which never change. A file is read when a mesh first says which columns are coordinates.

    Layers ask in every pass, so the last answers are kept.
    """

    def __init__(self, given: object, std: object) -> None:
        self.given, self.std = given, std
        self._std = _numbers("measurement_std", 0.0 if std is None else std)
        if self._std.ndim > 1 or not (np.isfinite(self._std) & (self._std >= 0)).all():
            raise InputError(f"`measurement_std` must be a finite number >= 0, or one for each point, not {std!r:.60}.")
        self._source = os.fspath(given) if isinstance(given, str | os.PathLike) else _as_pair(given)
        self._by_axes: dict[tuple[int, ...], Measurements] = {}
        self._kriging: tuple[object, Kriging] | None = None
        self._sites: LocatedSites | None = None
        self._checked: Kriging | None = None

    def kriging(
        self, axes: tuple[int, ...], correlation: Correlation, lengths: list[float], variance: float
    ) -> Kriging:
        """For a mesh whose coordinates are the `axes` of a file."""
        measurements = self._along(axes)
        key = (axes, correlation, lengths, variance if measurements.std.any() else None)
        if self._kriging is None or self._kriging[0] != key:
            self._kriging = key, Kriging(measurements, correlation, lengths, variance)
        return self._kriging[1]

    def mean(self, prior: Data, distribution: FieldDistribution, named: NamedMesh) -> KrigedMean:
        """On the mesh `named`. The first time, measurements that can hardly be meant get a warning."""
        kriging = distribution.kriging
        assert kriging is not None
        if self._sites is None or self._sites.named is not named:
            warn_if_off_site(kriging.measurements.points, named.mesh, distribution.lengths.tolist())
            self._sites, self._checked = LocatedSites.find(named, kriging.measurements.points), None
        mean = KrigedMean("mean", prior, kriging, self._sites, measured_prior=prior)
        if self._checked is not kriging:
            warn_if_overshooting(mean, named.mesh, math.sqrt(distribution.variance))
            self._checked = kriging
        return mean

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_kriging": None, "_sites": None, "_checked": None}

    def _along(self, axes: tuple[int, ...]) -> Measurements:
        if axes not in self._by_axes:
            points, values = read_points(self._source, axes) if isinstance(self._source, str | Path) else self._source
            if points.shape[1] != len(axes):
                raise InputError(
                    f"The points of `measurements` must have the shape (m, {len(axes)}) on this domain, "
                    f"not {points.shape}."
                )
            self._by_axes[axes] = _without_repeats(_without_gaps(points, values, self._std))
        return self._by_axes[axes]


def _as_pair(given: object) -> tuple[np.ndarray, np.ndarray]:
    """Points (m, d) and values (m,)."""
    if not isinstance(given, Sequence) or len(given) != 2:
        raise InputError(f"`measurements` must be a file's path or a pair (points, values), not {given!r:.60}.")
    points, values = (_numbers("measurements", part) for part in given)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or values.shape != (len(points),) or not len(points):
        raise InputError(
            f"`measurements` must be points (m, d) and values (m,) with m >= 1, not {points.shape} and {values.shape}."
        )
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise InputError("`measurements` must be finite. Leave out the points that have no value.")
    return points, values


def _numbers(name: str, given: Any) -> np.ndarray:
    """A copy in float64."""
    if isinstance(given, Tensor):
        if given.requires_grad:
            raise InputError(f"`{name}` cannot be learnt. Detach it.")
        given = given.tolist()
    try:
        return np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"`{name}` must hold real numbers, not {given!r:.60}.") from None


def _without_gaps(points: np.ndarray, values: np.ndarray, std: np.ndarray) -> Measurements:
    """`std` may have an entry for every row of a file, or only for those with a value."""
    present = ~np.isnan(values)
    count = int(present.sum())
    if std.shape == values.shape:
        std = std[present]
    if std.shape not in [(), (count,)]:
        raise InputError(
            f"`measurement_std` must be one number, or one for each of the {count} points, not {len(std)}."
        )
    return Measurements(points[present], values[present], np.broadcast_to(std, count))


def _without_repeats(measurements: Measurements) -> Measurements:
    """An exact measurement that is listed again says nothing new."""
    points, values, std = measurements.points, measurements.values, measurements.std
    kept = np.ones(len(points), bool)
    first_rows: dict[tuple[float, ...], int] = {}
    for row in np.flatnonzero(std == 0).tolist():
        first = first_rows.setdefault(tuple(points[row]), row)
        if values[row] != values[first]:
            raise InputError(
                f"`measurements` has the two values {values[first]} and {values[row]} at {format_point(points[row])}. "
                "Give their error as `measurement_std`, or keep only one."
            )
        kept[row] = row == first
    return Measurements(points[kept], values[kept], std[kept])
