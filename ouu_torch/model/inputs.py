"""The random inputs that a model asks for, and the batch of their values that it gets."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid


class Affine(NamedTuple):
    """ξ = offset + scale · standard, both (m,). Gradients reach a distribution's parameters through these."""

    offset: Tensor
    scale: Tensor


@dataclass(frozen=True, eq=False)
class Variables:
    """m independent numbers: `affine` images of `standard` ones, which are functions of standard normals.

    Attributes:
        weights: of the same normals, if those choose among a few values, some more often than is their due.
            Importance sampling then leaves them alone.
    """

    affine: Affine
    standard: Callable[[Tensor], Tensor]
    is_vector: bool  # If not, m = 1 and functions get it without an axis of components.
    ranks: Callable[[], Tensor] | None = None  # Gives each one's place (m,) by importance, if that is not their order.
    weights: Callable[[Tensor], Tensor] | None = None

    def __len__(self) -> int:
        return len(self.affine.offset)


@dataclass(frozen=True, eq=False)
class Field:
    """A Gaussian field of mean zero, which each level gets on a regular grid.

    Attributes:
        box: the region, as a grid of one cell.
        grids: gives the nested grids of all levels, which takes some time.
        check_grid: warns if a finest grid, on the model's finest level, loses much of the field.
        lost_on_mesh: gives the share of the variance that the finest level is too coarse for.
        without_constant: leave out an independent constant c ~ N(0, τ), over which the model integrates itself.
    """

    distribution: FieldDistribution
    box: Grid
    grids: Callable[[], list[Grid]]
    check_grid: Callable[[Grid], None]
    lost_on_mesh: Callable[[], float]
    without_constant: bool = False


ModelInput = Field | Variables


@dataclass(frozen=True, eq=False)
class GridValues:
    """B samples of a field at the nodes of a `grid`."""

    grid: Grid
    values: Tensor  # (grid nodes, B)

    @cached_property
    def exponential(self) -> Tensor:
        return self.values.exp()


class Draw(ABC):
    """The values of all inputs for the `size` samples of a `level` from number `first` on.

    A level and the one below it get the same draw, which is what makes their difference small.
    """

    inputs: Mapping[str, ModelInput]
    level: int
    first: int
    size: int
    is_correction = False  # Whether its values on two levels are subtracted.
    constant_variance: float | None = None  # τ, if a field lacks its constant.

    @cached_property
    def derived(self) -> dict[object, Tensor]:
        """What a model has made of the values, for its other level to find."""
        return {}

    @abstractmethod
    def variables(self, name: str) -> Tensor:
        """(B, m)."""

    @abstractmethod
    def field(self, name: str, level: int) -> GridValues: ...

    def uniforms(self) -> Tensor:
        """One more input (B,), uniform on [0, 1) and in float64, with which a model can randomize a rule of its own."""
        raise NotImplementedError

    def describe(self, sample: int, level: int) -> str:
        """A sentence on the batch's column `sample`, for an error message."""
        words = []
        for name, source in self.inputs.items():
            if isinstance(source, Field):
                low, high = torch.aminmax(self.field(name, level).values.detach()[:, sample])
                words.append(f"{name} from {float(low):.3g} to {float(high):.3g} about its mean")
            else:
                words.append(f"{name} = {format_numbers(self.variables(name).detach()[sample])}")
        return f" The sample has {', '.join(words)}." if words else ""


class MeanDraw(Draw):
    """Every input at its mean, on the device and in the dtype of `like`."""

    def __init__(self, inputs: Mapping[str, ModelInput], like: Tensor, level: int, size: int = 1) -> None:
        self.inputs, self.level, self.first, self.size, self._like = inputs, level, 0, size, like

    def variables(self, name: str) -> Tensor:
        source = self.inputs[name]
        assert isinstance(source, Variables)
        return source.affine.offset.detach().to(self._like).expand(self.size, -1)

    def field(self, name: str, level: int) -> GridValues:
        source = self.inputs[name]
        assert isinstance(source, Field)
        return GridValues(source.box, self._like.new_zeros(source.box.size, self.size))


def format_numbers(values: Tensor) -> str:
    shown = ", ".join(f"{x:.6g}" for x in values[:12].tolist())
    return shown if len(values) == 1 else f"({shown}{', ...' if len(values) > 12 else ''})"
