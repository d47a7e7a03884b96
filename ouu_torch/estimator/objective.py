"""The multilevel sample objective and its gradient at given controls."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ouu_torch.discretization.mass import squared_norm
from ouu_torch.discretization.problem import DiscreteProblem, Target
from ouu_torch.estimator.bias import extrapolate_bias
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.limits import Limits
from ouu_torch.estimator.losses import SampledLosses
from ouu_torch.estimator.mean import MultilevelMean
from ouu_torch.estimator.sums import Estimator, SavedSums
from ouu_torch.quantities.tracking import Tracking, TrackingRegret
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.systems import SystemSampler


class SampleObjective:
    """J(z) = ρ(Q) + (α/2)‖z‖² with Q = ½‖u − g‖², for `controls` (C, nodes), on the samples of one generation."""

    def __init__(
        self,
        problem: DiscreteProblem,
        sampler: SystemSampler,
        controls: Tensor,
        counts: Mapping[int, int],
        generation: int = 0,
        saved: SavedSums | None = None,
    ) -> None:
        self.problem, self.sampler, self.controls = problem, sampler, controls
        self.generation = sampler.generation(problem, generation, min(counts))
        self._tracking = Corrections.of(Tracking(problem, sampler.options), sampler, self.generation, controls)
        self.threshold, self.mean = self._estimate(counts, saved)

    @property
    def estimator(self) -> Estimator:
        return self.mean.estimator

    @property
    def risk(self) -> Tensor:
        """ρ(Q), (C,)."""
        return self.threshold + self.mean["loss"]

    @property
    def value(self) -> Tensor:
        """J, (C,)."""
        mass = self.problem.discretization.finest.control_mass
        return self.risk + self.problem.statement.alpha / 2 * squared_norm(mass, self.controls)

    @property
    def gradient(self) -> Tensor:
        """The L² gradient E q + αz, (C, nodes). Autograd's derivative is the mass matrix times it."""
        statement = self.problem.statement
        controlled = statement.setting.controlled_nodes.to(self.controls.device)
        return (self.mean["adjoint"] + statement.alpha * self.controls) * controlled

    @property
    def rounding(self) -> Tensor:
        """The error that Q's cancelling terms leave in J, (C,) or (1,)."""
        return self.sampler.accuracy * self._tracking.inputs[self.sampler.finest].own.norm.detach().flatten()

    def bias(self, limits: Limits) -> float | None:
        """‖E(q − q_L)‖. A single-level estimate has no corrections, so a few samples of the last are drawn."""
        sampler, levels, source = self.sampler, self.problem.discretization.levels, self
        first = max(sampler.inputs.coarsest, sampler.finest - 2)
        if min(self.estimator.counts) > first:
            counts = {level: 4 * 2 ** (sampler.finest - level) for level in range(first, sampler.finest + 1)}
            if self.problem.statement.is_certain:
                counts = dict.fromkeys(counts, 1)
            try:
                with limits.until(1.05):
                    source = SampleObjective(self.problem, sampler, self.controls, counts, self.generation.number)
            except OutOfTime:
                return None
        corrections, ratios = [], []
        for statistics in source.mean.levels():
            level = levels[statistics.level]
            # A mesh without a free node has no correction, which is no sign of convergence.
            if level.number > first and not level.stiffness.fixed.all():
                growth = len(level.mesh.cells) / len(levels[level.number - 1].mesh.cells)
                corrections.append(statistics.correction)
                ratios.append(growth ** (1 / level.mesh.dim))
        return extrapolate_bias(corrections, ratios)

    def refine(self, tolerance: float, limits: Limits, report: Callable[[], None] | None = None) -> str | None:
        """Add samples until the gradient's RMSE meets `tolerance`, or return the reason why not."""
        while True:
            earlier, before = self.estimator, dict(self.estimator.counts)
            reason = self.mean.refine(tolerance, limits, report)
            if self.problem.statement.risk is None or earlier.counts == before:
                return reason
            # More samples move the risk's threshold. The variances of fewer stay as the guard's evidence.
            try:
                with limits.until():
                    self.threshold, self.mean = self._estimate(earlier.counts)
            except OutOfTime:
                return limits.spent
            for level, curve in earlier.curves.items():
                self.estimator.curves[level] = {n: v for n, v in curve.items() if n < earlier.counts[level]}
            if reason:
                return reason

    def _estimate(
        self, counts: Mapping[int, int], saved: SavedSums | None = None
    ) -> tuple[Tensor, MultilevelMean[Target]]:
        """The risk's threshold t (C,), and the means that go with it."""
        risk = self.problem.statement.risk
        if risk is None:
            return self.controls.new_zeros(len(self.controls)), MultilevelMean(self._tracking, counts, saved)
        threshold, regret = risk.fit(SampledLosses(self._tracking, counts))
        quantity = TrackingRegret(self.problem, self.sampler.options, threshold, regret)
        mean = MultilevelMean(replace(self._tracking, quantity=quantity), counts)
        mean.estimator.passes_to_follow = 2
        with torch.no_grad():
            curvature = mean["curvature"][:, None]
            drift = torch.where(curvature > 0, mean["curved adjoint"] / curvature, 0.0)
            quantity.drift = self.problem.discretization.hierarchy.inject(drift[..., None])
        return threshold, mean
