"""Batched sparse solves: four back ends under one differentiable interface."""

import torch

from ouu_torch.devices import free_memory
from ouu_torch.discretization.blocks import BlockGraph
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.errors import InputError
from ouu_torch.solvers.base import Solver
from ouu_torch.solvers.cg import Krylov
from ouu_torch.solvers.cholesky import Cholesky
from ouu_torch.solvers.frontal import Frontal
from ouu_torch.solvers.klu import Klu

SOLVERS: dict[str, type[Solver]] = {"cholesky": Cholesky, "frontal": Frontal, "cg": Krylov, "klu": Klu}
HOST_SOLVERS = ("cholesky", "klu")

# By dimension, the most nodes at which a factor is both faster than multigrid and of modest size.
_CHOLESKY_NODES = {1: 10**8, 2: 300_000, 3: 35_000}
_CHOLESKY_GRID_NODES = 4_000  # In 3-D. Multigrid is at its best on the 7-point stencil.
_FRONTAL_NODES = {1: 10**8, 2: 5_000_000, 3: 300_000}  # Beyond, no GPU would fit the fronts, so none are analysed.
_FRONTAL_SHARE = 1 / 10  # Of the free memory, for one sample.


def make_solver(name: str, stiffness: Stiffness, device: torch.device, memory: float | None = None) -> Solver:
    """The solver called `name`; "auto" picks by device and size, and by the `memory` that is free on a GPU."""
    if name in HOST_SOLVERS and device.type != "cpu":
        raise InputError(f"`solver`={name} runs on the CPU only. Use `device`=cpu, or `solver`=frontal, cg or auto.")
    if name != "auto":
        return SOLVERS[name](stiffness)
    if isinstance(stiffness, BlockGraph):  # The multigrid is made for one unknown a node.
        return Cholesky(stiffness) if device.type == "cpu" else Frontal(stiffness)
    nodes, dim = stiffness.mesh.points.shape
    if device.type == "cpu":
        on_grid = dim == 3 and len(stiffness.edges) <= 3 * nodes
        is_small = nodes <= (_CHOLESKY_GRID_NODES if on_grid else _CHOLESKY_NODES[dim])
        return Cholesky(stiffness) if is_small else Krylov(stiffness)
    frontal, memory = Frontal(stiffness), memory or free_memory(device)
    fits = nodes <= _FRONTAL_NODES[dim] and frontal.bytes_a_sample() <= _FRONTAL_SHARE * memory
    return frontal if fits else Krylov(stiffness)
