"""Find the control that minimizes J."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputWarning, check_integer
from ouu_torch.estimator import adaptivity
from ouu_torch.estimator.adaptivity import Tolerances
from ouu_torch.estimator.bias import Bias, bias_of
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.mean import MultilevelMean, warm_up
from ouu_torch.estimator.moments import StateMoments, moments_of
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.quantities import State
from ouu_torch.model.solution import SampleFailure
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.optimizer.convergence import doubt
from ouu_torch.optimizer.state import TrainingState
from ouu_torch.optimizer.training import Training
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, statement_of
from ouu_torch.runs.bar import with_bar
from ouu_torch.runs.results import Callback, Result
from ouu_torch.runs.run import Run
from ouu_torch.sampling.importance import Importance
from ouu_torch.statement.data import Data


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Result):
    """What `minimize` returns: the best control, with its J, its errors and the state under it.

    Attributes:
        iterations: of the optimizer.
        evaluations: the passes over the samples, those that add samples included.
        control_norm: ‖z‖.
        mean_state: (nodes,), on the samples of the gradient. Under a `Time` it is that at the end. A body's is
            (d, nodes), and a system's is a mapping from the states' names.
        std_state: the state's standard deviation, in the same form.
        mean_state_rmse: the sampling error of the mean state, in L².
        mean_trajectory: under a `Time`, the mean state at each of the `times`, as (times, nodes).
        std_trajectory: its standard deviation, likewise.

    Example:
        >>> result = ouu.minimize(ouu.Problem(ouu.unit_box(2, 2), ouu.Matern(), target=0.1))
        >>> result.mean_state.shape, result.gradient_norm < result.tolerance
        (torch.Size([81]), True)
        >>> result.plot().savefig("solution.png")
    """

    iterations: int
    evaluations: int
    control_norm: float
    mean_state: Any = field(repr=False)
    std_state: Any = field(repr=False)
    mean_state_rmse: float = field(default=math.nan, kw_only=True)
    mean_trajectory: Any = field(default_factory=lambda: torch.empty(0, 0), kw_only=True, repr=False)
    std_trajectory: Any = field(default_factory=lambda: torch.empty(0, 0), kw_only=True, repr=False)


@torch.inference_mode(False)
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
    """Find the control that minimizes a problem's J.

    It has converged if, on fresh samples that no step was fitted to, the gradient's norm is below `tolerance`, its
    RMSE is below a third of that, a Newton step promises less than 0.1 % of J, and all constraints hold within their
    error bars.

    Args:
        problem: what to minimize.
        tolerance: stop when the gradient's L² norm is below this value. By default it follows the problem's scale,
            and aims at J to about 1 %. Without constraints, it aims at the control to 1 % too.
        initial: the first control, as data or an earlier result. A density of 0 becomes a uniform and feasible one.
        max_evaluations: start no further iteration after this many passes over the samples.
        max_levels: refine the mesh, up to this many levels, and the field's grid, until bias and RMSE together meet
            the tolerances. By default nothing is refined.
        callback: gets a `Progress` after each iteration, and each change of the samples.
        progress: show a bar, in a terminal or a notebook.
        resume: the `state` of a `Progress`, to continue from.
        **options: how to sample and solve, such as `device`, `seed` or `max_seconds`. See :doc:`/options`.

    Returns:
        The `Optimum`. If it misses the tolerance, `converged` is false and there is a `ConvergenceWarning`.

    Raises:
        InputError: if an argument cannot be used.
        NumericalError: if a sample has no solution.

    Example:
        >>> problem = ouu.Problem(ouu.unit_box(dim=2, levels=3), ouu.Matern(), target=0.1)
        >>> result = ouu.minimize(problem)
        >>> result.converged, result.control.shape, round(result.objective, 4)
        (True, torch.Size([289]), 0.0016)
    """
    check_integer("max_evaluations", max_evaluations, 1)
    with sharing_cores(), with_bar(callback, progress, training=True) as report:
        statement = statement_of(problem)
        statement = replace(statement, forward=statement.forward.with_snapshots())
        run = Run(statement, Options.parse(options), tolerance, max_levels, report, resume)
        return run.delivered(find_optimum(run, run.data("initial", initial), max_evaluations))


def find_optimum(run: Run, initial: Data, max_evaluations: int) -> Optimum:
    minimization = _Minimization(run, initial, max_evaluations)
    bias, reason = minimization.complete()
    state, shape = minimization.state, run.program.model.description.state_shape
    objective, moments = state.iterate.objective, _state_moments(run, state)
    _warn_if_never_moved(run.program, state)
    if minimization.uses_default and not reason and (sentence := doubt(state)):
        warnings.warn(sentence, InputWarning, stacklevel=3)
    own: dict[str, Any] = {"gradient_norm": state.iterate.norm, "levels": minimization.training.levels(state)}
    fields, states = run.result_fields(objective, bias, reason) | own, run.statement.forward.states
    for name, values in {"mean": moments.mean, "std": moments.std}.items():
        if "times" in fields:
            trajectory = values.reshape(len(fields["times"]), -1)
            fields[f"{name}_trajectory"], fields[f"{name}_state"] = states(trajectory), states(trajectory[-1].clone())
        else:
            fields[f"{name}_state"] = states(values.reshape(shape))
    return Optimum(
        **fields,
        iterations=state.iterations,
        evaluations=state.evaluations,
        control_norm=run.program.control_space.norm(objective.controls),
        mean_state_rmse=moments.rmse,
    )


def _warn_if_never_moved(program: Program, state: TrainingState) -> None:
    is_flat = not (state.iterations or state.iterate.rmse or state.iterate.objective.gradient.any())
    may_be_saddle = program.loss_parts and state.iterate.value and not program.model.description.is_affine
    if is_flat and may_be_saddle:
        message = (
            "Every sample's gradient is exactly 0 at the first control, which may be a maximum, a saddle or a plateau. "
            "Try another `initial` control, and look in your functions for rounding or .detach()."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


class _Minimization:
    """Steps a `Training` to its end, reports each state, and begins again whenever the levels change."""

    training: Training
    state: TrainingState

    def __init__(self, run: Run, initial: Data, max_evaluations: int) -> None:
        self._run, self._max_evaluations = run, max_evaluations
        self.uses_default = run.tolerance is None
        self._initial, self._step = initial, -1
        self._reached: TrainingState | None = None
        run.sign("train")

    def complete(self) -> tuple[Bias | None, str | None]:
        """The bias, and the reason if the tolerance is missed."""
        while True:
            try:
                self._start()
                return self._train()
            except SampleFailure as failure:
                self._run.drop_level(failure)

    def _start(self) -> None:
        """From the state to resume, or else with new samples at the last control so far."""
        run, reached = self._run, self._reached
        if (saved := run.resumed) is None:
            control, tolerance = self._begin(self._initial)
            # Pilot samples judge the tails later, at a control nearer to the optimum.
            light = Importance() if run.options.adapts else None
            state = TrainingState(tolerance, warm_up(run.sampler, run.program, light))
            if reached is not None:
                state.iterations, state.evaluations = reached.iterations, reached.evaluations
            self.state = self.training.init(control, state)
            self._notify()
            return
        while run.levels < saved["levels"]:
            self._initial = run.add_level(self._initial)
        self._step, run.tolerance = saved["step"], run.tolerance or saved.get("default tolerance")
        self._initial = run.data("initial", saved["control"])
        control, tolerance = self._begin(self._initial)
        self.state = self.training.resume(control, saved["training"], tolerance)

    def _train(self) -> tuple[Bias | None, str | None]:
        run = self._run
        while True:
            while not self.training.terminate(self.state):
                self.state = self.training.step(self.state)
                if not self.training.terminate(self.state):
                    self._notify()
            state, objective, levels = self.state, self.state.iterate.objective, run.levels
            bias = None
            try:
                bias = bias_of(objective, run.budget)
            finally:  # The last state is worth a checkpoint whatever happens.
                self._notify(bias)
            if state.reason or run.max_levels is None:
                return bias, state.reason
            tolerances = run.tolerances
            left = adaptivity.left_by(Tolerances(state.iterate.rmse, objective.risk_rmse), tolerances)
            if not any(needed := adaptivity.needed_refinement(bias, left)):
                return bias, None
            initial = run.refine(needed, run.data("initial", state.iterate.control))
            if initial is None:
                return bias, adaptivity.too_coarse(bias, tolerances, run.levels)
            self._initial, counts = initial, state.all_counts
            control, _ = self._begin(initial)
            counts = adaptivity.add_level(counts, run.sampler.options) if run.levels > levels else counts
            finer = replace(
                state, counts=counts, is_fresh=False, optimizer=None, correction=None, validation_counts={}, chosen=None
            )
            self.state = self.training.init(control, finer)
            self._notify()

    def _begin(self, initial: Data) -> tuple[Tensor, float]:
        """Set training up on the present levels. Returns the first control, and the tolerance."""
        run = self._run
        run.start_sampling("always")
        run.sampler.looks_ahead = run.options.adapts
        within_bounds = run.program.within_bounds
        control = within_bounds(run.first_control(initial))
        if run.tolerance is None:
            # A poor first control must not loosen it, so that counts only where no control leaves no gradient.
            at_zero, started = run.default_tolerances(within_bounds(run.default_start()), control)
            run.tolerance = at_zero if at_zero > 1e-12 * started else started
        # With `max_levels`, the bias and the RMSE share J's tolerance equally.
        of_value = run.tolerances.objective / (1 if run.max_levels is None else math.sqrt(2))
        may_tighten = self.uses_default and run.options.adapts and run.max_levels is None
        self.training = Training(run.program, run.sampler, run.budget, self._max_evaluations, of_value, may_tighten)
        return control, run.tolerance

    def _notify(self, bias: Bias | None = None) -> None:
        run, training, state, iterate = self._run, self.training, self.state, self.state.iterate
        self._step += 1
        run.tolerance = state.tolerance
        self._reached, self._initial = state, run.data("initial", iterate.control)
        seconds = 0.0
        if state.reason or not state.is_finished:
            largest, passes = state.last_validation or iterate.objective.estimator, training.passes_to_follow
            seconds = run.budget.expected_seconds(largest, state.tolerance, state.final_rmse, passes, state.is_finished)
        if run.callback:
            default = state.tolerance if self.uses_default else None
            own = {
                "step": self._step,
                "default tolerance": default,
                "control": iterate.control,
                "training": state.stored(),
            }
            run.callback(
                run.delivered(run.progress(iterate.objective, iterate.norm, training.levels(state), own, seconds, bias))
            )


def _state_moments(run: Run, state: TrainingState) -> StateMoments:
    """On the gradient's samples, or on as many of them as time allows."""
    objective, counts, model = state.iterate.objective, state.all_counts, run.program.model
    if state.correction is not None and torch.equal(state.correction.control, state.iterate.control):
        return state.correction.moments
    while max(counts.values()) > 1 and not run.budget.allows(counts, 1.1):
        counts = {level: max(1, count // 2) for level, count in counts.items()}
    stream, space = (
        run.sampler.stream(model, objective.stream.number, min(counts), state.importance),
        model.description.states,
    )
    states = Corrections.of(State(space, moments=True), run.sampler, stream, objective.controls)
    return moments_of(MultilevelMean(states, counts).estimator, space)
