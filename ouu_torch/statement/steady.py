"""A steady equation on its domain, in the one form that the package works with."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from ouu_torch.geometry.named import NamedMesh
from ouu_torch.model.binding import COEFFICIENTS, TIME
from ouu_torch.statement.coupling import Coupled
from ouu_torch.statement.distributions import GaussianField, RandomInput
from ouu_torch.statement.residual import Density, PlaceKey, Terms
from ouu_torch.statement.setting import Setting
from ouu_torch.statement.terms import Term


@dataclass(frozen=True, eq=False)
class SteadyProblem:
    """The equation at one moment, and what its goals need beside the state. Tensors keep their graph to the user's.

    Attributes:
        inputs: the random ones, and the time if the equation is the steady part of one that has that.
        at_nodes: what users' functions of the state take.
        integrals: the goals that are integrals of terms.
    """

    setting: Setting
    inputs: dict[str, RandomInput]
    terms: Terms
    at_nodes: frozenset[str] = frozenset()
    integrals: tuple[Density, ...] = ()

    @property
    def finest(self) -> NamedMesh:
        return self.setting.meshes.finest

    @property
    def random_inputs(self) -> dict[str, RandomInput]:
        """With the given data."""
        return {
            name: source for name, source in self.inputs.items() if name != TIME and not isinstance(source, Coupled)
        }

    @cached_property
    def fields(self) -> dict[str, GaussianField]:
        return {name: source for name, source in self.inputs.items() if isinstance(source, GaussianField)}

    @cached_property
    def depends(self) -> frozenset[str]:
        """All that the terms and the goals take."""
        taken = self.at_nodes | {"control"} if COEFFICIENTS in self.at_nodes else self.at_nodes
        return taken.union(*(term.depends for _, term in self.placed()))

    @property
    def has_boundary_values(self) -> bool:
        return bool(self.terms.dirichlet) or bool(self.setting.boundary.values.any())

    def placed(self) -> Iterator[tuple[PlaceKey, Term]]:
        """The terms that are evaluated for each batch, those of the goals included, with their places."""
        yield from self.terms.placed()
        yield from ((density.place, density.term) for density in self.integrals)
