"""Estimate J and its gradient at one control."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from ouu_torch.errors import check_number
from ouu_torch.model import adaptivity, report
from ouu_torch.model.budget import Budget
from ouu_torch.model.ensemble import Ensemble
from ouu_torch.model.objective import Objective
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
    tolerance: float = 1e-5,
    *,
    max_levels: int | None = None,
    callback: Callable[[Progress], None] | None = None,
    resume: Mapping[str, Any] | None = None,
    **options: Any,
) -> Estimate:
    """J(z) and its L² gradient E q + αz, the latter to an RMSE of `tolerance`.

    Args:
        control: the data z.
        max_levels: add levels, up to this many, until bias and RMSE together meet the tolerance.
        callback: called after each doubling of a level's samples.
        resume: the `state` of a `Progress`, to continue from.
        options: how to sample and solve; see docs/api.md.
    """
    started, settings = time.perf_counter(), Options.parse(options)
    check_number("tolerance", tolerance, 0)
    begin_run(problem, callback)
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

    def progress() -> Progress:
        state = {"signature": signature, "step": step, **objective.estimator.state_dict()}
        return report.progress(step, objective, objective.norm(objective.gradient), objective.levels(), state)

    def notify() -> None:
        nonlocal step
        step += 1
        if callback:
            callback(progress())

    while True:
        while problem.domain.levels < levels:
            problem = problem._refined()
            control = refine_data(control, problem.domain)
        # Each point is visited once, unless a risk needs a pass for its threshold.
        ensemble = Ensemble(problem, settings, problem.risk is None, "always" if problem.risk else "never")
        z = as_control(problem, "control", control, settings.device)
        objective = Objective(ensemble, z, counts or ensemble.warm_up(), saved=saved)
        if saved is None:
            notify()
        finished, bias, reason = _sample(objective, tolerance, max_levels, Budget(ensemble, started), notify)
        if finished:
            break
        # The coarse loads are restrictions of the finest, so the points are kept but solved again.
        counts, saved, levels = adaptivity.add_level(objective.estimator.counts, settings), None, levels + 1

    values = report.result_fields(objective, bias, reason)
    return Estimate(
        **values,
        cost=sum(level.cost for level in values["levels"]),
        _arguments={**arguments, "resume": progress().state},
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
        return True, objective.bias(), reason
    levels = objective.problem.domain.levels
    while True:  # More samples change the estimate of the bias.
        bias = objective.bias()
        if adaptivity.needs_level(bias, tolerance) and levels < max_levels:
            reason = budget.refusal(objective.estimator.counts, 0)
            return reason is not None, bias, reason
        share = adaptivity.sampling_share(bias, tolerance)
        if objective.estimator.rmse <= (share or tolerance):
            return True, bias, None if share else adaptivity.too_few_levels(bias, levels)
        if reason := objective.refine(share or tolerance, budget, notify):
            return True, objective.bias(), reason
