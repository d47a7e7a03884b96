"""Conjugate gradients with a multigrid V-cycle on the CPU, for eight positive definite samples at a time.

The smoother is a sweep of Gauss–Seidel, forward on the way down and backward on the way up. Each sweep leaves a
residual that takes only half of the matrix, so an iteration costs two and a half products with it. Large meshes wait
on memory, so all the work on a level is done in those two passes: restriction trails the sweep by the matrix's
bandwidth, and prolongation leads it by as much.
"""

from typing import Any, NamedTuple

import numpy as np

from ouu_torch.native.kernel import Kernel, helper, subroutine
from ouu_torch.native.lanes import WIDTH, full, load, load_first, prefetch, store, store_first
from ouu_torch.solvers.lane_levels import Levels, Packed

_AHEAD = 32  # How many unknowns ahead a sweep fetches.
VECTORS = 5  # In a `_Work`.


class _Work(NamedTuple):
    """The residual r and z = M⁻¹ r on all levels. The solution x, the direction p and q = A p on the finest."""

    r: np.ndarray
    z: np.ndarray
    x: np.ndarray
    p: np.ndarray
    q: np.ndarray


@Kernel
def iterate(
    begin: int,
    end: int,
    levels: Levels,
    packed: Packed,
    loads: np.ndarray,
    states: np.ndarray,
    shape: tuple[int, int, int, int],
    tolerance: float,
    max_iterations: int,
    scratches: np.ndarray,
    iterations: np.ndarray,
) -> None:
    """Solve for the workers `begin:end`, which have a scratch each, and share the groups in turns.

    With `shape` = (count, nodes, load samples, samples), `loads` is (count, nodes, load samples), and `states` is
    (count, nodes, samples) and zero. `iterations` (count, samples) counts them.
    """
    count, nodes, load_samples, samples = shape
    zero, lanes = full(0.0), np.empty(2 * WIDTH)
    for worker in range(begin, end):
        vectors = scratches[worker].reshape(VECTORS, -1)
        work = _Work(vectors[0], vectors[1], vectors[2], vectors[3], vectors[4])
        for group in range(worker, len(packed.w), len(scratches)):
            matrix = Packed(packed.w[group], packed.inverse_diagonal[group], packed.last[group])
            sample, rest = group * WIDTH, samples - group * WIDTH
            for block in range(count):
                for i in range(levels.offsets[1]):
                    row = block * nodes + levels.nodes[i]
                    f = full(loads[row]) if load_samples == 1 else load_first(loads, row * samples + sample, rest, zero)
                    store(work.r, i * WIDTH, f)
                    store(work.x, i * WIDTH, zero)
                    store(work.p, i * WIDTH, zero)
                    store(work.q, i * WIDTH, zero)
                counts = iterations[block * samples + sample : block * samples + min(samples, sample + WIDTH)]
                step = previous = goal = zero
                for iteration in range(max_iterations + 1):
                    energy = _descend(levels, matrix, work, step)
                    if iteration == 0:
                        goal = full(tolerance**2) * energy
                    if not _count_active(energy, goal, lanes, counts, iteration):
                        break
                    curvature = _ascend(levels, matrix, work, step, _masked(energy / previous, lanes, iteration > 0))
                    step, previous = _masked(energy / curvature, lanes, True), energy
                for i in range(levels.offsets[1]):
                    x = load(work.x, i * WIDTH) + step * load(work.p, i * WIDTH)
                    store_first(states, (block * nodes + levels.nodes[i]) * samples + sample, rest, x + zero * goal)


@helper
def _count_active(energy: Any, goal: Any, lanes: np.ndarray, counts: np.ndarray, iteration: int) -> bool:
    """Set `lanes` to 1 for the samples that go on. One that has ended stays as it is, whatever its group does."""
    store(lanes, 0, energy)
    store(lanes, WIDTH, goal)
    any_active = False
    for lane in range(WIDTH):
        is_active = lane < len(counts) and counts[lane] == iteration and lanes[lane] > lanes[WIDTH + lane]
        lanes[lane] = is_active
        if is_active:
            counts[lane] += 1
            any_active = True
    return any_active


@helper
def _masked(values: Any, lanes: np.ndarray, wanted: bool) -> Any:
    store(lanes, WIDTH, values)
    for lane in range(WIDTH):
        if not (wanted and lanes[lane]):
            lanes[WIDTH + lane] = 0.0
    return load(lanes, WIDTH)


@helper
def _from_earlier(levels: Levels, w: np.ndarray, z: np.ndarray, i: int, total: Any, ahead: int) -> Any:
    """`total` + Σ_j<i w_ij z_j. Here a sweep in either direction first meets these weights."""
    for k in range(levels.earlier_starts[i], levels.earlier_starts[i + 1]):
        prefetch(w, (k + 4 * ahead) * WIDTH)
        total += load(w, k * WIDTH) * load(z, levels.earlier[k] * WIDTH)
    return total


