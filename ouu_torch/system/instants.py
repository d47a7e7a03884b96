"""The states of a system at a few instants, as its goals see them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ouu_torch.discretization.calculus import Faces
from ouu_torch.discretization.input_values import as_argument
from ouu_torch.discretization.level_mesh import Received
from ouu_torch.model.binding import COEFFICIENTS, TIME
from ouu_torch.model.functional import AutogradFunctional
from ouu_torch.model.inputs import Variables
from ouu_torch.model.solution import Arguments, SampleFailure
from ouu_torch.statement.density import Densities
from ouu_torch.statement.given import Given
from ouu_torch.statement.integral import IntegralGoal
from ouu_torch.statement.residual import CELLS, NODES
from ouu_torch.statement.several import by_actuator
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.solution import GoalGeometry
from ouu_torch.system.equation import SystemEquation
from ouu_torch.transient.equation import lumped_storage
from ouu_torch.transient.instants import Instants, whole_schedule
from ouu_torch.transient.steppers import Span


class SystemInstants(Instants):
    """The goals' `geometries` are by member."""

    equation: SystemEquation  # type: ignore[assignment]

    def __init__(
        self,
        equation: SystemEquation,
        span: Span,
        instants: range,
        geometries: Mapping[str, GoalGeometry],
        is_exact: bool,
    ) -> None:
        super().__init__(equation, span, instants, next(iter(geometries.values())), is_exact)  # type: ignore[arg-type]
        self.geometries = geometries

    def that_count(self, name: str, flags: Tensor) -> Tensor:
        return flags

    def arguments(self, wants_derivatives: bool) -> "SystemArguments":  # type: ignore[override]
        return SystemArguments(self)

    def failure(self, what: str, sample: int, remedy: str) -> SampleFailure:
        return self.equation.first.at(self.instants).failure(what, sample, remedy)


class SystemArguments(Arguments):
    """It tracks nothing, since autograd differentiates a system's goals together with its equations."""

    def __init__(self, instants: SystemInstants) -> None:
        super().__init__(instants.state, wants_derivatives=False)
        self._instants, self._whole = instants, instants.equation
        self._states, self.nodes = self._whole.split(self.state), self._whole.nodes

    def member(self, name: str, is_exact: bool = False) -> BatchEquation:
        """Its equation, with a row for each of these states."""
        equation = self._whole.at(name, self._instants.instants, self._states, is_exact)
        if len(equation.forcing.load) == len(self.state):
            return equation
        rows = self._whole.members[name].at(self._instants.instants, self._whole.shape[0], is_exact)
        return self._whole.coupled(rows, self._instants.instants, self._states)

    def for_goals(self) -> BatchEquation:
        return self.member(next(iter(self._states)), self._instants.is_exact)

    def named(self, names: Collection[str], leading: torch.Size) -> dict[str, Any]:
        whole, given, equation = self._whole, dict[str, Any](), self.for_goals()
        states = {name: self._state(name, leading) for name in self._states if name in names}
        for name in set(names) & equation.problem.statement.inputs.keys():
            values = equation.argument(name, NODES)
            if name == TIME:
                given[name] = self.by_sample(values.reshape(-1, 1, 1), leading)[..., 0].clone()
            elif isinstance(source := equation.problem.statement.inputs[name], Given):
                given[name] = as_argument(source, values, equation.samples, leading)
            elif isinstance(source, Variables):
                given[name] = self.each_control(values, leading)
            else:
                given[name] = self.by_sample(values, leading).clone()
        for name in whole.controls:
            for key in {name, whole_schedule(name)} & set(names):
                given[key] = self._control(name, leading, as_field=True, is_whole=key != name)
        for key in {COEFFICIENTS, whole_schedule(COEFFICIENTS)} & set(names):
            numbers = {name: self._control(name, leading, False, key != COEFFICIENTS) for name in whole.controls}
            given[key] = by_actuator(numbers)
        if "mesh" in names:
            mesh = next(iter(self._instants.geometries.values())).meshes[whole.level]
            given["mesh"] = mesh.for_call(*(self._received(name, own, leading) for name, own in states.items()))
        return given | states

    def _state(self, name: str, leading: torch.Size) -> Tensor:
        values = self.by_sample(self._states[name], leading).clone()
        return values.unflatten(-1, (-1, self.nodes)) if name in self._whole.bodies else values

    def _control(self, name: str, leading: torch.Size, as_field: bool, is_whole: bool) -> Tensor:
        """A density's field is on the cells, and any other's at the nodes."""
        whole, controls = self._whole, self._whole.actuators.controls[name]
        has_periods = is_whole and controls.schedule is not None
        values = whole.controls_at(name, self._instants.instants)
        values = controls.by_period(whole.level, whole.controls[name]) if has_periods else values[None]
        if as_field:
            place = CELLS if isinstance(whole.actuators.actuations[name], Densities) else NODES
            values = controls.spatial.at(whole.level, place)(values)
        by_period = [self.by_sample(own, leading) for own in values]
        return torch.stack(by_period, dim=-2) if has_periods else by_period[0].clone()

    def _received(self, name: str, state: Tensor, leading: torch.Size) -> Received:
        if name not in self._whole.bodies:
            return Received(state, outflow=partial(self._outflow, name, leading))

        def stress() -> Tensor:
            values = self._whole.body(name, self.member(name)).stress(self._states[name])
            return values.movedim(-1, 1).reshape(*leading, *values.shape[1:-1])

        def compliance() -> Tensor:
            return self._whole.body(name, self.member(name)).compliance(self._states[name]).reshape(leading)

        return Received(state, stress=stress, compliance=compliance)

    def _outflow(self, name: str, leading: torch.Size, faces: Faces) -> Tensor:
        equation, state = self.member(name), self._states[name]
        if equation.terms.storage is not None:
            load = (
                equation.forcing.load
                - lumped_storage(equation, state) * self._whole.split(self._instants.rates())[name]
            )
            equation = replace(equation, forcing=equation.forcing._replace(load=load))
        return self.by_sample(self._instants.geometries[name].outlet(faces).nodal(equation, state), leading)


class SystemIntegral(AutogradFunctional):
    """The integral of a term that takes the states by their names."""

    def __init__(self, goal: IntegralGoal) -> None:
        self.name, self._goal = goal.name, goal

    def evaluate(self, arguments: Arguments, tensors: None) -> Tensor:
        assert isinstance(arguments, SystemArguments)
        rows, _, samples = arguments.state.shape
        return arguments.for_goals().integral(self._goal.density, None).sum(-2).expand(rows, samples)
