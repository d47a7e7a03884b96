"""The multilevel sample objective, its constraints and their gradients at given controls."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.loss_samples import LossSamples
from ouu_torch.estimator.mean import Level, MultilevelMean
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.quantities import Losses, Weighting
from ouu_torch.estimator.regrets import Fit, Regrets
from ouu_torch.estimator.sums import Estimator, SavedSums
from ouu_torch.estimator.tails import has_heavy_tail
from ouu_torch.nests import mapped
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.sampler import Sampler


class SampleObjective:
    """A program's J for `controls` (C, m), with each expectation replaced by its estimate from one stream.

    Constraints need C = 1. Without `gradients`, no adjoint is solved, and the error that counts is that of the values.
    One that is made `beside` another, at the same control, goes over its samples only once: it keeps no factors, starts
    from the other's thresholds, and takes the state's moments along.

    Attributes:
        fit: the risks' thresholds and regrets; None if all measures are means.
    """

    def __init__(
        self,
        program: Program,
        sampler: Sampler,
        controls: Tensor,
        counts: Mapping[int, int],
        stream: int = 0,
        saved: SavedSums | None = None,
        gradients: bool = True,
        beside: "SampleObjective | None" = None,
    ) -> None:
        self.program, self.sampler, self.controls = program, sampler, controls
        self.stream = sampler.stream(program.model, stream, min(counts), once=beside is not None)
        self.losses = Losses(program, gradients, moments=beside is not None)
        self.losses.weighting = mapped(lambda x: x.to(controls.device), self.losses.weighting)
        self.at_most = program.at_most.to(controls.device)
        self._corrections = Corrections.of(self.losses, sampler, self.stream, controls)
        self.fit: Fit | None = self._fitted(counts) if beside is None else beside.fit
        self.mean = self._mean(self.fit, counts, saved)

    @property
    def estimator(self) -> Estimator:
        return self.mean.estimator

    @property
    def rmse(self) -> float:
        return self.estimator.rmse

    @property
    def risk_rmse(self) -> float:
        """The largest, for a batch."""
        return float(self.estimator.scalar_rmse("loss")[: len(self.controls)].max())

    @property
    def heavy_tail(self) -> bool:
        return has_heavy_tail(self.mean)

    def levels(self) -> list[Level]:
        return self.mean.levels()

    @property
    def measures(self) -> Tensor:
        """ρ of every row: (C,), or (1 + K,)."""
        measures = self.mean["loss"]
        if self.fit is not None:
            measures = measures + self.fit.threshold.to(measures.device)
        if self._corrects_threshold:
            curvature = self.mean["curvature"].detach()
            measures = measures - torch.where(curvature > 0, self._surplus**2 / (2 * curvature), 0.0)
        return measures

    @property
    def risk(self) -> Tensor:
        """ρ(Q), (C,)."""
        return self.measures[: len(self.controls)]

    @property
    def value(self) -> Tensor:
        """J, (C,)."""
        return self.risk + self.program.penalty(self.controls)

    @property
    def whole_adjoints(self) -> Tensor:
        """The gradients of the `measures`, (rows, m), also where nothing is controlled."""
        adjoints = self.mean["adjoint"]
        return adjoints - self._surplus[:, None] * _drift(self.mean) if self._corrects_threshold else adjoints

    @property
    def adjoints(self) -> Tensor:
        """`whole_adjoints`, but zero where nothing is controlled. Times the Gram matrix, they are autograd's."""
        return self.whole_adjoints * self._controlled

    @property
    def gradient(self) -> Tensor:
        """That of J without its L1 term, (C, m)."""
        of_penalty = self.program.penalty.smooth_gradient(self.controls)
        return self.adjoints[: len(self.controls)] + of_penalty * self._controlled

    @property
    def rounding(self) -> Tensor:
        """The error that the tracking error's cancelling terms leave in J, (C,) or (1,)."""
        tracking = self.program.tracking
        size = self.risk.abs() if tracking is None else tracking.targets[-1].norm
        return self.mean.accuracy * size.detach().flatten().to(self.controls.device)

    def weigh(self, weighting: Weighting) -> None:
        """Say how the constraints count in the RMSE. Variances under other weights are forgotten."""
        self.losses.weighting = weighting
        for curve in self.estimator.curves.values():
            curve.clear()

    def refine(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        """Add samples until the RMSE meets `tolerance`, or return the reason why not."""
        while True:
            earlier, before = self.estimator, dict(self.estimator.counts)
            # A threshold from few samples does not serve many, so it is fitted again on the way.
            aim = max(tolerance, earlier.rmse / 8) if self._corrects_threshold else tolerance
            reason = self.mean.refine(aim, budget, report)
            if self.fit is None:
                return reason
            self._find_drift(self.mean)
            if self._threshold_error > aim / 3 if self._corrects_threshold else earlier.counts != before:
                try:
                    with budget.until():
                        self._fit_again()
                except OutOfTime:
                    return budget.spent
            if reason or self.estimator.rmse <= tolerance:
                return reason

    @property
    def _corrects_threshold(self) -> bool:
        """Whether the threshold's error is corrected to first order, so that it need not be these samples' own."""
        if self.fit is None or not self.losses.adjoints:
            return False
        return self.sampler.options.correct_threshold and not self.program.constraints

    @property
    def _surplus(self) -> Tensor:
        """E v′ − 1, which is 0 at the best threshold."""
        return self.mean["slope"].detach() - 1

    @property
    def _threshold_error(self) -> float:
        """What the correction leaves in the gradient: its second order, and what a fitted smoothing adds."""
        surplus = self._surplus.abs()[:, None]
        return self.program.control_space.norm((0.3 * surplus**2 + 0.01 * surplus) * _drift(self.mean))

    @property
    def _controlled(self) -> Tensor:
        return self.program.control_space.controlled.to(self.controls.device)

    def _fitted(self, counts: Mapping[int, int]) -> Fit | None:
        if not self.program.has_risks:
            return None
        sizes = [size * len(self.controls) for size in self.program.sizes]
        at_most = torch.cat([self.at_most.new_full((sizes[0],), math.inf), self.at_most])
        samples = LossSamples.of(self._corrections, counts)
        return samples.fit(self.program.measures, sizes, upload(at_most, self.sampler.options.device))

    def _fit_again(self) -> None:
        """Fit the thresholds to all samples so far. The variances seen at smaller N are kept for the guard."""
        earlier = self.estimator
        fit = self._fitted(earlier.counts)
        self.fit, self.mean = fit, self._mean(fit, earlier.counts)
        self.estimator.inherit(earlier)

    def _mean(self, fit: Fit | None, counts: Mapping[int, int], saved: SavedSums | None = None) -> MultilevelMean:
        if fit is None:
            return MultilevelMean(self._corrections, counts, saved)
        mean = MultilevelMean(replace(self._corrections, quantity=Regrets(self.losses, fit)), counts)
        mean.estimator.passes_to_follow = 0 if self._corrects_threshold else 2
        self._find_drift(mean)
        return mean

    def _find_drift(self, mean: MultilevelMean) -> None:
        quantity = mean.corrections.quantity
        if isinstance(quantity, Regrets) and quantity.adjoints:
            quantity.drift = self.program.control_space.local_means(_drift(mean)[..., None])


@torch.no_grad()
def _drift(mean: MultilevelMean) -> Tensor:
    """E v″q / E v″, (rows, m)."""
    curvature = mean["curvature"][:, None]
    return torch.where(curvature > 0, mean["curved adjoint"] / curvature, 0.0)
