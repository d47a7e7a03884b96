"""The control from which training starts, and at which the default tolerance is measured."""

import warnings

import scipy
import torch
from torch import Tensor

from ouu_torch.errors import InputWarning
from ouu_torch.estimator.program import Program
from ouu_torch.problems.statement import Statement
from ouu_torch.sampling.sampler import Sampler
from ouu_torch.sampling.stream import PILOT

_LEAST_DENSITY, _USUAL_DENSITY = 0.01, 0.5


def default_start(statement: Statement, program: Program, sampler: Sampler) -> Tensor:
    """(m,). It is 0, but a density is uniform, and as high as the constraints on the control alone allow."""
    forward, model = statement.forward, program.model
    if forward.is_density is None:
        return torch.zeros_like(program.control_space.weights)
    pairs = zip(statement.constraints, program.constraints, strict=True)
    limits = [inequality for own, inequality in pairs if not forward.takes_state(own.goal)]
    is_density, level = torch.from_numpy(forward.is_density).double(), model.description.pilot_level

    def uniform(density: float) -> Tensor:
        return program.within_bounds(density * is_density)

    def excess(density: float) -> float:
        solution = model.solve(sampler.first_samples(sampler.stream(model, PILOT, level), uniform(density), level, 1))
        values = (own.functional.values(solution, own.functional.tensors(level))[0, ..., 0].cpu() for own in limits)
        return max(float((value - own.at_most).max()) for value, own in zip(values, limits, strict=True))

    if not limits or (excess(_LEAST_DENSITY) > 0) == (excess(1.0) > 0):
        return uniform(_USUAL_DENSITY)
    return uniform(scipy.optimize.brentq(excess, _LEAST_DENSITY, 1.0, xtol=1e-12))


def with_material(control: Tensor, default: Tensor, is_density: Tensor) -> Tensor:
    """An empty design has no gradient, so the `default` takes its place."""
    if not control[is_density].any():
        return default.where(is_density, control)
    if control[is_density].max() < default[is_density].mean() / 4:
        message = "The `initial` design is very thin, and may lead to a poor minimum. Leave it out, or raise it."
        warnings.warn(message, InputWarning, stacklevel=2)
    return control
