"""What the samplers share."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid

Layout = dict[str, Any]
"""The kind and arguments that make a sampler again, with the same modes in the same order. Layers store it."""


class Factor(NamedTuple):
    """The part of B, in BBᵀ + τ11ᵀ = the correlation matrix, that depends on the correlation length."""

    values: Tensor
    constant: float = 0.0  # τ: the variance of a constant that was split off the field.
    error: float = 0.0  # The largest error in a correlation, from clipped eigenvalues or from conditioning.


class FieldSampler(ABC):
    """Z = B y on a grid, for a caller's standard normals y whose leading entries matter most.

    The order of the modes is fixed at construction, so a sample varies smoothly with the length.
    """

    kind: str
    dimension: int

    def __init__(self, distribution: FieldDistribution, grid: Grid, lengths: list[float]) -> None:
        self.grid, self.lengths = grid, lengths
        self._correlation = distribution.correlation

    @property
    def layout(self) -> Layout:
        return {"kind": self.kind, "lengths": self.lengths}

    @abstractmethod
    def factor(self, distribution: FieldDistribution, split_constant: bool = False) -> Factor | None:
        """For the distribution's present length, on the CPU, differentiable; None if the padding is too small."""

    @abstractmethod
    def sample(self, factor: Tensor, normals: Tensor) -> Tensor:
        """Fields of unit variance: normals (B, dimension) ↦ (grid nodes, B)."""
