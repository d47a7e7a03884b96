"""The spaces of states and controls: an inner product on each level, and the transfer operators between levels."""

import math
from collections.abc import Mapping
from functools import cached_property

import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.sparse import SparseMap


class Space:
    """Tells how to measure a vector on each level, and how to carry it to the next finer one.

    Level ℓ has the squared norm vᵀ `grams[ℓ]` v, and `prolongations[ℓ]` takes its vectors to level ℓ + 1.
    """

    def __init__(self, grams: list[SparseMap], prolongations: list[SparseMap]) -> None:
        self.grams, self.prolongations = grams, prolongations

    @staticmethod
    def euclidean(size: int, levels: int) -> "Space":
        """Of vectors that have the same `size` and meaning on every level."""
        identity = SparseMap(scipy.sparse.eye_array(size))
        return Space([identity] * levels, [identity] * (levels - 1))

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        """(C, ..., k, B) ↦ (C, B)."""
        return (values * self.grams[level](values)).reshape(len(values), -1, values.shape[-1]).sum(1)

    def restrict(self, dual: Tensor) -> list[Tensor]:
        """A dual vector of the finest level, such as G v (..., k, B), on every level, coarsest first."""
        levels = [dual]
        for prolongation in reversed(self.prolongations):
            levels.append(prolongation.T(levels[-1]))
        return levels[::-1]

    def local_means(self, values: Tensor) -> list[Tensor]:
        """Of the finest level's values (..., k, B), on every level."""
        gram = self.grams[-1]
        duals, masses = self.restrict(gram(values)), self.restrict(gram(values.new_ones(values.shape[-2], 1)))
        return [*(own / mass.where(mass > 0, 1.0) for own, mass in zip(duals[:-1], masses, strict=False)), values]

    def telescope(self, corrections: Mapping[int, Tensor]) -> Tensor:
        """The sum, on the finest level, of values (..., k) on some of the levels."""
        total = corrections[min(corrections)]
        for level in range(min(corrections) + 1, len(self.grams)):
            total = self.prolongations[level - 1].vector(total) + corrections.get(level, 0.0)
        return total


class ControlSpace(Space):
    """The space of controls and of their gradients. A gradient is G⁻¹ times the derivative, for the Gram matrix G.

    Attributes:
        controlled: those of a control's numbers that have an effect, (m,). The others are held at 0.
    """

    def __init__(self, space: Space, controlled: Tensor) -> None:
        super().__init__(space.grams, space.prolongations)
        self.controlled = controlled

    @property
    def gram(self) -> SparseMap:
        """G, on the finest level."""
        return self.grams[-1]

    @cached_property
    def weights(self) -> Tensor:
        """G's row sums (m,), with which ‖z‖₁ = Σ weights · |z|."""
        with torch.inference_mode(False):
            return torch.from_numpy(self.gram.matrix.sum(axis=1))

    @cached_property
    def is_plain(self) -> bool:
        """Whether a control is the same plain numbers on every level."""
        return bool((self.weights == 1).all()) and self.grams[0].matrix.shape == self.gram.matrix.shape

    def norm(self, values: Tensor) -> float:
        """Of a control or a gradient (C, m); the largest, for a batch."""
        return math.sqrt(max(0.0, float(self.squared_norm(-1, values.detach()[..., None]).max())))

    def riesz(self, derivative: Tensor) -> Tensor:
        """G⁻¹ derivative (..., m, B), and zero where nothing is controlled. Override it unless G is diagonal."""
        return derivative * reciprocal(self.weights[:, None]).to(derivative)


def reciprocal(masses: Tensor) -> Tensor:
    """1 / masses, and 0 where there is no mass."""
    with torch.inference_mode(False):
        return torch.where(masses > 0, 1 / masses, 0.0)
