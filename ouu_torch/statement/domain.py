"""A domain: meshes with named parts, and how often to refine the finest."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_integer, check_type
from ouu_torch.files.meshes import read_mesh
from ouu_torch.files.raster_mesh import raster_mesh
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh, with_sides
from ouu_torch.memory import check_memory

_BYTES_PER_CELL = 2000  # Meshes, maps and one batch. Measured: 1650 at 1025² nodes, 1100 at 65³.


@dataclass(frozen=True, eq=False)
class Meshes:
    """The levels that a user states: the first `given` are their own meshes, and the others refine the last."""

    hierarchy: Hierarchy
    given: int
    is_box: bool = False

    @property
    def finest(self) -> NamedMesh:
        return self.hierarchy.finest

    @property
    def last_given(self) -> NamedMesh:
        return self.hierarchy.named[self.given - 1]

    def refined(self, times: int = 1) -> "Meshes":
        mesh, hierarchy = self.finest.mesh, self.hierarchy
        _check_size(len(mesh.cells), mesh.dim, 1 + times)
        for _ in range(times):
            hierarchy = hierarchy.refined()
        return replace(self, hierarchy=hierarchy)


@dataclass(frozen=True, eq=False, repr=False)
class Domain:
    """The region of a problem, as meshes from coarse to fine. Make one with `unit_box`, `box` or `mesh_domain`.

    The finest mesh defines the problem. The coarser ones only save work, and a run adds more beneath a large one.

    Example:
        >>> domain = ouu.unit_box(dim=2, levels=2)
        >>> domain.points.shape, domain.cells.shape, domain.shape
        (torch.Size([81, 2]), torch.Size([128, 3]), (9, 9))
    """

    _meshes: Meshes

    def __repr__(self) -> str:
        return f"Domain(dim={self.dim}, levels={self.levels})"

    @property
    def levels(self) -> int:
        """The number of meshes, without any that a run adds beneath them."""
        return len(self._meshes.hierarchy)

    @property
    def dim(self) -> int:
        """The number d of space dimensions."""
        return self._meshes.finest.mesh.dim

    @property
    def points(self) -> Tensor:
        """The finest mesh's nodes, (nodes, d), sorted by x, then y, then z if it is a refinement."""
        return torch.tensor(self._meshes.finest.mesh.points)

    @property
    def cells(self) -> Tensor:
        """The finest mesh's simplices, (cells, d+1)."""
        return torch.tensor(self._meshes.finest.mesh.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        """A box's nodes along each axis. Nodal values reshape to it, and are then indexed [x, y, z]."""
        if not self._meshes.is_box:
            raise InputError("Only a `box` has a `shape`. The nodes of any other mesh are in `points`.")
        return tuple(cells + 1 for cells in self._meshes.hierarchy.resolutions[-1])


def meshes_of(domain: Domain) -> Meshes:
    check_type("domain", domain, Domain, "unit_box()")
    return domain._meshes  # noqa: SLF001


def box(bounds: Sequence[Sequence[float]], cells: int | Sequence[int] = 4, levels: int = 5) -> Domain:
    """An interval, a rectangle or a cuboid, cut into segments, triangles or tetrahedra.

    Its sides are named "left" and "right" (x), "bottom" and "top" (the last axis), and in 3-D "front" and "back" (y).

    Args:
        bounds: one pair (low, high) for each of 1 to 3 axes.
        cells: the coarsest mesh's cells along each axis: one number, or one for each.
        levels: the number of meshes. Each halves the edges of the last.

    Returns:
        A domain whose finest mesh has cells · 2^(levels − 1) cells along each axis.

    Raises:
        InputError: if the bounds are empty, or the finest mesh would not fit in memory.

    Example:
        >>> ouu.box([(0, 2), (0, 1)], cells=(4, 2), levels=3).shape
        (17, 9)
    """
    try:
        limits = np.array(bounds, dtype=float, ndmin=2)
        valid = limits.shape in {(1, 2), (2, 2), (3, 2)} and np.isfinite(limits).all()
    except RuntimeError:
        raise InputError("A `box` cannot be learnt. Give numbers, and put a learnt length into the terms.") from None
    except (TypeError, ValueError):
        valid = False
    if not valid or not (limits[:, 0] < limits[:, 1]).all():
        raise InputError(f"`box` must be one to three pairs (low, high) with low < high, not {bounds!r}.")
    dim = len(limits)
    counts = tuple(cells) if isinstance(cells, Sequence | np.ndarray) else (cells,) * dim
    if len(counts) != dim:
        raise InputError(f"`cells` must be one integer, or one for each of the {dim} axes, not {cells!r}.")
    counts = tuple(check_integer("cells", count, 1) for count in counts)
    _check_size(math.prod(counts) * math.factorial(dim), dim, check_integer("levels", levels, 1))

    axes = [np.linspace(low, high, count + 1) for (low, high), count in zip(limits, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    nodes = np.arange(points.size // dim).reshape(points.shape[:-1])
    # Kuhn's triangulation: a simplex for each path along the axes from a corner to the opposite one.
    strides = [math.prod(nodes.shape[axis + 1 :]) for axis in range(dim)]
    paths = np.array([np.cumsum([0, *steps]) for steps in itertools.permutations(strides)])
    corners = nodes[(slice(-1),) * dim].reshape(-1, 1, 1)
    mesh = Mesh.from_cells(points.reshape(-1, dim), (corners + paths).reshape(-1, dim + 1))
    coarsest = Hierarchy(named=(with_sides(NamedMesh(mesh, grid=counts)),), transfers=(), resolutions=(counts,))
    return Domain(Meshes(coarsest, given=1, is_box=True).refined(levels - 1))


def unit_box(dim: int = 2, levels: int = 5) -> Domain:
    """The unit interval, square or cube, with the sides of a `box`.

    Args:
        dim: 1, 2 or 3.
        levels: the number of meshes. They have 4, 8, 16, ... cells along each axis.

    Returns:
        A domain whose finest mesh has 2^(levels + 1) cells along each axis.

    Raises:
        InputError: if the finest mesh would not fit in memory.

    Example:
        >>> ouu.unit_box(dim=2, levels=4).shape
        (33, 33)
    """
    return box([(0.0, 1.0)] * check_integer("dim", dim, 1), 4, levels)


def _check_size(cells: int, dim: int, levels: int) -> None:
    finest = cells * 2.0 ** min(dim * (levels - 1), 900)
    check_memory(finest * _BYTES_PER_CELL, f"A finest mesh of {finest:.3g} cells", "Lower `levels`.")


def mesh_domain(mesh: object, levels: int = 1) -> Domain:
    """A domain from a mesh of your own, with the names of its zones and boundary parts.

    Args:
        mesh: a mesh file, a raster whose valid cells are the domain, a meshio or scikit-fem mesh, or arrays
            (points (nodes, d), cells (cells, corners)). A list of those gives several levels of one region, which need
            not be nested. The finest then gives the names.
        levels: 1 takes the mesh as it is. Each further level halves every edge.

    Returns:
        The domain. Quadrilaterals and other cells are split into triangles or tetrahedra.

    Raises:
        InputError: if the file cannot be read, or cells overlap or have no volume.

    Example:
        >>> corners = [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)]
        >>> len(ouu.mesh_domain((corners, [(0, 1, 2)]), levels=3).cells)
        16
    """
    sources = mesh if isinstance(mesh, list) and mesh else [mesh]
    meshes = sorted(
        (raster_mesh(source) or read_mesh(source) for source in sources), key=lambda named: len(named.mesh.cells)
    )
    for coarse, fine in itertools.pairwise(named.mesh for named in meshes):
        _check_successive(coarse, fine)
    return Domain(Meshes(Hierarchy.of(meshes), len(meshes)).refined(check_integer("levels", levels, 1) - 1))


def _check_successive(coarse: Mesh, fine: Mesh) -> None:
    which = f"The meshes of {len(coarse.cells)} and {len(fine.cells)} cells in the list `mesh`"
    if len(fine.cells) < 1.2 * len(coarse.cells):
        raise InputError(f"{which} are of nearly one size. Drop one of them.")
    corners = [np.concatenate([mesh.points.min(axis=0), mesh.points.max(axis=0)]) for mesh in (coarse, fine)]
    if (
        coarse.dim != fine.dim
        or not 0.7 < coarse.volumes.sum() / fine.volumes.sum() < 1.4
        or (np.abs(corners[0] - corners[1]) > 0.2 * np.tile(np.ptp(fine.points, axis=0), 2)).any()
    ):
        raise InputError(f"{which} do not cover the same region. Check their units, or give the finest alone.")
