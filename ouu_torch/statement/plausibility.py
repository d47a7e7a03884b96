"""Warn of measurements that can hardly be meant as they are."""

import warnings

import numpy as np
import torch

from ouu_torch.errors import InputWarning, format_point
from ouu_torch.geometry.locate import locate
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.statement.kriged import KrigedMean

_NODES = 2000


def warn_if_off_site(points: np.ndarray, mesh: Mesh, lengths: list[float]) -> None:
    """`lengths` are the field's correlation lengths."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    size, distances = (high - low).max(), locate(mesh, points).distances

    def on_site(places: np.ndarray) -> np.ndarray:
        return np.asarray(((places >= low - 0.02 * size) & (places <= high + 0.02 * size)).all(axis=1))

    is_far = distances > max(3 * max(lengths), 0.1 * size)
    swapped = points[:, [1, 0, 2][: mesh.dim]] if mesh.dim > 1 else points
    if on_site(swapped).all() and on_site(points).mean() <= 0.5:
        fault = "would lie on the mesh if their first two coordinates were swapped"
    elif on_site(1000 * points).all() and 0 < np.ptp(points, axis=0).max() < 0.002 * size:
        fault = "would spread over the mesh if their coordinates were 1,000 times as large"
    elif is_far.any() or distances.min() > size:
        count = is_far.sum() or len(points)
        fault = f"lie far from the mesh at {count:,} of {len(points):,} points, and say little or nothing there"
    else:
        return
    message = (
        f"The `measurements` {fault}. One is at {format_point(points[distances.argmax()])}, and the mesh lies between "
        f"{format_point(low)} and {format_point(high)}. Check their axes, units and coordinate system."
    )
    warnings.warn(message, InputWarning, stacklevel=2)


@torch.no_grad()
def warn_if_overshooting(mean: KrigedMean, mesh: Mesh, std: float) -> None:
    """A smooth field through close and different values must be steep, and swings far beyond them."""
    from scipy.spatial import KDTree  # Slow to import, and rarely needed.

    points, residuals = mean.kriging.measurements.points, mean.residuals().numpy()
    nodes = mesh.points[np.random.default_rng(0).permutation(len(mesh.points))[:_NODES]]
    shifts = mean.kriging.shift(nodes, mean.residuals()).numpy()
    low, high = min(0, residuals.min()), max(0, residuals.max())
    excess = max(low - shifts.min(), shifts.max() - high)
    if len(points) < 2 or excess <= max(3 * std, (high - low) / 2):
        return
    distances, neighbours = (found[:, 1] for found in KDTree(points).query(points, k=2))
    steps = np.abs(residuals - residuals[neighbours])
    first = int((steps / distances.clip(min=1e-300)).argmax())
    message = (
        f"To pass through the `measurements`, the field's mean swings {excess:.3g} beyond their range, which is "
        f"{excess / std:.3g} standard deviations. Those at {format_point(points[first])} and "
        f"{format_point(points[neighbours[first]])} differ most for their distance. Give their error as "
        f"`measurement_std`, such as {steps[first] / 2:.2g}, or lower `nu`."
    )
    warnings.warn(message, InputWarning, stacklevel=2)
