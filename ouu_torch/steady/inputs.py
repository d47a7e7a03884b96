"""The random inputs of one batch, at the places where an equation's terms take them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.overflow import check_range
from ouu_torch.model.inputs import Draw, Variables
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.distributions import GaussianField
from ouu_torch.statement.residual import PlaceKey
from ouu_torch.statement.terms import Lognormal


class InputValues(Protocol):
    """What an equation asks of its inputs, which are drawn or else given by the caller of `Solve`."""

    def at(self, name: str, place: PlaceKey) -> Tensor:
        """A field (m, B), a vector (B, components), or a number (B,)."""

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        """exp(Z − mean), (m, B)."""

    def edge_weights(self, term: Lognormal, scale: Tensor) -> Tensor | None:
        """w (edges, B) for the diffusion `scale` · exp(Z − mean), if that can be had without the cells' values."""

    def describe(self, sample: int) -> str:
        """A sentence on one sample's values."""


@dataclass(frozen=True, eq=False)
class DrawnValues:
    """The `InputValues` of a `draw` on one `level`.

    Attributes:
        tensors: by input and place, a field's mean (m, 1) or a series' modes (m, modes).
        cache: the workspace's, for the maps from a field's grid.
    """

    problem: DiscreteProblem
    level: int
    draw: Draw
    tensors: dict[str, dict[PlaceKey, Tensor]]
    cache: dict[Any, Any]

    def at(self, name: str, place: PlaceKey) -> Tensor:
        source = self.problem.statement.inputs[name]
        if isinstance(source, GaussianField):
            field = self.draw.field(name, self.level)
            return self._interpolation(field.grid, place)(field.values) + self.tensors[name][place]
        drawn = self.draw.variables(name)
        if isinstance(source, Variables):
            return drawn if source.is_vector else drawn[:, 0]
        return self.tensors[name][place] @ drawn.T

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        field = self.draw.field(name, self.level)
        return self._interpolation(field.grid, place)(field.exponential)

    def edge_weights(self, term: Lognormal, scale: Tensor) -> Tensor | None:
        """One fixed map from the grid. A mesh has far more cells than its grid has nodes, or than it has edges."""
        if scale.requires_grad or not scale.is_cpu or not scale.min() > 0:
            return None
        field = self.draw.field(term.field, self.level)
        check_range(torch.stack(torch.aminmax(field.exponential.detach())) * torch.stack(torch.aminmax(scale)))
        key = "edge weights", self.level, field.grid
        if key not in self.cache or not torch.equal(self.cache[key][0], scale):
            stiffness = self.problem.discretization.levels[self.level].stiffness
            on_cells = field.grid.interpolation(stiffness.mesh.centroids).matrix
            on_cells.data *= np.repeat(
                np.broadcast_to(scale[:, 0].numpy(), on_cells.shape[0]), np.diff(on_cells.indptr)
            )
            self.cache[key] = scale.clone(), SparseMap(stiffness.weights.matrix @ on_cells)
        return self.cache[key][1](field.exponential)

    def describe(self, sample: int) -> str:
        return self.draw.describe(sample, self.level)

    def _interpolation(self, grid: Grid, place: PlaceKey) -> SparseMap:
        key = "interpolation", self.level, place, grid
        if key not in self.cache:
            self.cache[key] = grid.interpolation(self.problem.discretization.places(place)[self.level].points)
        return self.cache[key]


@dataclass(frozen=True, eq=False)
class ChosenValues:
    """The `InputValues` of some samples of a `whole` batch, by their places in it."""

    problem: DiscreteProblem
    whole: InputValues
    chosen: Tensor

    def at(self, name: str, place: PlaceKey) -> Tensor:
        values = self.whole.at(name, place)
        is_field = not isinstance(self.problem.statement.inputs[name], Variables)
        return values[:, self.chosen] if is_field else values[self.chosen]

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        return self.whole.exponential(name, place)[:, self.chosen]

    def edge_weights(self, term: Lognormal, scale: Tensor) -> Tensor | None:
        weights = self.whole.edge_weights(term, scale)
        return None if weights is None else weights[:, self.chosen]

    def describe(self, sample: int) -> str:
        return self.whole.describe(int(self.chosen[sample]))
