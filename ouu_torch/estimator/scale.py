"""The default tolerance: a fixed share of the adjoint's size."""

import math
import sys

import torch
from torch import Tensor

from ouu_torch.discretization.problem import DiscreteProblem
from ouu_torch.estimator.corrections import Corrections
from ouu_torch.quantities.state import control_gradient, solve
from ouu_torch.quantities.tracking import Tracking, tracking_error
from ouu_torch.sampling.equation import SampleFailure
from ouu_torch.sampling.generation import PILOT
from ouu_torch.sampling.systems import SystemSampler

_SHARE = 4.5e-4  # It gives 1e-5 on the paper's problem.
_NODES = 1500  # Of a mesh that is fine enough to tell a size.
_POINTS = 2


def default_tolerances(problem: DiscreteProblem, sampler: SystemSampler, idle: Tensor, given: Tensor) -> list[float]:
    """A share of √E‖q‖² at no control, `idle`, and at the `given` one. There may be no solution at the first."""
    try:
        return _tolerances(problem, sampler, torch.stack([idle, given]))
    except SampleFailure:
        return _tolerances(problem, sampler, given[None]) * 2


def _tolerances(problem: DiscreteProblem, sampler: SystemSampler, controls: Tensor) -> list[float]:
    """For each of the controls (C, nodes), from a few samples on a coarse level."""
    if sampler.options.edition == 1:
        return [1e-5] * len(controls)
    small = [level.number for level in sampler.discretization.levels if len(level.mesh.points) <= _NODES]
    level = max(small, default=0)
    tracking = Tracking(problem, sampler.options)
    pilot = Corrections.of(tracking, sampler, sampler.generation(problem, PILOT, level), controls)
    adjoints = targets = torch.zeros(len(controls), dtype=torch.float64, device=controls.device)
    for samples, target in pilot.walk(level, False, _POINTS):
        solution = solve(samples)
        _, by_state = tracking_error(samples, solution.state, target)
        adjoint = control_gradient(samples.equation, solution, by_state)
        of_target = control_gradient(samples.equation, solution, target.load.to(by_state).expand_as(by_state))
        weight = samples.batch.weight(_POINTS)
        adjoints = adjoints + weight * tracking.squared_norm(samples.level, adjoint.double()).sum(-1)
        targets = targets + weight * tracking.squared_norm(samples.level, of_target.double()).sum(-1)
    adjoints, targets = sampler.processes.sum([adjoints, targets])
    # Where the state meets the target unaided, q is what rounding leaves of two equal terms.
    rounding = 10 * sampler.solver(sampler.finest).accuracy * math.sqrt(targets[0])
    return [max(_SHARE * math.sqrt(square), rounding, sys.float_info.min**0.5) for square in adjoints.tolist()]
