"""Turn a user's data into nodal values, cell values and load vectors on a mesh."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, format_point
from ouu_torch.fem.assembly import cell_average, mass_matrix
from ouu_torch.fem.parts import cell_mask
from ouu_torch.geometry.named import NamedMesh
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


def nodal_values(
    name: str, data: Any, named: NamedMesh, finite: bool = True, batch: bool = False, rest: float = 0.0
) -> Tensor:
    """Any data as (nodes,), or as (..., nodes) if a `batch` is allowed.

    Values by zone leave the other nodes at `rest`. Where zones meet, the later value holds.
    """
    mesh = named.mesh
    if isinstance(data, Mapping):
        values = torch.full((len(mesh.points),), rest, dtype=torch.float64, device="cpu")
        for inside, value in zones(name, data, named):
            nodes = np.unique(mesh.cells[inside])
            if callable(value):
                values[nodes] = evaluate(name, value, mesh.points[nodes], finite).cpu()
            else:
                values[nodes] = nodal_values(name, value, named, finite).cpu()[nodes]
        return values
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


def zones(name: str, data: Mapping[Any, Any], named: NamedMesh) -> list[tuple[np.ndarray, Any]]:
    """For each entry, the cells (E,) that no later entry takes, and its data."""
    taken, entries = np.zeros(len(named.mesh.cells), bool), []
    for part, value in reversed(list(data.items())):
        inside = cell_mask(name, part, named) & ~taken
        taken |= inside
        entries.append((inside, value))
    return [entry for entry in reversed(entries) if entry[0].any()]


def check_covered(name: str, data: Any, named: NamedMesh, needed: np.ndarray | None = None) -> None:
    """Refuse values by zone that leave out one of the `needed` cells, by default any."""
    if isinstance(data, Mapping):
        missing = ~cell_mask(name, list(data), named) & (True if needed is None else needed)
        if missing.any():
            cell = missing.argmax()
            holders = "".join(f", in {zone!r}" for zone, inside in named.zones.items() if inside[cell])
            raise InputError(
                f"`{name}` has no value at {format_point(named.mesh.centroids[cell])}{holders}. "
                "Give one for every zone."
            )


def cell_values(name: str, data: Any, named: NamedMesh) -> Tensor:
    """At the centroids: (cells,)."""
    mesh = named.mesh
    if isinstance(data, Mapping):
        check_covered(name, data, named)
        values = torch.zeros(len(mesh.cells), dtype=torch.float64, device="cpu")
        for inside, value in zones(name, data, named):
            if callable(value):
                values[inside] = evaluate(name, value, mesh.centroids[inside]).cpu()
            else:
                values[inside] = cell_values(name, value, named).cpu()[inside]
        return values
    if callable(data):
        return evaluate(name, data, mesh.centroids)
    return cell_average(mesh).vector(nodal_values(name, data, named))


def integrate(
    name: str, data: Any, named: NamedMesh, mass: SparseMap, inside: np.ndarray | None = None
) -> tuple[Tensor, Tensor]:
    """The load vector ∫ g φ_i (..., nodes) and ∫ g² (...) over the cells `inside`, whose mass matrix is given.

    The quadrature points lie inside the cells, so a function's jumps along their faces cost no accuracy.
    """
    mesh = named.mesh
    if isinstance(data, Mapping):
        load, square = integrate(name, 0.0, named, mass)
        for zone, value in zones(name, data, named):
            zone = zone if inside is None else zone & inside
            if zone.any():
                own_load, own_square = integrate(name, value, named, mass_matrix(mesh, zone), zone)
                load, square = load + own_load.cpu(), square + own_square.cpu()
        return load, square
    if not callable(data):
        values = nodal_values(name, data, named, batch=True)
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
