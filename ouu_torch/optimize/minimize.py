"""The entry point for optimization."""

import copy
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import check_integer, check_number
from ouu_torch.model import adaptivity, report
from ouu_torch.model.budget import Budget
from ouu_torch.model.ensemble import Ensemble
from ouu_torch.model.scale import default_tolerance
from ouu_torch.model.state import State, mean_and_deviation
from ouu_torch.optimize.training import Counters, Training
from ouu_torch.options import Options
from ouu_torch.problem import Problem, as_control, begin_run, refine_data
from ouu_torch.results import Progress, Result


@dataclass(frozen=True, eq=False)
class Optimum(Result):
    """The `Result` of `minimize`. Under bounds, `gradient_norm` leaves out the nodes that they hold."""

    iterations: int
    evaluations: int  # Passes over the samples, those that add samples included.
    control_norm: float
    mean_state: Tensor = field(repr=False)
    std_state: Tensor = field(repr=False)


@torch.no_grad()
def minimize(
    problem: Problem,
    tolerance: float | None = None,
    *,
    initial: Any = 0.0,
    max_evaluations: int = 200,
    max_levels: int | None = None,
    callback: Callable[[Progress], None] | None = None,
    resume: Mapping[str, Any] | None = None,
    **options: Any,
) -> Optimum:
    """The control that minimizes J.

    It has converged if, on samples that no step was fitted to, the gradient's L² norm is below
    `tolerance`, its RMSE below a third of that, and a Newton step promises less than 0.1 % of J.

    Args:
        tolerance: by default a share of the adjoint's size at no control.
        initial: the data of the first control.
        max_evaluations: start no further iteration after this many.
        max_levels: add levels, up to this many, until bias and RMSE together meet the tolerance.
        callback: called after each iteration, and each change of the samples.
        resume: the `state` of a `Progress`, to continue from.
        options: how to sample and solve; see docs/api.md.
    """
    started, settings = time.perf_counter(), Options.parse(options)
    goal = None if tolerance is None else check_number("tolerance", tolerance, 0)
    check_integer("max_evaluations", max_evaluations, 1)
    begin_run(problem, callback)
    if resume is not None:
        resume, settings = report.reopen(resume, problem, settings)
    adaptivity.check_max_levels(max_levels, problem)
    signature = report.signature("train", problem, settings)
    control, counters, step = as_control(problem, "initial", initial, settings.device)[0], None, 0
    if resume is not None:
        report.check_resumable(resume, signature)
        while problem.domain.levels < resume["levels"]:
            problem = problem._refined()
        control, step = resume["control"].to(settings.device), resume["step"]
        goal = goal or resume.get("default tolerance")
        counters = Counters(**copy.deepcopy(resume["counters"]))

    while True:
        ensemble = Ensemble(problem, settings, quadratic=problem.risk is None)
        budget, control = Budget(ensemble, started), _feasible(problem, control)
        goal = goal or _default_tolerance(ensemble, control)
        counters = counters or Counters(ensemble.warm_up())
        training = Training(ensemble, control, goal, max_evaluations, budget, counters)
        header = {"signature": signature, "default tolerance": goal if tolerance is None else None}
        if resume is not None:
            training.restore(resume)
            resume = None
        else:
            _notify(callback, step, training, header)
        while not training.finished:
            training.advance()
            step += 1
            _notify(callback, step, training, header)

        objective, reason = training.point.objective, training.reason
        bias = objective.bias(budget)
        if reason or max_levels is None or (bias is not None and math.hypot(bias, training.point.rmse) <= goal):
            break
        if problem.domain.levels >= max_levels:  # A resumed run may have more already.
            reason = adaptivity.too_few_levels(bias, problem.domain.levels)
            break
        problem, step = problem._refined(), step + 1
        finer = refine_data(training.point.control, problem.domain)
        control = as_control(problem, "initial", finer, settings.device)[0]
        counters = replace(counters, counts=adaptivity.add_level(counters.counts, settings), fresh=False)

    counts = objective.estimator.counts
    while max(counts.values()) > 1 and not budget.allows(counts, 1.1):
        counts = {level: max(1, count // 2) for level, count in counts.items()}
    samples = ensemble.samples(objective.samples.generation, min(counts))
    mean, deviation = mean_and_deviation(State(ensemble, samples, objective.inputs), counts)[:, 0]
    own: dict[str, Any] = {"gradient_norm": training.point.norm, "levels": training.levels()}
    return Optimum(
        **report.result_fields(objective, goal, bias, reason) | own,
        iterations=counters.iterations,
        evaluations=counters.evaluations,
        control_norm=objective.norm(objective.control),
        mean_state=mean,
        std_state=deviation,
        seconds=time.perf_counter() - started,
    )


def _feasible(problem: Problem, control: Tensor) -> Tensor:
    if problem._bounds is None:
        return control
    return control.clamp(*(bound.to(control.device) for bound in problem._bounds))


def _default_tolerance(ensemble: Ensemble, initial: Tensor) -> float:
    """A poor first control must not loosen it, so that counts only where no control leaves no gradient."""
    idle, started = default_tolerance(ensemble, torch.stack([_feasible(ensemble.problem, 0 * initial), initial]))
    return idle if idle > 1e-12 * started else started


def _notify(callback: Callable[[Progress], None] | None, step: int, training: Training, header: dict[str, Any]) -> None:
    seconds = training.expected_seconds()
    if callback:
        point, state = training.point, {**header, "step": step, **training.state_dict()}
        callback(report.progress(point.objective, point.norm, training.levels(), state, training.tolerance, seconds))
