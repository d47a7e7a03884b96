"""The PDE's solution operator as a layer."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.derivatives import exact_to_order
from ouu_torch.devices import warn_of_short_products
from ouu_torch.discretization.level_mesh import LevelMesh
from ouu_torch.discretization.levels import discretize
from ouu_torch.discretization.mass import integrate
from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.errors import InputError, NumericalError, check_choice, check_type
from ouu_torch.geometry.sites import Sites
from ouu_torch.internals import outside_transforms
from ouu_torch.layers.base import Arguments, Layer, broadcast, check_floating
from ouu_torch.layers.given import as_columns, given_equation, input_like, time_grid
from ouu_torch.layers.solve_system import SystemSolve
from ouu_torch.memory import check_memory
from ouu_torch.model.solution import SolveCache
from ouu_torch.problems.system_setting import is_system
from ouu_torch.solvers import SOLVERS, make_solver
from ouu_torch.solvers.base import Solver
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.data import Cellwise, as_data
from ouu_torch.statement.distributions import with_time
from ouu_torch.statement.domain import Domain, meshes_of
from ouu_torch.statement.elasticity import Elasticity
from ouu_torch.statement.equation import Equation, parse
from ouu_torch.statement.parts import GivenPart
from ouu_torch.statement.residual import Coupling
from ouu_torch.statement.setting import Setting
from ouu_torch.statement.smoothing import warn_if_smoothed
from ouu_torch.statement.steady import SteadyProblem
from ouu_torch.statement.time import Time, Times, checked_times, needs_time
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.solution import GoalGeometry
from ouu_torch.steady.solve import solve
from ouu_torch.transient.equation import TimeEquation, TimeForcing
from ouu_torch.transient.spaces import TimeControls
from ouu_torch.transient.trajectory import Trajectory
from ouu_torch.transient.weights import InstantWeights

_TRAJECTORY_BYTES = 4e8  # Beyond, the backward pass computes the steps again.


class Solve(Layer):
    r"""A layer that solves a PDE on the finest mesh, for inputs that you give. Nothing is random.

    Without an `equation`, it maps a coefficient a and a source f to the u with

    .. math:: -\nabla \cdot (a \nabla u) = f.

    With one, it takes `control` and the inputs that the terms name as keywords. A linear equation is differentiable
    to any order, and a nonlinear one twice.

    Args:
        domain: on whose finest mesh to solve.
        dirichlet: without an equation: the data that u takes on the boundary, or a mapping from parts to data.
        no_flux: without an equation: the part of the boundary that is insulated instead.
        solver: "auto", "cholesky", "frontal", "cg" or "klu".
        equation: an `Equation`, an `Elasticity`, or a mapping from the states' names to those.
        time: a `Time`. The result is then the state at the end.
        times: at which to return the state instead, as (..., times, nodes).

    Raises:
        InputError: if an input has a wrong shape, or the coefficient is not positive.
        NumericalError: if a sample has no solution.

    Example:
        >>> solve = ouu.Solve(ouu.unit_box(1, 1))
        >>> a = torch.tensor([[1.0], [2.0]]).expand(2, 5)  # A batch of two.
        >>> solve(a, torch.full((5,), 8.0))[:, 2]
        tensor([1.0000, 0.5000])
    """

    @outside_transforms()
    def __init__(
        self,
        domain: Domain,
        *,
        dirichlet: object = 0.0,
        no_flux: GivenPart | None = None,
        solver: str = "auto",
        equation: Equation | Elasticity | Mapping[str, Equation | Elasticity] | None = None,
        time: Time | None = None,
        times: Times | None = None,
    ) -> None:
        super().__init__()
        check_choice("solver", solver, ("auto", *SOLVERS))
        self._meshes, self._name = meshes_of(domain), solver
        self._make_mesh(torch.empty(0, dtype=torch.float64))
        self._system = SystemSolve(self._meshes, equation, solver) if is_system(equation, None) else None
        self.equation: Any = nn.ModuleDict(equation) if isinstance(equation, Mapping) else equation
        self._solvers: dict[str, Solver] = {}
        self._setting: Setting | None = None
        check_type("time", time, Time | None, "Time(end=1.0, steps=64)")
        if time is None and times is not None:
            raise needs_time("`times`")
        if time is not None and equation is None:
            raise InputError("Solve(domain) is a steady equation. For `time`, give an `equation` with `storage`.")
        self.time, self._times = (
            time,
            None if time is None or times is None else checked_times("times", times, time.end),
        )
        if equation is None:
            self._setting = Setting(self._meshes, Conditions.parse(dirichlet, no_flux, self._meshes.finest))
            self._average = Sites.centroids(self._meshes.finest).interpolation
        elif no_flux is not None or not isinstance(dirichlet, int | float) or dirichlet != 0:
            raise InputError("With an `equation`, give the boundary conditions as its `dirichlet` and `flux`.")

    @property
    def mesh(self) -> LevelMesh:
        """The finest mesh, with which to integrate, differentiate or probe a state. It follows `.to()`."""
        return self._mesh

    def forward(self, coefficient: Tensor | None = None, source: Tensor | None = None, **inputs: Tensor) -> Any:
        """Solve for a batch. Leading axes broadcast, and each distinct coefficient is factored once.

        Args:
            coefficient: without an equation: a, as (..., nodes) or (..., cells).
            source: without an equation: f, likewise, or of shape ().
            **inputs: with one: `control` and any field as (..., nodes), a vector as (..., components), and a number as
                () or (..., 1). For a body or a system, fields may be (..., cells) too. The control is 0 by default, and
                constant in time.

        Returns:
            u (..., nodes). A body's is (..., d, nodes), and a system's is a mapping from the states' names.
        """
        if self.equation is None and not inputs:
            return self._run(
                _numbers_as_tensors({"coefficient": coefficient, "source": self._without_last_axis(source)})
            )
        if self.equation is None or coefficient is not None or source is not None:
            raise InputError("Call Solve(domain) as solve(a, f), and Solve(domain, equation=...) with keywords only.")
        state = self._run(_numbers_as_tensors(inputs))
        return state if self._system is None else self._system.states(state)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_solvers": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_mesh" not in state:  # An earlier release has pickled it.
            self._make_mesh(torch.empty(0, dtype=torch.float64))

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> "Solve":
        """Behind `.to()` and its like."""
        like = function(self._mesh.points[:0])
        if (like.device, like.dtype) != (self._mesh.points.device, self._mesh.points.dtype):
            self._make_mesh(like)
        return super()._apply(function, recurse)

    @torch.inference_mode(False)
    def _make_mesh(self, like: Tensor) -> None:
        self._mesh = LevelMesh(Domain(self._meshes), -1, like)
        self._field_shapes = [(len(self._mesh.points),), (len(self._meshes.finest.mesh.cells),)]

    def _without_last_axis(self, source: Any) -> Any:
        """A network returns nodal values as (..., nodes, 1)."""
        is_column = (
            isinstance(source, Tensor) and source.shape[-1:] == (1,) and source.shape[-2:-1] in self._field_shapes
        )
        return source[..., 0] if is_column else source

    def _takes_a_batch(self, arguments: Arguments, names: Collection[str]) -> bool:
        axes = max(1, *(getattr(x, "ndim", 0) for x in arguments.values()))
        return all(arguments[name].ndim == axes for name in names)

    def _batch_shape(self, arguments: Arguments) -> torch.Size | None:
        if not arguments or not all(isinstance(x, Tensor) for x in arguments.values()):
            return None
        return torch.broadcast_shapes(*(x.shape[:-1] for x in arguments.values()))

    def _forward(self, arguments: Arguments) -> Tensor:
        if self._system is not None:
            state = self._system(arguments, self.time, self._times, _TRAJECTORY_BYTES)
        elif self.equation is not None:
            state = self._solve_equation(self.equation, arguments)
        else:
            state = self._solve_diffusion(**arguments)
        warn_of_short_products(state.device, state.dtype)
        if not state.isfinite().all():
            raise NumericalError("The state overflows. Rescale `coefficient` or `source`.")
        return state

    def _solver(self, setting: Setting, device: torch.device) -> Solver:
        if device.type not in self._solvers:
            self._solvers[device.type] = make_solver(self._name, discretize(setting).finest.stiffness, device)
        return self._solvers[device.type]

    def _solve_diffusion(self, coefficient: Tensor, source: Tensor) -> Tensor:
        check_floating("coefficient", coefficient)
        check_floating("source", source)
        device, dtype = coefficient.device, torch.promote_types(coefficient.dtype, source.dtype)
        if source.ndim and source.device != device:
            raise InputError(f"`coefficient` is on {device} and `source` on {source.device}. Move one of them.")
        named, setting = self._meshes.finest, self._setting
        assert setting is not None
        a = self._cell_values(coefficient.to(dtype))
        given, mass = as_data("source", source, named, batch=True), discretize(setting).finest.mass
        is_by_cell = isinstance(given, Cellwise)
        load = integrate(given, named, mass, None)[0].to(a) if is_by_cell else mass.vector(given.at_nodes(named).to(a))

        # Axes along which a varies become the samples; the others become loads that share a factor.
        shape = broadcast(coefficient=a.shape[:-1], source=load.shape[:-1])
        varies = (1,) * (len(shape) + 1 - a.ndim) + a.shape[:-1]
        shared = [axis for axis, size in enumerate(varies) if size == 1]
        order = [*shared, len(shape), *(axis for axis, size in enumerate(varies) if size > 1)]
        loads = load.expand(*shape, -1).permute(order)
        system = self._solver(setting, device).diffusion_system(a.reshape(-1, a.shape[-1]).T)
        boundary = setting.boundary.values[:, None].to(a) if setting.boundary.values.any() else None
        state = system.solve(loads.reshape(-1, load.shape[-1], math.prod(varies)), boundary)
        return state.reshape(loads.shape).movedim(list(range(len(order))), order).contiguous()

    def _cell_values(self, coefficient: Tensor) -> Tensor:
        cells, nodes = self._average.matrix.shape
        if coefficient.shape[-1:] not in ((nodes,), (cells,)):
            raise InputError(
                f"`coefficient` must have a value for each of the {nodes} nodes or {cells} cells along its last "
                f"axis, not the shape {tuple(coefficient.shape)}."
            )
        if not ((coefficient > 0) & coefficient.isfinite()).all():
            raise InputError("`coefficient` must be positive and finite. Pass exp or softplus of a network's output.")
        return self._average.vector(coefficient) if coefficient.shape[-1] == nodes else coefficient

    def _setting_for(self, conditions: Conditions, coupling: Coupling) -> Setting:
        """That of the last call, with its matrices, unless a function or a tensor now gives other Dirichlet values."""
        last = self._setting
        if last is not None and all(x.data is None or x.data.identity is not None for x in conditions.dirichlet):
            return last
        setting = Setting(self._meshes, conditions, coupling=coupling)
        if last is not None and torch.equal(setting.boundary.values, last.boundary.values):
            return last
        self._setting, self._solvers = setting, {}
        return setting

    def _solve_equation(self, equation: Equation, given: dict[str, Tensor]) -> Tensor:
        named = self._meshes.finest
        nodes = len(named.mesh.points)
        shape, columns = as_columns(given)
        like = next(iter(columns.values()))
        control = columns.pop("control", like.new_zeros(1, 1))
        if control.shape[1] not in (1, nodes):
            raise InputError(f"`control` must have a value for each of the {nodes} nodes along its last axis.")
        control = control.expand(len(like), nodes).T[None]

        inputs = {name: input_like(values, nodes) for name, values in columns.items()}
        inputs = inputs if self.time is None else with_time(inputs, self.time.end)
        terms, conditions = parse(equation, named, inputs)
        if self._setting is None:
            warn_if_smoothed(terms, inputs, named)
        setting = self._setting_for(conditions, terms.coupling)
        problem = DiscreteProblem(SteadyProblem(setting, inputs, terms))
        dual = problem.discretization.finest.mass(control)
        load = terms.gain * dual if self.time is None else dual.new_zeros(1, nodes, 1)
        batch_equation = given_equation(problem, columns, like, load).with_control(control)
        solver = self._solver(setting, like.device)
        if self.time is None:
            state = solve(batch_equation, solver, SolveCache()).state
        else:
            by_period = TimeForcing(batch_equation.forcing._replace(control=None), dual[None], control[None])
            state = self._states_over_time(self.time, batch_equation, by_period, solver)
        state = state[0].T.reshape(*shape, *([] if self._times is None else [len(self._times)]), nodes)
        return state if terms.is_linear else exact_to_order(2, state, "a nonlinear equation")

    def _states_over_time(self, time: Time, equation: BatchEquation, forcing: TimeForcing, solver: Solver) -> Tensor:
        """(1, times·n, B)."""
        problem, terms = equation.problem, equation.terms
        times = np.array([time.end]) if self._times is None else self._times
        what = f"The states of {equation.samples} samples at {len(times)} times"
        check_memory(2 * len(times) * forcing.dual.nbytes, what, "Ask for fewer `times`, or take a smaller batch.")
        grid = time_grid(time, times, [problem.statement])
        controls = TimeControls(problem.control_space, None, [grid] * len(problem.discretization.levels))
        outputs = InstantWeights(grid.interpolation(times, uses_start=terms.storage is not None))
        over_time, geometry = TimeEquation.of(equation, grid, controls, forcing), GoalGeometry(problem, forcing.dual)
        return Trajectory(over_time, solver, outputs, geometry, _TRAJECTORY_BYTES).state


def _numbers_as_tensors(arguments: Arguments) -> Arguments:
    """In the dtype of the first array, and on its device."""
    arrays = [x for x in arguments.values() if isinstance(x, Tensor) and x.ndim and x.is_floating_point()]
    dtype = torch.promote_types(arrays[0].dtype, torch.float32) if arrays else torch.float64
    device = arrays[0].device if arrays else None
    return {
        name: torch.full((), x, dtype=dtype, device=device) if isinstance(x, int | float) else x
        for name, x in arguments.items()
    }
