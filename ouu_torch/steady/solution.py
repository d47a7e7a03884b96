"""A solved batch, and what functionals get of it."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.calculus import Faces
from ouu_torch.discretization.input_values import as_argument
from ouu_torch.discretization.level_mesh import Received, ReceivedMeshes
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.model.binding import COEFFICIENTS
from ouu_torch.model.inputs import Variables
from ouu_torch.model.solution import Arguments, Partials, SampleFailure, Solution
from ouu_torch.statement.given import Given
from ouu_torch.statement.residual import NODES
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.outflow import Outlet
from ouu_torch.steady.solve import StateAndJacobian, control_gradient


class GoalGeometry:
    """The meshes and the outlets that a problem's goals ask for. All of a model's solutions share them."""

    def __init__(self, problem: DiscreteProblem, like: Tensor) -> None:
        self.meshes, self._discretization = ReceivedMeshes(problem.calculus, like), problem.discretization
        self._outlets: dict[Faces, Outlet] = {}

    def outlet(self, faces: Faces) -> Outlet:
        if faces not in self._outlets:
            self._outlets[faces] = Outlet(self._discretization, faces)
        return self._outlets[faces]


class SteadySolution(Solution):
    """The solution of a batch's `equation`."""

    def __init__(self, equation: BatchEquation, solved: StateAndJacobian, geometry: GoalGeometry) -> None:
        self.equation, self.solved, self.state, self._geometry = equation, solved, solved.state, geometry

    def gradient(self, partials: Partials) -> Tensor:
        return control_gradient(self.equation, self.solved, partials)

    def that_count(self, name: str, flags: Tensor) -> Tensor:
        is_free = upload(~self.equation.level.stiffness.fixed[:, None], flags.device)
        return flags & is_free if name == "state" else flags

    def arguments(self, wants_derivatives: bool) -> "SteadyArguments":
        return SteadyArguments(self.equation, self.state, self._geometry, wants_derivatives)

    def failure(self, what: str, sample: int, remedy: str) -> SampleFailure:
        return self.equation.failure(what, sample, remedy)


class SteadyArguments(Arguments):
    """Beside the state, it tracks the `control`'s values and the `load`, as soon as a functional uses those."""

    def __init__(self, equation: BatchEquation, state: Tensor, geometry: GoalGeometry, wants_derivatives: bool) -> None:
        super().__init__(state, wants_derivatives)
        self._equation, self._geometry = equation, geometry

    def named(self, names: Collection[str], leading: torch.Size) -> dict[str, Any]:
        equation, given = self.equation("control" in names), dict[str, Any]()
        given["u"] = self.by_sample(self.state, leading)
        for name in set(names) & {"control", *equation.problem.statement.inputs}:
            values = equation.argument(name, NODES)
            if isinstance(source := equation.problem.statement.inputs.get(name), Given):
                given[name] = as_argument(source, values, equation.samples, leading)
            elif isinstance(source, Variables):
                given[name] = self._numbers(name, values, leading)
            else:
                given[name] = self.by_sample(values, leading).clone()
        if COEFFICIENTS in names:
            coefficients = self._controlled.forcing.control
            assert coefficients is not None
            given[COEFFICIENTS] = self.by_sample(coefficients, leading).clone()
        if "mesh" in names:
            mesh = self._geometry.meshes[equation.level.number]
            given["mesh"] = mesh.for_call(
                Received(given["u"], lambda faces: self.by_sample(self.outflow(faces), leading))
            )
        return given

    def equation(self, takes_control: bool) -> BatchEquation:
        """The batch's, for terms or functions that take the control, or for those that do not."""
        return self._controlled if takes_control else self._equation

    def outflow(self, faces: Faces) -> Tensor:
        """∫ q φ_i (C, n, B), for the density q of the flow out through the `faces`."""
        equation = self.equation("control" in self._equation.terms.depends)
        return self._geometry.outlet(faces).nodal(self._balance(equation), self.state)

    def _balance(self, equation: BatchEquation) -> BatchEquation:
        """The one whose residual is zero on the free nodes, with its load tracked."""
        load = self.track("load", equation.forcing.load.expand_as(self.state))
        return replace(equation, forcing=equation.forcing._replace(load=load))

    def _numbers(self, name: str, values: Tensor, leading: torch.Size) -> Tensor:
        """An input that is the same everywhere, for each of the samples."""
        return self.each_control(values, leading)

    @cached_property
    def _controlled(self) -> BatchEquation:
        control = self._equation.forcing.control
        assert control is not None
        return self._equation.with_control(self.track("control", control.expand(-1, -1, self._equation.samples)))
