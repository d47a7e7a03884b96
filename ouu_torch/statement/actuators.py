"""The kinds of control, as users write them. The default is a value at each node."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from ouu_torch.statement.parts import GivenPart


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


Actuator = PerCell | OnBoundary | Basis | Wells
