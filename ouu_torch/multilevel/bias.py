"""Extrapolate the discretization error from the sizes of the last corrections."""

import math
from collections.abc import Sequence


def extrapolate_bias(corrections: Sequence[float]) -> float | None:
    """‖E(q − q_L)‖ from the norms of E(q_ℓ − q_(ℓ−1)) up to ℓ = L; None if there is no correction.

    If corrections go on shrinking by a factor f, the rest sums to the last one over f − 1. The factor
    is that of the last two, held between √2 and the 4 of second-order convergence; with one it is 2.
    """
    if not corrections:
        return None
    last = corrections[-1]
    if len(corrections) == 1 or last == 0:
        return last
    factor = min(4.0, max(math.sqrt(2), corrections[-2] / last))
    # A last correction that is small by chance must not end the refinement.
    return max(last, corrections[-2] / 4) / (factor - 1)
