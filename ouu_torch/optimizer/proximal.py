"""The optimizer for bounds, an L1 term and constraints: each step minimizes a quadratic model under them exactly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.quantities import Weighting
from ouu_torch.model.curvature import Sensitivity
from ouu_torch.model.solution import SampleFailure
from ouu_torch.optimizer.base import Evaluate, Optimizer
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.secants import Secants
from ouu_torch.optimizer.subproblem import QuadraticModel, Subproblem

_MAX_TRIALS = 6
_MAX_FAILURES = 16  # Of trials at which a sample has no solution. Each shortens the step tenfold.
_UNRESOLVED = 0.1  # Of what the errors of quantiles leave uncertain of J.
_FIRM = 2.0
_ELASTICITY = 1e4  # The largest multiplier, over one that would balance J's gradient.


@dataclass(frozen=True, eq=False)
class _Minimum:
    """The minimum of the `model`."""

    model: QuadraticModel
    control: np.ndarray
    multipliers: np.ndarray
    margins: np.ndarray  # By which the model keeps the constraints within their bounds.

    @property
    def step(self) -> np.ndarray:
        return self.control - self.model.control

    @property
    def excess(self) -> np.ndarray:
        """Of the constraints after the step, to first order."""
        return self.model.excess + self.model.jacobian @ self.step

    @property
    def is_elastic(self) -> np.ndarray:
        """Which constraints it leaves violated, (K,)."""
        return (self.multipliers >= 0.999 * self.model.caps) & (self.excess > 0)

    @property
    def decrease(self) -> float:
        """Of the Lagrangian."""
        model, step = self.model, self.step
        slope = (model.derivative + self.multipliers @ model.jacobian) @ step
        kinks = model.kinks @ (np.abs(self.control) - np.abs(model.control))
        return -float(slope + kinks) - model.curvature(step) / 2


@dataclass(frozen=True, eq=False)
class ProximalState:
    """The `damping` is added to α in the model. It grows where that has promised too much."""

    damping: float
    least_damping: float
    secants: Secants
    margins: np.ndarray | None = None  # By which a descent keeps the constraints within their bounds.

    @property
    def is_descending(self) -> bool:
        return self.margins is not None

    def ended(self) -> "ProximalState":
        return replace(self, margins=None)

    def damped(self, proposal: _Minimum, weights: np.ndarray, share: float) -> "ProximalState":
        """By a `share` of the model's curvature along its step."""
        curvature = proposal.model.curvature(proposal.step)
        return replace(self, damping=max(4 * self.damping, share * curvature / float(weights @ proposal.step**2)))

    def stored(self) -> dict[str, Any]:
        return {
            "damping": self.damping,
            "least damping": self.least_damping,
            "steps": [torch.from_numpy(step) for step in self.secants.steps],
            "changes": [torch.from_numpy(change) for change in self.secants.changes],
            "margins": None if self.margins is None else torch.from_numpy(self.margins),
        }


