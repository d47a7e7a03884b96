"""Pseudo-transient continuation: follow M u′ = −F(u) to rest, by implicit Euler steps that grow into Newton's."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.model.solution import SampleFailure
from ouu_torch.nests import mapped
from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.statement.residual import CELLS
from ouu_torch.steady import diagnosis
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored
from ouu_torch.steady.local_model import LocalModel
from ouu_torch.steady.residual import Residual, largest, with_diagonal

_MAX_STEPS = 600
_MAX_IDLE = 40  # Steps in a row that move no node.
_MAX_UNSOLVABLE = 8  # Matrices of one sample.
_RUNAWAY = 1e30  # Growth of the residual.
_TIME_ERROR = 0.01  # Of one step, relative to the spread of the state.


class _Course(NamedTuple):
    """Where each sample stands. All but the state are (C, 1, B)."""

    state: Tensor
    rate: Tensor  # 1 / Δt
    implicit: Tensor  # The share of the densities' negative slopes that is in the matrix. All may make it unstable.
    is_timed: Tensor  # Whether the end may depend on the path, so that the steps must be accurate.
    is_settled: Tensor
    reach: Tensor  # The largest |u| so far.
    first_residual: Tensor  # The first norm of F that was not 0.
    idle: Tensor  # For how many steps no node has moved.
    unsolvable: Tensor  # How many of its matrices were.


def settle(equation: BatchEquation, solver: Solver, start: Tensor, is_timed: bool) -> Tensor:
    """The stable state (C, n, B) that `start` leads to. Unless the steps are timed, it may be another stable one.

    By the comparison principle, a state that rises or falls everywhere ends at the nearest root on that side. From then
    on, a step of any length will do that does not overshoot.
    """
    function = whole = Residual(equation)
    states = start.clone()
    function(start)  # Names the term, if one is invalid there.
    columns, zeros = torch.arange(equation.samples, device=start.device), torch.zeros_like(start[:, :1])
    never = zeros > 0
    course = _Course(start, _first_rate(function, start), zeros + 1, never | is_timed, never, *[zeros] * 4)
    for _ in range(_MAX_STEPS):
        try:
            course = _advanced(function, solver, course)
        except Unsolvable as error:
            course = _after_unsolvable(function, course, error)
        states[..., columns] = course.state
        left = (~course.is_settled).any(0)[0].nonzero()[:, 0]
        if not len(left):
            diagnosis.check_no_pole(whole, start, states)
            return states
        if 2 * len(left) <= len(columns):
            function, columns = Residual(function.equation.of_samples(left)), columns[left]
            course = mapped(lambda values: values[..., left], course)  # noqa: B023
    raise diagnosis.unsettled(function.equation, course.state, ~course.is_settled, _MAX_STEPS)


def resolution_of(function: Residual, size: Tensor) -> Tensor:
    """The least change that counts, in a state of this `size`."""
    return (function.tolerance * size).clamp(min=torch.finfo(size.dtype).tiny ** 0.5)


def is_stable(gains: Tensor) -> Tensor:
    """Whether an M-matrix stays one with the negative slopes d⁻ in it, from the `gains` A⁻¹d⁻.

    They are positive if it does, and else reach below −1. The margin is for matrices that are only nearly M-matrices.
    """
    return gains.amin(-2, keepdim=True) >= -0.5


def _advanced(function: Residual, solver: Solver, course: _Course) -> _Course:
    """After one step (J + M / Δt) s = −F, or with a shorter Δt if that is rejected."""
    u, rate, implicit = course.state, course.rate, course.implicit
    value, mass = function(u, checked=False) * function.free, _mass(function, u)
    reach = torch.maximum(course.reach, largest(u))
    resolution = resolution_of(function, torch.maximum(largest(u), function.tolerance * reach))
    model, coupling = LocalModel.at(function, u, resolution), function.coupling(u)
    diagnosis.check_derivatives(function.equation, coupling)
    slopes = model.slopes(-value) * function.free
    negative = (-slopes).relu()
    used = slopes + (1 - implicit) * negative
    factored = Factored.of(with_diagonal(coupling, used + rate * mass), function.equation, solver)
    step, responses, gains = -factored.solve(value), factored.solve(mass.expand_as(u)), factored.solve(negative)
    length, response = largest(step), largest(responses)  # The latter is about 1 / the least eigenvalue.
    is_sound = is_stable(implicit * gains) & (responses.amin(-2, keepdim=True) >= -response / 2) & length.isfinite()
    step = step.where(is_sound & ~course.is_settled, 0.0)

    stiffness = mass * torch.minimum(rate + _diffusion_rate(function, u), 1 / response)
    trial = model.limited(step, slopes, used, stiffness)
    is_tiny = is_sound & (length <= resolution)
    error = _remainder(function, factored, coupling, model, value, trial) / torch.maximum(length, resolution)
    if course.is_timed.any():
        is_growing = ((negative > 0) | (function.slopes(trial) * function.free < 0)).any(-2, keepdim=True)
        timing = _time_error(factored, trial, step, rate * mass, resolution).where(course.is_timed & is_growing, 0.0)
        error = torch.maximum(error, timing)
    error = error.nan_to_num(torch.inf, torch.inf)
    is_accepted = is_sound & (error <= 1)

    # An unstable root holds the state only in exact arithmetic.
    push = torch.where(reach > 0, 10 * resolution, function.tolerance) * responses / response
    trial = torch.where(is_tiny & (implicit < 1) & ~course.is_settled, trial + push, trial)
    moved = largest(trial - u)
    is_unstable = ~is_sound & (negative > 0).any(-2, keepdim=True) & (implicit > 0)
    shorter = torch.maximum(rate, 0.5 / response).nan_to_num(1.0) * (2 * error.sqrt()).clamp(4, 1e3)
    longer = rate * (1.3 * error.sqrt()).clamp(0.1, 1)
    residual = largest(value)
    first_residual = course.first_residual.where(course.first_residual > 0, residual)
    is_one_way = torch.minimum(largest(step.relu()), largest((-step).relu())) <= 0.01 * length
    is_settled = course.is_settled | (is_accepted & is_tiny & (implicit == 1) & (rate * response <= 0.5))
    idle = torch.where(is_settled | (is_accepted & (moved > resolution)), 0.0, course.idle + 1)
    if (failed := residual / first_residual > _RUNAWAY).any():
        raise diagnosis.runaway(function.equation, u, failed)
    if (failed := idle > _MAX_IDLE).any():
        raise diagnosis.stuck(function, u, step, failed, growth=residual / first_residual)
    return course._replace(
        state=trial.where(is_accepted, u),
        rate=rate.where(is_settled | (is_unstable & ~course.is_timed), longer.where(is_accepted, shorter)),
        implicit=torch.where(is_unstable, 0.0, (implicit + 0.7 / largest(gains)).nan_to_num(1.0).clamp(max=1)),
        is_timed=course.is_timed & ~(is_accepted & is_one_way),
        is_settled=is_settled,
        reach=reach,
        first_residual=first_residual,
        idle=idle,
    )


def _remainder(
    function: Residual, factored: Factored, coupling: Matrices, model: LocalModel, value: Tensor, trial: Tensor
) -> Tensor:
    """Twice the step that would make up for the nonlinearity of the coupling part, or NaN at an invalid `trial`."""
    u, equation = model.state, function.equation
    if not equation.terms.has_nonlinear_coupling:
        return torch.zeros_like(u[:, :1])
    predicted = coupling.multiply(equation.level.stiffness, trial - u) + function.local(trial, u) - model.values
    remainder = function(trial, checked=False) - value - predicted
    is_valid = remainder.sum(-2, keepdim=True).isfinite()
    return 2 * largest(factored.solve(remainder.where(is_valid, 0.0))).where(is_valid, torch.nan)


def _time_error(factored: Factored, trial: Tensor, step: Tensor, inertia: Tensor, resolution: Tensor) -> Tensor:
    """Δt² u″ over what is allowed, from the difference between this step and the next."""
    spread = trial.amax(-2, keepdim=True) - trial.amin(-2, keepdim=True)
    return largest(step - factored.solve(inertia * step)) / (_TIME_ERROR * spread + resolution)


def _after_unsolvable(function: Residual, course: _Course, error: Unsolvable) -> _Course:
    """A shorter step makes the matrix more dominant. The error's `sample` counts through all controls."""
    failed = torch.arange(course.rate.numel(), device=course.rate.device).reshape(course.rate.shape) == error.sample
    if (course.unsolvable * failed).max() >= _MAX_UNSOLVABLE:
        raise _no_matrix(function, course, error, failed)
    rate = torch.where(failed, 100 * course.rate, course.rate)
    return course._replace(rate=rate, implicit=course.implicit * ~failed, unsolvable=course.unsolvable + failed)


