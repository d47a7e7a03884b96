"""Minimize a quadratic model of J under bounds, an L1 term and linear constraints, by semismooth Newton.

The step δ from z minimizes

    gᵀδ + ½ δᵀ(Λ + SᵀLS + UᵀU) δ + Σ kinks · |z + δ|,    with c + C δ ≤ 0 and z + δ within the bounds.

Only the diagonal Λ is kept in the primal. The dual unknowns are the state y = S δ, and w = (U δ, λ) for the dense rows
E = (U, C). For given ones, each number of δ has a closed form, which puts it exactly on a bound or on zero. The dual
is concave and piecewise quadratic, so Newton's method with an exact line search finds its maximum from any start.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import scipy.sparse

from ouu_torch.model.curvature import Inverse, Sensitivity
from ouu_torch.optimizer.box_maximum import box_maximum

_MAX_ITERATIONS = 200
_ACCURACY = 1e-3  # Of the step, in the model's norm.


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """Arrays on the host, for m numbers, r secants and K constraints."""

    control: np.ndarray  # z
    derivative: np.ndarray  # g
    stiffness: np.ndarray  # Λ
    sensitivity: Sensitivity  # S
    metric: scipy.sparse.csr_array  # L
    secants: np.ndarray  # U, (r, m)
    kinks: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    excess: np.ndarray  # c, (K,)
    jacobian: np.ndarray  # C, (K, m)
    caps: np.ndarray  # On λ, (K,). A constraint whose multiplier is there may stay violated.

    def curvature(self, step: np.ndarray) -> float:
        """δᵀHδ."""
        state = self.sensitivity.apply(step)
        return float(self.stiffness @ step**2 + state @ (self.metric @ state) + np.square(self.secants @ step).sum())


class Dual(NamedTuple):
    state: np.ndarray  # y
    rows: np.ndarray  # w


class _Newton(NamedTuple):
    """The dual's Hessian while the `free` numbers are those off their bounds and kinks, with y eliminated."""

    free: np.ndarray
    inverse: Inverse  # (I + S D Sᵀ L)⁻¹ for D = free / Λ.
    coupling: np.ndarray  # S D Eᵀ
    solved: np.ndarray  # The inverse times that.
    schur: np.ndarray


