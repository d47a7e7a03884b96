"""The default tolerance: a fixed share of the adjoint's size."""

import math
import sys

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.quantities.tracking import Tracking
from ouu_torch.sampling.coefficients import PILOT
from ouu_torch.sampling.systems import SystemSampler

_SHARE = 4.5e-4  # It gives 1e-5 on the paper's problem.
_NODES = 1500  # Of a mesh that is fine enough to tell a size.
_POINTS = 2


def default_tolerances(problem: DiscreteProblem, sampler: SystemSampler, controls: Tensor) -> list[float]:
    """For each of the controls (C, nodes), a share of √E‖q‖², from a few samples on a coarse level."""
    if sampler.options.edition == 1:
        return [1e-5] * len(controls)
    small = [level.number for level in sampler.discretization.levels if len(level.mesh.points) <= _NODES]
    level = max(small, default=0)
    tracking = Tracking(problem, sampler.options)
    pilot = Corrections.of(tracking, sampler, sampler.generation(problem, PILOT, level), controls)
    adjoints = targets = torch.zeros(len(controls), dtype=torch.float64, device=controls.device)
    for samples, inputs in pilot.walk(level, False, _POINTS):
        adjoint = tracking.evaluate(samples, inputs)["adjoint"]
        of_target = samples.system.solve(sampler.options.place(inputs.own.load))
        weight = samples.batch.weight(_POINTS)
        adjoints = adjoints + weight * tracking.squared_norm(samples.level, adjoint.double()).sum(-1)
        targets = targets + weight * tracking.squared_norm(samples.level, of_target.double()).sum(-1)
    adjoints, targets = sampler.processes.sum([adjoints, targets])
    # Where the state meets the target unaided, q is what rounding leaves of two equal terms.
    rounding = 10 * sampler.solver(sampler.finest).accuracy * math.sqrt(targets[0])
    return [max(_SHARE * math.sqrt(square), rounding, sys.float_info.min**0.5) for square in adjoints.tolist()]
