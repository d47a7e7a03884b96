"""Add levels until the bias leaves a share of the tolerance to the sampling error."""

import math
from collections.abc import Mapping

from ouu_torch.sampling.options import SamplingOptions


def needs_level(bias: float | None, tolerance: float) -> bool:
    """Bias and variance share the squared tolerance equally."""
    return bias is None or bias > tolerance / math.sqrt(2)


def sampling_share(bias: float | None, tolerance: float) -> float | None:
    """The RMSE that the bias leaves of the tolerance; None if that is too little to be worth reaching."""
    return math.sqrt(tolerance**2 - bias**2) if bias is not None and bias < 0.95 * tolerance else None


def add_level(counts: Mapping[int, int], options: SamplingOptions) -> dict[int, int]:
    """A multilevel estimator gains a correction; a single-level one moves up."""
    finest = max(counts)
    return {**counts, finest + 1: 1} if options.multilevel else {finest + 1: counts[finest]}


def too_few_levels(bias: float | None, levels: int) -> str:
    what = "is unknown" if bias is None else f"of {bias:.2g} uses up the tolerance"
    return f"With {levels} levels the bias {what}. Raise `max_levels` or `tolerance`."