class Subproblem:
    """It keeps its dual and its factors, so a solve for a nearby derivative costs little."""

    def __init__(self, model: QuadraticModel) -> None:
        self._model, count = model, len(model.secants)
        self._rows = np.concatenate([model.secants, model.jacobian])
        self._compliance = 1 / np.where(model.stiffness > 0, model.stiffness, np.inf)
        self._is_secant = np.arange(len(self._rows)) < count
        self._offset = np.concatenate([np.zeros(count), model.excess])
        self._low = np.where(self._is_secant, -np.inf, 0.0)
        self._high = np.concatenate([np.full(count, np.inf), model.caps])
        self._newton: _Newton | None = None
        self._dual: Dual | None = None

    @property
    def multipliers(self) -> np.ndarray:
        assert self._dual is not None
        return self._dual.rows[~self._is_secant]

    def solve(self, derivative: np.ndarray) -> np.ndarray:
        """z + δ, with `derivative` as g."""
        dual = self._dual or self._first_guess(derivative)
        force, last_gap = derivative + self._force(dual), np.inf
        for _ in range(_MAX_ITERATIONS):
            control, free = self._primal(force)
            residual = self._residual(dual, control - self._model.control)
            assert self._newton is not None
            change = self._direction(self._newton, dual, residual)
            gap = self._pairing(change, residual) + self._squared(residual)
            if gap <= _ACCURACY**2 * self._size(dual, control - self._model.control) and self._is_met(
                dual, residual, control
            ):
                break
            if gap > last_gap / 20 and not np.array_equal(free, self._newton.free):
                self._newton = self._factor(free)
                change = self._direction(self._newton, dual, residual)
            push = self._force(change)
            length = self._line_search(dual, change, force, push)
            if length == 0 and np.array_equal(free, self._newton.free):
                break
            rows = (dual.rows + length * change.rows).clip(self._low, self._high)
            dual, force, last_gap = Dual(dual.state + length * change.state, rows), force + length * push, gap
        self._dual = dual
        return control

    def _first_guess(self, derivative: np.ndarray) -> Dual:
        """The solution if no number were to reach or leave a bound or a kink. Near the end, that is so."""
        model = self._model
        _, moves = self._primal(derivative * 1e-9)
        self._newton = self._factor(moves)
        origin = Dual(np.zeros(model.metric.shape[0]), np.zeros(len(self._rows)))
        step = -self._compliance * moves * (derivative + model.kinks * np.sign(model.control))
        change = self._direction(self._newton, origin, self._residual(origin, step))
        length = self._line_search(origin, change, derivative, self._force(change))
        return Dual(length * change.state, length * change.rows)

    def _primal(self, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z + δ under the `force` g + Sᵀ L y + Eᵀw, and which of its numbers would follow a change of that."""
        model = self._model
        moved, threshold = model.control - self._compliance * force, self._compliance * model.kinks
        shrunk = moved - moved.clip(-threshold, threshold)
        control = shrunk.clip(model.lower, model.upper)
        return control, (model.lower < shrunk) & (shrunk < model.upper) & (np.abs(moved) >= threshold)

    def _force(self, dual: Dual) -> np.ndarray:
        return self._model.sensitivity.transposed(self._model.metric @ dual.state) + dual.rows @ self._rows

    def _residual(self, dual: Dual, step: np.ndarray) -> Dual:
        """The dual's gradient, but for a factor L in its first part."""
        rows = self._offset + self._rows @ step - self._is_secant * dual.rows
        return Dual(self._model.sensitivity.apply(step) - dual.state, rows)

    def _pairing(self, change: Dual, residual: Dual) -> float:
        return float(change.state @ (self._model.metric @ residual.state) + change.rows @ residual.rows)

    def _squared(self, dual: Dual) -> float:
        return self._pairing(dual, Dual(dual.state, self._is_secant * dual.rows))

    def _size(self, dual: Dual, step: np.ndarray) -> float:
        """About δᵀHδ."""
        return float(self._model.stiffness @ step**2) + self._squared(dual)

    def _is_met(self, dual: Dual, residual: Dual, control: np.ndarray) -> bool:
        """Whether each constraint is on its bound, or is on that side of it where its multiplier is at an end."""
        is_held = np.where(residual.rows < 0, dual.rows <= self._low, dual.rows >= self._high)
        size = np.abs(self._offset) + np.abs(self._rows) @ np.abs(control - self._model.control)
        return bool((self._is_secant | is_held | (np.abs(residual.rows) <= 1e-6 * size)).all())

    def _factor(self, free: np.ndarray) -> _Newton:
        sensitivity, metric, compliance = self._model.sensitivity, self._model.metric, self._compliance * free
        inverse = sensitivity.factor(compliance, metric)
        coupling = sensitivity.apply((self._rows * compliance).T)
        solved = inverse(coupling)
        schur = (
            np.diag(1.0 * self._is_secant) + (self._rows * compliance) @ self._rows.T - coupling.T @ (metric @ solved)
        )
        return _Newton(free, inverse, coupling, solved, (schur + schur.T) / 2)

    def _direction(self, newton: _Newton, dual: Dual, residual: Dual) -> Dual:
        state = newton.inverse(residual.state)
        slope = residual.rows - newton.coupling.T @ (self._model.metric @ state)
        least = 1e-13 * (np.square(self._rows) @ self._compliance)
        rows = box_maximum(newton.schur + np.diag(least), slope, self._low - dual.rows, self._high - dual.rows)
        return Dual(state - newton.solved @ rows, rows)

    def _line_search(self, dual: Dual, change: Dual, force: np.ndarray, push: np.ndarray) -> float:
        """The maximum of the dual on the way to `dual` + `change`, which adds `push` to the force."""
        constant = change.rows @ self._offset - self._pairing(change, Dual(dual.state, self._is_secant * dual.rows))
        squared = self._squared(change)

        def slope(length: float) -> float:
            step = self._primal(force + length * push)[0] - self._model.control
            return float(push @ step + constant - length * squared)

        if (first := slope(0.0)) <= 0:
            return 0.0
        if slope(1.0) >= -1e-9 * first:
            return 1.0
        return float(scipy.optimize.brentq(slope, 0.0, 1.0, xtol=1e-300, rtol=1e-6, disp=False))