def _no_matrix(function: Residual, course: _Course, error: Unsolvable, failed: Tensor) -> SampleFailure:
    if function.equation.level.stiffness.floating is None:
        return diagnosis.unsolvable(function.equation, error)
    return diagnosis.floating(function, course.state, failed)


def _first_rate(function: Residual, u: Tensor) -> Tensor:
    """That of diffusion. Where there is none yet, the one at which the first step has the length 1."""
    rate = _diffusion_rate(function, u)
    speed = largest(function(u) * function.free / _mass(function, u))
    return rate.where(rate > 0, speed.where(speed > 0, 1.0))


def _diffusion_rate(function: Residual, u: Tensor) -> Tensor:
    """The mean diffusion over the squared diameter of the domain, which is a little below the slowest decay."""
    level = function.equation.level
    points, edges = level.mesh.points, level.stiffness.edges
    squares = np.square(points[edges[:, 0]] - points[edges[:, 1]]).sum(1, keepdims=True)
    shares = upload(squares / level.mesh.volumes.sum() / np.square(np.ptp(points, axis=0)).sum(), u.device, u.dtype)
    return (shares * function.transport(u).weights).sum(-2, keepdim=True).expand_as(u[:, :1])


def _mass(function: Residual, like: Tensor) -> Tensor:
    """M, lumped: (n, 1)."""
    return upload(function.equation.place(CELLS).lumped, like.device, like.dtype)