@helper
def _from_later(levels: Levels, w: np.ndarray, z: np.ndarray, i: int, total: Any) -> Any:
    """`total` + Σ_j>i w_ij z_j."""
    for k in range(levels.later_starts[i], levels.later_starts[i + 1]):
        total += load(w, levels.later_slots[k] * WIDTH) * load(z, levels.later[k] * WIDTH)
    return total


@helper
def _fetch(matrix: Packed, work: _Work, i: int, ahead: int) -> None:
    """What a sweep first meets at unknown i + `ahead`. The processor does not follow so many streams by itself."""
    at = (i + ahead) * WIDTH
    prefetch(matrix.inverse_diagonal, at)
    prefetch(work.r, at)
    prefetch(work.q, at)
    if ahead < 0:
        prefetch(work.x, at)
        prefetch(work.p, at)
    else:
        prefetch(work.z, at)


@subroutine
def _descend(levels: Levels, matrix: Packed, work: _Work, step: Any) -> Any:
    """r −= step q, and the V-cycle down to the last level. Returns rᵀ M⁻¹ r, which is Σ zᵀ D z over the levels."""
    zero, offsets, r, z = full(0.0), levels.offsets, work.r, work.z
    energy = zero
    for i in range(offsets[1], offsets[-1]):
        store(r, i * WIDTH, zero)
    for level in range(len(offsets) - 2):
        first, stop, lag = offsets[level], offsets[level + 1], levels.bandwidths[level]
        for i in range(first, stop + lag):
            if i < stop:
                at = i * WIDTH
                _fetch(matrix, work, i, _AHEAD)
                residual = load(r, at)
                if level == 0:
                    residual -= step * load(work.q, at)
                    store(r, at, residual)
                total = _from_earlier(levels, matrix.w, z, i, residual, _AHEAD)
                smoothed = total * load(matrix.inverse_diagonal, at)
                store(z, at, smoothed)
                energy += total * smoothed
            if i - lag >= first:
                _restrict(levels, matrix, work, i - lag)
    first, size = offsets[-2], offsets[-1] - offsets[-2]
    for i in range(size):
        total = zero
        for j in range(size):
            total += load(matrix.last, (i * size + j) * WIDTH) * load(r, (first + j) * WIDTH)
        store(z, (first + i) * WIDTH, total)
        energy += total * load(r, (first + i) * WIDTH)
    return energy


@helper
def _restrict(levels: Levels, matrix: Packed, work: _Work, i: int) -> None:
    """Pass to the next level the residual that the forward sweep has left at unknown i."""
    residual = _from_later(levels, matrix.w, work.z, i, full(0.0))
    for k in range(levels.parent_starts[i], levels.parent_starts[i + 1]):
        at = levels.parents[k] * WIDTH
        store(work.r, at, load(work.r, at) + full(levels.shares[k]) * residual)


@subroutine
def _ascend(levels: Levels, matrix: Packed, work: _Work, step: Any, beta: Any) -> Any:
    """The V-cycle back up, with x += step p, then p = z + β p and q = A p. Returns pᵀq."""
    offsets, z, curvature = levels.offsets, work.z, full(0.0)
    for level in range(len(offsets) - 3, -1, -1):
        first, stop, lead = offsets[level], offsets[level + 1], levels.bandwidths[level]
        for i in range(stop - 1 + lead, first - 1, -1):
            if i - lead >= first:
                _prolong(levels, z, i - lead)
            if i < stop:
                at = i * WIDTH
                _fetch(matrix, work, i, -_AHEAD)
                total = _from_earlier(levels, matrix.w, z, i, load(work.r, at), -_AHEAD)
                total = _from_later(levels, matrix.w, z, i, total)
                smoothed = total * load(matrix.inverse_diagonal, at)
                change = load(z, at) - smoothed
                store(z, at, smoothed)
                if level == 0:
                    curvature += _direct(levels, matrix, work, i, step, beta, change)
    return curvature


@helper
def _prolong(levels: Levels, z: np.ndarray, i: int) -> None:
    prefetch(z, (i - _AHEAD) * WIDTH)
    total = load(z, i * WIDTH)
    for k in range(levels.parent_starts[i], levels.parent_starts[i + 1]):
        total += full(levels.shares[k]) * load(z, levels.parents[k] * WIDTH)
    store(z, i * WIDTH, total)


@helper
def _direct(levels: Levels, matrix: Packed, work: _Work, i: int, step: Any, beta: Any, change: Any) -> Any:
    """Unknown i's part in x, p, q and pᵀq. With what the sweep took from z, (A z)_j = r_j + Σ_i<j w_ij change_i."""
    at, p, q = i * WIDTH, work.p, work.q
    store(work.x, at, load(work.x, at) + step * load(p, at))
    direction = load(work.z, at) + beta * load(p, at)
    image = load(work.r, at) + beta * load(q, at)
    store(p, at, direction)
    store(q, at, image)
    curvature = direction * image
    for k in range(levels.later_starts[i], levels.later_starts[i + 1]):
        later, flux = levels.later[k] * WIDTH, load(matrix.w, levels.later_slots[k] * WIDTH) * change
        store(q, later, load(q, later) + flux)
        curvature += load(p, later) * flux
    return curvature
