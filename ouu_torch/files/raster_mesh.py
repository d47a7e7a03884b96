"""The mesh of a raster's valid cells."""

import itertools
import os
import warnings
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputWarning, format_point
from ouu_torch.files.data.gaps import find_gaps, with_gaps
from ouu_torch.files.data.raster import Grid
from ouu_torch.files.data.read import read_raster
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.naming import named_mesh
from ouu_torch.geometry.named import NamedMesh, with_sides
from ouu_torch.geometry.shapes import HEXAHEDRON, LINE, QUAD, Block
from ouu_torch.memory import check_memory
from ouu_torch.text import split_name

_CORNERS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])
_MAX_ZONES = 30
_BYTES_PER_CELL = 4000


def raster_mesh(source: object) -> NamedMesh | None:
    """Its elements are in the order of the file. None if `source` is no raster's path."""
    grid = read_raster(*split_name(source)) if isinstance(source, str | os.PathLike) else None
    if grid is None:
        return None
    shown, dim = str(Path(str(source))), len(grid.axes)
    valid = _valid_cells(grid, shown)
    _warn_of_corners(grid, valid, shown)
    check_memory(int(valid.sum()) * _BYTES_PER_CELL, f"The mesh of {shown}", "Crop the raster, or coarsen it.")
    cells = np.argwhere(valid.T)[:, ::-1]  # x runs fastest.
    if grid.from_north:
        cells = cells[np.argsort(-cells[:, 1], kind="stable")]
    shape = [len(axis) + 1 for axis in grid.axes]
    corners = np.ravel_multi_index(tuple((cells[:, None] + _CORNERS[: 2**dim, :dim]).T), shape).T
    used, nodes = np.unique(corners, return_inverse=True)
    steps = np.column_stack(np.unravel_index(used, shape)) - 0.5
    contents = Contents(np.array([axis[0] for axis in grid.axes]) + steps * grid.cell, may_repeat=False)
    elements = contents.add(Block((LINE, QUAD, HEXAHEDRON)[dim - 1], nodes.reshape(corners.shape)))
    values = grid.values[tuple(cells.T)]
    if (values == np.rint(values)).all() and len(np.unique(values)) <= _MAX_ZONES:
        contents.add_cell_data("value", elements, values.astype(np.int64))
    named = with_sides(named_mesh(contents))
    return named.with_parts({"outline": named.mesh.facets})


def _valid_cells(grid: Grid, source: str) -> np.ndarray:
    """Gaps are expected here, so only marks that the file does not declare get a warning."""
    values = grid.values.ravel()
    gaps = find_gaps(values, grid.no_data)
    is_doubtful = bool(gaps.skipped or gaps.kept)
    values = with_gaps(values, source, "cell", grid.place, grid.no_data, lambda mask: mask & is_doubtful)
    if not gaps.mask.any() and values.any() and not values.all() and np.isin(values, (-1, 0, 1)).all():
        message = f"{source}: cells with a 0 are part of the domain. If they are inactive, make 0 the no-data value."
        warnings.warn(message, InputWarning, stacklevel=2)
    return ~np.isnan(values).reshape(grid.values.shape)


def _warn_of_corners(grid: Grid, valid: np.ndarray, source: str) -> None:
    """Finite differences pass nothing between cells that share no face, but finite elements do."""
    for axes in itertools.combinations(range(valid.ndim), 2):
        plane = np.moveaxis(valid, axes, (0, 1))
        first, opposite, beside, above = plane[:-1, :-1], plane[1:, 1:], plane[1:, :-1], plane[:-1, 1:]
        touches = np.moveaxis((first == opposite) & (beside == above) & (first != beside), (0, 1), axes)
        if touches.any():
            index = np.argwhere(touches)[0]
            centre = np.array([axis[k] for axis, k in zip(grid.axes, index, strict=True)])
            corner = centre + np.isin(range(valid.ndim), axes) * np.asarray(grid.cell) / 2
            message = (
                f"{source} has cells that touch only at a corner, as at {format_point(corner)}. Some flow passes "
                "there, and how much depends on `levels`. Add a cell that joins them, or remove one."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            return
