"""What the expectation layers share: frozen samples, their adaptation, and their statistics."""

import contextlib
import warnings
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.derivatives import exact_to_order
from ouu_torch.errors import ConvergenceWarning, InputError, builtin, check_integer, check_number, warn_of_frozen
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.exponential_moment import warn_of_infinite_risks
from ouu_torch.estimator.mean import Level, MultilevelMean, warm_up
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.program import Program
from ouu_torch.estimator.proposals import choose_importance
from ouu_torch.estimator.quantities import Quantity
from ouu_torch.internals import is_in_backward_pass, outside_transforms
from ouu_torch.layers.base import Arguments, Layer, broadcast, check_floating
from ouu_torch.layers.guard import RESAMPLED, refuse_other_samples
from ouu_torch.layers.statistics import LastStatistics, Statistics
from ouu_torch.model.base import Workspace
from ouu_torch.model.binding import captures_gradient
from ouu_torch.model.inputs import Field
from ouu_torch.model.solution import SampleFailure
from ouu_torch.model.user_functional import Call, UserFunctional
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.nests import tensors_in
from ouu_torch.problems.items import NO_ITEMS, Items, batch_of, flattened, parse_items, warn_of_numbers
from ouu_torch.problems.options import Options
from ouu_torch.problems.problem import Problem, statement_of
from ouu_torch.problems.statement import Statement
from ouu_torch.risks.measures import Risk
from ouu_torch.runs import stored
from ouu_torch.runs.budget import RunBudget
from ouu_torch.sampling.field_source import FieldGrids, is_averageable
from ouu_torch.sampling.importance import Importance
from ouu_torch.sampling.sampler import Keep, Sampler, workspace_for
from ouu_torch.statement.several import in_a_row

_Result = TypeVar("_Result")
_PASS_IT = "Pass the tensor as an argument of the layer, or make `function` an nn.Module that owns it."


class Estimation(NamedTuple):
    estimate: MultilevelMean | SampleObjective  # What `adapt` refines.
    output: Callable[[], Tensor]


class _Built(NamedTuple):
    """A sampler, and what it was built for."""

    sampler: Sampler
    subject: tuple[object, ...]  # The problem and its distributions, by identity.
    variant: tuple[object, ...]  # The device, the dtype, and the ways to less variance that hold.


