"""The time steps of each level, and the instants at which the scheme has a state.

The scheme is Alexander's two-stage SDIRK method, which is L-stable and of second order. For S u′ + F(u, t) = 0, a step
of size Δt from u at the time t solves

    S (U₁ − u) / γΔt + F(U₁, t + γΔt) = 0,
    S (U₂ − u − θ (U₁ − u)) / γΔt + F(U₂, t + Δt) = 0,

with γ = 1 − 1/√2 and θ = (1 − γ) / γ, and ends at U₂. Both stages lie within the step, so a jump between two steps
costs no accuracy. Instant 0 is the initial state, and step s has the instants 2s + 1 and 2s + 2.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse

from ouu_torch.statement.time import SAME_TIME, Time, partition

GAMMA = 1 - math.sqrt(0.5)
THETA = (1 - GAMMA) / GAMMA
STAGE_WEIGHTS = np.array([[1.0, 0.0], [THETA, 1 - THETA]])
"""What each stage starts from, as the weights of the last instant and of the one before."""

_LEAST_STEPS = 4  # Of the levels that do not tell the bias. Fewer would save little, and upset Newton's method.
_MOST_EXTRA_STEPS = 1.15  # The factor that a coarser level may spend on meeting given times.


class TimeGrid:
    """N steps between the `nodes` (N + 1,). Goals ask for the state at the `stops`.

    Attributes:
        sizes: Δt (N,). Those that differ by rounding alone are equal, so that they share their factors.
        times: of the instants, (2N + 1,).
    """

    def __init__(self, nodes: np.ndarray, stops: np.ndarray | None = None) -> None:
        self._stops = nodes[:0] if stops is None else stops
        self.nodes, self.steps, self.sizes = nodes, len(nodes) - 1, _equalized(np.diff(nodes))
        self.times = np.repeat(nodes, 2)[:-1]
        self.times[1::2] += GAMMA * self.sizes

    @cached_property
    def breaks(self) -> np.ndarray:
        """The numbers of the nodes at the ends, where the size changes, and at or just after a stop."""
        at_stops = np.searchsorted(self.nodes, snapped(self._stops, self.nodes))
        return np.unique(np.concatenate([[0, self.steps], 1 + np.flatnonzero(np.diff(self.sizes)), at_stops]))

    @cached_property
    def quadrature_weights(self) -> np.ndarray:
        """Of the instants in an integral over time, (2N + 1,). They are the scheme's own."""
        return np.append(0.0, np.outer(self.sizes, [1 - GAMMA, GAMMA]))

    def term_times(self, instants: range | slice, eps: float = math.ulp(1.0)) -> np.ndarray:
        """A few roundings earlier, so that a term which jumps at a step's end still has that step's value."""
        return self.times[instants.start : instants.stop] * (1 - 8 * eps)

    def interpolation(self, times: np.ndarray, uses_start: bool = True) -> scipy.sparse.csr_array:
        """Values at the instants ↦ those at the `times` (T,), from the ends of the steps: (T, 2N + 1).

        Unless it `uses_start`, the first stage stands in for the initial state.
        """
        known = np.arange(0, len(self.times), 2)
        known[0] = 0 if uses_start else 1
        weights = linear_interpolation(self.times[known], snapped(times, self.nodes)).tocoo()
        return scipy.sparse.csr_array((weights.data, (weights.row, known[weights.col])), (len(times), len(self.times)))

    def means(self, periods: np.ndarray) -> scipy.sparse.csr_array:
        """Values on P `periods` (P + 1,) ↦ their mean over each instant's step: (2N + 1, P)."""
        by_step = piecewise_means(self.nodes, snapped(periods, self.nodes))
        start = scipy.sparse.eye_array(1, len(periods) - 1)
        return scipy.sparse.vstack([start, by_step[np.arange(self.steps).repeat(2)]], format="csr")


class SteadyGrid(TimeGrid):
    """The start alone, with no step. It stands for all times, and has the weight 1."""

    def __init__(self) -> None:
        super().__init__(np.arange(2.0))
        self.steps, self.sizes, self.times = 0, self.sizes[:0], self.times[:1]
        self.breaks, self.quadrature_weights = np.zeros(1, int), np.ones(1)

    def interpolation(self, times: np.ndarray, uses_start: bool = True) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.ones((len(times), 1)))

    def means(self, periods: np.ndarray) -> scipy.sparse.csr_array:
        return self.interpolation(self.times)


def instants_of(steps: range) -> range:
    return range(2 * steps.start + 1, 2 * steps.stop + 1)


