"""The method for bounds, an L1 term and constraints: each step minimizes a quadratic model under them exactly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.penalty import cost_derivatives
from ouu_torch.optimizer.gauss_newton import Sensitivity, sensitivity
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.method import Evaluate, Method
from ouu_torch.optimizer.secants import Secants
from ouu_torch.optimizer.subproblem import Model, Subproblem
from ouu_torch.quantities.losses import Weighting
from ouu_torch.sampling.equation import SampleFailure
from ouu_torch.sampling.systems import SystemSampler

_MAX_NODES = {1: 20_000, 2: 5_000, 3: 2_000}  # Of the model's mesh, which is factored many times a step.
_MAX_TRIALS = 6
_MAX_FAILURES = 16  # Of trials at which a sample has no solution. Each shortens the step tenfold.
_ELASTICITY = 1e4  # The largest multiplier, over one that would balance J's gradient.


@dataclass(frozen=True, eq=False)
class _Proposal:
    """The minimum of the `model`."""

    model: Model
    control: np.ndarray
    multipliers: np.ndarray
    margins: np.ndarray  # By which the model keeps the constraints within their limits.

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


class ProximalNewton(Method):
    """Sequential quadratic programming, with the nominal Gauss–Newton Hessian and what `Secants` add to it.

    The model's α grows by a damping σ where it has promised too much, and is nothing but that if α = 0. Constraints
    are aimed one error bar inside their limits, so that fresh samples are likely to confirm them.
    """

    def __init__(self, problem: DiscreteProblem, sampler: SystemSampler) -> None:
        super().__init__(problem, sampler)
        self._weights = problem.control_space.weights.numpy()
        self._secants = Secants()
        self._damping: float | None = None
        self._least_damping = 0.0
        self._margins: np.ndarray | None = None  # During a descent.
        self._sensitivity: tuple[Sensitivity, Tensor] | None = None  # And where it was taken.
        self._proposed: tuple[SampleObjective, object, _Proposal] | None = None  # For which means.

    @property
    def is_descending(self) -> bool:
        return self._margins is not None

    def assess(self, objective: SampleObjective) -> Iterate:
        self._proposed = None
        if not self._problem.statement.limits:
            return Iterate(objective)
        proposal, bars = self._proposal(objective), _host(Constraints(objective).bar)
        before, after = proposal.model.excess, proposal.excess
        # An error in a constraint's value moves J as far as one in the gradient does over the control's length.
        length = max(self._length(proposal.control), self._length(proposal.model.control)) or math.inf
        multipliers = proposal.multipliers * (not proposal.is_elastic.any())

        def weighted(values: np.ndarray) -> Iterate:
            objective.weigh(Weighting(torch.from_numpy(values), torch.from_numpy(values / length)))
            return Iterate(objective)

        # The step's multipliers also answer the noise in the constraints' values, which is no error of the gradient.
        least = math.inf
        if multipliers.any():
            least = weighted(_balancing(proposal.model, self._weights, is_near=before >= -4 * bars)).norm
        iterate = weighted(multipliers)
        iterate.norm = min(iterate.norm, least)
        misses = np.where(proposal.multipliers > 0, np.abs(before), before.clip(min=0))
        iterate.is_feasible = bool((misses <= bars / 2).all()) and not proposal.is_elastic.any()
        iterate.distance = max(iterate.norm, float(multipliers @ misses) / length)
        caps = proposal.model.caps
        if proposal.is_elastic.any() and caps @ after.clip(min=0) >= 0.99 * caps @ before.clip(min=0):
            iterate.unmet = int(np.argmax(caps * after))
        return iterate

    def gap(self, iterate: Iterate) -> float:
        """Less what the constraints' errors leave uncertain of J in any case."""
        proposal = self._proposal(iterate.objective)
        bars = _host(Constraints(iterate.objective).bar)
        slack = (-proposal.model.excess - 3 * bars).clip(min=0)
        return max(0.0, proposal.decrease + float(proposal.multipliers @ (slack - bars)))

    def begin(self, iterate: Iterate) -> None:
        self._margins = self._proposal(iterate.objective).margins

    def step(self, start: Iterate, evaluate: Evaluate) -> tuple[Iterate, bool]:
        trials = failures = 0
        while trials < _MAX_TRIALS:
            proposal = self._proposal(start.objective)
            if not proposal.step.any():
                break
            self._proposed = None
            try:
                objective = evaluate(torch.as_tensor(proposal.control, device="cpu"))
            except SampleFailure:
                if (failures := failures + 1) > _MAX_FAILURES:
                    raise
                self._damp(proposal, 10.0)
                continue
            trials += 1
            if self._judge(proposal, start.objective, objective):
                return self.assess(objective), True
        return start, False

    def end(self) -> None:
        self._margins = None

    def state_dict(self) -> dict[str, object]:
        state = {
            "steps": [torch.from_numpy(step) for step in self._secants.steps],
            "changes": [torch.from_numpy(change) for change in self._secants.changes],
            "damping": self._damping,
            "least damping": self._least_damping,
            "margins": None if self._margins is None else torch.from_numpy(self._margins),
        }
        return {"proximal": state}

    def restore(self, state: Mapping[str, Any], iterate: Iterate) -> Iterate:
        """Format 1 had another method, of which there is nothing to keep."""
        if (saved := state.get("proximal")) is None:
            return iterate
        self._secants = Secants(*([_host(x) for x in saved[name]] for name in ("steps", "changes")))
        self._damping, self._least_damping = saved["damping"], saved["least damping"]
        self._margins = None if saved["margins"] is None else _host(saved["margins"])
        return self.assess(iterate.objective)

    def _judge(self, proposal: _Proposal, start: SampleObjective, trial: SampleObjective) -> bool:
        """Learn from a trial, and say whether to go there: if the Lagrangian or an exact penalty function falls."""
        model, step, multipliers = proposal.model, proposal.step, proposal.multipliers
        derivative, jacobian = self._derivatives(trial)
        change = derivative - model.derivative + multipliers @ (jacobian - model.jacobian)
        self._secants.add(
            step, change - self._problem.statement.alpha * (self._problem.control_space.gram.matrix @ step)
        )

        fall, excess = float(start.value - trial.value), _host(Constraints(trial).excess) + proposal.margins
        of_lagrangian = fall + multipliers @ (model.excess - excess)
        of_penalty = fall + 2 * multipliers @ (model.excess.clip(min=0) - excess.clip(min=0))
        if abs(of_lagrangian) <= float(start.rounding):  # The slopes still tell, by the trapezoidal rule.
            of_lagrangian = proposal.decrease + (model.curvature(step) - change @ step) / 2
        is_better = max(of_lagrangian, of_penalty) > 0
        if not is_better:
            self._damp(proposal, 0.3)
        elif max(of_lagrangian, of_penalty) > 0.5 * proposal.decrease:
            assert self._damping is not None
            self._damping = max(self._damping / 10, self._least_damping)
        return is_better

    def _damp(self, proposal: _Proposal, share: float) -> None:
        """By a `share` of the model's curvature along its step."""
        assert self._damping is not None
        step = proposal.step
        self._damping = max(4 * self._damping, share * proposal.model.curvature(step) / (self._weights @ step**2))

    def _proposal(self, objective: SampleObjective) -> _Proposal:
        if self._proposed is None or self._proposed[:2] != (objective, dict(objective.estimator.counts)):
            model, constraints = self._model(objective), Constraints(objective)
            margins = _host(constraints.blur + constraints.bar) if self._margins is None else self._margins
            proposal = self._minimum(model, margins)
            if (
                proposal.excess > _host(constraints.bar) / 4
            ).any():  # No room for an error bar, as between equal limits.
                proposal = self._minimum(model, _host(constraints.blur - constraints.rounding / 2))
            self._proposed = objective, dict(objective.estimator.counts), proposal
        return self._proposed[2]

    def _minimum(self, model: Model, margins: np.ndarray) -> _Proposal:
        """The model lumps αG, which overrates it. The difference goes into the slope, until the step settles."""
        model = replace(model, excess=model.excess + margins)
        alpha, gram = self._problem.statement.alpha, self._problem.control_space.gram.matrix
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
        return _Proposal(model, control, subproblem.multipliers, margins)

    def _model(self, objective: SampleObjective) -> Model:
        statement, weights, control = self._problem.statement, self._weights, _host(objective.controls[0])
        derivative, jacobian = self._derivatives(objective)
        excess = _host(Constraints(objective).excess)
        unbounded = np.full(len(control), np.inf)
        lower, upper = (-unbounded, unbounded) if statement.setting.box is None else map(_host, statement.setting.box)
        slope = self._slope(derivative) + statement.sparsity * self._length(np.ones(len(control)))
        steepness = np.array([self._slope(row) for row in jacobian])
        distance = float((excess.clip(min=0) / np.where(steepness > 0, steepness, np.inf)).max(initial=0.0))
        nominal = self._linearized(objective.controls[0])
        if self._damping is None:
            lengths = (self._length(control), distance, abs(float(objective.value)) / (slope or math.inf))
            self._first_damping(
                slope, min(max(lengths) or math.inf, self._length(np.nan_to_num(upper - lower, posinf=1e150)))
            )
        assert self._damping is not None
        of_cost = _host(cost_derivatives(self._problem, objective.controls[0])[1])
        stiffness = (statement.alpha + self._damping) * weights + of_cost
        factor, secants = self._secants.fit(nominal, stiffness, of_cost)
        force = (
            slope + (stiffness.sum() / weights.sum() + factor * nominal.largest(weights) if distance else 0) * distance
        )
        caps = _ELASTICITY * force / np.where(steepness > 0, steepness, 1.0)
        kinks = statement.sparsity * weights
        metric = factor * nominal.metric
        return Model(
            control, derivative, stiffness, nominal, metric, secants, kinks, lower, upper, excess, jacobian, caps
        )

    def _first_damping(self, slope: float, length: float) -> None:
        """Without curvature, the `slope` would then move the control by some times its likely `length`."""
        natural = 1e-2 * slope / length if slope and 0 < length < 1e100 else 1.0
        self._least_damping = max(0.0, 1e-3 * natural - self._problem.statement.alpha) if slope else 0.0
        self._damping = 0.0 if self._problem.statement.alpha > 1e-3 * natural * bool(slope) else natural

    def _linearized(self, control: Tensor) -> Sensitivity:
        statement = self._problem.statement
        if self._sensitivity is None or not (statement.is_quadratic or torch.equal(control, self._sensitivity[1])):
            max_nodes = _MAX_NODES[statement.finest.mesh.dim]
            self._sensitivity = sensitivity(self._nominal, control, statement.alpha, max_nodes), control
        return self._sensitivity[0]

    def _derivatives(self, objective: SampleObjective) -> tuple[np.ndarray, np.ndarray]:
        """Of J without its L1 term (m,), and of the constraints (K, m)."""
        rows = _host(self._problem.control_space.gram.vector(torch.cat([objective.gradient, objective.adjoints[1:]])))
        return rows[0], rows[1:]

    def _length(self, control: np.ndarray) -> float:
        return math.sqrt(self._weights @ control**2)

    def _slope(self, derivative: np.ndarray) -> float:
        return self._length(derivative / np.where(self._weights > 0, self._weights, np.inf))


def _balancing(model: Model, weights: np.ndarray, is_near: np.ndarray) -> np.ndarray:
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