class MultilevelLayer(Layer):
    """A mean over fixed samples. It is a deterministic function of its inputs until `resample` or `adapt` is called."""

    _placement: Tensor
    _own_arguments: tuple[str, ...] = ("control",)  # Any others are given data.
    _optimizes = False  # Whether one call follows the gradient through many controls.
    _known_options: tuple[object, Options] | None = None  # With what they were made of.
    _statistics: LastStatistics | None = None
    _is_adapting = False
    _checked: tuple[object, ...] = ()  # The functions that have been tried, and whether for gradients too.
    _importance: Importance | None = None  # As the first `adapt` chose it. Until then it is guessed.
    _last_samples: list[int] | None = None  # Of the last call, if it had no graph.

    @outside_transforms()
    def __init__(self, problem: Problem, *, samples: int | Sequence[int] | None = None, **options: object) -> None:
        super().__init__()
        self.problem, self._options = problem, Options.parse({"device": "cpu", **options})
        placement = torch.empty(0, device=self._options.device, dtype=self._options.dtype)
        self.register_buffer("_placement", placement, persistent=False)
        self._built: _Built | None = None
        self._stored_grids: dict[str, FieldGrids] = {}
        self._workspace: tuple[object, Workspace] | None = None  # With what it is for.
        self._inherited: dict[str, Any] = {}  # The options of a stored layer.
        self._stream = 0
        self._counts = self._warm_up()
        if samples is not None:
            self.samples = samples

    @property
    def levels(self) -> list[Level]:
        """A `Level` for each, with its variance in the last call."""
        return [] if self._statistics is None else self._statistics.values.levels

    @property
    def rmse(self) -> float | None:
        """The sampling error of the last call. For a batch it is the largest."""
        return None if self._statistics is None else self._statistics.values.rmse

    @property
    def samples(self) -> list[int]:
        """The points on each level in use, the coarsest first. Set one number or a list; powers of two suit best.

        A list as long as the domain's `levels` switches off any levels that were built beneath your mesh.
        """
        return list(self._counts.values())

    @samples.setter
    def samples(self, samples: int | Sequence[int]) -> None:
        counts = list(samples) if isinstance(samples, Sequence | np.ndarray) else [samples] * len(self._counts)
        levels, capacity = list(self._warm_up()), self._options.point_sets()[1]
        if len(counts) in (self._user_levels, len(self._counts)):  # The user's own levels, or those that adapt() left.
            levels = levels[-len(counts) :]
        if len(counts) != len(levels) or any(check_integer("samples", n, 1) > capacity for n in counts):
            raise InputError(f"`samples` must be one number or {len(levels)}, up to {capacity}, not {samples}.")
        self._counts = dict(zip(levels, map(int, counts), strict=True))

    def resample(self, seed: int | None = None) -> None:
        """Switch to new, independent samples, as many as before. With a `seed`, they are that seed's first."""
        if seed is not None:
            self._options = replace(self._options, seed=seed)
        self._stream = self._stream + 1 if seed is None else 0

    def adapt(self, *args: Any, tolerance: float, **kwargs: Any) -> bool:
        """Add samples until `rmse` meets `tolerance` at these arguments of `forward`, and return whether it does.

        The first call that needs more samples also chooses the importance sampling.
        """
        check_number("tolerance", tolerance, 0)
        arguments = self._arguments(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad(), sharing_cores(), self._adapting():

            def refined() -> tuple[MultilevelMean | SampleObjective, str | None]:
                estimate, _ = self._estimate(arguments)
                if self._options.objective_tolerance and not isinstance(estimate, SampleObjective):
                    raise InputError(
                        "This layer has no J for an `objective_tolerance`. Its `tolerance` is for its value."
                    )
                if estimate.sampler.options.adapts and self._importance is None and estimate.estimator.rmse > tolerance:
                    self._importance = self._chosen_importance(estimate)
                    estimate, _ = self._estimate(arguments)
                budget, of_value = RunBudget(estimate.sampler), self._options.objective_tolerance
                reason = estimate.refine(tolerance, budget)
                if isinstance(estimate, SampleObjective) and of_value and not reason:
                    reason = estimate.refine_value(of_value, budget) or estimate.refine(tolerance, budget)
                return estimate, reason

            estimate, reason = self._on_sound_levels(refined)
        self._counts = dict(estimate.estimator.counts)
        self._observe(estimate)
        if reason:
            warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=2)
        return reason is None

    def get_extra_state(self) -> stored.State:
        state = {
            "format_version": stored.FORMAT_VERSION,
            "inherited": self._inherited,
            "options": self._options.sampling,
            "stream": self._stream,
            "importance": self._importance and self._importance.stored(),
            "counts": self._counts,
            "fields": {name: x._asdict() for name, x in self._grids.items()},
        }
        return builtin(state)

    def set_extra_state(self, state: stored.State) -> None:
        statement = self._restated(statement_of(self.problem))
        state, forward = stored.reopen(state, statement, "The state dict"), statement.forward
        options = replace(self._options, seed=state["options"]["seed"])
        present = {**options.sampling, "levels": forward.levels}
        for name, value in {**state["options"], "levels": max(state["counts"]) + 1 - forward.levels_beneath}.items():
            if present[name] != value:
                raise InputError(f"The state dict has `{name}`={value}, and this layer {present[name]}. Match them.")
        self._options, self._inherited = options, dict(state["inherited"])
        self._stream, self._counts = state["stream"], dict(state["counts"])
        self._importance = Importance.restored(state["importance"])
        self._stored_grids, self._built = {name: FieldGrids(**own) for name, own in state["fields"].items()}, None

    def __getstate__(self) -> dict[str, object]:
        return {
            **super().__getstate__(),
            "_stored_grids": self._grids,
            "_built": None,
            "_workspace": None,
            "_checked": (),
            "_known_options": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state.get("rmse") is not None:  # An earlier release has pickled it.
            self._statistics = LastStatistics(Statistics(state["levels"], state["rmse"], state.get("objective_rmse")))

    @abstractmethod
    def _arguments(self, *args: Any, **kwargs: Any) -> Arguments:
        """Those of `forward`, by name."""

    @abstractmethod
    def _estimate(self, arguments: Arguments) -> Estimation: ...

    def _restated(self, statement: Statement) -> Statement:
        """With only those of the problem's goals that this layer computes."""
        return statement.asking_for(None)

    def _with_less_variance(self, program: Program, options: Options) -> Program:
        return program.with_less_variance(options)

    def _takes_a_batch(self, arguments: Arguments, names: Collection[str]) -> bool:
        others = [x for name, x in arguments.items() if name != "control"]
        has_one_target = getattr(self.problem.target, "ndim", 0) <= 1
        is_one_tensor = isinstance(control := arguments.get("control"), Tensor) and control.ndim > 0
        return list(names) == ["control"] and is_one_tensor and has_one_target and all(x is None for x in others)

    def _output_dtype(self, arguments: Arguments) -> torch.dtype:
        """The narrower of its own and the control's."""
        return min(tensors_in(arguments["control"])[0].dtype, self._placement.dtype, key=lambda dtype: dtype.itemsize)

    def _forward(self, arguments: Arguments) -> Tensor:
        # A reentrant checkpoint calls it without a graph, and again in the backward pass.
        if is_in_backward_pass() and torch.is_grad_enabled() and self._last_samples not in (None, self._samples_key):
            raise InputError(RESAMPLED)
        estimate, output = self._on_sound_levels(lambda: self._estimate(arguments))
        if not is_in_backward_pass():
            self._last_samples = None if torch.is_grad_enabled() else self._samples_key
        self._observe(estimate)
        result = refuse_other_samples(output().to(self._output_dtype(arguments)), self._samples_key)
        mean = estimate.mean if isinstance(estimate, SampleObjective) else estimate
        if isinstance(estimate, SampleObjective) and estimate.fit is not None:
            if estimate.fit.can_follow:
                return exact_to_order(2, result, "a risk or a probability")
            return exact_to_order(1, result, "a risk whose `fit` makes its own regret, or a stored probability")
        return (
            result
            if mean.corrections.model.description.is_linear
            else exact_to_order(2, result, "a nonlinear equation")
        )

    @contextlib.contextmanager
    def _adapting(self) -> Iterator[None]:
        self._is_adapting = True
        try:
            yield
        finally:
            self._is_adapting = False

    def _on_sound_levels(self, compute: Callable[[], _Result]) -> _Result:
        """A built level on which it fails is dropped for good."""
        while True:
            try:
                return compute()
            except SampleFailure as failure:
                level = failure.level
                if level is None or not min(self._counts) <= level < statement_of(self.problem).forward.levels_at_risk:
                    raise
                self._inherited, self._built = self._inherited | {"first_level": level + 1}, None
                counts = {own: count for own, count in self._counts.items() if own > level}
                self._counts = counts | {level + 1: max(counts[level + 1], self._warm_up()[level + 1])}

    def _chosen_importance(self, estimate: MultilevelMean | SampleObjective) -> Importance:
        own = (estimate.mean if isinstance(estimate, SampleObjective) else estimate).corrections
        return choose_importance(own.quantity, own.sampler, own.model, own.controls, min(self._counts))

    def _observe(self, estimate: MultilevelMean | SampleObjective) -> None:
        self._statistics = LastStatistics(estimate.mean if isinstance(estimate, SampleObjective) else estimate)

    def _statement(self, items: Items = NO_ITEMS) -> Statement:
        return self._restated(statement_of(self.problem, items))

    def _items(self, statement: Statement, arguments: Arguments, **shapes: torch.Size) -> tuple[Items, torch.Size]:
        """The given data among the `arguments` with one batch axis, and their batch with the other `shapes`."""
        keywords = {name: x for name, x in arguments.items() if name not in self._own_arguments and name.isidentifier()}
        is_short = self.problem.equation is None and self.problem.field is not None
        items = parse_items(statement, keywords, is_short)
        batch = broadcast(**shapes, **{name: batch_of(own) for name, own in items.items()})
        warn_of_numbers(statement, arguments, batch)
        return {name: flattened(own, batch) for name, own in items.items()}, batch

    def _for_batch(self, arguments: Arguments) -> tuple[Statement, Tensor]:
        """The statement under the given data among the `arguments`, and a control (..., m) for each item."""
        statement = self._statement()
        controls = self._controls(arguments["control"], statement)
        items, batch = self._items(statement, arguments, control=controls.shape[:-1])
        return self._statement(items) if items else statement, controls.expand(*batch, -1)

    def _program(self, statement: Statement, controls: Tensor | None, call: Call = Call()) -> Program:
        """On the layer's device. If gradients are wanted, no function may capture a tensor that needs one."""
        options = self._placed_options
        subject = self.problem, options.device, options.dtype
        if self._workspace is None or self._workspace[0] != subject:
            self._workspace = subject, workspace_for(options)
        program = statement.program(options, self._workspace[1], call)
        if torch.is_grad_enabled():
            statement.check_gradients(program)
            for own in (part for whole in program.functionals for part in whole.parts):
                if isinstance(own, UserFunctional) and own.trial.requires_grad:
                    raise captures_gradient(own.name, *([] if call.batch is None else [_PASS_IT]))
            if isinstance(statement.risk, Risk) and _is_learnt(statement.risk):
                warn_of_frozen("A tensor in the `risk`", "Detach it, or build that risk from `Expectation` layers.")
        if controls is not None:
            self._check_once(statement, program, controls)
        return self._with_less_variance(program, options)

    def _check_once(self, statement: Statement, program: Program, controls: Tensor) -> None:
        """Try the functions of a plain `program` at the controls (..., m), unless that has been done."""
        functions = [getattr(goal, "function", goal) for goal in (*statement.goals, statement.cost)]
        wants_gradient = self._optimizes or (torch.is_grad_enabled() and controls.requires_grad)
        if self._checked not in [(*functions, statement.risk, was_for) for was_for in (True, wants_gradient)]:
            statement.check_functions(program, wants_gradient)
            warn_of_infinite_risks(program, controls.reshape(-1, controls.shape[-1]))
            self._checked = (*functions, statement.risk, wants_gradient)

    def _controls(self, control: Tensor | Mapping[str, Tensor], statement: Statement) -> Tensor:
        """Checked, as (..., m) in float64. Those of several actuators may come by their names."""
        if isinstance(control, Mapping):
            control = in_a_row(control, statement.forward.actuation)
        check_floating("control", control)
        if control.device != self._placement.device:
            raise InputError(f"`control` is on {control.device} and the layer on {self._placement.device}. Use .to().")
        actuation = statement.forward.actuation
        return actuation.at(actuation.data("control", control, batch=True))

    def _mean(self, quantity: Quantity, program: Program, controls: Tensor) -> MultilevelMean:
        """Of `quantity` at the controls (..., m), which are flattened to one axis."""
        sampler = self._sampler(program)
        stream = sampler.stream(program.model, self._stream, min(self._counts), self._importance)
        flat = controls.reshape(-1, controls.shape[-1])
        return MultilevelMean(Corrections.of(quantity, sampler, stream, flat), self._counts)

    def _objective(self, program: Program, controls: Tensor, gradients: bool = True) -> SampleObjective:
        """At the controls (C, m)."""
        return SampleObjective(
            program,
            self._sampler(program),
            controls,
            self._counts,
            self._stream,
            gradients=gradients,
            importance=self._importance,
        )

    @torch.no_grad()
    def _warm_up(self) -> dict[int, int]:
        program = self._program(self._statement(), None)
        return warm_up(self._sampler(program), program)

    def _sampler(self, program: Program) -> Sampler:
        """Built anew if the layer has moved, or its problem has changed in kind."""
        options, built, inputs = self._placed_options, self._built, program.model.description.inputs
        subject = (self.problem, self.problem.field, *(self.problem.random or nn.ModuleDict()).values())
        fields = [
            (x.without_constant, is_averageable(x.distribution, options))
            for x in inputs.values()
            if isinstance(x, Field)
        ]
        variant = (options.device, options.dtype, program.importance_field, *inputs, *fields)
        is_same = built is not None and (built.subject, built.variant) == (subject, variant)
        if built is None or not is_same or built.sampler.options.seed != options.seed:
            grids, sources = self._grids, built.sampler.inputs.fields if built and is_same else None
            if built is not None and built.subject != subject:
                grids = {name: FieldGrids(None, own.layouts) for name, own in grids.items()}
            # A loop that resamples at every step would fill its memory with factors for nothing.
            keep: Keep = "always" if program.has_risks or self._optimizes else "if repeated"
            built = self._built = _Built(
                Sampler(program.model, options, program.importance_field, keep, grids, sources), subject, variant
            )
        built.sampler.refines = self._is_adapting
        return built.sampler

    @property
    def _placed_options(self) -> Options:
        like = self._placement
        key = self._options, like.device, like.dtype, self._inherited
        if self._known_options is None or self._known_options[0] != key:
            self._known_options = key, replace(self._options, device=like.device, dtype=like.dtype, **self._inherited)
        return self._known_options[1]

    @property
    def _samples_key(self) -> list[int]:
        return [self._options.seed, self._stream, self._importance is None, *self._counts, *self._counts.values()]

    @property
    def _user_levels(self) -> int:
        return statement_of(self.problem).forward.levels

    @property
    def _grids(self) -> dict[str, FieldGrids]:
        if self._built is None:
            return self._stored_grids
        return self._stored_grids | {name: source.stored for name, source in self._built.sampler.inputs.fields.items()}


def _is_learnt(risk: Risk) -> bool:
    """Whether it holds or captures a tensor that requires a gradient."""
    tensors = tensors_in(getattr(risk, "__dict__", {}))
    with contextlib.suppress(Exception):  # It may be meant for its own `fit` alone.
        tensors.append(risk.regret(torch.zeros(1, 1, dtype=torch.float64, device="cpu")))
    return any(tensor.requires_grad for tensor in tensors)
