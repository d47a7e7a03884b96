"""The multilevel sample objective and its gradient at given controls."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ouu_torch.fem.assembly import squared_norm
from ouu_torch.model.average import Average
from ouu_torch.model.budget import Budget
from ouu_torch.model.ensemble import Ensemble
from ouu_torch.model.state import state_inputs
from ouu_torch.model.tracking import Losses, Tracking, target_inputs
from ouu_torch.multilevel.bias import extrapolate_bias
from ouu_torch.multilevel.clock import OutOfTime
from ouu_torch.options import Options
from ouu_torch.problem import Problem
from ouu_torch.risk import CVaR, Risk

_Estimate = TypeVar("_Estimate")


class Objective(Average):
    """J(z) = ρ(Q) + (α/2)‖z‖² with Q = ½‖u − g‖², for controls (C, nodes) on frozen samples.

    Every level gets the finest mesh's load vectors, restricted. That makes the multilevel estimate of
    E q + αz the exact L² gradient of the multilevel estimate of J, as a line search needs.

    `target` replaces the problem's.
    """

    integrand: Tracking

    def __init__(
        self,
        ensemble: Ensemble,
        control: Tensor,
        counts: Mapping[int, int],
        generation: int = 0,
        *,
        target: Any = None,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self.control, self._target = control, target
        self.samples = ensemble.samples(generation, min(counts))
        self.inputs = state_inputs(ensemble, control) | target_inputs(ensemble, target)
        self._estimate(ensemble, counts, saved)

    @property
    def tracking(self) -> Tensor:
        """ρ(Q), (C,)."""
        return self.integrand.threshold + self.mean("loss")

    @property
    def value(self) -> Tensor:
        """J, (C,)."""
        return self.tracking + self.problem._alpha_value / 2 * squared_norm(
            self.problem._control_masses[-1], self.control
        )

    @property
    def gradient(self) -> Tensor:
        """The L² gradient E q + αz, (C, nodes). Autograd's derivative is the mass matrix times it."""
        return (self.mean("adjoint") + self.problem._alpha_value * self.control) * self.problem._controlled.to(
            self.control.device
        )

    def bias(self, budget: Budget) -> float | None:
        """‖E(q − q_L)‖. A single-level estimate has no corrections, so a few samples of the last are drawn."""
        ensemble, source = self.ensemble, self
        first = max(ensemble.coefficients.coarsest, ensemble.finest - 2)
        if min(self.estimator.counts) > first:
            counts = {level: 4 << ensemble.finest - level for level in range(first, ensemble.finest + 1)}
            try:
                with budget.until(1.05):
                    source = Objective(ensemble, self.control, counts, self.samples.generation, target=self._target)
            except OutOfTime:
                return None
        # A mesh without a free node has no correction, which is no sign of convergence.
        stiffness, cells = (
            self.problem._boundary.stiffness,
            [len(x.cells) for x in self.problem.domain._hierarchy.meshes],
        )
        solved = [level for level in source.levels() if level.level > first and not stiffness[level.level].fixed.all()]
        ratios = [(cells[level.level] / cells[level.level - 1]) ** (1 / self.problem.domain.dim) for level in solved]
        return extrapolate_bias([level.correction for level in solved], ratios)

    def refine(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        while True:
            before = dict(self.estimator.counts)
            reason = super().refine(tolerance, budget, report)
            if self.problem.risk is None or self.estimator.counts == before:
                return reason
            # More samples move the risk's threshold. The variances of fewer stay as the guard's evidence.
            integrand, old = self.integrand, self.estimator
            try:
                with budget.until():
                    self._estimate(self.ensemble, old.counts)
            except OutOfTime:
                self.integrand, self.estimator = integrand, old
                return budget.spent
            for level, curve in old.curves.items():
                self.estimator.curves[level] = {n: v for n, v in curve.items() if n < old.counts[level]}
            if reason:
                return reason

    def _estimate(self, ensemble: Ensemble, counts: Mapping[int, int], saved: Mapping[str, Any] | None = None) -> None:
        integrand, risk = Tracking(ensemble, self.samples, self.inputs), stated_risk(ensemble.problem, ensemble.options)
        if risk is None:
            super().__init__(integrand, counts, saved)
            return
        integrand.threshold, integrand.regret = risk._fit(Losses(integrand, counts))
        super().__init__(integrand, counts)
        self.estimator.passes_to_follow = 2
        with torch.no_grad():
            curvature = self.mean("curvature")[:, None]
            drift = torch.where(curvature > 0, self.mean("curved adjoint") / curvature, 0.0)
            integrand.drift = self.problem.domain._hierarchy.inject(drift[..., None])


def stated_risk(problem: Problem, options: Options) -> Risk | None:
    """Format 1 had a fixed default for CVaR's smoothing."""
    risk = problem.risk
    if options.edition == 1 and isinstance(risk, CVaR) and risk.smoothing is None:
        return replace(risk, smoothing=1e-3)
    return risk


def first_estimate(
    evaluate: Callable[[Mapping[int, int]], _Estimate], counts: Mapping[int, int], budget: Budget
) -> tuple[_Estimate, str | None]:
    """A run needs something to return. If time is too short for `counts`, it is one point a level, and a reason."""
    least = dict.fromkeys(counts, 1)
    if counts == least:
        return evaluate(counts), None
    try:
        with budget.until(0.9):
            return evaluate(counts), None
    except OutOfTime:
        return evaluate(least), budget.spent
