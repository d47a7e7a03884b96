"""A domain: a coarse mesh with named parts, refined uniformly into levels."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_integer, check_memory
from ouu_torch.files.meshes import read_mesh
from ouu_torch.geometry.mesh import Mesh, among
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.refine import refine
from ouu_torch.sparse import SparseMap

Part = str | Callable[[Tensor], Any] | Sequence["str | Callable[[Tensor], Any]"]
"""A name, a predicate that maps points (n, d) to booleans (n), or a list of those."""

_Item = TypeVar("_Item")
_SIDES = {1: ["left", "right"], 2: ["left", "right", "bottom", "top"]}
_SIDES[3] = ["left", "right", "front", "back", "bottom", "top"]
_BYTES_PER_CELL = 2000  # Meshes, maps and one batch. Measured: 1650 at 1025² nodes, 1100 at 65³.


@dataclass(frozen=True, eq=False, repr=False)
class Domain:
    """`levels` nested simplicial meshes. Make one with `unit_box`, `box` or `mesh_domain`."""

    _given: NamedMesh
    levels: int
    _resolution: tuple[int, ...]  # The coarsest mesh's cells along each axis of the bounding box.

    @property
    def _coarsest(self) -> Mesh:
        return self._given.mesh

    def __post_init__(self) -> None:
        check_integer("levels", self.levels, 1)
        _check_size(len(self._coarsest.cells), self.dim, self.levels)

    def __repr__(self) -> str:
        return f"Domain(dim={self.dim}, levels={self.levels})"

    @property
    def dim(self) -> int:
        return self._coarsest.dim

    @property
    def points(self) -> Tensor:
        """The finest mesh's nodes, (nodes, d), sorted by x, then y, then z if there are several levels."""
        return torch.tensor(self._meshes[-1].points)

    @property
    def cells(self) -> Tensor:
        """The finest mesh's simplices, (cells, d+1)."""
        return torch.tensor(self._meshes[-1].cells)

    def _refined(self) -> "Domain":
        return replace(self, levels=self.levels + 1)

    @cached_property
    def _hierarchy(self) -> tuple[list[NamedMesh], list[np.ndarray]]:
        meshes, parents = [self._given], []
        for _ in range(self.levels - 1):
            fine, pairs = refine(meshes[-1])
            meshes.append(fine)
            parents.append(pairs)
        return meshes, parents

    @property
    def _meshes(self) -> list[Mesh]:
        return [named.mesh for named in self._hierarchy[0]]

    @cached_property
    def _prolongations(self) -> list[SparseMap]:
        """Entry ℓ interpolates nodal values from level ℓ to level ℓ+1."""
        pairs = zip(self._meshes, self._hierarchy[1], strict=False)
        return [SparseMap.from_rows(parents, 0.5, len(mesh.points)) for mesh, parents in pairs]

    @cached_property
    def _injections(self) -> list[SparseMap]:
        """Entry ℓ picks the nodes of level ℓ out of those of level ℓ+1."""
        maps = []
        for parents in self._hierarchy[1]:
            kept = np.flatnonzero(parents[:, 0] == parents[:, 1])
            maps.append(SparseMap.from_rows(kept[np.argsort(parents[kept, 0]), None], 1.0, len(parents)))
        return maps

    def _descend(self, finest: _Item, coarsen: Callable[[int, _Item], _Item]) -> list[_Item]:
        """One item a level, coarsest first, where item ℓ is `coarsen(ℓ, item ℓ+1)`."""
        items = [finest]
        for level in reversed(range(self.levels - 1)):
            items.append(coarsen(level, items[-1]))
        return items[::-1]

    def _restrict(self, load: Tensor) -> list[Tensor]:
        """A load vector (..., n, B) on every level: the transposes of the prolongations."""
        return self._descend(load, lambda level, fine: self._prolongations[level].T(fine))

    def _inject(self, values: Tensor) -> list[Tensor]:
        """Nodal values (..., n, B) at the nodes of every level."""
        return self._descend(values, lambda level, fine: self._injections[level](fine))

    def _telescope(self, corrections: Mapping[int, Tensor]) -> Tensor:
        """The sum, on the finest mesh, of nodal values (..., n_ℓ) on consecutive levels up to it."""
        first, *others = sorted(corrections)
        total = corrections[first]
        for level in others:
            total = self._prolongations[level - 1].vector(total) + corrections[level]
        return total

    def _facet_mask(self, name: str, part: Part) -> np.ndarray:
        """The finest mesh's boundary facets in `part`; predicates see their midpoints."""
        mesh = self._meshes[-1]
        parts = self._hierarchy[0][-1].parts.items()
        named = {key: among(mesh.facets, x) for key, blocks in parts for x in blocks if x.shape[1] == self.dim}
        return _select(name, part, mesh.points[mesh.facets].mean(axis=1), named, "boundary facet")

    def _cell_mask(self, name: str, part: Part) -> np.ndarray:
        """The finest mesh's cells in `part`; predicates see their centroids."""
        return _select(name, part, self._meshes[-1].centroids, self._hierarchy[0][-1].zones, "cell")


