"""The PDE's solution operator as a layer."""

import math

import torch
from torch import Tensor

from ouu_torch.discretization.levels import discretize
from ouu_torch.errors import InputError, NumericalError, check_choice
from ouu_torch.geometry.sites import Sites
from ouu_torch.layers.base import Layer, broadcast, check_floating
from ouu_torch.solvers import SOLVERS, make_solver
from ouu_torch.solvers.base import Solver
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.data import as_data
from ouu_torch.statement.domain import Domain, meshes_of
from ouu_torch.statement.parts import GivenPart
from ouu_torch.statement.setting import Setting


class Solve(Layer):
    """(a, f) ↦ u with −∇·(a ∇u) = f on the domain's finest mesh, differentiable to any order.

    `dirichlet` and `no_flux` are as for `Problem`.
    """

    def __init__(
        self, domain: Domain, *, dirichlet: object = 0.0, no_flux: GivenPart | None = None, solver: str = "auto"
    ) -> None:
        super().__init__()
        meshes = meshes_of(domain)
        check_choice("solver", solver, ("auto", *SOLVERS))
        self._name, self._setting = solver, Setting(meshes, Conditions.parse(dirichlet, no_flux, meshes.finest))
        self._average = Sites.centroids(meshes.finest).interpolation
        self._solvers: dict[str, Solver] = {}

    def forward(self, coefficient: Tensor, source: Tensor) -> Tensor:
        """a (..., nodes) or (..., cells), and f (..., nodes) ↦ u (..., nodes).

        The batch axes broadcast, and each distinct coefficient is factored once.
        """
        return self._run(coefficient, source)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_solvers": {}}

    def _forward(self, coefficient: Tensor, source: Tensor) -> Tensor:
        check_floating("coefficient", coefficient)
        check_floating("source", source)
        device, dtype = coefficient.device, torch.promote_types(coefficient.dtype, source.dtype)
        if source.ndim and source.device != device:
            raise InputError(f"`coefficient` is on {device} and `source` on {source.device}. Move one of them.")
        named, discretization = self._setting.meshes.finest, discretize(self._setting)
        level = discretization.finest
        a = self._cell_values(coefficient.to(dtype))
        load = level.mass.vector(as_data("source", source, named, batch=True).at_nodes(named).to(a))

        # Axes along which a varies become the samples; the others become loads that share a factor.
        shape = broadcast(coefficient=a.shape[:-1], source=load.shape[:-1])
        varies = (1,) * (len(shape) + 1 - a.ndim) + a.shape[:-1]
        shared = [axis for axis, size in enumerate(varies) if size == 1]
        order = [*shared, len(shape), *(axis for axis, size in enumerate(varies) if size > 1)]
        loads = load.expand(*shape, -1).permute(order)
        if device.type not in self._solvers:
            self._solvers[device.type] = make_solver(self._name, level.stiffness, device)
        system = self._solvers[device.type].diffusion_system(a.reshape(-1, a.shape[-1]).T)
        boundary = discretization.fixed_values.to(a) if discretization.fixed_values.any() else None
        state = system.solve(loads.reshape(-1, load.shape[-1], math.prod(varies)), boundary)
        if not state.isfinite().all():
            raise NumericalError("The state overflows. Rescale `coefficient` or `source`.")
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