class ProximalNewton(Optimizer[ProximalState]):
    """Sequential quadratic programming, with the nominal Gauss–Newton Hessian and what `Secants` add to it.

    Constraints are aimed one error bar inside their bounds, so that fresh samples are likely to confirm them.
    """

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._weights = program.control_space.weights.numpy()
        self._lower, self._upper = program.bounds
        self._sensitivity: tuple[Sensitivity, Tensor] | None = None  # A cache, with the control that it is for.
        self._proposed: tuple[tuple[object, ...], _Minimum] | None = None  # Another, with what it was made of.

    def init(self, objective: SampleObjective) -> ProximalState:
        """Without curvature, this damping lets the slope move the control by some times its likely length."""
        slope, _, distance = self._sizes(objective)
        lengths = (
            self._length(_host(objective.controls[0])),
            distance,
            abs(float(objective.value)) / (slope or math.inf),
        )
        length = min(max(lengths) or math.inf, self._length(np.nan_to_num(self._upper - self._lower, posinf=1e130)))
        natural, alpha = 1e-2 * slope / length if slope and 0 < length < 1e100 else 1.0, self._program.penalty.alpha
        least = max(0.0, 1e-3 * natural - alpha) if slope else 0.0
        return ProximalState(0.0 if alpha > 1e-3 * natural * bool(slope) else natural, least, Secants())

    def restored(self, stored: Mapping[str, Any]) -> ProximalState:
        secants = Secants(*(tuple(map(_host, stored[name])) for name in ("steps", "changes")))
        margins = None if stored["margins"] is None else _host(stored["margins"])
        return ProximalState(stored["damping"], stored["least damping"], secants, margins)

    def assess(self, state: ProximalState, objective: SampleObjective) -> Iterate:
        self._proposed = None
        if not self._program.constraints:
            return Iterate(objective)
        proposal, constraints = self._proposal(state, objective), Constraints(objective)
        constraints.check_slopes(torch.from_numpy(proposal.multipliers > 0))
        bars = _host(constraints.error)
        before, after = proposal.model.excess, proposal.excess
        # An error in a constraint's value moves J as far as one in the gradient does over the control's length.
        length = max(self._length(proposal.control), self._length(proposal.model.control)) or math.inf
        multipliers = proposal.multipliers * (not proposal.is_elastic.any())

        adapts = objective.sampler.options.adapts

        def weighted(values: np.ndarray) -> Iterate:
            # The margins cost J the sum of their errors, and not the root of a sum of squares.
            costs = values * bars
            number = costs.sum() / np.linalg.norm(costs) if adapts and costs.any() else 1.0
            objective.weigh(Weighting(torch.from_numpy(values), torch.from_numpy(number * values / length)))
            return Iterate(objective)

        # The step's multipliers also answer the noise in the constraints' values, which is no error of the gradient.
        least = math.inf
        if multipliers.any():
            least = weighted(_balancing(proposal.model, self._weights, is_near=before >= -4 * bars)).norm
        iterate = weighted(multipliers)
        if adapts and multipliers.any() and self._program.control_space.is_plain:
            objective.weigh(_with_active_set(objective.losses.weighting, proposal, objective.estimator.rmse))
            iterate.rmse = objective.rmse
        iterate.norm = min(iterate.norm, least)
        misses = np.where(proposal.multipliers > 0, np.abs(before), before.clip(min=0))
        iterate.is_feasible = bool((misses <= bars / 2).all()) and not proposal.is_elastic.any()
        iterate.distance = max(iterate.norm, float(multipliers @ misses) / length)
        caps = proposal.model.caps
        if proposal.is_elastic.any() and caps @ after.clip(min=0) >= 0.99 * caps @ before.clip(min=0):
            iterate.unmet = int(np.argmax(caps * after))
        return iterate

    def gap(self, state: ProximalState, iterate: Iterate) -> float:
        """Less what the constraints' errors leave uncertain of J in any case."""
        proposal = self._proposal(state, iterate.objective)
        bars = _host(Constraints(iterate.objective).error)
        slack = (-proposal.model.excess - 3 * bars).clip(min=0)
        return max(0.0, proposal.decrease + float(proposal.multipliers @ (slack - bars)))

    def newton_step(self, state: ProximalState, iterate: Iterate) -> Tensor:
        return torch.from_numpy(self._proposal(state, iterate.objective).step)

    def begin(self, state: ProximalState, iterate: Iterate) -> ProximalState:
        return replace(state, margins=self._proposal(state, iterate.objective).margins)

    def step(self, state: ProximalState, start: Iterate, evaluate: Evaluate) -> tuple[ProximalState, Iterate, bool]:
        trials = failures = 0
        while trials < _MAX_TRIALS:
            proposal = self._proposal(state, start.objective)
            if not proposal.step.any():
                break
            try:
                objective = evaluate(torch.as_tensor(proposal.control, device="cpu"))
            except SampleFailure:
                if (failures := failures + 1) > _MAX_FAILURES:
                    raise
                state = state.damped(proposal, self._weights, 10.0)
                continue
            trials += 1
            state, is_better = self._judge(state, proposal, start.objective, objective)
            if is_better:
                return state, self.assess(state, objective), True
        return state, start, False

    def _judge(
        self, state: ProximalState, proposal: _Minimum, start: SampleObjective, trial: SampleObjective
    ) -> tuple[ProximalState, bool]:
        """Learn from a trial, and say whether to go there: if the Lagrangian or an exact penalty function falls."""
        model, step, multipliers = proposal.model, proposal.step, proposal.multipliers
        derivative, jacobian = self._derivatives(trial)
        change = derivative - model.derivative + multipliers @ (jacobian - model.jacobian)
        of_alpha = self._program.penalty.alpha * (self._program.control_space.gram.matrix @ step)
        state = replace(state, secants=state.secants.added(step, change - of_alpha))

        fall, excess = float(start.value - trial.value), _host(Constraints(trial).excess) + proposal.margins
        of_lagrangian = fall + multipliers @ (model.excess - excess)
        of_penalty = fall + 2 * multipliers @ (model.excess.clip(min=0) - excess.clip(min=0))
        if abs(of_lagrangian) <= _resolution(start, multipliers):  # The slopes still tell, by the trapezoidal rule.
            of_lagrangian = proposal.decrease + (model.curvature(step) - change @ step) / 2
        gain = max(of_lagrangian, of_penalty)
        if not gain > 0:
            return state.damped(proposal, self._weights, 0.3), False
        if gain > 0.5 * proposal.decrease:
            state = replace(state, damping=max(state.damping / 10, state.least_damping))
        return state, True

    def _proposal(self, state: ProximalState, objective: SampleObjective) -> _Minimum:
        key = objective, dict(objective.estimator.counts), state.damping, state.secants
        if self._proposed is None or self._proposed[0] != key:
            model, constraints = self._model(state, objective), Constraints(objective)
            margins = _host(constraints.smoothing_bias + constraints.error) if state.margins is None else state.margins
            proposal = self._minimum(model, margins)
            if (proposal.excess > _host(constraints.error) / 4).any():  # No error bar fits, as between equal bounds.
                proposal = self._minimum(model, _host(constraints.smoothing_bias - constraints.rounding / 2))
            self._proposed = key, proposal
        return self._proposed[1]

    def _minimum(self, model: QuadraticModel, margins: np.ndarray) -> _Minimum:
        """The model lumps αG, which overrates it. The difference goes into the slope, until the step settles."""
        model = replace(model, excess=model.excess + margins)
        alpha, gram = self._program.penalty.alpha, self._program.control_space.gram.matrix
        subproblem = Subproblem(model)
        control = subproblem.solve(model.derivative)
        for _ in range(10):
            step = control - model.control
            overrated = alpha * (self._weights * step - gram @ step)
            if overrated @ step <= 1e-4 * model.curvature(step):
                break
            earlier, control = control, subproblem.solve(model.derivative - overrated)
            if model.curvature(control - earlier) <= 1e-3 * model.curvature(step):
                break
        return _Minimum(model, control, subproblem.multipliers, margins)

    def _model(self, state: ProximalState, objective: SampleObjective) -> QuadraticModel:
        penalty, weights, control = self._program.penalty, self._weights, objective.controls[0]
        (derivative, jacobian), nominal = self._derivatives(objective), self._linearized(control)
        known = _host(penalty.cost_derivatives(control)[1]) + self._curvature.diagonal(
            _host(control), derivative, state.secants.steps
        )
        stiffness = (penalty.alpha + state.damping) * weights + known
        factor, secants = state.secants.fit(nominal, stiffness, known)
        force, steepness, distance = self._sizes(objective)
        if distance:
            force += (stiffness.sum() / weights.sum() + factor * nominal.largest(weights)) * distance
        return QuadraticModel(
            control=_host(control),
            derivative=derivative,
            stiffness=stiffness,
            sensitivity=nominal,
            metric=factor * nominal.metric,
            secants=secants,
            kinks=penalty.sparsity * weights,
            lower=self._lower,
            upper=self._upper,
            excess=_host(Constraints(objective).excess),
            jacobian=jacobian,
            caps=_ELASTICITY * force / np.where(steepness > 0, steepness, 1.0),
        )

    def _sizes(self, objective: SampleObjective) -> tuple[float, np.ndarray, float]:
        """The slope of J, those of the constraints (K,), and how far off the most violated one is."""
        derivative, jacobian = self._derivatives(objective)
        slope = self._slope(derivative) + self._program.penalty.sparsity * self._length(np.ones(len(derivative)))
        steepness, excess = np.array([self._slope(row) for row in jacobian]), _host(Constraints(objective).excess)
        return (
            slope,
            steepness,
            float((excess.clip(min=0) / np.where(steepness > 0, steepness, np.inf)).max(initial=0.0)),
        )

    def _linearized(self, control: Tensor) -> Sensitivity:
        if self._sensitivity is None or not (self._program.is_quadratic or torch.equal(control, self._sensitivity[1])):
            alpha = self._program.penalty.alpha
            self._sensitivity = self._curvature.sensitivity(control, alpha, is_factored_often=True), control
        return self._sensitivity[0]

    def _derivatives(self, objective: SampleObjective) -> tuple[np.ndarray, np.ndarray]:
        """Of J without its L1 term (m,), and of the constraints (K, m)."""
        rows = _host(self._program.control_space.gram.vector(torch.cat([objective.gradient, objective.adjoints[1:]])))
        return rows[0], rows[1:]

    def _length(self, control: np.ndarray) -> float:
        return math.sqrt(self._weights @ control**2)

    def _slope(self, derivative: np.ndarray) -> float:
        return self._length(derivative / np.where(self._weights > 0, self._weights, np.inf))


