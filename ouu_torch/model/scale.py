"""The default tolerance: a fixed share of the gradient's size before anything is controlled."""

import math
import sys

import torch
from torch import Tensor

from ouu_torch.model.coefficients import PILOT
from ouu_torch.model.ensemble import Ensemble
from ouu_torch.model.state import state_inputs
from ouu_torch.model.tracking import Tracking, target_inputs

_SHARE = 4.5e-4  # It gives 1e-5 on the paper's problem.
_NODES = 1500  # Of a mesh that is fine enough to tell a size.


def default_tolerance(ensemble: Ensemble, controls: Tensor) -> list[float]:
    """For each of the controls (C, nodes), a share of √E‖q‖², from two points on a coarse level."""
    if ensemble.options.edition == 1:
        return [1e-5] * len(controls)
    meshes = ensemble.problem.domain._hierarchy.meshes
    level = max(sum(len(mesh.points) <= _NODES for mesh in meshes) - 1, 0)
    inputs = state_inputs(ensemble, controls) | target_inputs(ensemble)
    tracking = Tracking(ensemble, ensemble.samples(PILOT, level), inputs)
    adjoints = targets = torch.zeros(len(controls), dtype=torch.float64, device=controls.device)
    for batch in ensemble.batches(level, False, 0, 2, len(controls)):
        (draw,) = ensemble.draws(batch, tracking.samples, tracking.inputs)
        weight = batch.counted / (2 * batch.shifts)
        loads = tracking.error(draw)[1], draw.inputs["target"].to(ensemble.options.dtype)
        adjoint, target = (tracking.squares(level, draw.system.solve(load).double()).sum(-1) for load in loads)
        adjoints, targets = adjoints + weight * adjoint, targets + weight * target
    adjoints, targets = ensemble.team.sum([adjoints, targets])
    # Where the state meets the target unaided, q is what rounding leaves of two equal terms.
    floor = max(10 * ensemble.solver(ensemble.finest).accuracy * math.sqrt(targets[0]), sys.float_info.min**0.5)
    return [max(_SHARE * math.sqrt(square), floor) for square in adjoints.tolist()]
