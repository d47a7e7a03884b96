"""The optimizer for smooth problems: `torch.optim.LBFGS`, in the variables of a preconditioner."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.program import Program
from ouu_torch.model.curvature import Preconditioner
from ouu_torch.model.solution import SampleFailure
from ouu_torch.optimizer.base import Evaluate, Optimizer
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.preconditioner import least_squares

# LBFGS has absolute thresholds of 1e-9 and 1e-10. From this norm a gradient has nine digits to fall.
_FIRST_GRADIENT = 1e4
_LINE_SEARCH_EVALUATIONS = 8
_MAX_DAMPING = 1e16
_OVERSHOOT = 1e3  # On the damping, if a whole line search could not shorten Newton's step enough.
_CLEAR_DECREASE = 1e-2  # Of J. Rounding cannot hide as much.


@dataclass(frozen=True, eq=False)
class Descent:
    """It minimizes s² (J(z₀ + T w / s) − J(z₀)) over w, where s only moves the gradient into a safe range."""

    damping: float  # Of the preconditioner T.
    origin: Tensor  # z₀
    offset: float  # J(z₀)
    scale: float  # s
    w: Tensor
    history: dict[str, Any]  # LBFGS's own state.


@dataclass(frozen=True, eq=False)
class LbfgsState:
    """The `damping` multiplies α in the preconditioner, while even short steps raise J, or have no solution."""

    damping: float = 1.0
    descent: Descent | None = None
    memory: dict[str, Any] | None = None  # The last descent's history. The Hessian of a quadratic J stays the same.

    @property
    def is_descending(self) -> bool:
        return self.descent is not None

    def ended(self) -> "LbfgsState":
        is_undamped = self.descent is not None and self.descent.damping == 1
        return replace(self, descent=None, memory=self.descent.history if self.descent and is_undamped else self.memory)

    def stored(self) -> dict[str, Any]:
        return {"damping": self.damping, "descent": self.descent and dict(vars(self.descent)), "memory": self.memory}


class Lbfgs(Optimizer[LbfgsState]):
    """Under its preconditioner, the first step of a descent is Newton's for the nominal problem."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._cache: dict[float, tuple[Preconditioner, Tensor]] = {}  # By damping, with the control that it is for.

    def init(self, objective: SampleObjective) -> LbfgsState:
        return LbfgsState()

    def restored(self, stored: Mapping[str, Any]) -> LbfgsState:
        return LbfgsState(stored["damping"], stored["descent"] and Descent(**stored["descent"]), stored["memory"])

    def assess(self, state: LbfgsState, objective: SampleObjective) -> Iterate:
        return Iterate(objective)

    def gap(self, state: LbfgsState, iterate: Iterate) -> float:
        origin = iterate.control if state.descent is None else state.descent.origin
        return float(self._preconditioner(1.0, origin).transposed(iterate.derivative).square().sum()) / 2

    def newton_step(self, state: LbfgsState, iterate: Iterate) -> Tensor:
        preconditioner = self._preconditioner(1.0, iterate.control if state.descent is None else state.descent.origin)
        return -preconditioner.apply(preconditioner.transposed(iterate.derivative))

    def begin(self, state: LbfgsState, iterate: Iterate) -> LbfgsState:
        slope = self._preconditioner(state.damping, iterate.control).transposed(iterate.derivative)
        scale = _FIRST_GRADIENT / (float(slope.norm()) or 1.0)
        history, remembers = {}, self._program.is_quadratic and iterate.objective.sampler.options.adapts
        if state.memory and state.damping == 1 and remembers:
            history = state.memory | {"t": 0.0}  # After a step of no length, LBFGS adds no pair.
        descent = Descent(state.damping, iterate.control, iterate.value, scale, torch.zeros_like(slope), history)
        return replace(state, descent=descent)

    def step(self, state: LbfgsState, start: Iterate, evaluate: Evaluate) -> tuple[LbfgsState, Iterate, bool]:
        descent = state.descent
        assert descent is not None
        is_first, promise = not descent.history, (_FIRST_GRADIENT / descent.scale) ** 2 / 2
        try:
            descent, iterate = _iterate(descent, self._preconditioner(descent.damping, descent.origin), start, evaluate)
        except SampleFailure:
            if 10 * descent.damping > _MAX_DAMPING:
                raise
            return LbfgsState(10 * descent.damping), start, True
        has_overshot = is_first and iterate.value >= start.value and promise > _CLEAR_DECREASE * abs(start.value)
        if has_overshot and start.norm and _OVERSHOOT * descent.damping <= _MAX_DAMPING:
            return LbfgsState(_OVERSHOOT * descent.damping), start, True
        return LbfgsState(max(1.0, state.damping / 2), descent), iterate, iterate.value < start.value

    def _preconditioner(self, damping: float, control: Tensor) -> Preconditioner:
        """Linearized at `control`. An earlier one serves again if nothing that it depends on has changed."""
        is_known = damping in self._cache and (self._program.is_quadratic or control.equal(self._cache[damping][1]))
        if not is_known:
            self._cache = {key: own for key, own in self._cache.items() if key == 1 != damping}
            penalty = self._program.penalty
            special = self._curvature.preconditioner(damping * penalty.alpha) if penalty.cost is None else None
            self._cache[damping] = special or least_squares(self._program, self._curvature, control, damping), control
        return self._cache[damping][0]


