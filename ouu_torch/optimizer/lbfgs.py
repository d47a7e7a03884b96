"""The method for smooth problems: `torch.optim.LBFGS`, in the variables of a preconditioner."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.objective import SampleObjective
from ouu_torch.estimator.penalty import cost_derivatives
from ouu_torch.optimizer.gauss_newton import sensitivity
from ouu_torch.optimizer.iterate import Iterate
from ouu_torch.optimizer.method import Evaluate, Method
from ouu_torch.optimizer.preconditioner import MAX_NODES, LeastSquares, Preconditioner
from ouu_torch.optimizer.shifted_laplacian import ShiftedLaplacian
from ouu_torch.sampling.equation import SampleFailure
from ouu_torch.sampling.systems import SystemSampler
from ouu_torch.statement.actuation import AtNodes

# LBFGS has absolute thresholds of 1e-9 and 1e-10. From this norm a gradient has nine digits to fall.
_FIRST_GRADIENT = 1e4
_LINE_SEARCH_EVALUATIONS = 8
_MAX_DAMPING = 1e16
_LEAST_CURVATURE = 1e-6  # Of the largest, in place of α = 0.


class Lbfgs(Method):
    """Its damping multiplies α in the preconditioner, while steps reach controls that have no solution."""

    def __init__(self, problem: DiscreteProblem, sampler: SystemSampler) -> None:
        super().__init__(problem, sampler)
        self._damping = 1.0
        self._descent: _Descent | None = None
        self._kept: tuple[Preconditioner, float, Tensor] | None = None  # With its damping, and where it was made.

    @property
    def is_descending(self) -> bool:
        return self._descent is not None

    def assess(self, objective: SampleObjective) -> Iterate:
        return Iterate(objective)

    def gap(self, iterate: Iterate) -> float:
        origin = iterate.control if self._descent is None else self._descent.origin
        return float(self._preconditioner(1.0, origin).transposed(iterate.derivative).square().sum()) / 2

    def begin(self, iterate: Iterate) -> None:
        self._descent = _Descent(iterate, self._preconditioner(self._damping, iterate.control), self._damping)

    def step(self, start: Iterate, evaluate: Evaluate) -> tuple[Iterate, bool]:
        assert self._descent is not None
        try:
            iterate = self._descent.step(start, lambda control: Iterate(evaluate(control)))
        except SampleFailure:
            self._damping, self._descent = 10 * self._descent.damping, None
            if self._damping > _MAX_DAMPING:
                raise
            return start, True
        self._damping = max(1.0, self._damping / 2)
        return iterate, iterate.value < start.value

    def end(self) -> None:
        self._descent = None

    def state_dict(self) -> dict[str, object]:
        return {"damping": self._damping, "descent": None if self._descent is None else self._descent.state_dict()}

    def restore(self, state: Mapping[str, Any], iterate: Iterate) -> Iterate:
        self._damping = state["damping"]
        if (saved := state["descent"]) is not None:
            preconditioner = self._preconditioner(saved["damping"], saved["origin"].to(iterate.control))
            self._descent = _Descent(iterate, preconditioner, saved["damping"], saved)
        return iterate

    def _preconditioner(self, damping: float, control: Tensor) -> Preconditioner:
        """Linearized at `control`. The last one serves again if nothing that it depends on has changed."""
        statement = self._problem.statement
        if self._kept is not None:
            kept, kept_damping, place = self._kept
            if kept_damping == damping and (statement.is_quadratic or control is place):
                return kept
        observes_all = statement.setting.observed_cells is None or self._sampler.options.edition == 1
        is_papers = statement.terms.lognormal and abs(statement.terms.gain) == 1 and statement.is_quadratic
        if is_papers and observes_all and statement.alpha and isinstance(statement.setting.actuation, AtNodes):
            made: Preconditioner = ShiftedLaplacian(self._problem, damping, self._sampler.inputs.coarsest)
        else:
            made = self._least_squares(damping, control)
        self._kept = made, damping, control
        return made

    def _least_squares(self, damping: float, control: Tensor) -> LeastSquares:
        problem, alpha = self._problem, self._problem.statement.alpha
        max_nodes = MAX_NODES[problem.discretization.finest.mesh.dim] // 2
        model, weights = sensitivity(self._nominal, control, damping * alpha, max_nodes), problem.control_space.weights
        stiffness = (alpha * weights + cost_derivatives(problem, control)[1]).numpy()
        if not alpha:
            stiffness = stiffness + _LEAST_CURVATURE * (model.largest(weights.numpy()) or 1.0) * weights.numpy()
        return LeastSquares(model, damping * stiffness)


class _PlainLbfgs(torch.optim.LBFGS):
    """Without the wrappers that hide these methods from torch.compile. They would import it, which takes a second."""

    add_param_group = inspect.unwrap(torch.optim.LBFGS.add_param_group)
    state_dict = inspect.unwrap(torch.optim.LBFGS.state_dict)
    load_state_dict = inspect.unwrap(torch.optim.LBFGS.load_state_dict)


class _Descent:
    """Minimizes s² J(z₀ + T w / s) over w, where s only moves the gradient into a safe range."""

    def __init__(
        self, start: Iterate, preconditioner: Preconditioner, damping: float, saved: Mapping[str, Any] | None = None
    ) -> None:
        self._preconditioner, self.damping = preconditioner, damping
        slope = preconditioner.transposed(start.derivative)
        self._w = torch.zeros_like(slope)
        self._lbfgs = _PlainLbfgs(
            [self._w],
            max_iter=1,
            max_eval=_LINE_SEARCH_EVALUATIONS,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=12,
            line_search_fn="strong_wolfe",
        )
        if saved is None:
            self.origin, self._offset = start.control, start.value
            self._scale = _FIRST_GRADIENT / (float(slope.norm()) or 1.0)
        else:
            self.origin = saved["origin"].to(self._w)
            self._offset, self._scale = saved["offset"], saved["scale"]
            self._w.copy_(saved["w"])
            self._lbfgs.load_state_dict(copy.deepcopy(saved["lbfgs"]))

    def step(self, start: Iterate, evaluate: Callable[[Tensor], Iterate]) -> Iterate:
        """One iteration from the last one's result. It returns `start` if the line search finds no decrease."""
        visited = [(self._w.clone(), start)]

        def here() -> Iterate:
            for w, iterate in visited:  # LBFGS asks again for the place that it starts from.
                if torch.equal(w, self._w):
                    return iterate
            control = self.origin + self._preconditioner.apply(self._w) / self._scale
            visited.append((self._w.clone(), evaluate(control)))
            return visited[-1][1]

        def closure() -> float:
            with torch.no_grad():
                iterate = here()
                self._w.grad = self._scale * self._preconditioner.transposed(iterate.derivative)
            return self._scale**2 * (iterate.value - self._offset)

        group = self._lbfgs.param_groups[0]
        group["lr"] = 1.0
        if not self._lbfgs.state:
            # LBFGS divides its first step by the gradient's 1-norm, but here the full step is Newton's.
            closure()
            group["lr"] = max(1.0, float(self._w.grad.abs().sum()))  # type: ignore[union-attr]
        self._lbfgs.step(closure)
        return here()

    def state_dict(self) -> dict[str, object]:
        lbfgs = self._lbfgs.state_dict()
        # LBFGS changes its lists and its last gradient in place, but never the vectors of its history.
        lbfgs["state"] = {
            key: {name: x.clone() if isinstance(x, Tensor) else copy.copy(x) for name, x in state.items()}
            for key, state in lbfgs["state"].items()
        }
        return {
            "damping": self.damping,
            "origin": self.origin,
            "offset": self._offset,
            "scale": self._scale,
            "w": self._w.clone(),
            "lbfgs": lbfgs,
        }