def box(bounds: Sequence[Sequence[float]], cells: int | Sequence[int] = 4, levels: int = 5) -> Domain:
    """An interval, rectangle or box: `bounds` is one (low, high) an axis, `cells` the coarsest mesh's.

    The sides are named left/right (x), bottom/top (the last axis) and, in 3-D, front/back (y).
    """
    try:
        limits = np.array(bounds, dtype=float, ndmin=2)
        valid = limits.shape in {(1, 2), (2, 2), (3, 2)} and np.isfinite(limits).all()
    except (TypeError, ValueError):
        valid = False
    if not valid or not (limits[:, 0] < limits[:, 1]).all():
        raise InputError(f"`box` must be one to three pairs (low, high) with low < high, not {bounds!r}.")
    dim = len(limits)
    counts = tuple(cells) if isinstance(cells, Sequence) else (cells,) * dim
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
    sides = {
        name: (mesh.facets[(mesh.points[mesh.facets, index // 2] == limits.flat[index]).all(axis=1)],)
        for index, name in enumerate(_SIDES[dim])
    }
    return Domain(NamedMesh(mesh, parts=sides), levels, counts)


def unit_box(dim: int = 2, levels: int = 5) -> Domain:
    """(0, 1)^dim with meshes of 4, 8, ... 2^(levels+1) cells a side."""
    return box([(0.0, 1.0)] * check_integer("dim", dim, 1), 4, levels)


def _check_size(cells: int, dim: int, levels: int) -> None:
    finest = cells * 2.0 ** min(dim * (levels - 1), 900)
    check_memory(finest * _BYTES_PER_CELL, f"A finest mesh of {finest:.3g} cells", "Lower `levels`.")


def _select(name: str, part: Part, centres: np.ndarray, named: Mapping[str, np.ndarray], item: str) -> np.ndarray:
    if isinstance(part, str):
        if part not in named:
            known = ", ".join(named) or "none"
            raise InputError(f"`{name}` names the part {part!r}, but this mesh's names are: {known}.")
        return named[part]
    if isinstance(part, Sequence):
        masks = [_select(name, one, centres, named, item) for one in part]
        return np.logical_or.reduce([np.zeros(len(centres), bool), *masks])
    mask = np.asarray(part(torch.tensor(centres))) if callable(part) else None
    if mask is None or mask.dtype != bool or mask.shape != centres.shape[:1]:
        raise InputError(f"`{name}` must be a name, or a predicate that maps points (n, d) to n booleans.")
    if not mask.any():
        raise InputError(f"`{name}` holds at the centre of no {item}. Widen it, or raise `levels`.")
    return mask


def mesh_domain(mesh: Any, levels: int = 1) -> Domain:
    """A domain whose coarsest level is `mesh`, with its named parts."""
    named = read_mesh(mesh)
    mesh = named.mesh
    width = (mesh.volumes.mean() * math.factorial(mesh.dim)) ** (1 / mesh.dim)
    return Domain(named, levels, tuple(max(1, round(extent / width)) for extent in np.ptp(mesh.points, axis=0)))
