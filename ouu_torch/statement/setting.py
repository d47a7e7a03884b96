"""What is fixed when a problem is made: the meshes, the boundary conditions, the regions and the bounds."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.data import Data, as_data
from ouu_torch.statement.domain import Meshes
from ouu_torch.statement.parts import Part, cell_mask
from ouu_torch.statement.residual import Coupling


class Setting:
    """The arguments in their one form, and what they mean on the finest mesh. It never changes.

    Attributes:
        controlled_cells, observed_cells: masks (E,), or None for all.
        controlled_nodes: the nodes of the controlled cells, (n,).
        nodal_bounds: lower and upper (n,), both 0 where nothing is controlled; None if there are no bounds.
    """

    def __init__(
        self,
        meshes: Meshes,
        conditions: Conditions,
        control_region: Part | None = None,
        observed_region: Part | None = None,
        bounds: tuple[Data, Data] | None = None,
        coupling: Coupling = Coupling(),
    ) -> None:
        self.coupling = coupling
        self.meshes, self.conditions, self.bounds = meshes, conditions, bounds
        self.control_region, self.observed_region = control_region, observed_region
        named = meshes.finest
        self.boundary = conditions.on(named)
        self.controlled_cells = None if control_region is None else cell_mask("control_region", control_region, named)
        self.observed_cells = None if observed_region is None else cell_mask("observed_region", observed_region, named)
        everywhere = np.ones(len(named.mesh.cells), bool)
        controlled = everywhere if self.controlled_cells is None else self.controlled_cells
        self.controlled_nodes = torch.from_numpy(Sites.nodes(named).within(controlled))
        self.nodal_bounds = None if bounds is None else _nodal_bounds(bounds, named, self.controlled_nodes)

    def refined(self) -> "Setting":
        """With one more level."""
        meshes = self.meshes.refined()
        transfer = meshes.hierarchy.transfers[-1]
        bounds = self.bounds and (self.bounds[0].refined(transfer), self.bounds[1].refined(transfer))
        return Setting(
            meshes, self.conditions.refined(transfer), self.control_region, self.observed_region, bounds, self.coupling
        )


def as_bounds(given: object, named: NamedMesh) -> tuple[Data, Data] | None:
    def bound(value: object, absent: float) -> Data:
        return as_data("bounds", absent if value is None else value, named, rest=absent)

    lower, upper = as_pair("bounds", given)
    return None if lower is None and upper is None else (bound(lower, -math.inf), bound(upper, math.inf))


def as_pair(name: str, given: object) -> tuple[object, object]:
    if given is None:
        return None, None
    if not isinstance(given, Sequence) or len(given) != 2:
        raise InputError(f"`{name}` must be a pair (lower, upper), not {given!r:.60}.")
    return given[0], given[1]


def _nodal_bounds(bounds: tuple[Data, Data], named: NamedMesh, controlled: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = (bound.at(Sites.nodes(named), finite=False).detach().cpu() for bound in bounds)
    empty = controlled & ((lower > upper) | (lower == math.inf) | (upper == -math.inf))
    if empty.any():
        where = format_point(named.mesh.points[int(empty.nonzero()[0])])
        raise InputError(f"`bounds` leave no control at {where}. They must be (lower, upper), lower <= upper.")
    return lower.where(controlled, 0.0), upper.where(controlled, 0.0)
