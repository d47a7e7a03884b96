"""Integrals, gradients and point values of P1 functions, as sparse maps on every level."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.discretization.mass import lumped_measure, mass_matrices
from ouu_torch.discretization.places import Place, face_places
from ouu_torch.files.data import read_places
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.locate import locate
from ouu_torch.geometry.mesh import Mesh, among
from ouu_torch.geometry.walls import interpolation
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.parts import Part, Use, cell_mask, is_zone, simplices_of


class Region(ABC):
    """Some `simplices` (m, k) of the finest mesh, over which each level can integrate."""

    def __init__(self, hierarchy: Hierarchy, simplices: np.ndarray) -> None:
        self.hierarchy, self.simplices = hierarchy, simplices
        self._integrals: dict[tuple[int, bool], SparseMap] = {}

    @cached_property
    def nodal_weights(self) -> list[np.ndarray]:
        """∫ φ_i on each level, (n,). A coarse integral is that of the prolonged function."""
        finest = lumped_measure(self.hierarchy.finest.mesh, self.simplices)
        return self.hierarchy.descend(finest, lambda transfer, fine: transfer.prolongation.T.matrix @ fine)

    def integral(self, level: int, on_cells: bool) -> SparseMap:
        """A level's values ↦ their integral, as one row."""
        if (level, on_cells) not in self._integrals:
            weights = self._cell_weights(level) if on_cells else self.nodal_weights[level]
            self._integrals[level, on_cells] = SparseMap(weights[None])
        return self._integrals[level, on_cells]

    @abstractmethod
    def _cell_weights(self, level: int) -> np.ndarray: ...


class Zone(Region):
    """The cells where the mask `inside` holds."""

    def __init__(self, hierarchy: Hierarchy, inside: np.ndarray) -> None:
        super().__init__(hierarchy, hierarchy.finest.mesh.cells[inside])
        self._inside = inside

    def _cell_weights(self, level: int) -> np.ndarray:
        shares = 1.0 * self._inside
        for transfer in reversed(self.hierarchy.transfers[level:]):
            shares = transfer.cell_mean.matrix @ shares
        return shares * self.hierarchy.meshes[level].volumes


class Faces(Region):
    """A part of the boundary, or an inner line. A value by cell is there the mean of the cells beside it."""

    @cached_property
    def places(self) -> list[Place]:
        return face_places(self.hierarchy, self.simplices)

    def _cell_weights(self, level: int) -> np.ndarray:
        return self.places[level].from_cells.T.matrix @ self.places[level].measures


class Calculus:
    """Makes those maps for the meshes of a `hierarchy`, and keeps them for one of a user's calls."""

    def __init__(self, hierarchy: Hierarchy, masses: list[SparseMap] | None = None, fixed: Sequence[Use] = ()) -> None:
        """`fixed` are the zones of constant head, which take water out as a part of the boundary does."""
        self._fixed = fixed
        self.hierarchy, self._masses = hierarchy, masses
        self._regions: dict[object, Region] = {}
        self._gradients: dict[int, SparseMap] = {}
        self._tables: dict[str | Path, Tensor] = {}
        self._probes: dict[object, SparseMap] = {}

    @property
    def masses(self) -> list[SparseMap]:
        self._masses = self._masses or mass_matrices(self.hierarchy)
        return self._masses

    def lumped_mass(self, level: int) -> Tensor:
        """∫ φ_i, (n,). The finest level's needs no matrices."""
        mesh = self.hierarchy.meshes[level]
        is_plain = self._masses is None and mesh is self.hierarchy.finest.mesh
        return torch.from_numpy(lumped_measure(mesh, mesh.cells) if is_plain else self.masses[level].matrix.sum(axis=1))

    def region(self, name: str, part: Part | None) -> Region:
        """The whole domain, or the zone or the faces that the argument `name` gives."""
        named = self.hierarchy.finest
        if part is not None and not is_zone(name, part, named):
            return self.faces(name, part)
        inside = np.ones(len(named.mesh.cells), bool) if part is None else cell_mask(name, part, named)
        key = np.packbits(inside).tobytes()  # A loss makes its predicates anew at each call.
        if key not in self._regions:
            self._regions[key] = Zone(self.hierarchy, inside)
        return self._regions[key]

    def faces(self, name: str, part: Part) -> Faces:
        key: object = part
        if key not in self._regions:
            simplices = self._fixed_cells(name, part)
            simplices = simplices_of(name, part, self.hierarchy.finest) if simplices is None else simplices
            key = part if all(isinstance(member, str) for member in part) else (simplices.shape, simplices.tobytes())
            self._regions.setdefault(key, Faces(self.hierarchy, simplices))
        faces = self._regions[key]
        assert isinstance(faces, Faces)
        return faces

    def _fixed_cells(self, name: str, part: Part) -> np.ndarray | None:
        named = self.hierarchy.finest
        if not self._fixed or not is_zone(name, part, named):
            return None
        cells = named.mesh.cells[cell_mask(name, part, named)]
        return cells if among(cells, np.concatenate([use.simplices for use in self._fixed])).all() else None

    def gradient(self, level: int) -> SparseMap:
        if level not in self._gradients:
            self._gradients[level] = gradient_map(self.hierarchy.meshes[level])
        return self._gradients[level]

    def places(self, table: str | Path) -> Tensor:
        """The points (m, d) in a file."""
        if table not in self._tables:
            self._tables[table] = torch.from_numpy(read_places(table, self.hierarchy.finest.coordinates))
        return self._tables[table]

    def probe(self, level: int, points: Tensor, on_cells: bool) -> SparseMap:
        """A level's values ↦ those at `points` (m, d)."""
        key = level, on_cells, points.shape, points.cpu().double().numpy().tobytes()
        if key not in self._probes:
            # Through the finest mesh, so that a coarse outline never leaves a point outside.
            matrix = interpolation(self.hierarchy.finest, points, "The domain").matrix
            for transfer in reversed(self.hierarchy.transfers[level:]):
                matrix = matrix @ transfer.prolongation.matrix
            if on_cells:
                mesh = self.hierarchy.meshes[level]
                cells = locate(mesh, points.cpu().double().numpy()).cells
                matrix = scipy.sparse.eye_array(len(mesh.cells), format="csr")[cells]
            self._probes[key] = SparseMap(matrix)
        return self._probes[key]


def gradient_map(mesh: Mesh) -> SparseMap:
    """Nodal values ↦ the first component of their gradient on every cell, then the second, ...: d·E rows."""
    slopes = mesh.gradients.transpose(1, 2, 0).reshape(-1, mesh.dim + 1)
    return SparseMap.from_rows(np.tile(mesh.cells, (mesh.dim, 1)), slopes, len(mesh.points))
