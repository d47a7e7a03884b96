"""The maximum of a concave quadratic between bounds."""

import numpy as np
import scipy

_FEW = 8  # Of the unknowns. So many may join at once, or as many as have joined.


def box_maximum(hessian: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of slopeᵀx − ½ xᵀ hessian x, for `low` ≤ 0 ≤ `high`.

    Most multipliers of many constraints stay at their lower bound of 0, so they join only once their slope is positive.
    """
    result, is_used, scale = np.zeros(len(slope)), low < 0, np.sqrt(np.diag(hessian).clip(min=1e-300))
    while True:
        used = np.flatnonzero(is_used)
        result[used] = _in_all(hessian[np.ix_(used, used)], slope[used], low[used], high[used])
        gains = np.where(is_used, 0.0, (slope - result[used] @ hessian[used]) / scale)
        best = np.argsort(-gains)[: max(_FEW, len(used))]
        if not (gains[best] > 0).any():
            return result
        is_used[best[gains[best] > 0]] = True


def _in_all(hessian: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    result = np.where(slope > 0, high, low)  # Where the Hessian's row is zero.
    live = (np.diag(hessian) > 0) & (low < high)
    scale = np.sqrt(np.diag(hessian)[live])
    if (size := np.linalg.norm(slope[live] / scale)) == 0:
        return np.where(live, 0.0, result)
    curvatures, axes = np.linalg.eigh(hessian[np.ix_(live, live)] / np.outer(scale, scale))
    roots = np.sqrt(curvatures.clip(min=1e-12))
    ends = low[live] * scale / size, high[live] * scale / size
    wanted = axes.T @ (slope[live] / scale / size) / roots
    if np.isinf(ends).all():
        result[live] = axes @ (wanted / roots) * size / scale
        return result
    found = scipy.optimize.lsq_linear(roots[:, None] * axes.T, wanted, ends, "bvls", tol=1e-14)
    result[live] = np.select(
        [found.active_mask < 0, found.active_mask > 0], [low[live], high[live]], found.x * size / scale
    )
    return result
