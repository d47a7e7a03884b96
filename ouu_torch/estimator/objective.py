"""The multilevel sample objective, its constraints and their gradients at given controls."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.estimator.budget import Budget
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.loss_samples import LossSamples
from ouu_torch.estimator.mean import Level, MultilevelMean
from ouu_torch.estimator.pilot import pilot_level
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.proposals import choose_importance
from ouu_torch.estimator.quantities import Losses, Weighting
from ouu_torch.estimator.regrets import Regrets
from ouu_torch.estimator.statistics import ConstraintStatistics, LevelChange
from ouu_torch.estimator.sums import Estimator, SavedSums
from ouu_torch.estimator.tails import has_heavy_tail
from ouu_torch.estimator.thresholds import Fit, change_with_threshold
from ouu_torch.model.functional import WithoutGradient
from ouu_torch.nests import mapped
from ouu_torch.risks.measures import CVaR
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.importance import Importance
from ouu_torch.sampling.sampler import Sampler
from ouu_torch.sampling.stream import PILOT, Stream

_LEAST_DENSITY = 0.3  # Samples that show less have missed the quantile.
_MOST_GROWTH = 2
_PILOT_SHARE = 0.4  # Of the time allowed.
_NO_SURPLUS = 1e-9
_SLACK = 8.0  # Error bars.


class SampleObjective:
    """A program's J for `controls` (C, m), with each expectation replaced by its estimate from one stream.

    Constraints need C = 1. Without `gradients`, no adjoint is solved, and the error that counts is that of the values.
    One that is made `beside` another, at the same control, goes over its samples only once: it keeps no factors, starts
    from the other's thresholds and weights, and takes the state's moments along. It takes the other's word for the
    gradients of constraints that are far from their bounds.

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
        importance: Importance | None = None,
    ) -> None:
        self.program, self.sampler, self.controls, self._beside = program, sampler, controls, beside
        self.stream = sampler.stream(program.model, stream, min(counts), importance, once=beside is not None)
        self.at_most = program.at_most.to(controls.device)
        self.losses = Losses(program, gradients, moments=beside is not None)
        self.losses.weighting = mapped(lambda x: x.to(controls.device), (beside or self).losses.weighting)
        self._is_borrowed = self._skip_slack_constraints(beside) if beside and program.constraints else None
        self._corrections = Corrections.of(self.losses, sampler, self.stream, controls)
        self._fitted_to: dict[int, int] = {}
        self.fit: Fit | None = self._fitted(counts) if beside is None else beside.best_fit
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
        importance = self.stream.importance
        if importance is None:
            quantity, first = self.mean.corrections.quantity, min(self.estimator.counts)
            try:
                importance = choose_importance(quantity, self.sampler, self.program.model, self.controls, first)
            except OutOfTime:
                importance = Importance()
        return has_heavy_tail(self.estimator, importance)

    @property
    def has_active_constraints(self) -> bool:
        return bool(self.losses.weighting.multipliers.any())

    @property
    def judged_stream(self) -> Stream:
        """That of the samples whose errors are reported."""
        return self.stream

    @property
    def best_fit(self) -> Fit | None:
        """With each quantile's threshold where its measure is."""
        if self.fit is None or not self.program.constraints:
            return self.fit
        measures = upload(self.measures, self.fit.threshold.device)
        return self.fit._replace(threshold=measures.where(self.fit.is_quantile, self.fit.threshold))

    def on_the_same_samples(self) -> Callable[[Tensor], "SampleObjective"]:
        """Makes one without gradients, at any controls. It keeps none of this one's sums alive."""
        counts, stream = dict(self.estimator.counts), self.stream
        options: dict[str, Any] = {"stream": stream.number, "importance": stream.importance, "gradients": False}
        return partial(SampleObjective, self.program, self.sampler, counts=counts, **options)

    def changes(self) -> dict[int, LevelChange]:
        """Of its last two corrections, which tell the bias."""
        estimator, finest = self.estimator, self.sampler.finest
        levels = [level for level in estimator.counts if level > max(min(estimator.counts), finest - 2)]
        return {level: LevelChange.of(self.mean.corrections.quantity, estimator, level) for level in levels}

    def constraint_statistics(self) -> ConstraintStatistics:
        return ConstraintStatistics.of(self.measures, self.estimator, self.fit, self._densities, self._smooths_counts)

    def levels(self) -> list[Level]:
        return self.mean.levels()

    @property
    def measures(self) -> Tensor:
        """ρ of every row: (C,), or (1 + K,)."""
        measures = self.mean["loss"]
        if self._beside is not None:
            measures = measures / self._densities
        if self.fit is not None:
            measures = measures + self.fit.threshold.to(measures.device)
        if measures.requires_grad and self.fit is not None and self.fit.can_follow:
            measures = measures + change_with_threshold(self.fit, self.mean["regret moments"])
        if self._corrects_threshold:
            measures = measures - self._gain_of_threshold
        return measures

    @property
    def risk(self) -> Tensor:
        """ρ(Q), (C,)."""
        return self.measures[: len(self.controls)]

    @property
    def value(self) -> Tensor:
        """J, (C,)."""
        return self.risk + self._penalty

    @cached_property
    def _penalty(self) -> Tensor:
        return self.program.penalty(self.controls)

    @property
    def whole_adjoints(self) -> Tensor:
        """The gradients of the `measures`, (rows, m), also where nothing is controlled."""
        adjoints = self.mean["adjoint"]
        if self._corrects_threshold:
            adjoints = adjoints - self._surplus[:, None] * _drift(self.mean)
        if self._beside is None or self._is_borrowed is None:
            return adjoints
        return self._beside.whole_adjoints.where((self._is_borrowed | self.missed_quantiles)[:, None], adjoints)

    @property
    def missed_quantiles(self) -> Tensor:
        """Which rows have a quantile with hardly a sample near its threshold."""
        return self._is_quantile & (self.mean["slope"] < _LEAST_DENSITY) if self.fit else self._is_quantile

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
        size = self.risk.abs() if tracking is None else tracking.whole_target(-1).norm
        return self.mean.accuracy * size.detach().flatten().to(self.controls.device)

    def weigh(self, weighting: Weighting) -> None:
        """Say how the constraints count in the RMSE. Variances under other weights are forgotten."""
        self.losses.weighting = weighting
        self.estimator.forget_variances()

    def refine(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        """Add samples until the RMSE meets `tolerance`, or return the reason why not."""
        while True:
            earlier, before = self.estimator, dict(self.estimator.counts)
            # A threshold from few samples does not serve many, so it is fitted again on the way.
            aim = max(tolerance, earlier.rmse / 8) if self._corrects_threshold else tolerance
            reason = self.mean.refine(aim, budget, report)
            if self.fit is None:
                return reason
            if not reason and self._smooths_counts and self.has_active_constraints and self.fit.is_quantile.any():
                self.mean.fill_first_level(budget)  # Its count limits a probability's error.
            self._find_drift(self.mean)
            if self._needs_fit(aim) if self._corrects_threshold else earlier.counts != before:
                try:
                    with budget.until():
                        self._fit_again()
                except OutOfTime:
                    return budget.spent
            if reason or self.estimator.rmse <= tolerance:
                return reason

    def refine_value(self, tolerance: float, budget: Budget, report: Callable[[], None] | None = None) -> str | None:
        """Likewise for J's own RMSE."""
        if self.risk_rmse <= tolerance:
            return None
        if tolerance < (rounding := float(self.rounding.max())):
            return f"Rounding leaves an error of about {rounding:.1g} in J. Raise `objective_tolerance`."

        def variances() -> dict[int, float]:
            by_level = self.estimator.scalar_variances("loss")
            worst = int(sum(by_level.values(), torch.zeros(()))[: len(self.controls)].argmax())
            return {level: float(own[worst]) for level, own in by_level.items()}

        while self.risk_rmse > tolerance:
            before = dict(self.estimator.counts)
            if reason := self.mean.refine(tolerance, budget, report, variances):
                return reason.replace("`tolerance`", "`objective_tolerance`")
            if self.estimator.counts == before:  # The two sums differ by rounding.
                break
            if self.fit is not None and self._beside is None:
                try:
                    with budget.until():
                        self._fit_again()
                except OutOfTime:
                    return budget.spent
        return None

    def _skip_slack_constraints(self, beside: "SampleObjective") -> Tensor:
        """Spare them their adjoints. Returns which rows those are."""
        statistics, sizes = beside.constraint_statistics(), self.program.sizes[1:]
        error = torch.maximum(statistics.rmse, statistics.quantile_rmse)
        is_slack = (statistics.measure + _SLACK * error < self.at_most) & (self.losses.weighting.multipliers == 0)
        skipped = [False, *(bool(own.all()) for own in is_slack.split(sizes))]
        pairs = zip(self.losses.functionals, skipped, strict=True)
        self.losses.functionals = [WithoutGradient(own) if is_skipped else own for own, is_skipped in pairs]
        self.losses.adjoints -= sum(size for size, is_skipped in zip(sizes, skipped[1:], strict=True) if is_skipped)
        return torch.from_numpy(np.repeat(skipped, self.program.sizes))

    @property
    def _is_quantile(self) -> Tensor:
        if self.fit is None:
            return torch.zeros((), dtype=torch.bool, device=self.controls.device)
        return self.fit.is_quantile.to(self.controls.device)

    @property
    def _densities(self) -> Tensor:
        """At each quantile's threshold, over the density that its regret was fitted with. For other rows, 1."""
        if self._beside is None or self.fit is None:
            return torch.ones_like(self.mean["loss"])
        return self.mean["slope"].clamp(min=_LEAST_DENSITY).where(self._is_quantile, 1.0)

    @property
    def _is_continuous(self) -> bool:
        return not self.program.model.description.has_discrete_inputs

    @property
    def _smooths_counts(self) -> bool:
        return self.sampler.options.adapts and self._is_continuous

    @property
    def _corrects_threshold(self) -> bool:
        """Whether the threshold's error is corrected to first order, so that it need not be these samples' own."""
        if self.fit is None or not self.losses.adjoints or (self._beside is None and not self._is_continuous):
            return False
        return self.sampler.options.correct_threshold and (self._beside is not None or not self.program.constraints)

    @property
    def _surplus(self) -> Tensor:
        """E v′ − 1, which is 0 at the best threshold."""
        assert self.fit is not None
        return self.mean["slope"].detach() + self.fit.usual_slope.to(self.controls.device) - 1

    @property
    def _gain_of_threshold(self) -> Tensor:
        """By which a Newton step in t lowers each risk. Between two samples, a sharp regret has no curvature."""
        assert self.fit is not None
        curvature, surplus = self.mean["curvature"].detach(), self._surplus.abs()
        size = self.fit.threshold.to(surplus.device).abs() + self.mean["loss"].detach().abs()
        gain = surplus * (surplus / (2 * curvature)).minimum(size)
        return gain.where((curvature > 0) & ~self._is_quantile, 0.0)

    def _needs_fit(self, rmse: float) -> bool:
        """A smoothing that was fitted to far fewer samples has an error that nothing shows or corrects."""
        risk, counts = self.program.risk, self.estimator.counts
        is_fitted = isinstance(risk, CVaR) and risk.smoothing is None and self.sampler.options.adapts
        has_grown = any(counts.get(level, 0) > _MOST_GROWTH * count for level, count in self._fitted_to.items())
        has_lost_curvature = isinstance(risk, CVaR) and counts != self._fitted_to and self._misses_curvature
        return has_lost_curvature or (is_fitted and has_grown) or self._threshold_error > rmse / 3

    @property
    def _misses_curvature(self) -> bool:
        """Whether the risk's threshold is off, and too few samples lie near it to tell how far."""
        is_unknown = self.mean["curvature"] <= 2 * self.estimator.scalar_rmse("curvature")
        return bool((is_unknown & (self._surplus.abs() > _NO_SURPLUS))[: len(self.controls)].any())

    @property
    def _threshold_error(self) -> float:
        """What the correction leaves in the gradient: its second order, and what a fitted smoothing adds."""
        surplus = self._surplus.abs().where(~self._is_quantile, 0.0)[:, None]
        error = self.losses.lagrangian((0.3 * surplus**2 + 0.01 * surplus) * _drift(self.mean))
        return self.program.control_space.norm(self.losses.weighting.unbalanced(error[..., None])[..., 0])

    @property
    def _controlled(self) -> Tensor:
        return self.program.control_space.controlled.to(self.controls.device)

    def _fitted(self, counts: Mapping[int, int]) -> Fit | None:
        if not self.program.has_risks:
            return None
        self._fitted_to = dict(counts)
        sizes = [size * len(self.controls) for size in self.program.sizes]
        at_most = torch.cat([self.at_most.new_full((sizes[0],), math.inf), self.at_most])
        samples = LossSamples.of(self._corrections, counts)
        fit = samples.fit(self.program.measures, sizes, upload(at_most, self.sampler.options.device))
        keeps_smoothing = not self.sampler.options.adapt_to_samples and bool(fit.is_quantile.any())
        return fit._replace(can_follow=False) if keeps_smoothing else fit

    def _fit_again(self) -> None:
        """Fit the thresholds to all samples so far. The variances seen at smaller N are kept for the guard."""
        earlier = self.estimator
        fit = self._fitted(earlier.counts)
        self.fit, self.mean = fit, self._mean(fit, earlier.counts)
        self.estimator.inherit(earlier)

    def _mean(self, fit: Fit | None, counts: Mapping[int, int], saved: SavedSums | None = None) -> MultilevelMean:
        if fit is None:
            return MultilevelMean(self._corrections, counts, saved)
        regrets = Regrets(self.losses, fit, smooth_counts=self._smooths_counts)
        mean = MultilevelMean(replace(self._corrections, quantity=regrets), counts)
        mean.estimator.passes_to_follow = 0 if self._corrects_threshold else 2
        self._find_drift(mean)
        return mean

    def _find_drift(self, mean: MultilevelMean) -> None:
        quantity = mean.corrections.quantity
        if isinstance(quantity, Regrets) and quantity.adjoints:
            quantity.drift = self.program.control_space.local_means(_drift(mean)[..., None])


def importance_at(
    program: Program, sampler: Sampler, controls: Tensor, budget: Budget, like: SampleObjective | None = None
) -> Importance | None:
    """As pilot samples choose it, for the errors that count in an objective `like` that one. None is to guess it."""
    description, options = program.model.description, sampler.options
    if not options.adapts:
        return None
    first = description.first_level if like is None else min(like.estimator.counts)
    try:
        with budget.until(_PILOT_SHARE if like is None else 1.0):
            if like is None and program.has_risks:
                counts = {pilot_level(description, first): 16}
                like = SampleObjective(program, sampler, controls, counts, PILOT, importance=Importance())
            quantity = Losses(program) if like is None else like.mean.corrections.quantity
            return choose_importance(quantity, sampler, program.model, controls, first)
    except OutOfTime:
        return Importance()


@torch.no_grad()
def _drift(mean: MultilevelMean) -> Tensor:
    """E v″q / E v″, (rows, m)."""
    curvature = mean["curvature"][:, None]
    return torch.where(curvature > 0, mean["curved adjoint"] / curvature, 0.0)
