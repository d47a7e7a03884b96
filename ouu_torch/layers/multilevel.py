"""What the expectation layers share: frozen samples, their adaptation, and their statistics."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import ConvergenceWarning, InputError, builtin, check_integer, check_number
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.estimator.mean import Level, MultilevelMean, warm_up
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.layers.base import Layer, check_floating, refuse_second_order
from ouu_torch.native.sharing import sharing_cores
from ouu_torch.quantities.base import Own, Quantity
from ouu_torch.runs import stored
from ouu_torch.runs.budget import Budget
from ouu_torch.sampling.field_source import FieldGrids, is_averageable
from ouu_torch.sampling.options import FORMAT_VERSION, Options
from ouu_torch.sampling.systems import Keep, SystemSampler, can_split_constant
from ouu_torch.statement.probe import Probe, check_no_captured_gradients
from ouu_torch.statement.problem import Problem, statement_of
from ouu_torch.statement.statement import Statement


class Estimation(NamedTuple):
    estimate: MultilevelMean[Any] | SampleObjective  # What `adapt` refines.
    output: Callable[[], Tensor]


class _Built(NamedTuple):
    """A sampler, and what it was built for."""

    sampler: SystemSampler
    subject: tuple[object, ...]  # The problem and its distributions, by identity.
    variant: tuple[object, ...]  # The device, the dtype, and the ways to less variance that hold.


class MultilevelLayer(Layer):
    """A deterministic function of its inputs until `resample` or `adapt` is called.

    Args:
        samples: N_ℓ, as one number for all levels or one a level. By default the estimator's warm-up.
        options: as for `minimize`, but the device is the CPU unless given. `.to()` changes it and the dtype.

    Attributes:
        levels: the statistics of the last call.
        rmse: of the last call; the worst, for a batch of controls.
    """

    _placement: Tensor

    def __init__(self, problem: Problem, *, samples: int | Sequence[int] | None = None, **options: object) -> None:
        super().__init__()
        self.problem, self._options = problem, Options.parse({"device": "cpu", **options})
        placement = torch.empty(0, device=self._options.device, dtype=self._options.dtype)
        self.register_buffer("_placement", placement, persistent=False)
        self._built: _Built | None = None
        self._stored_grids: dict[str, FieldGrids] = {}
        self._generation = 0
        self._counts = self._warm_up()
        self.levels: list[Level] = []
        self.rmse: float | None = None
        if samples is not None:
            self.samples = samples

    @property
    def samples(self) -> list[int]:
        """N_ℓ on each level in use. Powers of two suit QMC points best."""
        return list(self._counts.values())

    @samples.setter
    def samples(self, samples: int | Sequence[int]) -> None:
        counts = list(samples) if isinstance(samples, Sequence | np.ndarray) else [samples] * len(self._counts)
        levels, capacity = list(self._warm_up()), self._options.point_sets()[1]
        if len(counts) == self.problem.domain.levels:  # One for each of the user's own levels, and none beneath.
            levels = levels[-len(counts) :]
        if len(counts) != len(levels) or any(check_integer("samples", n, 1) > capacity for n in counts):
            raise InputError(f"`samples` must be one number or {len(levels)}, up to {capacity}, not {samples}.")
        self._counts = dict(zip(levels, map(int, counts), strict=True))

    def resample(self) -> None:
        """Switch to new, independent samples, as many as before."""
        self._generation += 1

    def adapt(self, *args: Any, tolerance: float, **kwargs: Any) -> bool:
        """Add samples until `rmse` meets `tolerance` at these arguments of `forward`; whether it does."""
        check_number("tolerance", tolerance, 0)
        with torch.inference_mode(False), torch.no_grad(), sharing_cores():
            estimate, _ = self._estimate(*args, **kwargs)
            reason = estimate.refine(tolerance, Budget(estimate.sampler))
        self._counts = dict(estimate.estimator.counts)
        self._observe(estimate)
        if reason:
            warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=2)
        return reason is None

    def get_extra_state(self) -> stored.State:
        state = {
            "format_version": FORMAT_VERSION,
            "edition": self._options.edition,
            "options": self._options.sampling,
            "generation": self._generation,
            "counts": self._counts,
            "fields": {name: x._asdict() for name, x in self._grids.items()},
        }
        return builtin(state)

    def set_extra_state(self, state: stored.State) -> None:
        statement = statement_of(self.problem)
        state = stored.reopen(state, statement, "The state dict")
        options = replace(self._options, seed=state["options"]["seed"], edition=state["edition"])
        levels = max(state["counts"]) + 1 - statement.setting.meshes.hierarchy.deepened.beneath
        present = {**options.sampling, "levels": statement.levels}
        for name, value in {**state["options"], "levels": levels}.items():
            if present[name] != value:
                raise InputError(f"The state dict has `{name}`={value}, and this layer {present[name]}. Match them.")
        self._options, self._generation, self._counts = options, state["generation"], dict(state["counts"])
        if state["format_version"] == 1:
            state["fields"] = {name: {"cells": None, "layouts": state["layouts"]} for name in statement.fields}
        self._stored_grids, self._built = {name: FieldGrids(**own) for name, own in state["fields"].items()}, None

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_stored_grids": self._grids, "_built": None}

    @abstractmethod
    def _estimate(self, *args: Any, **kwargs: Any) -> Estimation: ...

    def _integrates_constant(self) -> bool:
        """Whether the quantity integrates the constant part of Z itself."""
        return False

    def _restated(self, statement: Statement) -> Statement:
        """With only those of the problem's goals that this layer computes."""
        return statement.with_goal(None, None)

    def _forward(self, control: Tensor, *args: object) -> Tensor:
        estimate, output = self._estimate(control, *args)
        self._observe(estimate)
        narrower = min(control.dtype, self._placement.dtype, key=lambda dtype: dtype.itemsize)
        result = output().to(narrower)
        mean = estimate.mean if isinstance(estimate, SampleObjective) else estimate
        terms = mean.corrections.generation.problem.statement.terms
        return result if terms.is_linear else refuse_second_order(result, "a nonlinear equation")

    def _observe(self, estimate: MultilevelMean[Any] | SampleObjective) -> None:
        mean = estimate.mean if isinstance(estimate, SampleObjective) else estimate
        with torch.no_grad():
            self.levels, self.rmse = mean.levels(), mean.estimator.rmse

    def _statement(self) -> Statement:
        statement = self._restated(statement_of(self.problem))
        if torch.is_grad_enabled():
            check_no_captured_gradients(statement.terms, Probe(statement.finest.mesh.centroids[:2], statement.inputs))
        return stored.as_of(self._options.edition, statement)

    def _controls(self, control: Tensor, statement: Statement) -> Tensor:
        """Checked, as (..., m) in float64."""
        check_floating("control", control)
        if control.device != self._placement.device:
            raise InputError(f"`control` is on {control.device} and the layer on {self._placement.device}. Use .to().")
        actuation = statement.setting.actuation
        return actuation.at(actuation.data("control", control, batch=True))

    def _mean(self, quantity: Quantity[Own], problem: DiscreteProblem, controls: Tensor) -> MultilevelMean[Own]:
        """Of `quantity` at the controls (..., m), which are flattened to one axis."""
        sampler = self._sampler(problem)
        generation = sampler.generation(problem, self._generation, min(self._counts))
        flat = controls.reshape(-1, controls.shape[-1])
        return MultilevelMean(Corrections.of(quantity, sampler, generation, flat), self._counts)

    def _objective(self, problem: DiscreteProblem, controls: Tensor, gradients: bool = True) -> SampleObjective:
        """At the controls (C, m)."""
        sampler = self._sampler(problem)
        objective = SampleObjective(problem, sampler, controls, self._counts, self._generation, gradients=gradients)
        for own in objective.losses.functionals:
            if torch.is_grad_enabled() and own.trial.requires_grad:
                raise InputError(
                    f"`{own.functional.name}` captures a tensor that requires a gradient, and would lose it. Make it "
                    "an nn.Module that owns the tensor."
                )
        return objective

    def _warm_up(self) -> dict[int, int]:
        statement = self._statement()
        return warm_up(self._sampler(DiscreteProblem(statement)), statement)

    def _sampler(self, problem: DiscreteProblem) -> SystemSampler:
        """Built anew if the layer has moved, or its problem has changed in kind."""
        device, dtype, built = self._placement.device, self._placement.dtype, self._built
        split = self._integrates_constant() and can_split_constant(problem.statement, self._options)
        subject = (self.problem, self.problem.field, *(self.problem.random or nn.ModuleDict()).values())
        variant = (
            device,
            dtype,
            split,
            *(is_averageable(field.distribution) for field in problem.statement.fields.values()),
        )
        if built is None or (built.subject, built.variant) != (subject, variant):
            grids = self._grids
            if built is not None and built.subject != subject:
                grids = {name: FieldGrids(None, own.layouts) for name, own in grids.items()}
            # A loop that resamples at every step would fill its memory with factors for nothing.
            keep: Keep = "if repeated" if not problem.statement.has_risks else "always"
            options = replace(self._options, device=device, dtype=dtype)
            built = self._built = _Built(SystemSampler(problem, options, split, keep, grids), subject, variant)
        return built.sampler

    @property
    def _grids(self) -> dict[str, FieldGrids]:
        if self._built is None:
            return self._stored_grids
        return {name: source.stored for name, source in self._built.sampler.inputs.fields.items()}
