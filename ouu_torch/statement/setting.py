"""What is fixed when a problem is made: the meshes, the boundary conditions, the actuator and the bounds."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real

from torch import Tensor

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.statement.actuation import Actuation, AtNodes, MeshActuation
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.data import Data
from ouu_torch.statement.domain import Meshes
from ouu_torch.statement.parts import Part, cell_mask
from ouu_torch.statement.residual import Coupling


class Setting:
    """The arguments in their one form, and what they mean on the finest mesh. It never changes.

    Attributes:
        controlled: those of the control's numbers that have an effect, (m,).
        observed_cells: a mask (E,), or None for all.
        box: the lower and upper bounds (m,), both 0 where nothing is controlled; None if there are no bounds.
    """

    def __init__(
        self,
        meshes: Meshes,
        conditions: Conditions,
        actuation: MeshActuation | None = None,
        observed_region: Part | None = None,
        bounds: tuple[Data, Data] | None = None,
        coupling: Coupling = Coupling(),
    ) -> None:
        named = meshes.finest
        self.meshes, self.conditions, self.coupling = meshes, conditions, coupling
        self.actuation = actuation or AtNodes(named, None)
        self.controlled = self.actuation.controlled
        self.observed_region, self.bounds = observed_region, bounds
        self.boundary = conditions.on(named)
        self.observed_cells = None if observed_region is None else cell_mask("observed_region", observed_region, named)
        self.box = box_of(bounds, self.actuation)

    def refined(self, meshes: Meshes | None = None) -> "Setting":
        """With one more level. Several settings may share those `meshes`."""
        meshes = meshes or self.meshes.refined()
        transfer = meshes.hierarchy.transfers[-1]
        actuation = self.actuation.refined(meshes.finest, transfer)
        bounds = self.bounds and (self.bounds[0].refined(transfer), self.bounds[1].refined(transfer))
        return Setting(
            meshes, self.conditions.refined(transfer), actuation, self.observed_region, bounds, self.coupling
        )


def as_bounds(given: object, actuation: Actuation) -> tuple[Data, Data] | None:
    def bound(value: object, absent: float) -> Data:
        return actuation.data("bounds", absent if value is None else value, rest=absent)

    lower, upper = as_pair("bounds", given)
    if len(actuation.points) == 2 and _reads_as_pairs(lower, upper):
        message = (
            f"`bounds` is (lower, upper), so the first number stays between {lower[0]} and {upper[0]}. "  # type: ignore[index]
            "If you meant a pair for each number, as in SciPy, transpose it. Tensors for both silence this warning."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return None if lower is None and upper is None else (bound(lower, -math.inf), bound(upper, math.inf))


def _reads_as_pairs(lower: object, upper: object) -> bool:
    """Whether two lists of two numbers are as valid if each is one number's (low, high), and then mean another box."""
    match lower, upper:
        case [Real() as a, Real() as b], [Real() as c, Real() as d]:
            return a < b and c < d and b != c
    return False


def as_pair(name: str, given: object) -> tuple[object, object]:
    if given is None:
        return None, None
    if not isinstance(given, Sequence) or len(given) != 2:
        raise InputError(f"`{name}` must be a pair (lower, upper), not {given!r:.60}.")
    return given[0], given[1]


def box_of(bounds: tuple[Data, Data] | None, actuation: Actuation) -> tuple[Tensor, Tensor] | None:
    if bounds is None:
        return None
    lower = actuation.bound(bounds[0], is_upper=False).detach().cpu()
    upper = actuation.bound(bounds[1], is_upper=True).detach().cpu()
    controlled = actuation.controlled
    empty = controlled & ((lower > upper) | (lower == math.inf) | (upper == -math.inf))
    if empty.any():
        where = actuation.where(int(empty.nonzero()[0]))
        raise InputError(f"`bounds` leave no control {where}. They must be (lower, upper), lower <= upper.")
    return lower.where(controlled, 0.0), upper.where(controlled, 0.0)
