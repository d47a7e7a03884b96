"""The control on every level, as a load and as a field, and the way back from a derivative to the gradient.

A coarse level gets a fixed linear image of the control, so the multilevel gradient is the exact derivative of the
multilevel objective. Both images are made from the moments b_i = ∫ z φ_i, restricted. A derivative by b is a field
of nodal values, and prolonging it gives the L² gradient.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.discretization.levels import Discretization, MeshLevel
from ouu_torch.discretization.mass import solve_mass


@dataclass(frozen=True, eq=False)
class ControlMaps:
    discretization: Discretization

    def moments(self, controls: Tensor) -> list[Tensor]:
        """b on each level, (C, n, 1), for controls (C, nodes)."""
        return self.discretization.hierarchy.restrict(self.discretization.finest.control_mass(controls[..., None]))

    def field(self, level: MeshLevel, controls: Tensor, moments: Tensor) -> Tensor:
        """What terms get as `control`, (C, n, 1): z itself on the finest level, and below it local means of z."""
        if level is self.discretization.finest:
            controlled = torch.from_numpy(level.control_mass.matrix.diagonal() > 0)
            return (controls * controlled.to(controls.device))[..., None]
        return moments / level.lumped_mass.to(moments)

    def by_moments(self, level: MeshLevel, by_field: Tensor) -> Tensor:
        """A derivative by `field` (C, n, B), as one by the moments."""
        if level is self.discretization.finest:
            return solve_mass(level.control_mass, by_field, level.mesh.dim)
        return by_field / level.lumped_mass.to(by_field)
