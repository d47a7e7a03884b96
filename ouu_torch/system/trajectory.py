"""The solution of a system for one batch. A steady system has the start alone."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ouu_torch.model.solution import Partials, SolveCache
from ouu_torch.nests import tensors_in
from ouu_torch.steady.solution import GoalGeometry
from ouu_torch.steady.solve import check_control_derivative
from ouu_torch.system.equation import SystemEquation
from ouu_torch.system.instants import SystemInstants
from ouu_torch.system.solvers import Solvers
from ouu_torch.system.stepper import SystemStepper
from ouu_torch.transient.steppers import Span
from ouu_torch.transient.trajectory import Reduction, StatesAt, Trajectory
from ouu_torch.transient.weights import InstantWeights


class SystemTrajectory(Trajectory):
    """For its gradients, each sample gets a copy of the controls, and autograd differentiates by those."""

    equation: SystemEquation  # type: ignore[assignment]

    def __init__(
        self,
        equation: SystemEquation,
        solvers: Callable[[], Solvers],
        outputs: InstantWeights,
        geometries: Mapping[str, GoalGeometry],
        memory: float,
        caches: dict[str, SolveCache] | None = None,
    ) -> None:
        super().__init__(equation, solvers, outputs, geometries, memory)  # type: ignore[arg-type]
        self._solvers, self._geometries, self._caches = solvers, geometries, caches
        self._by_sample: SystemTrajectory | None = None
        self._kept: list[Span] | None = None
        self.is_copy = False

    def expect_gradients(self) -> None:
        """Values will then come from the same solves as those."""
        self._copied()

    def total(self, reduction: Reduction, tensors: Any) -> Tensor:
        if self._by_sample is None or self.needs_graph(tensors) or self._segment_steps < self.equation.grid.steps:
            return super().total(reduction, tensors)
        spans = self._by_sample.kept_spans()
        with torch.no_grad():
            return self._added(reduction, self._by_sample.equation, spans, tensors)  # type: ignore[arg-type]

    def kept_spans(self) -> list[Span]:
        """With their graph, which all functionals share."""
        if self._kept is None:
            with torch.enable_grad():
                self._kept = list(super()._spans_with_graph())
        return self._kept

    def total_and_gradient(self, reduction: Reduction, tensors: Any) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            total = self._copied().total(reduction, tensors)
            rows = total.movedim(1, -2).flatten(0, -3)
            gradient = torch.cat([self._gradient_of(row.sum()) for row in rows])
        return rows.detach().flatten(0, 1), gradient

    def gradient(self, partials: Partials) -> Tensor:
        if "state" not in partials:
            return partials["gradient"]
        with torch.enable_grad():
            state = self._copied().total(StatesAt(self._outputs), None).movedim(0, 1).flatten(1, 2)
            return torch.cat([self._gradient_of((state * own).sum()) for own in partials["state"].split(len(state))])

    def with_tensors(self, tensors: Any) -> "SystemTrajectory":
        equation = self.equation.with_tensors(tensors)
        return SystemTrajectory(equation, self._solvers, self._outputs, self._geometries, self._memory)

    def _stepper(self, equation: Any) -> Any:
        """Factors without a graph would lose the gradients of what they are made of."""
        is_learnt = torch.is_grad_enabled() and any(x.requires_grad for x in tensors_in(equation.tensors.members))
        return SystemStepper(equation, self._solvers(), {} if is_learnt or self._caches is None else self._caches)

    def _instants(self, equation: Any, span: Span, instants: range, is_exact: bool = False) -> SystemInstants:
        return SystemInstants(equation, span, instants, self._geometries, is_exact)

    def _spans_with_graph(self) -> Iterable[Span]:
        return self.kept_spans() if self.is_copy else super()._spans_with_graph()

    def _graph_states(self) -> int:
        return self.equation.graph_states

    def _copied(self) -> "SystemTrajectory":
        if self._by_sample is None:
            samples = self.equation.shape[-1]
            controls = {
                name: own.detach().expand(-1, -1, -1, samples).clone().requires_grad_()
                for name, own in self.equation.controls.items()
            }
            equation = self.equation.with_tensors(self.equation.tensors._replace(controls=controls))
            self._by_sample = SystemTrajectory(
                equation, self._solvers, self._outputs, self._geometries, self._memory, self._caches
            )
            self._by_sample.is_copy = True
        return self._by_sample

    def _gradient_of(self, total: Tensor) -> Tensor:
        """(C, k, B), of a sum over the controls and the samples."""
        equation = self._copied().equation
        variables = list(equation.controls.values())
        if total.requires_grad:
            slopes = torch.autograd.grad(total, variables, retain_graph=True, materialize_grads=True)
        else:
            slopes = tuple(map(torch.zeros_like, variables))
        with torch.no_grad():
            gradient = equation.actuators.gradient(equation.level, dict(zip(equation.controls, slopes, strict=True)))
        check_control_derivative(equation.steady, gradient)
        return gradient
