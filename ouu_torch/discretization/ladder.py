"""A space of values on each level, and the maps between them."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from ouu_torch.sparse import SparseMap


@dataclass(frozen=True, eq=False)
class Ladder:
    """Level ℓ has the inner product `grams[ℓ]`, and `prolongations[ℓ]` takes its values to the next."""

    grams: list[SparseMap]
    prolongations: list[SparseMap]

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        """(C, ..., k_ℓ, B) ↦ (C, B)."""
        return (values * self.grams[level](values)).reshape(len(values), -1, values.shape[-1]).sum(1)

    def restrict(self, moments: Tensor) -> list[Tensor]:
        """The finest level's moments (..., k, B) on every level, coarsest first."""
        levels = [moments]
        for prolongation in reversed(self.prolongations):
            levels.append(prolongation.T(levels[-1]))
        return levels[::-1]

    def local_means(self, values: Tensor) -> list[Tensor]:
        """Of the finest level's values (..., k, B), on every level."""
        gram = self.grams[-1]
        moments, masses = self.restrict(gram(values)), self.restrict(gram(values.new_ones(values.shape[-2], 1)))
        return [*(own / mass.where(mass > 0, 1.0) for own, mass in zip(moments[:-1], masses, strict=False)), values]

    def telescope(self, corrections: Mapping[int, Tensor]) -> Tensor:
        """The sum, on the finest level, of values (..., k_ℓ) on some of the levels."""
        total = corrections[min(corrections)]
        for level in range(min(corrections) + 1, len(self.grams)):
            total = self.prolongations[level - 1].vector(total) + corrections.get(level, 0.0)
        return total
