"""Take a diffusion or a velocity apart into its components: one, one for each axis, or a tensor's row by row."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.cell_values import fills_box


def components(name: str, given: object, named: NamedMesh) -> list[object]:
    """Each is data or a function, and a function may still give several. Values by zone become zones by component."""
    dim = named.mesh.dim
    if isinstance(given, Mapping):
        by_zone = {zone: components(name, value, named) for zone, value in given.items()}
        count = max(map(len, by_zone.values()), default=1)
        if count == 1:
            return [{zone: own[0] for zone, own in by_zone.items()}]
        widened = {zone: _widened(name, own, count, dim) for zone, own in by_zone.items()}
        return [{zone: own[k] for zone, own in widened.items()} for k in range(count)]
    if isinstance(given, Tensor | np.ndarray) and given.ndim > 1 and given.shape != (dim, dim):
        if fills_box(given.shape, named):
            return [given]
        if len(given) > 3 and given.shape[1:] in ((dim,), (dim, dim)):  # A vector or a tensor at each place.
            return list(given.reshape(len(given), -1).T)
    if isinstance(given, Tensor | np.ndarray) and given.ndim == 2 and dim != len(given) == given.shape[1]:
        raise InputError(f"A tensor `{name}` must have the shape {(dim, dim)}, not {tuple(given.shape)}.")
    if not _is_row(given, dim):
        return [given]
    rows = list(given)  # type: ignore[call-overload]
    if any(_is_row(row, dim) for row in rows) and any(_is_row(row, dim) and len(row) != dim for row in rows):
        raise InputError(f"Each row of `{name}` must have {dim} entries, one for each axis.")
    return [entry for row in rows for entry in components(name, row, named)]


def _is_row(given: object, dim: int) -> bool:
    """A list or an array of any other length holds values at nodes or on cells."""
    if isinstance(given, Tensor | np.ndarray):
        return given.shape[:1] == (dim,)
    return isinstance(given, tuple) or (isinstance(given, list) and len(given) == dim)


def _widened(name: str, entries: list[object], count: int, dim: int) -> list[object]:
    """One zone's diffusion, in the form of another zone's with `count` components."""
    if len(entries) == count:
        return entries
    if name != "diffusion" or len(entries) not in (1, dim) or count not in (dim, dim**2):
        raise InputError(f"`{name}` has {count} components in one zone, and {len(entries)} in another.")
    diagonal = entries * (dim // len(entries))
    return diagonal if count == dim else [diagonal[i] if i == j else 0.0 for i in range(dim) for j in range(dim)]
