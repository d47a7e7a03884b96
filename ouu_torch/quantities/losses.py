"""The loss Q of each sample, the functions of the constraints, and their gradients."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.problem import DiscreteProblem, Target
from ouu_torch.errors import InputError
from ouu_torch.quantities.base import Quantity, Values
from ouu_torch.quantities.functional import Derivatives, StateFunctional
from ouu_torch.quantities.state import Solution, control_gradient, solve, state_moments
from ouu_torch.quantities.tracking import TrackingError
from ouu_torch.sampling.options import Options
from ouu_torch.sampling.systems import BatchOnMesh


class LossInputs(NamedTuple):
    target: Target | None
    tensors: list[dict[str, Tensor]]  # Of each functional.


class Weighting(NamedTuple):
    """How the errors of K constraints count."""

    multipliers: Tensor  # (K,), of their gradients.
    weights: Tensor  # (K,), of their values.


class Losses(Quantity[LossInputs]):
    """The `loss` Q, and unless it is not wanted its gradient, which for a plain source is the `adjoint` q.

    The first axis has a row for each control, or under one control the loss and then each component of each
    constraint. The error that counts is then that of the Lagrangian's gradient, and of the constraints' values.

    Attributes:
        moments: whether the state's moments come with them.
        sizes: the components of the loss and of each constraint.
    """

    def __init__(
        self, problem: DiscreteProblem, options: Options, gradients: bool = True, moments: bool = False
    ) -> None:
        self.moments = moments
        self._problem, self._options, statement = problem, options, problem.statement
        like = torch.empty(0, device=options.device, dtype=options.dtype)
        self.functionals = [StateFunctional(own, problem, like) for own in statement.functionals]
        self.constraints = self.functionals[statement.loss is not None :]
        self.sizes = [1] * (statement.loss is None) + [own.shape.numel() for own in self.functionals]
        if self.sizes[0] > 1 and gradients:
            shape = tuple(self.functionals[0].shape)
            raise InputError(f"`loss` must return one number for each sample, not the shape {shape}. Sum it.")
        self.measured, self.rows = ("adjoint", sum(self.sizes)) if gradients else ("loss", 1)
        self.ladders = dict.fromkeys(("adjoint", "curved adjoint"), problem.control_space.ladder)
        unweighted = torch.zeros(sum(self.sizes[1:]), dtype=torch.float64, device="cpu")
        self.weighting = Weighting(unweighted, unweighted)

    def own_inputs(self, level: int) -> LossInputs:
        problem, target = self._problem, None
        if problem.statement.target is not None:
            load, norm = (problem.nodal_targets if self._options.nodal_target else problem.targets)[level]
            target = Target(upload(load, self._options.device), upload(norm, self._options.device))
        return LossInputs(target, [own.tensors for own in self.functionals])

    def values(self, samples: BatchOnMesh, own: LossInputs) -> Tensor:
        """(rows, B)."""
        solution = solve(samples)
        state = solution.state
        rows = [x.values(samples.equation, state, y) for x, y in zip(self.functionals, own.tensors, strict=True)]
        if self._problem.statement.loss is None:
            rows.insert(0, torch.zeros_like(state[:, 0], dtype=torch.float64))
        if own.target is not None:
            rows[0] = rows[0] + TrackingError(samples, solution, own.target).mean()
        return torch.cat(rows)

    def evaluate(self, samples: BatchOnMesh, own: LossInputs) -> Values:
        if self.measured == "loss":
            return {"loss": self.values(samples, own)}
        solution = solve(samples)
        parts = self._derivatives(samples, solution, own)
        gradients = [control_gradient(samples.equation, solution, part.by_state, part.by_control) for part in parts]
        adjoints = gradients[0] if len(parts) == 1 else torch.cat(gradients)
        values = {"loss": torch.cat([part.values for part in parts]), "adjoint": adjoints}
        return values | state_moments(samples, solution) if self.moments else values

    def lagrangian(self, rows: Tensor) -> Tensor:
        """The loss's row plus the multipliers times the others: (rows, ...) ↦ (C, ...)."""
        multipliers = self.weighting.multipliers
        return rows[:1] + torch.tensordot(multipliers, rows[1:], 1) if len(multipliers) else rows

    def squared_norm(self, level: int, values: Tensor) -> Tensor:
        return super().squared_norm(level, self.lagrangian(values))

    def squared_error(self, level: int, deviations: Mapping[str, Tensor]) -> Tensor:
        squares, weights = super().squared_error(level, deviations), self.weighting.weights
        return squares + weights**2 @ deviations["loss"][1:] ** 2 if len(weights) else squares

    def _derivatives(self, samples: BatchOnMesh, solution: Solution, own: LossInputs) -> list[Derivatives]:
        """Of the loss, and of each constraint."""
        equation, state = samples.equation, solution.state
        parts = [x.derivatives(equation, state, y) for x, y in zip(self.functionals, own.tensors, strict=True)]
        loss = None if self._problem.statement.loss is None else parts.pop(0)
        if own.target is not None:
            tracking = TrackingError(samples, solution, own.target)
            values, by_state = tracking.mean(), tracking.mean_load()
            if loss is None:
                loss = Derivatives(values, by_state, None)
            else:
                loss = Derivatives(loss.values + values, loss.by_state + by_state, loss.by_control)
        elif loss is None:
            loss = Derivatives(torch.zeros_like(state[:, 0], dtype=torch.float64), torch.zeros_like(state), None)
        return [loss, *parts]
