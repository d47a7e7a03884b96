"""The distribution of a centred Gaussian field, at one moment."""

from dataclasses import dataclass

from torch import Tensor

from ouu_torch.fields.correlation import Correlation
from ouu_torch.fields.kriging import Kriging
from ouu_torch.fields.measurements import Measurements


@dataclass(frozen=True, eq=False)
class FieldDistribution:
    """Cov(Z(x), Z(y)) = σ² ρ((x − y) / λ). Tensors are in float64, and keep their graph to a user's parameters."""

    correlation: Correlation
    variance: float  # σ²
    std: Tensor  # σ, ()
    lengths: Tensor  # λ, (d,), on the CPU
    padded_lengths: list[float]  # Up to which λ may grow without changing the samples.
    learns_variance: bool
    learns_lengths: bool
    cells: list[int]  # Of the finest grid, (d,)
    cells_are_given: bool  # If not, `cells` is the least, and the correlation length may ask for more.
    clip_eigenvalues: bool
    kriging: Kriging | None = None  # If given, the field is conditioned, and the rest describes its prior.

    @property
    def measurements(self) -> Measurements | None:
        return None if self.kriging is None else self.kriging.measurements

    @property
    def shape(self) -> tuple[object, ...]:
        """What decides a sampler's factor."""
        prior = (self.correlation, *self.lengths.tolist())
        if self.measurements is None:
            return prior
        noise_scale = self.variance if self.measurements.std.any() else None  # Errors count relative to σ.
        return *prior, self.measurements.digest, noise_scale
