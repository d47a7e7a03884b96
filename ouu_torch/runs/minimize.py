"""Find the control that minimizes J."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import check_integer
from ouu_torch.estimator import adaptivity
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.mean import MultilevelMean, warm_up
from ouu_torch.estimator.moments import StateMoments, moments_of
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.scale import default_tolerances
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.optimizer.counters import Counters
from ouu_torch.optimizer.training import Goal, Training
from ouu_torch.quantities.state import State
from ouu_torch.runs.bar import with_bar
from ouu_torch.runs.results import Callback, Result
from ouu_torch.runs.run import Run
from ouu_torch.sampling.options import Options
from ouu_torch.statement.data import Data
from ouu_torch.statement.problem import Problem, statement_of


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Result):
    """The `Result` of `minimize`. Its `gradient_norm` is the Lagrangian's, less what bounds and zeros hold."""

    iterations: int
    evaluations: int  # Passes over the samples, those that add samples included.
    control_norm: float
    mean_state: Tensor = field(repr=False)
    std_state: Tensor = field(repr=False)
    mean_state_rmse: float = field(default=math.nan, kw_only=True)  # In L², from sampling.


@torch.no_grad()
def minimize(
    problem: Problem,
    tolerance: float | None = None,
    *,
    initial: object = 0.0,
    max_evaluations: int = 200,
    max_levels: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    resume: Mapping[str, Any] | None = None,
    **options: object,
) -> Optimum:
    """The control that minimizes J.

    It has converged if, on samples that no step was fitted to, the gradient's L² norm is below
    `tolerance`, its RMSE below a third of that, a Newton step promises less than 0.1 % of J, and all
    constraints hold within their error bars.

    Args:
        tolerance: by default a share of the adjoint's size at no control.
        initial: the data of the first control.
        max_evaluations: start no further iteration after this many.
        max_levels: add levels, up to this many, until bias and RMSE together meet the tolerance.
        callback: called after each iteration, and each change of the samples.
        progress: show a bar, in a terminal or a notebook.
        resume: the `state` of a `Progress`, to continue from.
        options: how to sample and solve; see docs/api.md.
    """
    check_integer("max_evaluations", max_evaluations, 1)
    with sharing_cores(), with_bar(callback, progress, training=True) as report:
        run = Run(statement_of(problem), Options.parse(options), tolerance, max_levels, report, resume)
        return run.delivered(find_optimum(run, run.data("initial", initial), max_evaluations))


def find_optimum(run: Run, initial: Data, max_evaluations: int) -> Optimum:
    minimization = _Minimization(run, initial, max_evaluations)
    bias, reason = minimization.complete()
    training = minimization.training
    objective = training.iterate.objective
    moments = _state_moments(run, objective, training.counts)
    own: dict[str, Any] = {"gradient_norm": training.iterate.norm, "levels": training.levels()}
    return Optimum(
        **run.result_fields(objective, bias, reason) | own,
        iterations=training.counters.iterations,
        evaluations=training.counters.evaluations,
        control_norm=run.problem.control_space.norm(objective.controls),
        mean_state=moments.mean,
        std_state=moments.deviation,
        mean_state_rmse=moments.rmse,
    )


class _Minimization:
    training: Training

    def __init__(self, run: Run, initial: Data, max_evaluations: int) -> None:
        self._run, self._max_evaluations = run, max_evaluations
        self._uses_default = run.tolerance is None
        run.sign("train")
        if (state := run.resumed) is None:
            self._step = -1
            self._begin(initial, None)
            self._notify()
            return
        while run.statement.levels < state["levels"]:
            initial = run.add_level(initial)
        self._step, run.tolerance = state["step"], run.tolerance or state.get("default tolerance")
        self._begin(run.data("initial", state["control"]), Counters(**copy.deepcopy(state["counters"])))
        self.training.restore(state)

    def complete(self) -> tuple[float | None, str | None]:
        """The bias, and the reason if the tolerance is missed."""
        run = self._run
        while True:
            training = self.training
            while not training.finished:
                training.advance()
                self._notify()
            iterate, counters = training.iterate, training.counters
            bias = iterate.objective.bias(run.budget)
            accurate = bias is not None and math.hypot(bias, iterate.rmse) <= training.tolerance
            if training.reason or run.max_levels is None or accurate:
                return bias, training.reason
            if not run.may_add_level:
                return bias, adaptivity.too_few_levels(bias, run.statement.levels)
            control = run.add_level(run.data("initial", iterate.control))
            counts = adaptivity.add_level(training.counts, run.sampler.options)
            self._begin(control, replace(counters, counts=counts, fresh=False, checked={}))
            self._notify()

    def _begin(self, initial: Data, counters: Counters | None) -> None:
        """Start training on the present levels."""
        run = self._run
        run.start_sampling("always")
        within_bounds = run.statement.setting.within_bounds
        control = within_bounds(run.control(initial))
        if run.tolerance is None:
            # A poor first control must not loosen it, so that counts only where no control leaves no gradient.
            idle, started = default_tolerances(run.problem, run.sampler, within_bounds(0 * control), control)
            run.tolerance = idle if idle > 1e-12 * started else started
        goal = Goal(run.tolerance, self._max_evaluations, run.budget)
        counters = counters or Counters(warm_up(run.sampler, run.statement))
        self.training = Training(run.problem, run.sampler, goal, control, counters)

    def _notify(self) -> None:
        run, training, iterate = self._run, self.training, self.training.iterate
        self._step += 1
        seconds = 0.0
        if training.reason or not training.finished:
            estimator, rmse, passes = training.largest_estimator, training.final_rmse, training.passes_to_follow
            seconds = run.budget.expected_seconds(estimator, training.tolerance, rmse, passes, training.finished)
        if run.callback:
            default = training.tolerance if self._uses_default else None
            state = {"step": self._step, "default tolerance": default, **training.state_dict()}
            run.callback(
                run.delivered(run.progress(iterate.objective, iterate.norm, training.levels(), state, seconds))
            )


def _state_moments(run: Run, objective: SampleObjective, counts: dict[int, int]) -> StateMoments:
    """On the gradient's samples, or on as many of `counts` as time allows."""
    if objective.anchor is not None and torch.equal(objective.anchor.control, objective.controls[0]):
        return objective.anchor.moments
    discretization = run.problem.discretization
    while max(counts.values()) > 1 and not run.budget.allows(counts, 1.1):
        counts = {level: max(1, count // 2) for level, count in counts.items()}
    generation = run.sampler.generation(run.problem, objective.generation.number, min(counts))
    states = Corrections.of(State(discretization, moments=True), run.sampler, generation, objective.controls)
    return moments_of(MultilevelMean(states, counts).estimator, discretization.nodal)
