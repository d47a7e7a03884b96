"""The random inputs of one batch, at the places where an equation's terms take them."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.fields.grid import Grid
from ouu_torch.model.binding import TIME
from ouu_torch.model.inputs import Draw, Variables
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.coupling import Coupled
from ouu_torch.statement.distributions import FieldOfVariables, GaussianField
from ouu_torch.statement.given import Given
from ouu_torch.statement.residual import NODES, PlaceKey


class InputValues(Protocol):
    """What an equation asks of its inputs, which are drawn or else given by the caller of `Solve`."""

    def at(self, name: str, place: PlaceKey) -> Tensor:
        """A field (m, B), a vector (B, components) or a number (B,). Given data is (C, m or 1, 1, *components)."""

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        """exp(Z − mean), (m, B)."""

    def describe(self, sample: int) -> str:
        """A sentence on one sample's values."""


@dataclass(frozen=True, eq=False)
class DrawnValues:
    """The `InputValues` of a `draw` on one `level`.

    Attributes:
        tensors: by input and place, the problem's `input_tensors` on this level.
        cache: the workspace's, for the maps from a field's grid.
        interpolates_coefficient: whether exp(Z) is taken on the grid, as in the paper. Otherwise a field is the P1
            function with Z's values at the nodes, whatever term takes it.
    """

    problem: DiscreteProblem
    level: int
    draw: Draw
    tensors: dict[str, dict[PlaceKey, Any]]
    cache: dict[Any, Any]
    interpolates_coefficient: bool

    def at(self, name: str, place: PlaceKey) -> Tensor:
        source = self.problem.statement.inputs[name]
        if isinstance(source, GaussianField):
            centred, mean = self._centred(name, place), self.tensors[name][place]
            return centred + mean if torch.is_grad_enabled() else centred.add_(mean)
        if isinstance(source, Given):
            return self.tensors[name][place]
        if isinstance(source, FieldOfVariables):
            places = self.problem.discretization.inputs
            return places.drawn(source, self.tensors[name][place], self.draw, self.level, place)
        assert isinstance(source, Variables)
        return self.draw.variables(name) if source.is_vector else self.draw.variables(name)[:, 0]

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        if not self.interpolates_coefficient:
            centred = self._centred(name, place)
            return centred.exp() if torch.is_grad_enabled() else centred.exp_()
        field = self.draw.field(name, self.level)
        return self._interpolation(field.grid, place)(field.exponential)

    def describe(self, sample: int) -> str:
        return self.draw.describe(sample, self.level)

    def _centred(self, name: str, place: PlaceKey) -> Tensor:
        """Z less its mean, (m, B), in a new tensor."""
        field = self.draw.field(name, self.level)
        if self.interpolates_coefficient or place == NODES:
            return self._interpolation(field.grid, place)(field.values)
        nodal = self._interpolation(field.grid, NODES)(field.values)
        return self.problem.discretization.places(place)[self.level].midpoints(nodal)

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
        if isinstance(source := self.problem.statement.inputs[name], Coupled | Given):
            return values if values.shape[2] == 1 else values[:, :, self.chosen]
        is_field = not isinstance(source, Variables)
        return values[:, self.chosen] if is_field else values if name == TIME else values[self.chosen]

    def exponential(self, name: str, place: PlaceKey) -> Tensor:
        return self.whole.exponential(name, place)[:, self.chosen]

    def describe(self, sample: int) -> str:
        return self.whole.describe(int(self.chosen[sample]))
