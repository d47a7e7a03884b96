"""A goal that is the integral of a term, as a config's formulas are."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.parts import GivenPart, Part, as_part, is_zone, simplices_of
from ouu_torch.statement.residual import CELLS, NODES, Density
from ouu_torch.statement.terms import GRADIENT, OUTFLOW, Pointwise, Zoned, as_pointwise, zone_shares


@dataclass(frozen=True, eq=False)
class Integral:
    """Stands for a loss or a constraint's function: ∫ `function` over the domain, or `over` a part.

    The function is written as a term is, and is integrated by the same rule. With `over` it may take `outflow` too.
    """

    function: Callable[..., object]
    over: GivenPart | None = None
    name: str = "<lambda>"


@dataclass(frozen=True, eq=False)
class IntegralGoal:
    """An `Integral`, checked. Messages call it `name`."""

    name: str
    integrand: Pointwise
    over: Part | None
    density: Density

    @classmethod
    def parse(cls, name: str, given: Integral, named: NamedMesh, inputs: Collection[str]) -> "IntegralGoal":
        over, known = None if given.over is None else as_part(given.over), ["x", "u", GRADIENT, "control", *inputs]
        integrand = as_pointwise(name, given.function, known if over is None else [*known, OUTFLOW])
        if over is not None and (OUTFLOW in integrand.depends or not is_zone("over", over, named)):
            if not is_zone("over", over, named):
                simplices_of("over", over, named)
            return cls(name, integrand, over, Density(integrand, over, 1.0))
        term = integrand if over is None else Zoned(name, ((zone_shares("over", [over], named, 0.0)[0], integrand),))
        return cls(name, integrand, over, Density(term, CELLS, 1.0))

    @property
    def depends(self) -> frozenset[str]:
        return self.integrand.depends

    def at_nodes(self) -> "IntegralGoal":
        """With the integrand taken at the nodes, whatever rule a term has."""
        return self if self.over is not None else replace(self, density=self.density._replace(place=NODES))
