"""Match an array of values by cell to the finest mesh's cells."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputWarning
from ouu_torch.geometry.mesh import row_labels, sub_simplices
from ouu_torch.geometry.named import NamedMesh


def on_cells(name: str, values: Tensor, named: NamedMesh, *, is_tensor: bool, batch: bool) -> Tensor | None:
    """`values` on the finest mesh's cells (..., E), or None if they fit no kind of cell.

    They are given on those cells, on the elements of the user's mesh, or on the squares of a box. A file's triangles
    are sorted, so the first two may have one number and two orders. Tensors then follow `Domain.cells`, as all
    results do, and any other array follows the user's mesh.
    """
    if fills_box(values.shape, named):
        return values.flatten()[_squares(values.shape, named)]
    if values.ndim > 1 and not batch:
        return None
    count, cells = values.shape[-1], len(named.mesh.cells)
    if named.elements is not None and count == named.elements.max() + 1:
        as_given = values[..., torch.from_numpy(named.elements)]
        if count != cells:
            return as_given
        chosen, other = (values, as_given) if is_tensor else (as_given, values)
        _warn_if_shuffled(name, chosen, other, named, is_tensor)
        return chosen
    if count == cells:
        return values
    grid = named.grid or ()
    while grid and math.prod(grid) != count:
        grid = () if any(own % 2 for own in grid) else tuple(own // 2 for own in grid)
    return values[..., _squares(grid, named)] if grid else None


def fills_box(shape: tuple[int, ...], named: NamedMesh) -> bool:
    """Whether an array of this `shape`, indexed [x, y, z], has one value for each square on some level of a box."""
    if named.grid is None or len(shape) != len(named.grid) or not min(shape):
        return False
    ratios = {cells / count for cells, count in zip(named.grid, shape, strict=True)}
    return len(ratios) == 1 and ratios.pop().is_integer()


def counts(named: NamedMesh) -> str:
    """The numbers of values that data may have, for a message."""
    text = f"the finest mesh's {len(named.mesh.points)} nodes or {len(named.mesh.cells)} cells"
    if named.grid is not None:
        return f"{text}, or of its {' × '.join(map(str, named.grid))} blocks"
    if named.elements is not None and named.elements.max() + 1 != len(named.elements):
        count = named.elements.max() + 1
        return f"{text}, or of the given mesh's {count} elements (a raster's valid cells, as values[valid])"
    return text


def _squares(grid: tuple[int, ...], named: NamedMesh) -> Tensor:
    """For each cell of a box, the flat number of its square in a `grid`."""
    mesh = named.mesh
    shares = (mesh.centroids - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0)
    return torch.from_numpy(np.ravel_multi_index(tuple((shares * tuple(grid)).astype(int).T), tuple(grid)))


def _warn_if_shuffled(name: str, chosen: Tensor, other: Tensor, named: NamedMesh, is_tensor: bool) -> None:
    """Values in their right order jump less from one cell to the next."""
    assert named.elements is not None
    if (np.diff(named.elements) == 1).all():
        return
    faces = row_labels(np.sort(sub_simplices(named.mesh.cells, named.mesh.dim), axis=1))
    order = np.argsort(faces)
    shared = np.flatnonzero(np.diff(faces[order]) == 0)
    first, second = (torch.from_numpy(order[shared + k] // (named.mesh.dim + 1)) for k in (0, 1))
    jumps = [float((x.detach()[..., first] - x.detach()[..., second]).abs().sum()) for x in (chosen, other)]
    if len(shared) > 20 and jumps[1] < 0.7 * jumps[0]:
        orders = ["the order of your mesh's elements", "the order of Domain.cells"]
        message = (
            f"`{name}` is taken in {orders[is_tensor]}, but would be much smoother in {orders[not is_tensor]}. "
            f"If that is meant, give it as {'a NumPy array' if is_tensor else 'a tensor'}."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