class _PlainLbfgs(torch.optim.LBFGS):
    """Without the wrapper that hides this method from torch.compile. It would import that, which takes a second."""

    add_param_group = inspect.unwrap(torch.optim.LBFGS.add_param_group)


def _iterate(
    descent: Descent, preconditioner: Preconditioner, start: Iterate, evaluate: Evaluate
) -> tuple[Descent, Iterate]:
    """One iteration from the last one's result. It returns `start` if the line search finds no decrease.

    If that is because its trials had no solution, it raises.
    """
    w, failures = descent.w.clone(), list[SampleFailure]()
    visited = [(descent.w, start)]

    def here() -> Iterate:
        for place, iterate in visited:  # LBFGS asks again for the place that it starts from.
            if torch.equal(place, w):
                return iterate
        visited.append((w.clone(), Iterate(evaluate(descent.origin + preconditioner.apply(w) / descent.scale))))
        return visited[-1][1]

    def scaled(iterate: Iterate) -> tuple[float, Tensor]:
        slope = descent.scale * preconditioner.transposed(iterate.derivative)
        return descent.scale**2 * (iterate.value - descent.offset), slope

    @torch.no_grad()
    def closure() -> float:
        try:
            value, w.grad = scaled(here())
        except SampleFailure as failure:
            # The line search is told that J has risen as fast as it should have fallen, and so shortens the step.
            failures.append(failure)
            value, slope = scaled(start)
            value, w.grad = value + abs(float((slope * (w - descent.w)).sum())), -slope
        return value

    rate = 1.0
    if not descent.history:
        # LBFGS divides its first step by the gradient's 1-norm, but here the full step is Newton's.
        rate = max(1.0, float(scaled(start)[1].abs().sum()))
    lbfgs = _PlainLbfgs(
        [w],
        lr=rate,
        max_iter=1,
        max_eval=_LINE_SEARCH_EVALUATIONS,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=12,
        line_search_fn="strong_wolfe",
    )
    # LBFGS changes its lists and its last gradient in place, but never the vectors in its lists.
    lbfgs.state[w] = {name: x.clone() if isinstance(x, Tensor) else copy.copy(x) for name, x in descent.history.items()}
    lbfgs.step(closure)
    if failures and not here().value < start.value:
        raise failures[-1]
    return replace(descent, w=w.detach().clone(), history=lbfgs.state[w]), here()
