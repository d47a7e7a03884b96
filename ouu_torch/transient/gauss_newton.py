"""The Gauss–Newton Hessian of a time-dependent problem, from its nominal equation on a coarse mesh with few steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ouu_torch.devices import HOST
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.model.base import Workspace
from ouu_torch.model.curvature import Curvature, DenseSensitivity, Sensitivity
from ouu_torch.model.inputs import MeanDraw
from ouu_torch.model.solution import SampleFailure, Samples
from ouu_torch.statement.residual import NODES
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.gauss_newton import SparseSensitivity
from ouu_torch.steady.linearization import (
    Linearization,
    control_loads,
    linearized_rows,
    loss_metric,
    response_through,
)
from ouu_torch.transient.functionals import OverTime
from ouu_torch.transient.grid import STAGE_WEIGHTS, coarsened
from ouu_torch.transient.model import TransientModel
from ouu_torch.transient.steppers import Span
from ouu_torch.transient.trajectory import Trajectory

_STEPS = {1: 32, 2: 16, 3: 8}  # By dimension.
_UNKNOWNS = {1: 20_000, 2: 10_000, 3: 3_000}  # In space and time, which SuperLU factors together.
_DENSE_SIZE = 600  # Of coefficients whose Hessian is found in full. That takes substitutions alone.
_DENSE_STEPS, _DENSE_ENTRIES = 128, 4e6

Loss = Callable[[TransientModel], OverTime]


class TransientGaussNewton(Curvature):
    """For a loss that is a tracking error if it `tracks`, plus what the `losses` make for a model."""

    is_smoothing = True

    def __init__(self, model: TransientModel, tracks: bool, losses: Sequence[Loss]) -> None:
        self._model, self._tracks, self._losses = model, tracks, losses
        self._nominal = cache(self._nominal_model)

    def sensitivity(self, control: Tensor, alpha: float, is_factored_often: bool) -> Sensitivity:
        """A level on which the nominal equation fails tells nothing."""
        model, size = self._model, len(control)
        dim, steps = model.problem.statement.finest.mesh.dim, model.grids[-1].steps
        is_dense = model.controls.spatial.is_plain and size <= _DENSE_SIZE
        steps = min(steps, max(_STEPS[dim], min(2 * len(model.controls.periods), _DENSE_STEPS) * is_dense))
        unknowns = min(_DENSE_ENTRIES / size, 1e5) if is_dense else _UNKNOWNS[dim] / (1 + is_factored_often)
        sizes = [2 * steps * own.nodes for own in model.description.levels]
        level = max([model.description.first_level, *(k for k, own in enumerate(sizes) if own <= unknowns)])
        steps = max(1, min(steps, int(steps * unknowns / sizes[level])))
        if not self._tracks and not self._losses:
            return DenseSensitivity(np.empty((0, size)))
        try:
            sparse = SparseSensitivity(*self._linearized(*self._nominal(level, steps), level, control))
        except SampleFailure:
            return DenseSensitivity(np.empty((0, size)))
        return DenseSensitivity.of_hessian(sparse.hessian(np.eye(size))) if is_dense else sparse

    def _nominal_model(self, level: int, steps: int) -> tuple[TransientModel, list[OverTime]]:
        """With about that many steps on all its levels."""
        model = self._model
        nodes = coarsened(model.timeline.nodes, model.grids[-1].steps / steps, [model.controls.periods])
        timeline = replace(model.timeline, nodes=nodes, outputs=None, is_coarsened=False)
        options = MeshOptions(integrate_goals_as_terms=model.options.integrate_goals_as_terms)
        nominal = TransientModel(
            model.problem, timeline, options, Workspace(HOST, torch.float64, math.inf), True, math.inf
        )
        return nominal, [loss(nominal) for loss in self._losses]

    def _linearized(
        self, model: TransientModel, losses: list[OverTime], level: int, control: Tensor
    ) -> tuple[Linearization, "_Substitution"]:
        """All instants together: A_j δu_j − D_j (a_j δu_(j−1) + b_j δu_(j−2)) = B_j δz."""
        draw = MeanDraw(model.description.inputs, model.workspace.like, level)
        trajectory = model.solve(Samples(level, draw, model.parameters(level), model.forcing(control[None])[level]))
        equation, loads = trajectory.equation, control_loads(model.problem, level)
        shares, free = equation.grid.means(model.controls.periods), ~equation.steady.level.stiffness.fixed
        matrices, inertias, responses, metrics = [], [], [], []
        for span in trajectory.spans():
            for k, instant in enumerate(span.instants):
                own, state = equation.at(span.instants[k : k + 1]), span.states[k]
                if not span.stages:
                    matrix, response = _start(own, loads)
                    inertias.append(np.zeros(len(free)))
                else:
                    stage = span.stages[k % len(span.stages)]
                    if len(span.stages) > 1 or not k or "control" in equation.terms.depends:
                        matrix, response = linearized_rows(own, state, stage.jacobian, loads)
                    inertias.append(free * stage.inertia.flatten().numpy())
                matrices.append(matrix)
                responses.append(scipy.sparse.kron(shares[[instant]], response))
                metrics.append(self._metric(trajectory, span, instant, losses))
        substitution = _Substitution(matrices, np.stack(inertias))
        response, metric = scipy.sparse.vstack(responses, format="csr"), scipy.sparse.block_diag(metrics, format="csr")
        return Linearization(substitution.matrix(), response, metric), substitution

    def _metric(
        self, trajectory: Trajectory, span: Span, instant: int, losses: list[OverTime]
    ) -> scipy.sparse.csr_array:
        level, instants = trajectory.equation.steady.level, range(instant, instant + 1)
        metric = level.observed_mass.matrix * (self._tracks * trajectory.equation.grid.quadrature_weights[instant])
        for summand in (own for loss in losses for own in loss.summands):
            if (weights := summand.weights[level.number]).uses(instants):
                own = loss_metric(summand.functional, trajectory.at(span, instants), level)
                metric = metric + weights[instants].weights.matrix.sum() * own
        return metric


def _start(
    equation: BatchEquation, loads: scipy.sparse.csr_array
) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """The rows of the initial state, at the size of a mass matrix."""
    masses, start = equation.level.lumped_mass, equation.terms.initial_state
    response = scipy.sparse.csr_array(loads.shape)
    if start is not None and "control" in start.depends:
        response = response_through(equation, lambda own: masses * own.values(start, NODES, {}, checked=True)[0], loads)
    return scipy.sparse.diags_array(masses[:, 0].numpy(), format="csr"), response


class _Substitution:
    """Solves with the block triangular matrix of all instants, from their `matrices` and `inertias` (instants, n)."""

    def __init__(self, matrices: list[scipy.sparse.csr_array], inertias: np.ndarray) -> None:
        self._matrices = matrices
        weights = np.vstack([[0, 0], np.tile(STAGE_WEIGHTS, (len(matrices) // 2, 1))])
        self._couplings = [weights[lag:, lag - 1, None] * inertias[lag:] for lag in (1, 2)]  # To earlier instants.
        distinct = {id(own): own for own in matrices}
        factors = {key: scipy.sparse.linalg.splu(own.tocsc(), "MMD_AT_PLUS_A", 0.01) for key, own in distinct.items()}
        self._factors = [factors[id(own)] for own in matrices]

    def matrix(self) -> scipy.sparse.csr_array:
        nodes = self._matrices[0].shape[0]
        below = scipy.sparse.diags_array([own.ravel() for own in self._couplings], offsets=[-nodes, -2 * nodes])
        return scipy.sparse.csr_array(scipy.sparse.block_diag(self._matrices) - below)

    def solve(self, load: np.ndarray, trans: str = "N") -> np.ndarray:
        count, way = len(self._factors), -1 if trans == "T" else 1
        values = load.reshape(count, len(load) // count, load.size // len(load)).copy()
        for instant in range(count)[::way]:
            for lag, couplings in enumerate(self._couplings, 1):
                if 0 <= (solved := instant - way * lag) < count:
                    values[instant] += couplings[min(instant, solved), :, None] * values[solved]
            values[instant] = self._factors[instant].solve(values[instant], trans)
        return values.reshape(load.shape)
