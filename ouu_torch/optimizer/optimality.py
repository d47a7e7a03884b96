"""The optimality conditions of a sample objective, and the linear system that Newton's method has for them.

For the Lagrangian L = J + μᵀc of the active constraints c, they are ∇L = 0 in the numbers that no bound or zero holds,
and c = 0. Their Jacobian is K = [[∇²L, ∇cᵀ], [∇c, 0]].
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import NumericalError
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.optimizer.differences import DifferenceCurvature
from ouu_torch.optimizer.iterate import least_norm, least_slopes
from ouu_torch.optimizer.preconditioner import least_squares

_MAX_ITERATIONS = 1000
_ACCURACY = 1e-9  # Of a solve with K, unless the samples have less.


class Optimality:
    """At a `control` (m,), where the `candidates` (K,) among the constraints may be active.

    Args:
        evaluate: makes the objective at controls (1, m).
        alpha: in place of the program's.

    Attributes:
        conditions: ∇L without the L1 term and then the active c, with their graph to all that the objective takes.
        norm: of the least gradient of L that the bounds and the L1 term allow.
        excess: of all constraints, (K,).
    """

    def __init__(
        self,
        evaluate: Callable[[Tensor], SampleObjective],
        control: Tensor,
        candidates: Tensor,
        alpha: Tensor | None = None,
    ) -> None:
        self.control, self._variable = control, control.clone().requires_grad_()
        with torch.enable_grad():
            objective = evaluate(self._variable[None])
            self._program = program = objective.program
            self._accuracy = max(_ACCURACY, 10 * objective.mean.accuracy)
            measures = objective.measures
            value = measures[0] + replace(program.penalty, sparsity=0.0)(self._variable, alpha)
            excess = measures[1:] - objective.at_most
            self.excess, slopes = excess.detach(), self._slopes(excess, candidates | (excess > 0))
            self.multipliers = self._balancing(value, slopes)
            self.is_active = (self.multipliers > 0) | (self.excess > 0)
            derivative = self._derivative(value + self.multipliers @ excess, create_graph=True)
            self.conditions = torch.cat([derivative, excess[self.is_active]])
        self._slope = least_slopes(program, control, derivative.detach()) * program.control_space.controlled
        self.norm = least_norm(program, control, derivative.detach() * program.control_space.controlled)
        self._normals, self._is_free = slopes[self.is_active], self._is_inside

    def newton_step(self) -> Tensor:
        """The control after it. A number that a bound or a zero no longer holds moves too."""
        self._is_free = self._is_inside | (self._slope != 0)
        step = self.solve(torch.cat([self._slope, self.excess[self.is_active]]))[: len(self.control)]
        control = self._program.within_bounds(self.control - step)
        return control.where(control * self.control >= 0, 0.0) if self._program.penalty.sparsity else control

    @torch.no_grad()
    def solve(self, load: Tensor) -> Tensor:
        """K⁻¹ `load`, by conjugate gradients within the active constraints. It is 0 in the numbers that are held."""
        if not load.any():
            return torch.zeros_like(load)
        force, excess = load.split([len(self.control), len(self._normals)])
        step = self._along_normals @ excess
        residual = force - self.hessian(step) if step.any() else force
        direction, smallest, last = torch.zeros_like(step), 0.0, torch.inf
        for _ in range(_MAX_ITERATIONS):
            multipliers = self._along_normals.T @ residual
            unbalanced = residual - multipliers @ self._normals
            descent = self._preconditioned(unbalanced)
            size = float(unbalanced @ descent)
            smallest = smallest or self._accuracy**2 * float(residual @ self._preconditioned(residual))
            if size <= smallest:
                return torch.cat([step, multipliers])
            direction, last = descent + size / last * direction, size
            change = self.hessian(direction)
            if not (curvature := float(direction @ change)) > 0:
                break
            step, residual = step + size / curvature * direction, residual - size / curvature * change
        raise NumericalError(
            "The optimal control has no derivative here: J is flat or curves downwards along some change of it. Raise "
            "`alpha`, or add samples with adapt()."
        )

    def hessian(self, direction: Tensor) -> Tensor:
        """∇²L `direction`."""
        with torch.enable_grad():
            return self._derivative(self.conditions[: len(direction)] @ direction)

    @cached_property
    def _is_inside(self) -> Tensor:
        program, control = self._program, self.control
        lower, upper = map(torch.from_numpy, program.bounds)
        is_off_zero = (control != 0) | (program.penalty.sparsity == 0)
        return (lower < control) & (control < upper) & is_off_zero & program.control_space.controlled

    @cached_property
    def _preconditioned(self) -> Callable[[Tensor], Tensor]:
        program, is_free = self._program, self._is_free
        curvature = program.curvature or DifferenceCurvature(program)
        inverse = least_squares(program, curvature, self.control, is_free=is_free.numpy())
        return lambda force: inverse.apply(inverse.transposed(force * is_free))

    @cached_property
    def _along_normals(self) -> Tensor:
        """(m, active): the steps of least energy that change one active constraint by 1, and no other."""
        if not len(self._normals):
            return self._normals.T
        steps = torch.stack([self._preconditioned(own) for own in self._normals], dim=1)
        products = self._normals @ steps
        scales = products.diagonal().where(products.diagonal() > 0, torch.inf).rsqrt()
        return steps * scales @ torch.linalg.pinv(scales[:, None] * products * scales, rtol=1e-10) * scales

    def _derivative(self, value: Tensor, create_graph: bool = False) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(self.control)
        return torch.autograd.grad(value, self._variable, None, True, create_graph, materialize_grads=True)[0]

    def _slopes(self, excess: Tensor, are_near: Tensor) -> Tensor:
        """∇c (K, m) of those that are near, and 0 for the rest."""
        slopes = self.control.new_zeros(len(excess), len(self.control))
        for row in are_near.nonzero()[:, 0].tolist():
            slopes[row] = self._derivative(excess[row])
        return slopes

    def _balancing(self, value: Tensor, slopes: Tensor) -> Tensor:
        """The multipliers (K,) that leave the least gradient."""
        import scipy.optimize  # It would slow down the start of every command.

        is_inside, weights = self._is_inside, self._program.control_space.weights
        if not slopes[:, is_inside].any():
            return slopes.new_zeros(len(slopes))
        gradient = self._derivative(value) + self._program.penalty.sparsity * weights * self.control.sign()
        scales = weights[is_inside].rsqrt()
        matrix, wanted = (slopes[:, is_inside] * scales).T.numpy(), (-gradient[is_inside] * scales).numpy()
        return torch.from_numpy(np.asarray(scipy.optimize.nnls(matrix, wanted)[0]))
