"""What `estimate` and `minimize` share: the door, the levels in use, and the reports."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import ConvergenceWarning, InputError, builtin, check_integer, check_number
from ouu_torch.estimator.constraints import Constraints
from ouu_torch.estimator.mean import Level
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.nests import mapped
from ouu_torch.runs import stored
from ouu_torch.runs.budget import Budget
from ouu_torch.runs.results import Callback, Progress
from ouu_torch.sampling.options import FORMAT_VERSION, Options
from ouu_torch.sampling.systems import Keep, SystemSampler, can_split_constant
from ouu_torch.statement.data import Data, Nodal
from ouu_torch.statement.residual import NODES
from ouu_torch.statement.statement import Statement

_Result = TypeVar("_Result")


class Run:
    """One call's checked arguments. `problem`, `sampler` and `budget` are replaced whenever a level is added.

    Attributes:
        resumed: the state to go on from, in today's format.
        tolerance: None until the default has been found.
    """

    sampler: SystemSampler
    budget: Budget

    def __init__(
        self,
        statement: Statement,
        options: Options,
        tolerance: float | None = None,
        max_levels: int | None = None,
        callback: Callback | None = None,
        resume: Mapping[str, Any] | None = None,
    ) -> None:
        self._started, self.options = time.perf_counter(), options
        self.tolerance = None if tolerance is None else check_number("tolerance", tolerance, 0)
        statement.check_objective()
        if isinstance(statement.target, Nodal) and statement.target.values.ndim > 1:
            raise InputError("`target` must be one field here. For a batch of targets, use ExpectedLoss.")
        if max_levels is not None:
            check_integer("max_levels", max_levels, max(2, statement.levels))
        self.max_levels, self.callback = max_levels, callback
        self.resumed: stored.State | None = None
        if resume is not None:
            if not isinstance(resume, Mapping) or "format_version" not in resume:
                raise InputError("`resume` must be the `state` of a `Progress`.")
            self.resumed = stored.reopen(resume, statement, "The state to `resume`")
            self.options = replace(self.options, edition=self.resumed["edition"])
        self.problem = DiscreteProblem(stored.as_of(self.options.edition, statement))
        self._signature: stored.State = {}

    @property
    def statement(self) -> Statement:
        return self.problem.statement

    @property
    def may_add_level(self) -> bool:
        return self.max_levels is not None and self.statement.levels < self.max_levels

    def data(self, name: str, given: object) -> Data:
        return self.statement.setting.actuation.data(name, given)

    def control(self, data: Data) -> Tensor:
        """(m,), on the host. Only the samples are computed on the run's device."""
        return self.statement.control(data).cpu()

    def delivered(self, result: _Result) -> _Result:
        """With its tensors on the run's device."""
        public = {name: x for name, x in vars(result).items() if name != "state" and not name.startswith("_")}
        return replace(result, **mapped(lambda x: upload(x, self.options.device), public))  # type: ignore[type-var]

    def sign(self, command: str, **more: Tensor) -> None:
        """Note what the stored states belong to, and refuse to resume any other."""
        self._signature = stored.signature(command, self.problem, self.options, **more)
        if self.resumed is not None:
            stored.check_signature(self.resumed["signature"], self._signature)

    def add_level(self, control: Data) -> Data:
        """Returns `control` for the new finest mesh."""
        self.problem = DiscreteProblem(self.statement.refined())
        return control.refined(self.problem.discretization.hierarchy.transfers[-1])

    def start_sampling(self, keep: Keep) -> None:
        split = can_split_constant(self.statement, self.options)
        self.sampler = SystemSampler(self.problem, self.options, split, keep)
        self.budget = Budget(self.sampler, self._started)

    def progress(
        self, objective: SampleObjective, norm: float, levels: list[Level], state: stored.State, seconds: float
    ) -> Progress:
        """`state` holds the step and what else is the command's own; `seconds` are those still expected."""
        assert self.tolerance is not None
        header = {
            "format_version": FORMAT_VERSION,
            "edition": self.options.edition,
            "levels": self.statement.levels,
            "signature": self._signature,
        }
        return Progress(
            step=state["step"],
            objective=float(objective.value),
            gradient_norm=norm,
            rmse=objective.rmse,
            levels=levels,
            control=objective.controls[0],
            state=builtin(header | state),
            tolerance=self.tolerance,
            expected_seconds=seconds,
        )

    def result_fields(self, objective: SampleObjective, bias: float | None, reason: str | None) -> dict[str, Any]:
        """Those of a `Result`. A `reason` means that it did not converge, and warns."""
        if reason:
            warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=4)
        named, actuation, space = self.statement.finest, self.statement.setting.actuation, self.problem.control_space
        control, gradient = objective.controls[0], objective.gradient
        if self.statement.sparsity:
            kinks = self.statement.sparsity * space.weights * control.sign()
            gradient = gradient + space.riesz(kinks[:, None]).T
        return {
            "objective": float(objective.value),
            "tracking": float(objective.risk),
            "gradient_norm": space.norm(gradient),
            "rmse": objective.rmse,
            "objective_rmse": objective.risk_rmse,
            "heavy_tail": objective.heavy_tail,
            "bias": bias,
            "covariance_error": objective.generation.covariance_error,
            "converged": reason is None,
            "reason": reason or "The tolerance is met.",
            "levels": objective.levels(),
            "points": torch.tensor(named.mesh.points, device=gradient.device),
            "cells": torch.tensor(named.mesh.cells, device=gradient.device),
            "control": control,
            "control_points": control.new_tensor(actuation.points),
            "control_field": space.at(self.sampler.finest, NODES).vector(control),
            "_control_on": actuation.kind,
            "constraints": Constraints(objective).values(),
            "gradient": gradient[0],
            "mean_adjoint": objective.whole_adjoints[0],
            "tolerance": self.tolerance,
            "_axes": named.axes,
            "seconds": time.perf_counter() - self._started,
        }
