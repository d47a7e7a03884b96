"""A level's mesh, as a user's function of the state sees it."""

import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fem.assembly import squared_norm
from ouu_torch.geometry.interpolate import interpolation
from ouu_torch.problem import Problem
from ouu_torch.sparse import SparseMap


class LevelMesh:
    """Operations on nodal values (..., nodes) that mean the same on every level. All are differentiable."""

    def __init__(self, problem: Problem, level: int, like: Tensor) -> None:
        self._domain, self._level, self._mass = problem.domain, level, problem._masses[level]
        self._mesh = problem.domain._hierarchy.meshes[level]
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

    def probe(self, values: Tensor, points: Tensor) -> Tensor:
        """v at fixed `points` (m, d), (..., m)."""
        points = torch.as_tensor(points)
        if points.requires_grad:
            raise InputError("The `points` of a probe have no gradient. Detach them.")
        key = points.cpu().double().numpy().tobytes()
        if key not in self._probes:
            self._probes[key] = self._interpolation(points)
        return self._probes[key].vector(self._checked(values))

    def restrict(self, finest: Tensor) -> Tensor:
        """Nodal values of the finest mesh (..., finest nodes) at this level's nodes."""
        if finest.shape[-1:] != (nodes := len(self._domain._hierarchy.meshes[-1].points),):
            raise InputError(f"restrict() takes values at the finest mesh's {nodes} nodes, not {tuple(finest.shape)}.")
        for transfer in reversed(self._domain._hierarchy.transfers[self._level :]):
            finest = transfer.injection.vector(finest)
        return finest

    def _interpolation(self, points: Tensor) -> SparseMap:
        """Through the finest mesh, so that a coarse outline never leaves a point outside."""
        hierarchy = self._domain._hierarchy
        matrix = interpolation(hierarchy.finest.mesh, points, "The domain").matrix
        for transfer in reversed(hierarchy.transfers[self._level :]):
            matrix = matrix @ transfer.prolongation.matrix
        return SparseMap(matrix)

    def _checked(self, values: Tensor) -> Tensor:
        if values.shape[-1:] != self._lumped.shape:
            raise InputError(
                f"This level has {len(self._lumped)} nodes, but the values have the shape {tuple(values.shape)}. "
                "Bring data from the finest mesh with mesh.restrict()."
            )
        return values
