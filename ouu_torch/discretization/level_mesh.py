"""A level's mesh, as a user's function of the state sees it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.levels import Discretization
from ouu_torch.discretization.mass import squared_norm
from ouu_torch.errors import InputError
from ouu_torch.geometry.interpolate import interpolation
from ouu_torch.sparse import SparseMap


class LevelMesh:
    """Operations on nodal values (..., nodes) that mean the same on every level. All are differentiable."""

    def __init__(self, discretization: Discretization, level: int, like: Tensor) -> None:
        self._mesh, self._mass = discretization.levels[level].mesh, discretization.levels[level].mass
        self._finest, self._transfers = discretization.finest.mesh, discretization.hierarchy.transfers[level:]
        self.points = torch.tensor(self._mesh.points).to(like)
        """This level's nodes, (nodes, d)."""
        self._lumped = self._mass.vector(torch.ones_like(self.points[:, 0]))
        self._probes: dict[bytes, SparseMap] = {}

    def integrate(self, values: Tensor) -> Tensor:
        """∫ v over the domain, (...)."""
        return (self._checked(values) * self._lumped).sum(-1)

    def squared_norm(self, values: Tensor) -> Tensor:
        """∫ v² over the domain, (...)."""
        return squared_norm(self._mass, self._checked(values))

    def probe(self, values: Tensor, points: Tensor | Sequence[Sequence[float]]) -> Tensor:
        """v at fixed `points` (m, d), (..., m)."""
        points = points if isinstance(points, Tensor) else torch.tensor(np.asarray(points, dtype=float), device="cpu")
        if points.requires_grad:
            raise InputError("The `points` of a probe have no gradient. Detach them.")
        key = points.cpu().double().numpy().tobytes()
        if key not in self._probes:
            self._probes[key] = self._interpolation(points)
        return self._probes[key].vector(self._checked(values))

    def restrict(self, finest: Tensor) -> Tensor:
        """Nodal values of the finest mesh (..., finest nodes) at this level's nodes."""
        if finest.shape[-1:] != (nodes := len(self._finest.points),):
            raise InputError(f"restrict() takes values at the finest mesh's {nodes} nodes, not {tuple(finest.shape)}.")
        for transfer in reversed(self._transfers):
            finest = transfer.injection.vector(finest)
        return finest

    def _interpolation(self, points: Tensor) -> SparseMap:
        """Through the finest mesh, so that a coarse outline never leaves a point outside."""
        matrix = interpolation(self._finest, points, "The domain").matrix
        for transfer in reversed(self._transfers):
            matrix = matrix @ transfer.prolongation.matrix
        return SparseMap(matrix)

    def _checked(self, values: Tensor) -> Tensor:
        if values.shape[-1:] != self._lumped.shape:
            raise InputError(
                f"This level has {len(self._lumped)} nodes, but the values have the shape {tuple(values.shape)}. "
                "Bring data from the finest mesh with mesh.restrict()."
            )
        return values
