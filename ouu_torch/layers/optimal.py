"""The optimal control as a layer."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.derivatives import exact_to_order, one_by_one
from ouu_torch.errors import ConvergenceWarning, InputError, check_number
from ouu_torch.estimator.program import Program
from ouu_torch.layers.base import Arguments
from ouu_torch.layers.loss import aiming_at, target_and_alpha
from ouu_torch.layers.multilevel import Estimation, MultilevelLayer
from ouu_torch.model.base import trial_pattern
from ouu_torch.optimizer.fixed_samples import Minimum, minimize_on_samples
from ouu_torch.optimizer.optimality import Optimality
from ouu_torch.problems.items import batch_of, flattened, row_of
from ouu_torch.problems.problem import Problem
from ouu_torch.problems.statement import Statement
from ouu_torch.runs.start import default_start

_LISTED_ITEMS = 8
_STEP = 1e-4  # Of the difference that checks a simulator's second derivatives, relative to the control.


class OptimalControl(MultilevelLayer):
    r"""A layer that maps a target, α and given data θ to the control that minimizes J on a fixed set of samples.

    It respects the problem's bounds and constraints. Its first derivatives come from the optimality conditions, so no
    iteration is stored. Where no bound or constraint is active, they are

    .. math:: \frac{dz}{d\theta} = -\left(\nabla_z^2 J\right)^{-1} \partial_\theta \nabla_z J.

    Each call starts from the last solution. `rmse` and `adapt` concern the gradient of J there.

    Args:
        problem: what to minimize. Its own parameters get gradients too.
        tolerance: for the gradient's norm on the fixed samples. By default 1e-6 times its norm at no control.
        samples: the points on each level, as one number or one for each. By default a few.
        **options: as for `minimize`, but the device is the CPU until `.to()` moves it. See :doc:`/options`.

    Attributes:
        converged: for each item of the last call, whether it met the tolerance. If one did not, there is a
            `ConvergenceWarning`.

    Raises:
        InputError: if an argument has a wrong shape, or a simulator has no second derivatives.
        NumericalError: if a sample has no solution or, in the backward pass, if the minimum is not strict.

    Example:
        >>> best = ouu.OptimalControl(ouu.Problem(ouu.Simulator(lambda control: control, 1), target=0.0))
        >>> target = torch.tensor([3.0], requires_grad=True)
        >>> control = best(target, alpha=0.5)  # target / (1 + α)
        >>> control.backward()
        >>> control.detach(), target.grad
        (tensor([2.]), tensor([0.6667]))
    """

    _own_arguments = ("target", "alpha")
    _optimizes = True

    def __init__(
        self,
        problem: Problem,
        *,
        tolerance: float | None = None,
        samples: int | Sequence[int] | None = None,
        **options: object,
    ) -> None:
        super().__init__(problem, samples=samples, **options)
        self.tolerance = None if tolerance is None else check_number("tolerance", tolerance, 0)
        self.converged: Tensor | None = None
        self._last: list[Tensor] = []
        self._has_sound_hessian = False

    def forward(self, target: object = None, alpha: float | Tensor | None = None, **given: object) -> Tensor:
        """Find the optimal control for each item of a batch. Leading axes broadcast.

        Args:
            target: in place of the problem's: any data, or (..., nodes).
            alpha: in place of the problem's: a number, or (...).
            **given: the problem's given data, or the short form's `source` and `mean`, with any leading axes.

        Returns:
            The controls (..., m), or (..., periods, m) for a schedule. Several actuators have theirs in a row.
        """
        return self._run(self._arguments(target, alpha, **given))

    def _arguments(self, target: object = None, alpha: object = None, **given: object) -> Arguments:
        return {"target": target, "alpha": alpha, **given}

    def _restated(self, statement: Statement) -> Statement:
        return statement

    def _output_dtype(self, arguments: Arguments) -> torch.dtype:
        """Its own, unless all arrays that it gets are narrower."""
        arrays = [x.dtype for x in arguments.values() if isinstance(x, Tensor) and x.ndim and x.is_floating_point()]
        return torch.float32 if arrays and torch.float64 not in arrays else self._placement.dtype

    def _estimate(self, arguments: Arguments) -> Estimation:
        default = self._statement()
        target, alpha = target_and_alpha(self.problem, default, arguments)
        items, batch = self._items(default, arguments, target=batch_of(target), alpha=alpha.shape)
        targets, alphas = target and flattened(target, batch), alpha.cpu().expand(batch).flatten()

        def statement(row: int) -> Statement:
            own = self._statement({name: row_of(item, row) for name, item in items.items()})
            own = aiming_at(own, targets and row_of(targets, row), arguments["alpha"])  # type: ignore[arg-type]
            return replace(own, alpha=float(alphas[row].detach()))

        minima: list[Minimum] = []
        for row in range(batch.numel()):
            starts = self._last[row:] if len(self._last) == batch.numel() else [x.control for x in minima] or self._last
            with torch.no_grad():
                minima.append(self._minimum(statement(row), starts[0] if starts else None))
        self._last = [own.control for own in minima]
        self._report(minima, batch)

        def output() -> Tensor:
            controls = self._last
            if torch.is_grad_enabled():
                controls = [self._with_graph(own, statement(row), alphas[row]) for row, own in enumerate(minima)]
            stacked = torch.stack(controls).reshape((*batch, *default.forward.actuation.shape))
            return exact_to_order(1, stacked.to(self._placement.device), "`OptimalControl`")

        return Estimation(max((own.objective for own in minima), key=lambda objective: objective.rmse), output)

    def _minimum(self, statement: Statement, last: Tensor | None) -> Minimum:
        program = self._program(statement, statement.control(statement.forward.control_data("initial", 0.0)))
        default = program.within_bounds(default_start(statement, program, self._sampler(program)))
        last = None if last is None or last.shape != default.shape else program.within_bounds(last)
        return minimize_on_samples(
            lambda control: self._objective(program, control[None]), default, last, self.tolerance
        )

    def _with_graph(self, minimum: Minimum, statement: Statement, alpha: Tensor) -> Tensor:
        """By the implicit function theorem, the control has the first derivatives of one further Newton step."""
        program, control = self._program(statement, None), minimum.control
        if not (program.is_learnt or program.penalty(control, alpha).requires_grad):
            return control
        optimality = Optimality(
            lambda z: self._objective(program, z, gradients=False), control, minimum.is_active, alpha
        )
        if self.problem.equation is None and self.problem.field is None and not self._has_sound_hessian:
            self._check_hessian(program, optimality)
        conditions = optimality.conditions
        return control - _Inverse.apply(conditions - conditions.detach(), optimality)[: len(control)]

    def _check_hessian(self, program: Program, optimality: Optimality) -> None:
        """A simulator may have an adjoint of its own, which autograd then cannot differentiate."""
        control, multipliers = optimality.control, optimality.multipliers
        direction = _STEP * (float(control.abs().max()) or 1.0) * trial_pattern(0, len(control))

        @torch.no_grad()
        def derivative(sign: int) -> Tensor:
            objective = self._objective(program, (control + sign * direction)[None])
            return objective.gradient[0] + multipliers @ objective.adjoints[1:]

        difference = (derivative(1) - derivative(-1)) / 2
        try:
            is_sound = (optimality.hessian(direction) - difference).norm() <= 0.1 * difference.norm()
        except RuntimeError:
            is_sound = False
        if not is_sound:
            raise InputError(
                "The gradient of an optimal control needs the simulator's second derivatives, and autograd's are "
                "missing or wrong. Write the `backward` of its autograd functions in torch operations."
            )
        self._has_sound_hessian = True

    def _report(self, minima: list[Minimum], batch: torch.Size) -> None:
        self.converged = torch.tensor([own.reason is None for own in minima], device="cpu").reshape(batch)
        if failed := [row for row, own in enumerate(minima) if own.reason]:
            places = ", ".join(str(list(map(int, np.unravel_index(row, batch)))) for row in failed[:_LISTED_ITEMS])
            which = f" in {len(failed)} of {len(minima)} items, such as {places}" if batch else ""
            warnings.warn(f"Not converged{which}. {minima[failed[0]].reason}", ConvergenceWarning, stacklevel=2)


class _Inverse(torch.autograd.Function):
    """K⁻¹, which is symmetric."""

    @staticmethod
    def forward(ctx: Any, load: Tensor, optimality: Optimality) -> Tensor:
        ctx.optimality = optimality
        return optimality.solve(load.detach())

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return _Inverse.apply(cotangent, ctx.optimality), None
