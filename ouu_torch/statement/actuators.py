"""The kinds of control, as users write them. The default is a value at each node."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from torch import Tensor

from ouu_torch.errors import check_integer, check_type
from ouu_torch.statement.parts import GivenPart
from ouu_torch.statement.time import Times, checked_times


@dataclass(frozen=True, eq=False)
class PerCell:
    """A control that is constant on each cell of the finest mesh. Its norms are those of that function."""


@dataclass(frozen=True, eq=False)
class OnBoundary:
    """A value at each node of a `part` of the boundary, for a flux or a Dirichlet value to take.

    Its norms are integrals over the part.
    """

    part: GivenPart


@dataclass(frozen=True, eq=False)
class Basis:
    """m coefficients z_j, of which terms get the field Σ z_j ψ_j(x). The `functions` ψ_j are data.

    Bounds and costs concern the coefficients, and norms are Euclidean.
    """

    functions: Sequence[object]


@dataclass(frozen=True, eq=False)
class Wells:
    """A `Basis` of bumps ψ_j ∝ (1 − |x − x_j|² / radius²)², each with the integral 1 on every mesh.

    So z_j is the rate of the well at `points[j]`. The `radius` is one number, or one a well.
    The `points` may be a table's path, and the `radius` its "path:column".
    """

    points: Sequence[Sequence[float]] | Sequence[float] | Tensor | str | Path
    radius: float | Sequence[float] | Tensor | str


@dataclass(frozen=True, eq=False)
class MaterialDensity:
    """The design of topology optimization: a value z in [0, 1] on each cell, or on each square or cube of a box.

    Terms, losses and constraints get it filtered: ρ is the mean of z under the weights max(0, `radius` − distance).
    So no member is much thinner than the `radius`, on any mesh.
    """

    radius: float


Actuator = PerCell | OnBoundary | Basis | Wells


@dataclass(frozen=True, eq=False)
class Schedule:
    """A control that changes in time: it has the m numbers of an `actuator` for each period, and so is (periods, m).

    Its norms include the integral over time: ‖z‖² = Σ_p (length of period p) · ‖z_p‖².

    Args:
        periods: the number of equal periods, or the times at which one ends and the next begins.
        actuator: `PerCell`, `OnBoundary`, `Basis` or `Wells`. By default, nodal values.
    """

    periods: int | Times
    actuator: Actuator | None = None

    def __post_init__(self) -> None:
        check_type("actuator", self.actuator, Actuator | None, "Wells(points, radius), or None for nodal values")
        if isinstance(self.periods, Real):
            check_integer("periods", self.periods, 1)
        else:
            checked_times("periods", self.periods)