def finest_nodes(time: Time, stops: np.ndarray, halvings: int = 0) -> np.ndarray:
    """The ends of the steps, among which are all the `stops`. Equal steps stay equal from one stop to the next."""
    nodes = partition("steps", time.steps, time.end)
    stops = np.unique(np.concatenate([[0, time.end], snapped(stops, nodes)]))
    stops = stops[np.append(np.diff(stops) > SAME_TIME * stops[1:], True)]
    if not isinstance(time.steps, int):
        nodes = np.union1d(nodes, stops)
    elif not np.isin(stops, nodes).all():
        counts = np.ceil(np.diff(stops) / nodes[1] - 1e-6).astype(int).clip(min=1)
        pieces = [
            np.linspace(*ends, count, endpoint=False) for ends, count in zip(pairwise(stops), counts, strict=True)
        ]
        nodes = np.concatenate([*pieces, [time.end]])
    return _redivided(nodes, np.array([0, len(nodes) - 1]), 0.5**halvings)


def level_grids(finest: np.ndarray, ratios: Sequence[float], jumps: np.ndarray, stops: np.ndarray) -> list[TimeGrid]:
    """Coarsest first. From each level to the next, the steps shrink by the same `ratios` as the cells.

    A coarser level meets the `jumps` of a schedule, and then also the `stops`, if it has enough steps for that.
    """
    levels = [finest]
    for depth, ratio in enumerate(reversed(ratios)):
        nodes = levels[-1]
        ratio = 2.0 if 1.7 < ratio < 2.4 else ratio
        ratio = ratio if depth < 2 else max(1.0, min(ratio, (len(nodes) - 1) / _LEAST_STEPS))
        levels.append(coarsened(nodes, ratio, [np.union1d(jumps, stops), jumps]))
    return [TimeGrid(nodes, stops) for nodes in reversed(levels)]


def coarsened(nodes: np.ndarray, ratio: float, stops: Sequence[np.ndarray]) -> np.ndarray:
    """With steps that are `ratio` times as long. They meet the first set of `stops` that costs few further steps."""
    ends = np.array([0, len(nodes) - 1])
    for wanted in stops:
        coarse = _redivided(nodes, np.union1d(ends, np.flatnonzero(np.isin(nodes, snapped(wanted, nodes)))), ratio)
        if len(coarse) - 1 <= _MOST_EXTRA_STEPS * (len(nodes) - 1) / ratio:
            return coarse
    return _redivided(nodes, ends, ratio)


def snapped(times: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Those of the `times` that differ from a node by rounding alone become that."""
    nearest = nodes[np.searchsorted((nodes[:-1] + nodes[1:]) / 2, times)]
    return np.where(np.abs(times - nearest) <= SAME_TIME * nearest, nearest, times)


def linear_interpolation(known: np.ndarray, wanted: np.ndarray) -> scipy.sparse.csr_array:
    """Values at two or more `known` times ↦ those at the `wanted` ones."""
    left = np.searchsorted(known[1:-1], wanted)
    share = (wanted - known[left]) / (known[left + 1] - known[left])
    places = np.tile(np.arange(len(wanted)), 2), np.concatenate([left, left + 1])
    weights = scipy.sparse.csr_array((np.concatenate([1 - share, share]), places), (len(wanted), len(known)))
    weights.eliminate_zeros()
    return weights


def piecewise_means(wanted: np.ndarray, known: np.ndarray) -> scipy.sparse.csr_array:
    """Values on the intervals between the `known` times ↦ their means over those between the `wanted` ones."""
    cuts = np.union1d(wanted, known)
    rows, columns = (np.searchsorted(ends, cuts[:-1], side="right") - 1 for ends in (wanted, known))
    shares = np.diff(cuts) / np.diff(wanted)[rows]
    return scipy.sparse.csr_array((shares, (rows, columns)), (len(wanted) - 1, len(known) - 1))


def _redivided(nodes: np.ndarray, kept: np.ndarray, ratio: float) -> np.ndarray:
    """Between the nodes with the `kept` numbers, steps that span about `ratio` of the present ones each."""
    counts = np.ceil(np.diff(kept) / ratio - 1e-9).astype(int)
    numbers = np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), kept)
    return np.interp(numbers, np.arange(len(nodes)), nodes)


def _equalized(sizes: np.ndarray) -> np.ndarray:
    """Rounding grows with the number of steps that have gone before."""
    order = np.argsort(sizes)
    ordered = sizes[order]
    is_new = np.append(True, np.diff(ordered) > 1e-14 * (100 + len(sizes)) * ordered[1:])
    equalized = np.empty_like(sizes)
    equalized[order] = ordered[is_new][is_new.cumsum() - 1]
    return equalized
