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
    """An actuator with one value on each cell of the finest mesh. Its norms are integrals over the domain.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(2, 1), ouu.Matern(), target=0.1, actuator=ouu.PerCell())
        >>> problem.points.shape  # The centres of the 32 triangles.
        torch.Size([32, 2])
    """


@dataclass(frozen=True, eq=False)
class OnBoundary:
    """An actuator with one value at each node of a part of the boundary. Its norms are integrals over that part.

    The equation's `flux` or `dirichlet` must take the control, and no other term may.

    Args:
        part: a name, a predicate on points (n, d), or a list of those.

    Raises:
        InputError: when a `Problem` is made, if the part is empty or the wrong terms take the control.

    Example:
        >>> equation = ouu.Equation(flux={"left": lambda control: control})
        >>> problem = ouu.Problem(ouu.unit_box(2, 1), equation=equation, actuator=ouu.OnBoundary("left"), target=0.1)
        >>> ouu.minimize(problem).control.shape
        torch.Size([5])
    """

    part: GivenPart


@dataclass(frozen=True, eq=False)
class Basis:
    r"""An actuator of m coefficients, which weigh fixed shapes. Norms, bounds and costs concern the coefficients.

    .. math:: z(x) = \sum_{j=1}^m z_j \, \psi_j(x)

    Args:
        functions: the ψ_j, as a list of data: numbers, functions of points (n, d), nodal values or mappings from zones.

    Raises:
        InputError: if the list is empty.

    Example:
        >>> actuator = ouu.Basis([1.0, lambda x: x[:, 0]])
        >>> ouu.minimize(ouu.Problem(ouu.unit_box(1, 2), ouu.Matern(), 0.1, actuator=actuator)).control.shape
        torch.Size([2])
    """

    functions: Sequence[object]


@dataclass(frozen=True, eq=False)
class Wells:
    r"""An actuator of m rates, each of which acts in a small disc, as a well or a heater does.

    It is a `Basis` of bumps, each with the integral 1 on every mesh:

    .. math:: \psi_j(x) \propto \max\left(0, 1 - \frac{|x - x_j|^2}{r^2}\right)^2

    Args:
        points: the places x_j, (m, d), or the path of a table.
        radius: r, one for all, one for each, or a table's "path:column". It may be smaller than a cell.

    Raises:
        InputError: when a `Problem` is made, if a well lies outside the domain.

    Example:
        >>> wells = ouu.Wells([(0.3, 0.5), (0.7, 0.5)], radius=0.1)
        >>> ouu.minimize(ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), 0.1, actuator=wells)).control.shape
        torch.Size([2])
    """

    points: Sequence[Sequence[float]] | Sequence[float] | Tensor | str | Path
    radius: float | Sequence[float] | Tensor | str


@dataclass(frozen=True, eq=False)
class MaterialDensity:
    r"""The actuator of topology optimization: a value z in [0, 1] on each cell, or on each square or cube of a box.

    Terms, losses and constraints get the filtered density ρ, so no member is much thinner than the radius r:

    .. math:: \rho_i = \frac{\sum_j w_{ij} z_j}{\sum_j w_{ij}}, \qquad w_{ij} = V_j \max(0, r - |x_i - x_j|)

    Here cell j has the centre x_j and the volume V_j.

    Args:
        radius: r, in the mesh's units. It should span at least one and a half cells.

    Raises:
        InputError: if the radius is not positive.

    Example:
        >>> body = ouu.Elasticity(
        ...     lambda control: 1e-9 + control**3, 0.3, dirichlet={"left": 0}, point_forces={(8, 2): (0.0, -1.0)}
        ... )
        >>> volume = ouu.Constraint(lambda control, mesh: mesh.integrate(control), at_most=16.0)
        >>> problem = ouu.Problem(
        ...     ouu.box([(0, 8), (0, 4)], (8, 4), 1),
        ...     equation=body,
        ...     actuator=ouu.MaterialDensity(radius=1.5),
        ...     loss=lambda u, mesh: mesh.compliance(u),
        ...     constraints=[volume],
        ...     alpha=0,
        ... )
        >>> round(float(ouu.minimize(problem).control_field.mean()), 2)
        0.5
    """

    radius: float


Actuator = PerCell | OnBoundary | Basis | Wells


@dataclass(frozen=True, eq=False)
class Schedule:
    r"""An actuator that changes in time. It has m numbers for each period, so its control is (periods, m).

    Its norms include the periods' lengths Δt_p:

    .. math:: \|z\|^2 = \sum_p \Delta t_p \, \|z_p\|^2

    Args:
        periods: the number of equal periods, or the times at which one ends and the next begins.
        actuator: a `PerCell`, `OnBoundary`, `Basis` or `Wells`. By default, nodal values.

    Raises:
        InputError: when a `Problem` is made, if that has no `time`.

    Example:
        >>> problem = ouu.Problem(
        ...     ouu.unit_box(1, 2),
        ...     time=ouu.Time(end=1.0, steps=8),
        ...     equation=ouu.Equation(storage=1.0),
        ...     actuator=ouu.Schedule(4, ouu.Wells([[0.5]], radius=0.2)),
        ...     target=lambda x, t: t,
        ... )
        >>> ouu.minimize(problem).control.shape
        torch.Size([4, 1])
    """

    periods: int | Times
    actuator: Actuator | None = None

    def __post_init__(self) -> None:
        check_type("actuator", self.actuator, Actuator | None, "Wells(points, radius), or None for nodal values")
        if isinstance(self.periods, Real):
            check_integer("periods", self.periods, 1)
        else:
            checked_times("periods", self.periods)
