"""Extrapolate the discretization error from the sizes of the last corrections."""

from collections.abc import Sequence

import numpy as np

_ORDERS = np.linspace(0.5, 2, 3001)


def extrapolate_bias(corrections: Sequence[float], ratios: Sequence[float]) -> float | None:
    """‖E(q − q_L)‖ from the norms of E(q_ℓ − q_(ℓ−1)) up to ℓ = L; None if there is no correction.

    `ratios` are those of the edge lengths, h_(ℓ−1) / h_ℓ. An error C hᵖ is the last correction over rᵖ − 1.
    The order p is that of the last two corrections, held between ½ and 2; with one correction it is 1.
    """
    if not corrections:
        return None
    last, ratio = corrections[-1], ratios[-1]
    if len(corrections) == 1 or last == 0:
        return last / (ratio - 1)
    factors = ratio**_ORDERS
    falls = factors * (ratios[-2] ** _ORDERS - 1) / (factors - 1)  # From one correction to the next.
    factor = float(np.interp(corrections[-2] / last, falls, factors))
    # A last correction that is small by chance must not end the refinement.
    return max(last, corrections[-2] / float(falls[-1])) / (factor - 1)
