"""The multilevel sample objective, its constraints and their gradients at given controls."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError
from ouu_torch.estimator.anchor import Anchor
from ouu_torch.estimator.bias import extrapolate_bias
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.limits import Limits
from ouu_torch.estimator.losses import SampledLosses
from ouu_torch.estimator.mean import Level, MultilevelMean
from ouu_torch.estimator.moments import moments_of
from ouu_torch.estimator.penalty import penalty, smooth_gradient
from ouu_torch.estimator.sums import Estimator, SavedSums
from ouu_torch.estimator.tails import has_heavy_tail
from ouu_torch.nests import mapped
from ouu_torch.quantities.losses import Losses, LossInputs, Weighting
from ouu_torch.quantities.regrets import Fit, Regrets
from ouu_torch.sampling.clock import OutOfTime
from ouu_torch.sampling.systems import SystemSampler


class SampleObjective:
    """J(z) = ρ(Q) + penalty(z) for `controls` (C, m), on the samples of one generation.

    Constraints need C = 1. Without `gradients`, no adjoint is solved, and the error that counts is that of the values.
    One that is made `beside` another, at the same control, goes over its samples only once: it keeps no factors, starts
    from the other's thresholds, and takes the state's moments along.

    Attributes:
        fit: the risks' thresholds and regrets; None if all measures are means.
        limits: `at_most` for each of the constraints' K components.
    """

    anchor: Anchor | None = None

    def __init__(
        self,
        problem: DiscreteProblem,
        sampler: SystemSampler,
        controls: Tensor,
        counts: Mapping[int, int],
        generation: int = 0,
        saved: SavedSums | None = None,
        gradients: bool = True,
        beside: "SampleObjective | None" = None,
    ) -> None:
        self.problem, self.sampler, self.controls = problem, sampler, controls
        self.generation = sampler.generation(problem, generation, min(counts), once=beside is not None)
        self.losses = Losses(problem, sampler.options, gradients, moments=beside is not None)
        self.losses.weighting = mapped(lambda x: x.to(controls.device), self.losses.weighting)
        self.limits = constraint_limits(self.losses, problem).to(controls.device)
        self._corrections = Corrections.of(self.losses, sampler, self.generation, controls)
        self.fit: Fit | None = self._fitted(counts) if beside is None else beside.fit
        self.mean = self._mean(self.fit, counts, saved)

    def anchored(self, anchor: Anchor | None) -> "SampleObjective":
        """The same samples, as a stand-in for those of `anchor`."""
        objective = copy.copy(self)
        objective.anchor = anchor
        return objective

    def as_anchor(self, small: "SampleObjective") -> Anchor:
        """For the `small` set that this was made `beside`."""
        small = small.anchored(None)
        offset, tilt = self.risk - small.risk, self.whole_adjoints - small.whole_adjoints
        moments = moments_of(self.estimator, self.problem.discretization.nodal)
        return Anchor(
            self.controls[0], offset, tilt, self.rmse, self.risk_rmse, self.heavy_tail, self.levels(), moments
        )

    @property
    def estimator(self) -> Estimator:
        return self.mean.estimator

    @property
    def rmse(self) -> float:
        return self.estimator.rmse if self.anchor is None else self.anchor.rmse

    @property
    def heavy_tail(self) -> bool:
        return has_heavy_tail(self.mean) if self.anchor is None else self.anchor.heavy_tail

    def levels(self) -> list[Level]:
        return self.mean.levels() if self.anchor is None else self.anchor.levels

    @property
    def measures(self) -> Tensor:
        """ρ of every row: (C,), or (1 + K,)."""
        measures = self.mean["loss"]
        if self.fit is not None:
            measures = measures + self.fit.threshold.to(measures.device)
        if self._is_corrected:
            surplus, curvature = self._surplus, self.mean["curvature"].detach()
            measures = measures - torch.where(curvature > 0, surplus**2 / (2 * curvature), 0.0)
        if self.anchor is None:
            return measures
        step = self.problem.control_space.gram.vector(self.controls - self.anchor.control)
        return measures + self.anchor.offset + (self.anchor.tilt * self._controlled * step).sum(-1)

    @property
    def risk(self) -> Tensor:
        """ρ(Q), (C,)."""
        return self.measures[: len(self.controls)]

    @property
    def risk_rmse(self) -> float:
        """The largest, for a batch."""
        if self.anchor is not None:
            return self.anchor.risk_rmse
        return float(self.estimator.scalar_rmse("loss")[: len(self.controls)].max())

    @property
    def value(self) -> Tensor:
        """J, (C,)."""
        return self.risk + penalty(self.problem, self.controls)

    @property
    def adjoints(self) -> Tensor:
        """The gradients of the `measures`, (rows, m). Autograd's derivatives are the Gram matrix times them."""
        return self.whole_adjoints * self._controlled

    @property
    def whole_adjoints(self) -> Tensor:
        """The same, outside the control's region too."""
        adjoints = self.mean["adjoint"]
        if self._is_corrected:
            adjoints = adjoints - self._surplus[:, None] * _drift(self.mean)
        return adjoints if self.anchor is None else adjoints + self.anchor.tilt

    @property
    def gradient(self) -> Tensor:
        """That of J without its L1 term, (C, m)."""
        return self.adjoints[: len(self.controls)] + smooth_gradient(self.problem, self.controls) * self._controlled

    @property
    def rounding(self) -> Tensor:
        """The error that the tracking error's cancelling terms leave in J, (C,) or (1,)."""
        size = self.risk.abs() if self.problem.statement.target is None else self.problem.targets[-1].norm
        return self.sampler.accuracy * size.detach().flatten().to(self.controls.device)

    def weigh(self, weighting: Weighting) -> None:
        """Say how the constraints count in the RMSE. Variances under other weights are forgotten."""
        self.losses.weighting = weighting
        for curve in self.estimator.curves.values():
            curve.clear()

    def bias(self, limits: Limits) -> float | None:
        """‖E(q − q_L)‖, from the last two corrections.

        A few samples of them are drawn if the estimate has none, or if its own show the effect of local means too.
        """
        sampler, levels, seen = self.sampler, self.problem.discretization.levels, self.levels()
        first, counts = max(sampler.inputs.coarsest, sampler.finest - 2), {own.level: own.samples for own in seen}
        wanted = {level: 4 * 2 ** (sampler.finest - level) for level in range(first + 1, sampler.finest + 1)}
        if min(counts) <= first and not self._lacks_spread:
            sources = sampler.inputs.fields.values()
            wanted = {level: min(count, counts[level]) for level, count in wanted.items()}
            wanted = {
                level: count
                for level, count in wanted.items()
                if any(source.is_averaged(level - 1) for source in sources)
            }
        if wanted:
            try:
                with limits.until(1.05):
                    drawn = self._injected_levels(wanted)
            except OutOfTime:
                return None
            seen = list(({own.level: own for own in seen} | {own.level: own for own in drawn}).values())
            seen.sort(key=lambda own: own.level)
        corrections, ratios = [], []
        for statistics in seen:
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
            # A threshold from few samples does not serve many, so it is fitted again on the way.
            aim = max(tolerance, earlier.rmse / 8) if self._is_corrected else tolerance
            reason = self.mean.refine(aim, limits, report)
            if self.fit is None:
                return reason
            self._find_drift(self.mean)
            if self._threshold_error > aim / 3 if self._is_corrected else earlier.counts != before:
                try:
                    with limits.until():
                        self._fit_again()
                except OutOfTime:
                    return limits.spent
            if reason or self.estimator.rmse <= tolerance:
                return reason

    @property
    def _is_corrected(self) -> bool:
        """Whether the error of the threshold is corrected to first order, so that it need not be these samples' own."""
        if self.fit is None or self.losses.measured != "adjoint":
            return False
        return not self.sampler.options.is_plain and not self.problem.statement.limits

    @property
    def _lacks_spread(self) -> bool:
        """Whether it has risks of what never varies. Each is then that value, and a coarser mesh's misses its kink."""
        statement = self.problem.statement
        varies = statement.variables or any(field.law.variance for field in statement.fields.values())
        return self.fit is not None and not varies

    @property
    def _surplus(self) -> Tensor:
        """E v′ − 1, which is 0 at the best threshold."""
        return self.mean["slope"].detach() - 1

    @property
    def _threshold_error(self) -> float:
        """What the correction leaves in the gradient: its second order, and what a fitted smoothing adds."""
        surplus = self._surplus.abs()[:, None]
        return self.problem.control_space.norm((0.3 * surplus**2 + 0.01 * surplus) * _drift(self.mean))

    @property
    def _controlled(self) -> Tensor:
        return self.problem.statement.setting.controlled.to(self.controls.device)

    def _injected_levels(self, counts: Mapping[int, int]) -> list[Level]:
        """The corrections of these levels, with the finest grid's field on every mesh."""
        first = min(counts) - 1
        generation = self.sampler.inputs.generation(self.problem, self.generation.number, first, injected=True)
        corrections = Corrections.of(self.losses, self.sampler, generation, self.controls)
        counts = dict.fromkeys(counts, 1) if self.problem.statement.is_certain else counts
        if self.fit is not None and not self._lacks_spread:
            corrections = replace(corrections, quantity=Regrets(self.losses, self.fit))
        return MultilevelMean(corrections, {first: 1, **counts}).levels()[1:]

    def _fitted(self, counts: Mapping[int, int]) -> Fit | None:
        statement = self.problem.statement
        if not statement.has_risks:
            return None
        sizes = [size * len(self.controls) for size in self.losses.sizes]
        limits = torch.cat([self.limits.new_full((sizes[0],), math.inf), self.limits])
        return SampledLosses.of(self._corrections, counts).fit(
            statement, sizes, upload(limits, self.sampler.options.device)
        )

    def _fit_again(self) -> None:
        """To the samples so far. The variances of fewer stay as the guard's evidence."""
        earlier = self.estimator
        fit = self._fitted(earlier.counts)
        self.fit, self.mean = fit, self._mean(fit, earlier.counts)
        self.estimator.inherit(earlier)

    def _mean(
        self,
        fit: Fit | None,
        counts: Mapping[int, int],
        saved: SavedSums | None = None,
    ) -> MultilevelMean[LossInputs]:
        if fit is None:
            return MultilevelMean(self._corrections, counts, saved)
        mean = MultilevelMean(replace(self._corrections, quantity=Regrets(self.losses, fit)), counts)
        mean.estimator.passes_to_follow = 0 if self._is_corrected else 2
        self._find_drift(mean)
        return mean

    def _find_drift(self, mean: MultilevelMean[LossInputs]) -> None:
        quantity = mean.corrections.quantity
        if isinstance(quantity, Regrets) and quantity.measured == "adjoint":
            quantity.drift = self.problem.control_space.ladder.local_means(_drift(mean)[..., None])


@torch.no_grad()
def _drift(mean: MultilevelMean[LossInputs]) -> Tensor:
    """E v″q / E v″, (rows, m)."""
    curvature = mean["curvature"][:, None]
    return torch.where(curvature > 0, mean["curved adjoint"] / curvature, 0.0)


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
