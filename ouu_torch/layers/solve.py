"""The PDE's solution operator as a layer."""

import math
from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputError, NumericalError, check_choice, check_type
from ouu_torch.fem.assembly import cell_average, mass_matrix
from ouu_torch.fem.boundary import Boundary
from ouu_torch.fem.data import nodal_values
from ouu_torch.fem.domain import Domain
from ouu_torch.fem.parts import Part
from ouu_torch.layers.base import Layer, broadcast, check_floating
from ouu_torch.solvers import SOLVERS, make_solver
from ouu_torch.solvers.base import Solver


class Solve(Layer):
    """(a, f) ↦ u with −∇·(a ∇u) = f on the domain's finest mesh, differentiable to any order.

    `dirichlet` and `no_flux` are as for `Problem`.
    """

    def __init__(
        self, domain: Domain, *, dirichlet: Any = 0.0, no_flux: Part | None = None, solver: str = "auto"
    ) -> None:
        super().__init__()
        check_type("domain", domain, Domain, "unit_box()")
        check_choice("solver", solver, ("auto", *SOLVERS))
        self._named, self._mesh, self._name = domain._finest, domain._finest.mesh, solver
        self._boundary = Boundary(domain._hierarchy, dirichlet, no_flux)
        self._mass, self._average = mass_matrix(self._mesh), cell_average(self._mesh)
        self._solvers: dict[str, Solver] = {}

    def forward(self, coefficient: Tensor, source: Tensor) -> Tensor:
        """a (..., nodes) or (..., cells), and f (..., nodes) ↦ u (..., nodes).

        The batch axes broadcast, and each distinct coefficient is factored once.
        """
        return self._run(coefficient, source)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_solvers": {}}

    def _forward(self, coefficient: Tensor, source: Tensor) -> Tensor:
        check_floating("coefficient", coefficient)
        check_floating("source", source)
        device, dtype = coefficient.device, torch.promote_types(coefficient.dtype, source.dtype)
        if source.ndim and source.device != device:
            raise InputError(f"`coefficient` is on {device} and `source` on {source.device}. Move one of them.")
        a = self._cell_values(coefficient.to(dtype))
        load = self._mass.vector(nodal_values("source", source, self._named, batch=True).to(a))

        # Axes along which a varies become the samples; the others become loads that share a factor.
        shape = broadcast(coefficient=a.shape[:-1], source=load.shape[:-1])
        varies = (1,) * (len(shape) + 1 - a.ndim) + a.shape[:-1]
        shared = [axis for axis, size in enumerate(varies) if size == 1]
        order = [*shared, len(shape), *(axis for axis, size in enumerate(varies) if size > 1)]
        loads = load.expand(*shape, -1).permute(order)
        if device.type not in self._solvers:
            self._solvers[device.type] = make_solver(self._name, self._boundary.stiffness[-1], device)
        system = self._solvers[device.type].system(a.reshape(-1, a.shape[-1]).T)
        boundary = None if self._boundary.values is None else self._boundary.values[-1].to(a)
        state = system.solve(loads.reshape(-1, load.shape[-1], math.prod(varies)), boundary)
        if not state.isfinite().all():
            raise NumericalError("The state overflows. Rescale `coefficient` or `source`.")
        return state.reshape(loads.shape).movedim(list(range(len(order))), order).contiguous()

    def _cell_values(self, coefficient: Tensor) -> Tensor:
        nodes, cells = len(self._mesh.points), len(self._mesh.cells)
        if coefficient.shape[-1:] not in ((nodes,), (cells,)):
            raise InputError(
                f"`coefficient` must have a value for each of the {nodes} nodes or {cells} cells along its last "
                f"axis, not the shape {tuple(coefficient.shape)}."
            )
        if not ((coefficient > 0) & coefficient.isfinite()).all():
            raise InputError("`coefficient` must be positive and finite. Pass exp or softplus of a network's output.")
        return self._average.vector(coefficient) if coefficient.shape[-1] == nodes else coefficient