def _resolution(objective: SampleObjective, multipliers: np.ndarray) -> float:
    """The least change of the Lagrangian that its values show reliably.

    A quantile's smoothing follows the control, which its gradient leaves out. That is a small share of its error.
    """
    constraints = Constraints(objective)
    errors = _host(constraints.error.where(constraints.is_chance, 0.0))
    return float(objective.rounding) + _UNRESOLVED * float(multipliers @ errors)


def _with_active_set(weighting: Weighting, proposal: _Minimum, noise: float) -> Weighting:
    """With the bounds and constraints that push so hard that the gradient's `noise` would not release them."""
    model, control, multipliers = proposal.model, proposal.control, proposal.multipliers
    force = model.derivative + multipliers @ model.jacobian
    is_held = ((control <= model.lower) & (force > _FIRM * noise)) | (
        (control >= model.upper) & (force < -_FIRM * noise)
    )
    rows = model.jacobian * ~is_held
    rows = rows[multipliers * np.linalg.norm(rows, axis=1) > _FIRM * noise]
    normals = scipy.linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T, 0.05).T if len(rows) else rows
    return weighting._replace(free=torch.from_numpy(1.0 * ~is_held), normals=torch.from_numpy(normals.copy()))


def _balancing(model: QuadraticModel, weights: np.ndarray, is_near: np.ndarray) -> np.ndarray:
    """The multipliers (K,) of the near constraints that leave the least gradient where no bound or zero holds."""
    control, multipliers = model.control, np.zeros(len(is_near))
    is_free = (model.lower < control) & (control < model.upper) & ((control != 0) | (model.kinks == 0)) & (weights > 0)
    if is_free.any() and is_near.any():
        scales = weights[is_free] ** -0.5
        slope = (model.derivative + model.kinks * np.sign(control))[is_free]
        multipliers[is_near] = scipy.optimize.nnls((model.jacobian[is_near][:, is_free] * scales).T, -slope * scales)[0]
    return multipliers


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
