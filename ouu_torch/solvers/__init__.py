"""Batched sparse solves: three back ends under one differentiable interface."""

import torch

from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.errors import InputError
from ouu_torch.solvers.base import Solver
from ouu_torch.solvers.cg import Krylov
from ouu_torch.solvers.cholesky import Cholesky
from ouu_torch.solvers.klu import Klu

SOLVERS: dict[str, type[Solver]] = {"cholesky": Cholesky, "cg": Krylov, "klu": Klu}

# By dimension, the most nodes at which a factor is both faster than multigrid and of modest size.
_CHOLESKY_NODES = {1: 10**8, 2: 300_000, 3: 35_000}
_CHOLESKY_GRID_NODES = 4_000  # In 3-D. Multigrid is at its best on the 7-point stencil.


def make_solver(name: str, stiffness: Stiffness, device: torch.device) -> Solver:
    """The solver called `name`; "auto" picks by device and size."""
    if name == "auto":
        nodes, dim = stiffness.mesh.points.shape
        on_grid = dim == 3 and len(stiffness.edges) <= 3 * nodes
        small = nodes <= (_CHOLESKY_GRID_NODES if on_grid else _CHOLESKY_NODES[dim])
        name = "cholesky" if device.type == "cpu" and small else "cg"
    if name != "cg" and device.type != "cpu":
        raise InputError(f"`solver`={name} runs on the CPU only. On {device}, use `solver`=cg or auto.")
    return SOLVERS[name](stiffness)
