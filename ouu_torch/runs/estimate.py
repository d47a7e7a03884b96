"""Estimate J and its gradient at one control."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from ouu_torch.errors import InputError
from ouu_torch.estimator import adaptivity
from ouu_torch.estimator.bias import bias_of
from ouu_torch.estimator.budget import first_estimate
from ouu_torch.estimator.mean import warm_up
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.sums import SavedSums
from ouu_torch.model.solution import SampleFailure
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, statement_of
from ouu_torch.runs.bar import with_bar
from ouu_torch.runs.results import Callback, Progress, Result
from ouu_torch.runs.run import Run
from ouu_torch.statement.data import Data


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """The `Result` of `estimate`."""

    cost: float  # Of the samples in the estimate, in samples on the finest level.
    _arguments: dict[str, Any] = field(repr=False)

    def refine(self, tolerance: float, **options: Any) -> "Estimate":
        """Continue to a tighter tolerance, keeping all samples. `options` may raise a budget."""
        if not self._arguments:
            raise InputError("A loaded estimate has neither its problem nor its samples. Call `estimate` again.")
        return estimate(**{**self._arguments, **options}, tolerance=tolerance)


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
    """J(z) and its L² gradient E q + αz, the latter to an RMSE of `tolerance`.

    Args:
        control: the data z.
        tolerance: by default a share of the adjoint's size, at z or at no control, whichever is larger.
        max_levels: add levels, up to this many, until bias and RMSE together meet the tolerance.
        callback: called after each doubling of a level's samples.
        progress: show a bar, in a terminal or a notebook.
        resume: the `state` of a `Progress`, to continue from.
        options: how to sample and solve; see docs/api.md.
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
    _tolerance: float
    _out_of_time: str | None

    def __init__(self, run: Run, control: Data) -> None:
        self._run, self._control, self._step = run, control, -1
        run.sign("gradient", control=run.control(control))
        if (state := run.resumed) is not None:
            while run.levels < state["levels"]:
                self._control = run.add_level(self._control)
            self._step = state["step"]

    def complete(self) -> tuple[float | None, str | None]:
        """The bias, and the reason if the tolerance is missed."""
        while True:
            state = self._run.resumed
            try:
                self._out_of_time = self._begin(*(state["counts"], SavedSums.of(state)) if state else (None, None))
                return self._refine()
            except SampleFailure as failure:
                self._run.drop_level(failure)

    def _refine(self) -> tuple[float | None, str | None]:
        run = self._run
        if run.max_levels is None:
            reason = self._out_of_time or self.objective.refine(self._tolerance, run.budget, self._notify)
            return bias_of(self.objective, run.budget), reason
        while not self._out_of_time:  # More samples change the estimate of the bias.
            bias, estimator = bias_of(self.objective, run.budget), self.objective.estimator
            if adaptivity.needs_level(bias, self._tolerance) and run.may_add_level:
                if reason := run.budget.refusal(estimator.counts, {}):
                    return bias, reason
                # The coarse loads are restrictions of the finest, so the points are kept but solved again.
                self._control = run.add_level(self._control)
                self._out_of_time = self._begin(adaptivity.add_level(estimator.counts, run.sampler.options), None)
                continue
            share = adaptivity.sampling_share(bias, self._tolerance)
            if estimator.rmse <= (share or self._tolerance):
                return bias, None if share else adaptivity.too_few_levels(bias, run.levels)
            if reason := self.objective.refine(share or self._tolerance, run.budget, self._notify):
                return bias_of(self.objective, run.budget), reason
        return bias_of(self.objective, run.budget), self._out_of_time

    def expected_seconds(self, last: bool = False) -> float:
        estimator, tolerance = self.objective.estimator, self._tolerance
        return self._run.budget.expected_seconds(estimator, tolerance, tolerance, estimator.passes_to_follow, last)

    def progress(self, seconds: float) -> Progress:
        objective = self.objective
        state = {"step": self._step, **objective.estimator.state_dict()}
        norm = objective.program.control_space.norm(objective.gradient)
        return self._run.progress(objective, norm, objective.mean.levels(), state, seconds)

    def _begin(self, counts: Mapping[int, int] | None, saved: SavedSums | None) -> str | None:
        """The first estimate on the present levels. Returns a reason if time did not even allow that."""
        run, has_risk = self._run, self._run.program.has_risks
        run.start_sampling("always" if has_risk else "never")  # Only a risk visits its points twice.
        controls = run.control(self._control)[None]
        if run.tolerance is None:
            run.tolerance = max(run.default_tolerances(0 * controls[0], controls[0]))
        self._tolerance, least = run.tolerance, warm_up(run.sampler, run.program)
        if counts is None or max(counts.values()) == 1 < max(least.values()):  # Or time cut the warm-up short.
            counts, saved = least, None
        evaluate = partial(SampleObjective, run.program, run.sampler, controls)
        if saved is not None and not has_risk:
            self.objective = evaluate(counts, saved=saved)
            return None
        self.objective, reason = first_estimate(evaluate, counts, run.budget)
        if saved is None:
            self._notify()
        return reason

    def _notify(self) -> None:
        self._step += 1
        seconds = self.expected_seconds()
        if self._run.callback:
            self._run.callback(self._run.delivered(self.progress(seconds)))
