"""The law of a centred Gaussian field, at one moment."""

from dataclasses import dataclass

from torch import Tensor

from ouu_torch.fields.correlation import Correlation
from ouu_torch.fields.measurements import Measurements


@dataclass(frozen=True, eq=False)
class FieldLaw:
    """Cov(Z(x), Z(y)) = σ² ρ((x − y) / λ). Tensors are in float64, and keep their graph to a user's parameters."""

    correlation: Correlation
    variance: float  # σ²
    deviation: Tensor  # σ, ()
    lengths: Tensor  # λ, (d,), on the CPU
    padded_lengths: list[float]  # Up to which λ may grow without changing the samples.
    learns_variance: bool
    learns_lengths: bool
    cells: list[int]  # Of the finest grid, (d,)
    cells_are_given: bool  # If not, `cells` is the least, and the correlation length may ask for more.
    clip_eigenvalues: bool
    measurements: Measurements | None = None

    @property
    def shape(self) -> tuple[object, ...]:
        """What decides a sampler's factor."""
        return self.correlation, *self.lengths.tolist()
