"""Choose grids that resolve a field's correlation length, and warn where none can."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ouu_torch.errors import InputWarning
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid, nested_cells

UNRESOLVED = "The correlation length is not resolved"

_CELLS_A_LENGTH = 6
_TOLERATED_LOSS = 0.1  # Of the variance.
_NEGLIGIBLE_LOSS = 1e-12
_MAX_EXTRAPOLATION = 10.0
_CHEAP_NODES, _MAX_TRIAL_NODES = 1200, 300_000  # Of a grid that only serves to tell another's error.
_LINE_CELLS = 1024  # Up to which a default grid in 1-D follows the mesh.
_MAX_CELLS = {1: 2**20, 2: 2**20, 3: 2**19}  # Of a default grid. Its embedding is 2^d times as large, or more.


def field_grids(
    distribution: FieldDistribution, points: np.ndarray, resolutions: Sequence[Sequence[int]], match_mesh: bool
) -> list[Grid]:
    """Nested grids around `points`, one for each mesh, which has `resolutions` cells along the axes.

    Each is the field's `cells`, halved until it is no finer than the mesh. To `match_mesh`, the finest may be nearly
    twice as fine, and the others half as fine again. While that leaves the correlation length unresolved, it is
    doubled again, until it is as fine as the mesh.
    """
    extents = np.array([np.ptp(x) for x in points.T])
    wanted = _resolving_cells(distribution, extents)
    given = distribution.cells
    if match_mesh and len(extents) == 1:  # There a fine grid costs little, and a coarse one has the largest effect.
        wanted = np.maximum(wanted, _LINE_CELLS)
    counts: list[list[int]] = []
    ceiling = given if distribution.cells_are_given else [math.inf] * len(extents)
    for resolution in reversed(resolutions):
        most = np.array(resolution)
        if match_mesh:
            most = 1.5 * most if counts else 2 * most - 1
        cells = np.array([nested_cells(*pair) for pair in zip(given, most, strict=True)])
        cells = np.minimum(cells, ceiling).astype(int)
        goal = np.minimum(wanted, np.minimum(resolution, ceiling))
        while (cells < goal).any() and (distribution.cells_are_given or 2 * cells.prod() <= _MAX_CELLS[len(cells)]):
            cells[np.argmax(goal / cells)] *= 2
        ceiling = cells.tolist()
        counts.append(ceiling)
    return [Grid.around(points, cells) for cells in reversed(counts)]


def with_finer_cells(distribution: FieldDistribution, grid: Grid, doublings: int) -> FieldDistribution:
    """With `cells` that are that many times twice those of its finest `grid`, or of its own if they are more."""
    cells = np.maximum(distribution.cells, grid.cells) * 2**doublings
    return replace(distribution, cells=cells.tolist())


def lost_share(distribution: FieldDistribution, spacing: np.ndarray) -> float:
    """The share of the variance that multilinear interpolation smooths away, on average over a grid's cell.

    Along an axis, the products of two weights have the mean 2/3 at lag 0 and 1/6 at each of ±h. A nugget,
    which no grid resolves, does not count.
    """

    def kept(steps: np.ndarray) -> float:
        table = _correlation(distribution, [step * np.array([-1.0, 0, 1]) for step in steps])
        for _ in steps:
            table = table @ [1 / 6, 2 / 3, 1 / 6]
        return float(table)

    return kept(1e-9 * spacing) - kept(spacing)


def finer_grids(distribution: FieldDistribution, grid: Grid, axes: np.ndarray, most: int) -> list[Grid]:
    """Up to `most` doublings along the flagged `axes`: two if they are cheap, and more until the field is resolved."""
    grids = [grid]
    while len(grids) <= most:
        finer = replace(grid, cells=tuple((np.array(grids[-1].cells) * (1 + axes)).tolist()))
        is_needed = lost_share(distribution, grids[-1].spacing) > _TOLERATED_LOSS and finer.size <= _MAX_TRIAL_NODES
        if not (is_needed or (len(grids) <= 2 and finer.size <= _CHEAP_NODES)):
            break
        grids.append(finer)
    return grids[1:]


def halved_grid(grid: Grid, axes: np.ndarray) -> Grid:
    """With half the cells along the flagged `axes`."""
    return replace(grid, cells=tuple(np.where(axes, -(-np.array(grid.cells) // 2), grid.cells).tolist()))


def loss_ratio(distribution: FieldDistribution, grid: Grid, axes: np.ndarray, pair: tuple[Grid, Grid]) -> float:
    """The variance that `grid` loses along the flagged `axes`, over that lost between a finer and a coarser one.

    It is 0 if `grid` loses nothing, or if those two are the same.
    """
    loss = lost_share(distribution, grid.spacing) - lost_share(distribution, grid.spacing * ~axes)
    if pair[0] == pair[1] or loss <= _NEGLIGIBLE_LOSS:
        return 0.0
    less, more = (lost_share(distribution, own.spacing) for own in pair)
    return loss / max(more - less, loss / _MAX_EXTRAPOLATION)


def warn_if_unresolved(
    distribution: FieldDistribution, grid: Grid, cell_extents: np.ndarray, coarsening: int = 1
) -> None:
    """For the finest grid, and a finest mesh whose cells have about the `cell_extents` (d,)."""
    variance = distribution.variance
    share = lost_share(distribution, np.maximum(grid.spacing, cell_extents)) if variance else 0.0
    if share <= _TOLERATED_LOSS:
        return
    extents = grid.spacing * grid.cells
    wanted = _resolving_cells(distribution, extents)
    remedies = []
    if lost_share(distribution, cell_extents) > _TOLERATED_LOSS / 2:
        sizes = " × ".join(f"{size:.2g}" for size in extents / wanted)
        remedies.append(f"use a mesh with cells no larger than {sizes}, or raise `levels`")
    if coarsening > 1:
        remedies.append("lower `field_coarsening`")
    if distribution.cells_are_given or not remedies or wanted.prod() > _MAX_CELLS[len(wanted)]:
        limit = "" if distribution.cells_are_given else ", which is beyond the default's size limit"
        remedies.append(f"set the field's `cells` to {wanted.tolist()}{limit}")
    warnings.warn(
        f"{UNRESOLVED}: with a field grid of {' × '.join(map(str, grid.cells))} cells on "
        f"this mesh, {share:.0%} of the variance ({share * variance:.2g} of {variance:.2g}) is lost. "
        f"To keep it, {', and '.join(remedies)}. Check the units of `correlation_length` too.",
        InputWarning,
        stacklevel=2,
    )


def _resolving_cells(distribution: FieldDistribution, extents: np.ndarray) -> np.ndarray:
    """Powers of two (d,) that put several cells within the lag at which ρ falls to 1/e, and lose little."""
    if not distribution.variance:
        return np.ones(len(extents), int)
    cells = np.ones(len(extents), int)
    counts = 2 ** np.arange(31)
    for axis, extent in enumerate(extents):
        lags = [np.zeros(1)] * len(extents)
        lags[axis] = _CELLS_A_LENGTH * extent / counts
        correlations = _correlation(distribution, lags).ravel()
        too_coarse = np.flatnonzero(correlations < correlations[-1] / math.e)
        cells[axis] = 2 * counts[too_coarse[-1]] if len(too_coarse) else 1
    while lost_share(distribution, extents / cells) > _TOLERATED_LOSS and cells.max() < counts[-1]:
        cells *= 2
    return cells


@torch.no_grad()
def _correlation(distribution: FieldDistribution, lags: Sequence[np.ndarray]) -> np.ndarray:
    """ρ on the tensor product of one vector of lags an axis, in the domain's units."""
    lengths = distribution.lengths
    return distribution.correlation.table(
        [torch.from_numpy(lag) / length for lag, length in zip(lags, lengths, strict=True)]
    ).numpy()
