"""A mesh with the names that its author gave to pieces of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ouu_torch.geometry.mesh import Mesh

_SIDES = {1: "left right", 2: "left right bottom top", 3: "left right front back bottom top"}


@dataclass(frozen=True, eq=False)
class NamedMesh:
    """A valid, conforming mesh, every node of which belongs to a cell.

    Attributes:
        zones: by name, a mask (E,) over the cells.
        parts: by name, faces of cells, on the boundary or inside: blocks (m, k) of points (k = 1), segments or
            triangles, with k ≤ d.
        unusable: names that the file has but that cannot serve, each with a sentence that gives cause and remedy.
        axes: for each coordinate, which of the file's it is. A section in the xz-plane has (0, 2).
        elements: for each cell, which of the given mesh's elements it lies in, (E,). Not for a box.
        grid: of a box, its squares or cubes along each axis.
        unrefined: the mesh that this one refines, at the start of the chain.
    """

    mesh: Mesh
    zones: Mapping[str, np.ndarray] = field(default_factory=dict)
    parts: Mapping[str, tuple[np.ndarray, ...]] = field(default_factory=dict)
    unusable: Mapping[str, str] = field(default_factory=dict)
    axes: tuple[int, ...] = (0, 1, 2)
    elements: np.ndarray | None = None
    grid: tuple[int, ...] | None = None
    unrefined: Mesh | None = None

    @property
    def coordinates(self) -> tuple[int, ...]:
        """The axes that it has."""
        return self.axes[: self.mesh.dim]

    def with_parts(self, facets: Mapping[str, np.ndarray]) -> "NamedMesh":
        return replace(self, parts={**self.parts, **{name: (own,) for name, own in facets.items()}})


def with_sides(named: NamedMesh) -> NamedMesh:
    """With names for the facets on each side of its bounding box."""
    mesh = named.mesh
    limits = np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    return named.with_parts(
        {
            name: mesh.facets[(mesh.points[mesh.facets, index // 2] == limits.flat[index]).all(axis=1)]
            for index, name in enumerate(_SIDES[mesh.dim].split())
        }
    )
