"""What `estimate` and `minimize` share: the checked arguments, the levels in use, and the reports."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ouu_torch.devices import HOST, upload
from ouu_torch.errors import ConvergenceWarning, InputError, InputWarning, builtin, check_integer, check_number
from ouu_torch.estimator.adaptivity import Refinement, Tolerances
from ouu_torch.estimator.bias import Bias
from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.exponential_moment import warn_of_infinite_risks
from ouu_torch.estimator.mean import Level
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.scale import default_tolerances
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.resolution import UNRESOLVED
from ouu_torch.model.base import Model, Workspace
from ouu_torch.model.inputs import Field
from ouu_torch.model.solution import SampleFailure
from ouu_torch.native.workers import count_workers
from ouu_torch.nests import mapped
from ouu_torch.problems.options import Options
from ouu_torch.problems.statement import Statement
from ouu_torch.runs import stored
from ouu_torch.runs.budget import RunBudget
from ouu_torch.runs.results import Callback, Progress
from ouu_torch.runs.signature import Signature, check_signature, signature
from ouu_torch.runs.start import default_start, with_material
from ouu_torch.sampling.sampler import Keep, Sampler, workspace_for
from ouu_torch.statement.data import Cellwise, Data, Nodal

_Result = TypeVar("_Result")


class Run:
    """One call's checked arguments. The programs, `sampler` and `budget` are replaced when the levels change.

    Attributes:
        plain_program: the statement's.
        program: the same with less variance, which is what the run samples.
        resumed: the state to go on from, in today's format.
        tolerance: None until the default has been found.
    """

    sampler: Sampler
    budget: RunBudget

    def __init__(
        self,
        statement: Statement,
        options: Options,
        tolerance: float | None = None,
        max_levels: int | None = None,
        callback: Callback | None = None,
        resume: Mapping[str, Any] | None = None,
    ) -> None:
        self._started, self._given_options = time.perf_counter(), options
        self.tolerance = None if tolerance is None else check_number("tolerance", tolerance, 0)
        statement.check_objective()
        if isinstance(statement.target, Nodal | Cellwise) and statement.target.values.ndim > 1:
            raise InputError("`target` must be one field here. For a batch of targets, use ExpectedLoss.")
        if max_levels is not None:
            check_integer("max_levels", max_levels, max(2, statement.forward.levels))
        self.max_levels, self.callback = max_levels, callback
        self.resumed: stored.State | None = None
        if resume is not None:
            if not isinstance(resume, Mapping) or "format_version" not in resume:
                raise InputError("`resume` must be the `state` of a `Progress`.")
            self.resumed = stored.reopen(resume, statement, "The state to `resume`")
        self._inherited = {} if self.resumed is None else self.resumed["inherited"]
        self.options = replace(options, **self._inherited)
        self._signature: Signature = {}
        self._use(statement)

    @property
    def levels(self) -> int:
        """As the user counts them."""
        return self.statement.forward.levels

    @property
    def tolerances(self) -> Tolerances:
        assert self.tolerance is not None
        return Tolerances(self.tolerance, self.options.objective_tolerance or math.inf)

    def data(self, name: str, given: object) -> Data:
        """A control, in whatever form a user gives it."""
        return self.statement.forward.control_data(name, given)

    def control(self, data: Data) -> Tensor:
        """(m,), on the host. Only the samples are computed on the run's device."""
        return self.statement.control(data).cpu()

    def delivered(self, result: _Result) -> _Result:
        """With its tensors on the run's device."""
        public = {name: x for name, x in vars(result).items() if name not in ("state", "_arguments")}
        return replace(result, **mapped(lambda x: upload(x, self.options.device), public))  # type: ignore[type-var]

    def sign(self, command: str, **more: Tensor) -> None:
        """Try the functions, note what the stored states belong to, and refuse to resume any other."""
        program, options = self.plain_program, self.options
        # A run may resume on any device, and signs the field grids that it began with.
        if (options.device, options.dtype, options.field_refinements) != (HOST, torch.float64, 0):
            program = self.statement.program(
                replace(options, field_refinements=0), Workspace(HOST, torch.float64, math.inf)
            )
        self.statement.check_functions(program)
        self._signature = signature(command, self.statement, program, self._given_options, **more)
        if self.resumed is not None:
            check_signature(self.resumed["signature"], self._signature)

    def add_level(self, control: Data) -> Data:
        """Returns `control` for the new finest level."""
        self._use(self.statement.refined())
        return self.statement.from_below(control)

    def refine(self, needed: Refinement, control: Data) -> Data | None:
        """As far as `max_levels` and the samplers allow. Returns `control` for the new levels, or None if no change."""
        adds_level = needed.mesh and self.max_levels is not None and self.levels < self.max_levels
        if adds_level:
            control = self.add_level(control)
        return control if (needed.field_grid and self._refine_field_grids()) or adds_level else None

    def drop_level(self, failure: SampleFailure) -> None:
        """Go on without the level of the `failure` and those beneath it, or raise that if the level is the user's."""
        if failure.level is None or not self.program.model.description.may_drop(failure.level):
            raise failure
        self._inherited = self._inherited | {"first_level": failure.level + 1}
        self.options, self.resumed = replace(self.options, **self._inherited), None
        self._use(self.statement)

    def start_sampling(self, keep: Keep) -> None:
        with warnings.catch_warnings():
            if self.max_levels is not None:  # The bias then refines what is too coarse, or the result says so.
                warnings.filterwarnings("ignore", UNRESOLVED, InputWarning)
            self.sampler = Sampler(self.program.model, self.options, self.program.importance_field, keep)
        self.budget = RunBudget(self.sampler, self._started)

    def default_start(self) -> Tensor:
        return default_start(self.statement, self.plain_program, self.sampler)

    def first_control(self, initial: Data) -> Tensor:
        control, is_density = self.control(initial), self.statement.forward.is_density
        return (
            control
            if is_density is None
            else with_material(control, self.default_start(), torch.from_numpy(is_density))
        )

    def default_tolerances(self, zero: Tensor, given: Tensor) -> list[float]:
        """At no control, `zero`, and at the `given` one."""
        if self.options.default_tolerance is not None:
            return [self.options.default_tolerance] * 2
        return default_tolerances(self.program, self.sampler, zero, given)

    def progress(
        self,
        objective: SampleObjective,
        norm: float,
        levels: list[Level],
        state: stored.State,
        seconds: float,
        bias: Bias | None = None,
    ) -> Progress:
        """`state` holds the step and what else is the command's own; `seconds` are those still expected."""
        assert self.tolerance is not None
        header = {
            "format_version": stored.FORMAT_VERSION,
            "inherited": self._inherited,
            "levels": self.levels,
            "signature": self._signature,
        }
        return Progress(
            step=state["step"],
            objective=float(objective.value),
            gradient_norm=norm,
            rmse=objective.rmse,
            levels=levels,
            control=objective.controls[0].reshape(self.statement.forward.actuation.shape),
            state=builtin(header | state),
            tolerance=self.tolerance,
            expected_seconds=seconds,
            **self._errors(objective, bias),
        )

    def result_fields(self, objective: SampleObjective, bias: Bias | None, reason: str | None) -> dict[str, Any]:
        """Those of a `Result`. A `reason` means that it did not converge, and warns."""
        if reason:
            warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=4)
        warn_of_infinite_risks(self.plain_program, objective.controls)
        forward, space = self.statement.forward, self.program.control_space
        control, gradient = objective.controls[0], objective.gradient
        if self.statement.sparsity:
            kinks = self.statement.sparsity * space.weights * control.sign()
            gradient = gradient + space.riesz(kinks[:, None]).T
        named, shape = forward.meshes.finest if forward.meshes else None, forward.actuation.shape
        with self.budget.until():
            heavy_tail = objective.heavy_tail
        of_control = {"control": control, "gradient": gradient[0], "mean_adjoint": objective.whole_adjoints[0]}
        return {
            **{name: values.reshape(shape) for name, values in of_control.items()},
            "_actuators": forward.actuator_fields(self.plain_program.model, of_control),
            "objective": float(objective.value),
            "tracking": float(objective.risk),
            "gradient_norm": space.norm(gradient),
            "rmse": objective.rmse,
            "heavy_tail": heavy_tail,
            **self._errors(objective, bias),
            "covariance_error": objective.stream.covariance_error,
            "converged": reason is None,
            "reason": reason or "The tolerance is met.",
            "levels": objective.levels(),
            "points": control.new_empty(0, 0) if named is None else control.new_tensor(named.mesh.points),
            "cells": control.new_empty(0, 0).long() if named is None else torch.tensor(named.mesh.cells, device="cpu"),
            "control_points": control.new_tensor(forward.actuation.points),
            "control_field": forward.control_field(self.plain_program.model, control),
            "_control_on": forward.actuation.kind,
            "constraints": Constraints(objective).values(bias and bias.whole[2:]),
            **{name: control.new_tensor(x) for name, x in forward.time_fields(self.plain_program.model).items()},
            "tolerance": self.tolerance,
            "_axes": (0, 1, 2) if named is None else named.axes,
            "seconds": time.perf_counter() - self._started,
        }

    def _errors(self, objective: SampleObjective, bias: Bias | None) -> dict[str, Any]:
        return {
            "objective_rmse": objective.risk_rmse,
            "objective_tolerance": self.options.objective_tolerance,
            "bias": bias and bias.gradient,
            "objective_bias": bias and bias.objective,
        }

    def _refine_field_grids(self) -> bool:
        """Whether any has become finer."""
        inherited = self._inherited | {"field_refinements": self.options.field_refinements + 1}
        options = replace(self.options, **inherited)
        model = self.statement.program(options, self.program.model.workspace).model
        if _finest_grids(model) == _finest_grids(self.program.model):
            return False
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                Sampler(model, options).stream(model, 0, model.description.finest)
        except InputError:  # No exact sampler fits.
            return False
        self._inherited, self.options = inherited, options
        self._use(self.statement)
        return True

    def _use(self, statement: Statement) -> None:
        workspace = workspace_for(self.options, count_workers())
        self.statement, self.plain_program = statement, statement.program(self.options, workspace)
        self.program = self.plain_program.with_less_variance(self.options)


def _finest_grids(model: Model) -> list[Grid]:
    return [own.grids()[-1] for own in model.description.inputs.values() if isinstance(own, Field)]
