"""The iterative solver: a whole batch at once, in torch operations for any device, or in a kernel on the CPU."""

import contextlib
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.native import lanes
from ouu_torch.native.kernel import threads_at_hand
from ouu_torch.solvers import krylov
from ouu_torch.solvers.base import Solver, raise_for_first
from ouu_torch.solvers.coarsening import Coarsening, coarsenings
from ouu_torch.solvers.graph import Graph, Operator
from ouu_torch.solvers.krylov import bicgstab, conjugate_gradients, dot, ratio
from ouu_torch.solvers.lane_cg import VECTORS, iterate
from ouu_torch.solvers.lane_levels import Levels, Packed, pack
from ouu_torch.solvers.multigrid import DenseInverse, preconditioner

_ATTEMPTS = 3
_DIFFUSION_FAILURE = (
    "Conjugate gradients did not converge: the coefficient's contrast is too high or the cells too flat. "
    "Use `solver`=cholesky, or lower `variance`."
)
_GENERAL_FAILURE = (
    "The Krylov iteration did not converge: a matrix is singular, far from definite, or of too high a contrast. "
    "Use `solver`=cholesky or klu, with `device`=cpu."
)


class Krylov(Solver):
    """Conjugate gradients or BiCGStab, preconditioned by a multigrid V-cycle."""

    accuracy = 1e-9

    def __init__(self, stiffness: Stiffness) -> None:
        super().__init__(stiffness)
        self._graph = Graph(stiffness.edges, stiffness.fixed)
        self._steps: dict[bool, list[Coarsening]] = {}  # Advection needs more edges on the coarse levels.
        self._scratches: list[np.ndarray] = []

    def bytes_a_sample(self) -> float:
        """On small meshes, the last level's dense inverse is most of it."""
        last = [self._graph, *(step.coarse for step in self._coarsenings(False))][-1]
        return 8.0 * (4 * len(last.free) ** 2 + 30 * len(self.stiffness.fixed) + 10 * len(self.stiffness.edges))

    def prepare(self, matrices: Matrices) -> "Iteration | LaneIteration":
        advective = matrices.skew is not None
        tolerance = max(self.accuracy / 10, 10 * torch.finfo(matrices.weights.dtype).eps)
        steps, diagonal = self._coarsenings(advective), matrices.diagonal
        is_definite = matrices.positive and not advective
        if matrices.weights.is_cpu and is_definite and steps and (diagonal is None or (diagonal >= 0).all()):
            return LaneIteration(steps, self._levels, self._scratches, matrices, tolerance)
        return Iteration(self._graph, steps, matrices, tolerance)

    def _coarsenings(self, advective: bool) -> list[Coarsening]:
        if advective not in self._steps:
            self._steps[advective] = coarsenings(self._graph, self.stiffness, advective)
        return self._steps[advective]

    @cached_property
    def _levels(self) -> Levels:
        return Levels.of(self._graph, self._coarsenings(False))


