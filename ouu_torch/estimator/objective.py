"""The multilevel sample objective, its constraints and their gradients at given controls."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError
from ouu_torch.estimator.bias import extrapolate_bias
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.limits import Limits
from ouu_torch.estimator.losses import SampledLosses
from ouu_torch.estimator.mean import MultilevelMean
from ouu_torch.estimator.penalty import penalty, smooth_gradient
from ouu_torch.estimator.sums import Estimator, SavedSums
from ouu_torch.quantities.losses import Fit, Losses, LossInputs, Regrets, Weighting
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.systems import SystemSampler


class SampleObjective:
    """J(z) = ρ(Q) + penalty(z) for `controls` (C, m), on the samples of one generation.

    Constraints need C = 1. Without `gradients`, no adjoint is solved, and the error that counts is that of the values.

    Attributes:
        fit: the risks' thresholds and regrets; None if all measures are means.
        limits: `at_most` for each of the constraints' K components.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        sampler: SystemSampler,
        controls: Tensor,
        counts: Mapping[int, int],
        generation: int = 0,
        saved: SavedSums | None = None,
        gradients: bool = True,
    ) -> None:
        self.problem, self.sampler, self.controls = problem, sampler, controls
        self.generation = sampler.generation(problem, generation, min(counts))
        self.losses = Losses(problem, sampler.options, gradients)
        self.limits = constraint_limits(self.losses, problem).to(controls.device)
        self._corrections = Corrections.of(self.losses, sampler, self.generation, controls)
        self.fit, self.mean = self._estimate(counts, saved)

    @property
    def estimator(self) -> Estimator:
        return self.mean.estimator

    @property
    def measures(self) -> Tensor:
        """ρ of every row: (C,), or (1 + K,)."""
        return self.mean["loss"] if self.fit is None else self.fit.threshold + self.mean["loss"]

    @property
    def risk(self) -> Tensor:
        """ρ(Q), (C,)."""
        return self.measures[: len(self.controls)]

    @property
    def risk_rmse(self) -> float:
        """The largest, for a batch."""
        return float(self.estimator.scalar_rmse("loss")[: len(self.controls)].max())

    @property
    def value(self) -> Tensor:
        """J, (C,)."""
        return self.risk + penalty(self.problem, self.controls)

    @property
    def adjoints(self) -> Tensor:
        """The gradients of the `measures`, (rows, m). Autograd's derivatives are the Gram matrix times them."""
        return self.mean["adjoint"] * self._controlled

    @property
    def gradient(self) -> Tensor:
        """That of J without its L1 term, (C, m)."""
        return self.adjoints[: len(self.controls)] + smooth_gradient(self.problem, self.controls) * self._controlled

    @property
    def rounding(self) -> Tensor:
        """The error that the tracking error's cancelling terms leave in J, (C,) or (1,)."""
        target = self._corrections.inputs[self.sampler.finest].own.target
        return self.sampler.accuracy * (self.risk.abs() if target is None else target.norm).detach().flatten()

    def weigh(self, weighting: Weighting) -> None:
        """Say how the constraints count in the RMSE. Variances under other weights are forgotten."""
        self.losses.weighting = weighting
        for curve in self.estimator.curves.values():
            curve.clear()

    def bias(self, limits: Limits) -> float | None:
        """‖E(q − q_L)‖. A single-level estimate has no corrections, so a few samples of the last are drawn."""
        sampler, levels, mean = self.sampler, self.problem.discretization.levels, self.mean
        first = max(sampler.inputs.coarsest, sampler.finest - 2)
        if min(self.estimator.counts) > first:
            counts = {level: 4 * 2 ** (sampler.finest - level) for level in range(first, sampler.finest + 1)}
            if self.problem.statement.is_certain:
                counts = dict.fromkeys(counts, 1)
            try:
                with limits.until(1.05):
                    mean = self._mean(self._at_levels(first), self.fit, counts)
            except OutOfTime:
                return None
        corrections, ratios = [], []
        for statistics in mean.levels():
            level = levels[statistics.level]
            # A mesh without a free node has no correction, which is no sign of convergence.
            if level.number > first and not level.stiffness.fixed.all():
                growth = len(level.mesh.cells) / len(levels[level.number - 1].mesh.cells)
                corrections.append(statistics.correction)
                ratios.append(growth ** (1 / level.mesh.dim))
        return extrapolate_bias(corrections, ratios)

    def refine(self, tolerance: float, limits: Limits, report: Callable[[], None] | None = None) -> str | None:
        """Add samples until the RMSE meets `tolerance`, or return the reason why not."""
        while True:
            earlier, before = self.estimator, dict(self.estimator.counts)
            reason = self.mean.refine(tolerance, limits, report)
            if self.fit is None or earlier.counts == before:
                return reason
            # More samples move the risk's threshold. The variances of fewer stay as the guard's evidence.
            try:
                with limits.until():
                    self.fit, self.mean = self._estimate(earlier.counts)
            except OutOfTime:
                return limits.spent
            for level, curve in earlier.curves.items():
                self.estimator.curves[level] = {n: v for n, v in curve.items() if n < earlier.counts[level]}
            if reason:
                return reason

    @property
    def _controlled(self) -> Tensor:
        return self.problem.statement.setting.controlled.to(self.controls.device)

    def _at_levels(self, first: int) -> Corrections[LossInputs]:
        generation = self.sampler.generation(self.problem, self.generation.number, first)
        return Corrections.of(self.losses, self.sampler, generation, self.controls)

    def _estimate(
        self, counts: Mapping[int, int], saved: SavedSums | None = None
    ) -> tuple[Fit | None, MultilevelMean[LossInputs]]:
        statement = self.problem.statement
        if not statement.has_risks:
            return None, MultilevelMean(self._corrections, counts, saved)
        sizes = [size * len(self.controls) for size in self.losses.sizes]
        limits = torch.cat([self.limits.new_full((sizes[0],), math.inf), self.limits])
        fit = SampledLosses.of(self._corrections, counts).fit(statement, sizes, limits)
        return fit, self._mean(self._corrections, fit, counts)

    def _mean(
        self, corrections: Corrections[LossInputs], fit: Fit | None, counts: Mapping[int, int]
    ) -> MultilevelMean[LossInputs]:
        if fit is None:
            return MultilevelMean(corrections, counts)
        quantity = Regrets(self.losses, fit)
        mean = MultilevelMean(replace(corrections, quantity=quantity), counts)
        mean.estimator.passes_to_follow = 2
        if quantity.measured == "adjoint":
            with torch.no_grad():
                curvature = mean["curvature"][:, None]
                drift = torch.where(curvature > 0, mean["curved adjoint"] / curvature, 0.0)
                quantity.drift = self.problem.control_space.ladder.local_means(drift[..., None])
        return mean


def constraint_limits(losses: Losses, problem: DiscreteProblem) -> Tensor:
    """`at_most` for each component, (K,)."""
    limits = [torch.empty(0, dtype=torch.float64, device="cpu")]
    for limit, own in zip(problem.statement.limits, losses.constraints, strict=True):
        try:
            limits.append(limit.at_most.detach().expand(own.shape).flatten())
        except RuntimeError:
            raise InputError(
                f"{limit.functional.name} has the shape {tuple(own.shape)}, and its `at_most` has "
                f"{tuple(limit.at_most.shape)}. Give one number, or one for each component."
            ) from None
    return torch.cat(limits)
