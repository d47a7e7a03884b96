"""Estimate J and its gradient at one control."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from ouu_torch.errors import check_number
from ouu_torch.model import adaptivity, report
from ouu_torch.model.budget import Budget
from ouu_torch.model.ensemble import Ensemble
from ouu_torch.model.objective import Objective, first_estimate
from ouu_torch.model.scale import default_tolerance
from ouu_torch.options import Options
from ouu_torch.problem import Problem, as_control, begin_run, refine_data
from ouu_torch.results import Progress, Result


@dataclass(frozen=True, eq=False)
class Estimate(Result):
    """The `Result` of `estimate`."""

    cost: float  # Of the samples in the estimate, in samples on the finest mesh.
    _arguments: dict[str, Any] = field(repr=False)

    def refine(self, tolerance: float, **options: Any) -> "Estimate":
        """Continue to a tighter tolerance, keeping all samples. `options` may raise a budget."""
        return estimate(**{**self._arguments, **options}, tolerance=tolerance)


@torch.no_grad()
def estimate(
    problem: Problem,
    control: Any,
    tolerance: float | None = None,
    *,
    max_levels: int | None = None,
    callback: Callable[[Progress], None] | None = None,
    resume: Mapping[str, Any] | None = None,
    **options: Any,
) -> Estimate:
    """J(z) and its L² gradient E q + αz, the latter to an RMSE of `tolerance`.

    Args:
        control: the data z.
        tolerance: by default a share of the adjoint's size, at z or at no control, whichever is larger.
        max_levels: add levels, up to this many, until bias and RMSE together meet the tolerance.
        callback: called after each doubling of a level's samples.
        resume: the `state` of a `Progress`, to continue from.
        options: how to sample and solve; see docs/api.md.
    """
    started, settings = time.perf_counter(), Options.parse(options)
    goal = None if tolerance is None else check_number("tolerance", tolerance, 0)
    begin_run(problem, callback)
    if resume is not None:
        resume, settings = report.reopen(resume, problem, settings)
    adaptivity.check_max_levels(max_levels, problem)
    arguments = {"problem": problem, "control": control, "max_levels": max_levels, **options}
    signature = report.signature(
        "gradient", problem, settings, control=as_control(problem, "control", control, settings.device)
    )
    counts, saved, step, levels = None, None, -1, problem.domain.levels
    if resume is not None:
        report.check_resumable(resume, signature)
        counts, step, levels = resume["counts"], resume["step"], resume["levels"]
        sums = {level: {k: x.to(settings.device) for k, x in named.items()} for level, named in resume["sums"].items()}
        saved = {**resume, "sums": sums}

    def progress(last: bool = False) -> Progress:
        assert goal is not None
        seconds = budget.expected_seconds(objective.estimator, goal, 1.0, objective.estimator.passes_to_follow, last)
        state = {"signature": signature, "step": step, **objective.estimator.state_dict()}
        return report.progress(objective, objective.norm(objective.gradient), objective.levels(), state, goal, seconds)

    def notify() -> None:
        nonlocal step
        step += 1
        if callback:
            callback(progress())
        else:
            budget.expected_seconds(objective.estimator, goal or 0.0, 1.0, objective.estimator.passes_to_follow, False)

    while True:
        while problem.domain.levels < levels:
            problem = problem._refined()
            control = refine_data(control, problem.domain)
        # Each point is visited once, unless a risk needs a pass for its threshold.
        ensemble = Ensemble(problem, settings, problem.risk is None, "always" if problem.risk else "never")
        budget, z = Budget(ensemble, started), as_control(problem, "control", control, settings.device)
        goal = goal or max(default_tolerance(ensemble, torch.cat([0 * z, z])))
        least = ensemble.warm_up()
        if counts is not None and max(counts.values()) == 1 < max(least.values()):  # Time cut the warm-up short.
            counts, saved = None, None
        if saved is not None and problem.risk is None:
            objective, reason = Objective(ensemble, z, counts or least, saved=saved), None
        else:
            objective, reason = first_estimate(partial(Objective, ensemble, z), counts or least, budget)
        if saved is None:
            notify()
        if reason:
            bias = objective.bias(budget)
            break
        finished, bias, reason = _sample(objective, goal, max_levels, budget, notify)
        if finished:
            break
        # The coarse loads are restrictions of the finest, so the points are kept but solved again.
        counts, saved, levels = adaptivity.add_level(objective.estimator.counts, settings), None, levels + 1

    state = progress(last=True).state
    values = report.result_fields(objective, goal, bias, reason)
    return Estimate(
        **values,
        cost=sum(level.cost for level in values["levels"]),
        _arguments={**arguments, "resume": state},
        seconds=time.perf_counter() - started,
    )


def _sample(
    objective: Objective,
    tolerance: float,
    max_levels: int | None,
    budget: Budget,
    notify: Callable[[], None],
) -> tuple[bool, float | None, str | None]:
    """Whether these levels are the last, the bias, and the reason if the tolerance is missed."""
    if max_levels is None:
        reason = objective.refine(tolerance, budget, notify)
        return True, objective.bias(budget), reason
    levels = objective.problem.domain.levels
    while True:  # More samples change the estimate of the bias.
        bias = objective.bias(budget)
        if adaptivity.needs_level(bias, tolerance) and levels < max_levels:
            reason = budget.refusal(objective.estimator.counts, {})
            return reason is not None, bias, reason
        share = adaptivity.sampling_share(bias, tolerance)
        if objective.estimator.rmse <= (share or tolerance):
            return True, bias, None if share else adaptivity.too_few_levels(bias, levels)
        if reason := objective.refine(share or tolerance, budget, notify):
            return True, objective.bias(budget), reason
