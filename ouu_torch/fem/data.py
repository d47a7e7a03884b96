"""Turn a user's data into nodal values, cell values and load vectors on a mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, format_point
from ouu_torch.fem.assembly import cell_average
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.sparse import SparseMap


def evaluate(name: str, function: Callable[[Tensor], Any], points: np.ndarray, finite: bool = True) -> Tensor:
    """A user's function at `points` (n, d): (n,) in float64."""
    arguments = torch.tensor(points, device="cpu")
    if isinstance(function, nn.Module):
        arguments = arguments.to(next(function.parameters(), arguments))
    values = _tensor(name, function(arguments))
    if values.shape not in [(), (len(points),), (len(points), 1)]:
        raise InputError(
            f"`{name}` must map points {points.shape} to values ({len(points)},), not {tuple(values.shape)}."
        )
    return _checked(name, values.flatten().expand(len(points)), points, finite)


def nodal_values(name: str, data: Any, mesh: Mesh, finite: bool = True, batch: bool = False) -> Tensor:
    """A number, a function or nodal values as (nodes,), or as (..., nodes) if a `batch` is allowed."""
    if callable(data):
        return evaluate(name, data, mesh.points, finite)
    values, count = _tensor(name, data), len(mesh.points)
    if values.shape[-2:] == (count, 1):  # As a network returns them.
        values = values[..., 0]
    if values.ndim and (values.shape[-1] != count or (values.ndim > 1 and not batch)):
        raise InputError(
            f"`{name}` must be a number, a function of points, or one value for each of the finest "
            f"mesh's {count} nodes, not a tensor of shape {tuple(values.shape)}."
        )
    return _checked(name, values.expand(*values.shape[:-1], count), mesh.points, finite)


def cell_values(name: str, data: Any, mesh: Mesh) -> Tensor:
    """At the centroids: (cells,)."""
    if callable(data):
        return evaluate(name, data, mesh.centroids)
    return cell_average(mesh).vector(nodal_values(name, data, mesh))


def integrate(
    name: str, data: Any, mesh: Mesh, mass: SparseMap, inside: np.ndarray | None = None
) -> tuple[Tensor, Tensor]:
    """The load vector ∫ g φ_i (..., nodes) and ∫ g² (...) over the cells `inside`, whose mass matrix is given.

    The quadrature points lie inside the cells, so a function's jumps along their faces cost no accuracy.
    """
    if not callable(data):
        values = nodal_values(name, data, mesh, batch=True)
        load = mass.vector(values)
        return load, (values * load).sum(-1)
    cells, volumes, (barycentric, points) = mesh.cells, mesh.volumes, mesh.quadrature
    if inside is not None:
        cells, volumes, points = cells[inside], volumes[inside], points[:, inside]
    vertices = mesh.dim + 1
    values = evaluate(name, data, points.reshape(-1, mesh.dim)).reshape(vertices, -1).cpu()
    weighted = values * torch.from_numpy(volumes / vertices)
    shares = (torch.from_numpy(barycentric) @ weighted).flatten()
    load = shares.new_zeros(len(mesh.points)).index_add(0, torch.from_numpy(cells.T.ravel()), shares)
    return load, (weighted * values).sum()


def _tensor(name: str, data: Any) -> Tensor:
    try:
        values = data if isinstance(data, Tensor) else torch.tensor(np.array(data), device="cpu")
    except (TypeError, ValueError):
        values = None
    if values is None or values.is_complex():
        raise InputError(f"`{name}` must be a real number, a function of points or nodal values, not {data!r:.60}.")
    return values.double()


def _checked(name: str, values: Tensor, points: np.ndarray, finite: bool) -> Tensor:
    bad = ~values.isfinite() if finite else values.isnan()
    if bad.any():
        where = format_point(points[int(bad.nonzero()[0, -1])])
        raise InputError(f"`{name}` is {float(values.detach()[bad][0])} at {where}. It must be finite.")
    return values
