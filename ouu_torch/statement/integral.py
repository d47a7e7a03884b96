"""A goal that is the integral of a term, as a config's formulas are."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.parts import GivenPart, Part, as_part, cell_mask, is_zone, simplices_of
from ouu_torch.statement.residual import CELLS, NODES, Density
from ouu_torch.statement.terms import GRADIENT, OUTFLOW, Pointwise, Zoned, as_pointwise, zone_shares


@dataclass(frozen=True, eq=False)
class Integral:
    """Stands for a loss or a constraint's function: ∫ `function` over the domain, or `over` a part.

    The function is written as a term is, and is integrated by the same rule. Over faces or a fixed zone it may
    take `outflow` too.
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
    def parse(
        cls, name: str, given: Integral, named: NamedMesh, names: Collection[str], fixed: np.ndarray
    ) -> "IntegralGoal":
        """It may take x, the state and the further `names`.

        `fixed` (E,) marks the cells in which u is held. Water flows out into those as it does through a face.
        """
        over, known = None if given.over is None else as_part(given.over), ["x", "u", GRADIENT, *names]
        is_faces = over is not None and not is_zone("over", over, named)
        has_outflow = over is not None and (is_faces or fixed[cell_mask("over", over, named)].all())
        integrand = as_pointwise(name, given.function, [*known, OUTFLOW] if has_outflow else known)
        return cls._over(name, integrand, over, named)

    @classmethod
    def of_system(cls, name: str, given: Integral, named: NamedMesh, inputs: Collection[str]) -> "IntegralGoal":
        """It may take x and the `inputs`, among which are the states."""
        over = None if given.over is None else as_part(given.over)
        return cls._over(name, as_pointwise(name, given.function, ["x", *inputs]), over, named)

    @classmethod
    def _over(cls, name: str, integrand: Pointwise, over: Part | None, named: NamedMesh) -> "IntegralGoal":
        is_faces = over is not None and not is_zone("over", over, named)
        if over is not None and (is_faces or OUTFLOW in integrand.depends):
            if is_faces:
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