class LaneIteration:
    """Solves until every column's residual, in the norm of the V-cycle, is `tolerance` times the load's."""

    def __init__(
        self, steps: list[Coarsening], levels: Levels, scratches: list[np.ndarray], matrices: Matrices, tolerance: float
    ) -> None:
        self._levels, self._scratches, self._samples = levels, scratches, matrices.weights.shape[1]
        chain = [matrices.apply(lambda values: values.double().expand(-1, self._samples))]
        for step in steps:
            chain.append(step.restrict(chain[-1]))
        inverse = DenseInverse(steps[-1].coarse, chain[-1], all(step.nested for step in steps)).inverse
        diagonals = [own.diagonal for own in chain if own.diagonal is not None]
        arrays = (
            _stacked([own.weights for own in chain]),
            _stacked(diagonals) if diagonals else np.empty(0),
            np.empty(0) if inverse is None else lanes.flat(inverse.permute(1, 2, 0)),
        )
        groups = -(-self._samples // lanes.WIDTH)
        self._packed = Packed.empty(levels, groups)
        pack.parallel(groups, levels, *arrays, self._samples, self._packed)
        self.nbytes = sum(array.nbytes for array in self._packed)
        self.tolerance = tolerance
        self.iterations = 0  # Of the last solve.

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        count, nodes, columns = load.shape
        # A power of two brings each column near 1 without rounding, which keeps the dot products in range.
        largest = torch.maximum(load.amax(1, keepdim=True), -load.amin(1, keepdim=True)).double()
        is_extreme = bool(((largest > 1e50) | ((largest < 1e-50) & (largest > 0))).any())
        scale = torch.ldexp(torch.ones_like(largest), torch.frexp(largest).exponent.clamp(-1000, 1000))
        states = lanes.empty_tensor(count, nodes, self._samples).zero_()
        iterations = np.zeros(count * self._samples, np.int64)
        workers, size = min(threads_at_hand(), len(self._packed.w)), VECTORS * len(self._levels.nodes)
        # Fresh memory would cost as much as an iteration. A solve in another thread finds none, and takes its own.
        scratch = np.empty(0)
        with contextlib.suppress(IndexError):
            scratch = self._scratches.pop()
        if len(scratch) < workers * size * lanes.WIDTH:
            scratch = lanes.empty(workers * size)
        loads = lanes.flat(load / scale if is_extreme else load)
        arrays = (self._packed, loads, states.numpy().ravel(), (count, nodes, columns, self._samples))
        rows = scratch[: workers * size * lanes.WIDTH].reshape(workers, -1)
        iterate.parallel(workers, self._levels, *arrays, self.tolerance, krylov.MAX_ITERATIONS, rows, iterations)
        self._scratches.append(scratch)
        self.iterations = int(iterations.max())
        raise_for_first(torch.from_numpy(iterations > krylov.MAX_ITERATIONS).view(count, -1), _DIFFUSION_FAILURE)
        return (states * scale if is_extreme else states).to(load.dtype)


class Iteration:
    """Solves until every column has ‖residual‖ ≤ `tolerance` ‖load‖, or as little as rounding allows."""

    def __init__(self, graph: Graph, steps: list[Coarsening], matrices: Matrices, tolerance: float) -> None:
        self._operator = Operator(graph, matrices)
        self._multigrid = preconditioner(graph, steps, matrices)
        self._definite = matrices.is_diffusion
        self._samples = matrices.weights.shape[1]
        self.tolerance = tolerance
        self.iterations = 0  # Of the last solve.

    @property
    def nbytes(self) -> int:
        return self._multigrid.nbytes + (0 if self._operator.symmetric else self._operator.nbytes)

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        load = self._operator.graph.mask(load).expand(-1, -1, self._samples).contiguous()
        # Columns of size one keep the dot products clear of underflow.
        scale = load.abs().amax(-2, keepdim=True)
        load = load * ratio(torch.ones_like(scale), scale)
        goal = self.tolerance**2 * dot(load, load)
        solution = self._solve_definite(load, goal) if self._definite else self._solve_general(load, goal, transposed)
        return solution * scale + 0 * goal  # A load that overflowed shows as NaN, and the caller reports it.

    def _solve_definite(self, load: Tensor, goal: Tensor) -> Tensor:
        """Overwrites `load` with the residual."""
        precondition = partial(self._multigrid.cycle, transposed=False)
        solution, self.iterations = conjugate_gradients(
            self._operator.multiply, precondition, load, goal, definite=True
        )
        raise_for_first(_misses(load, goal), _DIFFUSION_FAILURE)
        return solution

    def _solve_general(self, load: Tensor, goal: Tensor, transposed: bool) -> Tensor:
        """The recurrences can break down or drift, so the true residual decides, and BiCGStab starts again from it."""
        multiply = partial(self._operator.multiply, transposed=transposed)
        precondition = partial(self._multigrid.cycle, transposed=transposed)
        method: Callable[..., tuple[Tensor, int]] = conjugate_gradients if self._operator.symmetric else bicgstab
        solution, residual = torch.zeros_like(load), load.clone()
        self.iterations = 0
        for _ in range(_ATTEMPTS):
            correction, iterations = method(multiply, precondition, residual, goal)
            self.iterations += iterations
            solution += correction
            residual = self._operator.defect(load, solution, transposed)
            failed = _misses(residual, 4 * goal + self._rounding(load, solution))
            if not failed.any():
                return solution
            if method is bicgstab and iterations == krylov.MAX_ITERATIONS:
                break
            method = bicgstab
            residual *= failed
        raise_for_first(failed, _GENERAL_FAILURE)
        return solution

    def _rounding(self, load: Tensor, solution: Tensor) -> Tensor:
        """The squared residual that rounding leaves. The cap shuts out the huge solutions of singular matrices."""
        epsilon = torch.finfo(load.dtype).eps
        noise = epsilon * self._operator.row_bounds() * solution
        return torch.fmin(dot(noise, noise), epsilon**0.5 * dot(load, load))


def _stacked(blocks: list[Tensor]) -> np.ndarray:
    buffer = lanes.empty_tensor(sum(map(len, blocks)), blocks[0].shape[1])
    return lanes.flat(torch.cat(blocks, out=buffer))


def _misses(residual: Tensor, goal: Tensor) -> Tensor:
    """Which columns (C, 1, B) of a finite load have a squared residual above `goal`, or none."""
    return ~(dot(residual, residual) <= goal) & goal.isfinite()
