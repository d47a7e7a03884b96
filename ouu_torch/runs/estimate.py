"""Estimate J and its gradient at one control."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.estimator import adaptivity
from ouu_torch.estimator.adaptivity import Tolerances
from ouu_torch.estimator.bias import Bias, bias_of
from ouu_torch.estimator.budget import first_estimate
from ouu_torch.estimator.mean import warm_up
from ouu_torch.estimator.objective import SampleObjective, importance_at
from ouu_torch.estimator.sums import SavedSums
from ouu_torch.model.solution import SampleFailure
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, statement_of
from ouu_torch.runs.bar import with_bar
from ouu_torch.runs.results import Callback, Progress, Result
from ouu_torch.runs.run import Run
from ouu_torch.sampling.importance import Importance
from ouu_torch.sampling.sampler import Sampler
from ouu_torch.statement.data import Data


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """What `estimate` returns: J and its gradient at one control, with their errors.

    Attributes:
        cost: of its samples, counted in samples on the finest level.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), target=0.1)
        >>> rough = ouu.estimate(problem, 1.0, tolerance=1e-4)
        >>> rough.refine(1e-6).rmse <= 1e-6
        True
    """

    cost: float
    _arguments: dict[str, Any] = field(repr=False)

    def refine(self, tolerance: float | None = None, **options: Any) -> "Estimate":
        """Go on to a tighter `tolerance` or `objective_tolerance`, keeping all samples. `options` may raise a budget.

        The result is that of asking for the tighter one at once.
        """
        if not self._arguments:
            raise InputError("A loaded estimate has neither its problem nor its samples. Call `estimate` again.")
        return estimate(**{**self._arguments, **options}, tolerance=self.tolerance if tolerance is None else tolerance)


@torch.inference_mode(False)
@torch.no_grad()
def estimate(
    problem: Problem,
    control: object,
    tolerance: float | None = None,
    *,
    max_levels: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    resume: Mapping[str, Any] | None = None,
    **options: object,
) -> Estimate:
    """Estimate J and its gradient at one control, with their errors.

    Args:
        problem: whose J and constraints to estimate.
        control: z, as data or an earlier result.
        tolerance: the RMSE that the gradient must reach, in L². By default it follows the problem's scale.
        max_levels: refine the mesh, up to this many levels, and the field's grid, until bias and RMSE together meet
            the tolerances. By default nothing is refined.
        callback: gets a `Progress` after each doubling of a level's samples.
        progress: show a bar, in a terminal or a notebook.
        resume: the `state` of a `Progress`, to continue from.
        **options: how to sample and solve, such as `objective_tolerance` or `seed`. See :doc:`/options`.

    Returns:
        The `Estimate`. If it misses the tolerance, `converged` is false and there is a `ConvergenceWarning`.

    Raises:
        InputError: if an argument cannot be used.
        NumericalError: if a sample has no solution.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(dim=2, levels=3), ouu.Matern(), target=0.1)
        >>> round(ouu.estimate(problem, control=0.0).objective, 6)  # ½ · 0.1²
        0.005
    """
    with sharing_cores(), with_bar(callback, progress, training=False) as report:
        run = Run(statement_of(problem), Options.parse(options), tolerance, max_levels, report, resume)
        estimation = _Estimation(run, run.data("control", control))
        bias, reason = estimation.complete()
    state = estimation.progress(estimation.expected_seconds(last=True)).state
    fields = run.result_fields(estimation.objective, bias, reason)
    result = Estimate(
        **fields,
        cost=sum(level.cost for level in fields["levels"]),
        _arguments={"problem": problem, "control": control, "max_levels": max_levels, **options, "resume": state},
    )
    return run.delivered(result)


class _Estimation:
    objective: SampleObjective
    _out_of_time: str | None

    def __init__(self, run: Run, control: Data) -> None:
        self._run, self._control, self._step = run, control, -1
        self._known_bias: tuple[object, Bias | None] | None = None  # With the samples that it is from.
        run.sign("gradient", control=run.control(control))
        if (state := run.resumed) is not None:
            while run.levels < state["levels"]:
                self._control = run.add_level(self._control)
            self._step = state["step"]

    def complete(self) -> tuple[Bias | None, str | None]:
        """The bias, and the reason if the tolerance is missed."""
        while True:
            state = self._run.resumed
            try:
                self._out_of_time = self._resume(state) if state else self._begin()
                return self._refine()
            except SampleFailure as failure:
                self._run.drop_level(failure)

    def expected_seconds(self, last: bool = False) -> float:
        estimator, tolerance = self.objective.estimator, self._run.tolerances.gradient
        return self._run.budget.expected_seconds(estimator, tolerance, tolerance, estimator.passes_to_follow, last)

    def progress(self, seconds: float, bias: Bias | None = None) -> Progress:
        objective, importance = self.objective, self.objective.stream.importance
        state = {"step": self._step, "importance": importance and importance.stored()}
        norm = objective.program.control_space.norm(objective.gradient)
        levels = objective.mean.levels()
        return self._run.progress(objective, norm, levels, state | objective.estimator.state_dict(), seconds, bias)

    def _refine(self) -> tuple[Bias | None, str | None]:
        run, tolerances = self._run, self._run.tolerances
        if run.max_levels is None:
            reason = self._out_of_time or self._sample_to(tolerances)
            return self._bias(), reason
        halves = Tolerances(*(own / math.sqrt(2) for own in tolerances))
        while not self._out_of_time:  # More samples change the estimate of the bias.
            bias, estimator, levels = self._bias(), self.objective.estimator, run.levels
            needed = adaptivity.needed_refinement(bias, halves)
            if any(needed) and (reason := run.budget.refusal(estimator.counts, {})):
                return bias, reason
            if any(needed) and self._is_clear(bias) and (control := run.refine(needed, self._control)) is not None:
                # The coarse loads are restrictions of the finest, so the points are kept but solved again.
                counts = (
                    adaptivity.add_level(estimator.counts, run.options) if run.levels > levels else estimator.counts
                )
                self._control = control
                self._out_of_time = self._begin(counts)
                continue
            shares = adaptivity.sampling_shares(bias, tolerances)
            if self._meets(shares or tolerances):
                return bias, None if shares else adaptivity.too_coarse(bias, tolerances, run.levels)
            errors = self.objective.rmse, self.objective.risk_rmse
            aims = (max(aim, error / 4) for aim, error in zip(shares or tolerances, errors, strict=True))
            if reason := self._sample_to(Tolerances(*aims)):
                return self._bias(), reason
        return self._bias(), self._out_of_time

    def _is_clear(self, bias: Bias | None) -> bool:
        """Whether a bias that is too large is more than the noise of the samples so far."""
        tolerances, objective = self._run.tolerances, self.objective
        if bias is None or self._meets(tolerances):
            return True
        of_gradient = bias.gradient > max(objective.rmse, tolerances.gradient / math.sqrt(2))
        return of_gradient or bias.objective > max(objective.risk_rmse, tolerances.objective / math.sqrt(2))

    def _meets(self, tolerances: Tolerances) -> bool:
        objective = self.objective
        return objective.rmse <= tolerances.gradient and objective.risk_rmse <= tolerances.objective * (1 + 1e-12)

    def _sample_to(self, tolerances: Tolerances) -> str | None:
        objective, budget, reason = self.objective, self._run.budget, None
        while not reason:
            reason = objective.refine(tolerances.gradient, budget, self._notify)
            reason = reason or objective.refine_value(tolerances.objective, budget, self._notify)
            if self._meets(tolerances):
                break
        return reason

    def _bias(self) -> Bias | None:
        samples = self.objective.estimator, dict(self.objective.estimator.counts)
        if self._known_bias is None or self._known_bias[0] != samples:
            self._known_bias = samples, bias_of(self.objective, self._run.budget)
        return self._known_bias[1]

    def _resume(self, state: Mapping[str, Any]) -> str | None:
        if max(state["counts"].values()) == 1 and self._run.options.cautious:  # Time has cut the warm-up short.
            return self._begin()
        run = self._run
        importance = Importance.restored(state["importance"])
        evaluate = partial(SampleObjective, run.program, *self._prepare(), importance=importance)
        if not run.program.has_risks:
            self.objective = evaluate(state["counts"], saved=SavedSums.of(state))
            return None
        self.objective, reason = first_estimate(evaluate, state["counts"], run.budget)
        return reason

    def _begin(self, counts: Mapping[int, int] | None = None) -> str | None:
        """The first estimate on the present levels. Returns a reason if time did not even allow that."""
        run, (sampler, controls) = self._run, self._prepare()
        importance = importance_at(run.program, sampler, controls, run.budget)
        evaluate = partial(SampleObjective, run.program, sampler, controls, importance=importance)
        self.objective, reason = first_estimate(
            evaluate, counts or warm_up(sampler, run.program, importance), run.budget
        )
        self._notify()
        return reason

    def _prepare(self) -> tuple[Sampler, Tensor]:
        """The sampler of the present levels, and the controls (1, m) there."""
        run = self._run
        run.start_sampling("always" if run.program.has_risks else "never")  # Only a risk visits its points twice.
        controls = run.control(self._control)[None]
        if run.tolerance is None:
            run.tolerance = max(run.default_tolerances(run.default_start(), controls[0]))
        return run.sampler, controls

    def _notify(self) -> None:
        self._step += 1
        run, seconds = self._run, self.expected_seconds()
        if run.callback:
            bias = self._bias() if self._meets(run.tolerances) else None
            run.callback(run.delivered(self.progress(seconds, bias)))
