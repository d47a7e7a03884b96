"""Refine the mesh or the field grids until the bias leaves a share of the tolerances to the sampling error."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch

from ouu_torch.estimator.bias import Bias
from ouu_torch.sampling.options import SamplingOptions


class Tolerances(NamedTuple):
    """Or errors of the same two."""

    gradient: float
    objective: float = math.inf


class Refinement(NamedTuple):
    mesh: bool
    field_grid: bool


def needed_refinement(bias: Bias | None, allowed: Tolerances) -> Refinement:
    """Of whichever has much of a bias that is more than `allowed`."""
    if bias is None:
        return Refinement(mesh=True, field_grid=False)
    is_too_large = bias.whole[:2] > torch.tensor(allowed, dtype=torch.float64, device="cpu")
    return Refinement(*(bool((is_too_large & (own[:2] > bias.whole[:2] / 2)).any()) for own in bias))


def left_by(errors: Tolerances, tolerances: Tolerances) -> Tolerances:
    """What is left of the tolerances for an independent error."""
    return Tolerances(*(math.sqrt(max(0.0, whole**2 - own**2)) for own, whole in zip(errors, tolerances, strict=True)))


def sampling_shares(bias: Bias | None, tolerances: Tolerances) -> Tolerances | None:
    """The RMSEs that the bias leaves of the tolerances; None if that is too little to be worth reaching."""
    if bias is None or bias.gradient >= 0.95 * tolerances.gradient or bias.objective >= 0.95 * tolerances.objective:
        return None
    return left_by(Tolerances(bias.gradient, bias.objective), tolerances)


def add_level(counts: Mapping[int, int], options: SamplingOptions) -> dict[int, int]:
    """A multilevel estimator gains a correction; a single-level one moves up."""
    finest = max(counts)
    return {**counts, finest + 1: 1} if options.multilevel else {finest + 1: counts[finest]}


def too_coarse(bias: Bias | None, tolerances: Tolerances, levels: int) -> str:
    """The reason to give if no further refinement is possible."""
    if bias is None:
        return f"With {levels} levels the bias is unknown. Raise `max_levels` or `tolerance`."
    entry = int(bias.objective / tolerances.objective > bias.gradient / tolerances.gradient)
    what, option = ("bias", "tolerance") if entry == 0 else ("bias of J", "objective_tolerance")
    size = f"the {what} of {float(bias.whole[entry]):.2g} uses up the tolerance"
    if bias.field_grid[entry] > bias.mesh[entry]:
        return f"With the finest field grid that fits, {size}. Raise `{option}`."
    return f"With {levels} levels {size}. Raise `max_levels` or `{option}`."
