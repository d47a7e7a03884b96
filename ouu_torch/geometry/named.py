"""A mesh with the names that its author gave to pieces of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ouu_torch.geometry.mesh import Mesh


@dataclass(frozen=True, eq=False)
class NamedMesh:
    """A valid, conforming mesh, every node of which belongs to a cell.

    Attributes:
        zones: by name, a mask (E,) over the cells.
        parts: by name, faces of cells, on the boundary or inside: blocks (m, k) of points (k = 1), segments or
            triangles, with k ≤ d.
        unusable: names that the file has but that cannot serve, each with a sentence that gives cause and remedy.
        axes: for each coordinate, which of the file's it is. A section in the xz-plane has (0, 2).
    """

    mesh: Mesh
    zones: Mapping[str, np.ndarray] = field(default_factory=dict)
    parts: Mapping[str, tuple[np.ndarray, ...]] = field(default_factory=dict)
    unusable: Mapping[str, str] = field(default_factory=dict)
    axes: tuple[int, ...] = (0, 1, 2)
