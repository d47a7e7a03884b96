"""A multifrontal factorization in dense, batched torch calls, for GPUs. It computes in float64.

Each stage eliminates the pivots of all its fronts, for all samples, in a few calls. No sum depends on the order in
which a device's threads run.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ouu_torch.devices import upload
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.discretization.stiffness import Stiffness
from ouu_torch.memory import check_memory
from ouu_torch.solvers.base import CONTRAST, Prepared, Solver, raise_for_first
from ouu_torch.solvers.frontal.tree import CHILDREN, Stage, stages
from ouu_torch.solvers.refinement import Refined


class _Maps(NamedTuple):
    """A `Stage` on a device. All but `shape` and `targets` are flat."""

    shape: tuple[int, int, int]
    pivots: Tensor
    entries: Tensor
    places: Tensor
    rows_below: Tensor
    from_above: Tensor  # The border's places among the parents' rows.
    targets: Tensor  # Of the border's matrix in the parents' fronts, for each of their children: (CHILDREN, entries).


class _Block(NamedTuple):
    """The factors of one stage, (B, f, ·, ·). None is the identity.

    On the way up, y = left b₁ and b₂ −= lower y. On the way down, x₁ = right (y − upper x₂).
    """

    left: Tensor | None
    lower: Tensor
    upper: Tensor
    right: Tensor | None

    def transposed(self) -> "_Block":
        left, right = (None if x is None else x.mT for x in (self.right, self.left))
        return _Block(left, self.upper.mT, self.lower.mT, right)


class Frontal(Solver):
    """Cholesky for a diffusion. Otherwise LU, which pivots within each front, and whose solutions are checked."""

    def __init__(self, stiffness: Stiffness) -> None:
        super().__init__(stiffness)
        self._maps: dict[torch.device, tuple[list[_Maps], Tensor]] = {}

    def bytes_a_sample(self) -> float:
        shapes = [stage.shape for stage in self._stages]
        factors = sum(f * p * (p + 2 * u) for f, p, u in shapes)
        return 8.0 * (factors + 3 * max((f * (p + u) ** 2 for f, p, u in shapes), default=0))

    def prepare(self, matrices: Matrices) -> Prepared:
        samples, device = matrices.weights.shape[1], matrices.weights.device
        if device.type == "cpu":
            what = f"The fronts of {samples} samples"
            check_memory(samples * self.bytes_a_sample(), what, "Use `solver`=auto, or lower `levels`.")
        maps, order = self._on(device)
        values = pad(matrices.apply(Tensor.double).entries(self.stiffness.pattern).T, (0, 1), value=1.0)
        eliminate = _cholesky if matrices.is_diffusion else _lu
        blocks, failures = [], [values.new_zeros(samples, 1, dtype=torch.int32)]
        updates: list[tuple[Tensor, Tensor]] = []
        for own in maps:
            count, pivots, border = own.shape
            fronts = values.new_zeros(samples, count * (pivots + border) ** 2)
            fronts.index_copy_(1, own.places, values.index_select(1, own.entries))
            while updates:  # One child after the other, so that no two values meet in one call.
                fronts.index_add_(1, *updates.pop())
            block, schur, failure = eliminate(fronts.view(samples, count, pivots + border, -1), pivots)
            updates = list(zip(own.targets, schur.view(samples, len(own.targets), -1).unbind(1), strict=True))
            blocks.append(block)
            failures.append(failure)
        factors = _Factors(maps, order, blocks, samples)
        if not matrices.is_diffusion:  # A singular block shows in the residual, as a poor pivot does.
            return Refined(self.stiffness, matrices, factors)
        raise_for_first(torch.cat(failures, 1).T, CONTRAST)
        return factors

    @cached_property
    def _stages(self) -> list[Stage]:
        return stages(self.stiffness) if len(self.stiffness.pattern.free) else []

    def _on(self, device: torch.device) -> tuple[list[_Maps], Tensor]:
        """The stages, and each node's place among all their pivots. A fixed node's is one past the last."""
        if device not in self._maps:
            parents = [*self._stages[1:], *self._stages[-1:]]
            pivots = np.concatenate([np.empty(0, np.int64), *(stage.pivots.ravel() for stage in self._stages)])
            order = np.full(len(self.stiffness.fixed) + 1, len(pivots))
            order[pivots] = np.arange(len(pivots))
            with torch.inference_mode(False):
                maps = [_uploaded(*pair, device) for pair in zip(self._stages, parents, strict=True)]
                self._maps[device] = maps, upload(order[:-1], device)
        return self._maps[device]


def _uploaded(stage: Stage, parent: Stage, device: torch.device) -> _Maps:
    flat = (upload(x.ravel(), device) for x in (stage.pivots, stage.entries, stage.places, stage.rows_below))
    count, pivots, border = parent.shape
    rows = upload(stage.rows_above, device)
    from_above = rows + torch.arange(len(rows), device=device)[:, None] % count * (pivots + border)
    targets = from_above[:, :, None] * (pivots + border) + rows[:, None]
    return _Maps(stage.shape, *flat, from_above.flatten(), targets.view(min(CHILDREN, len(rows)), -1))  # type: ignore[call-arg]


def _cholesky(fronts: Tensor, pivots: int) -> tuple[_Block, Tensor, Tensor]:
    """The factors of `fronts` (B, f, m, m), the Schur complements (B, f, u, u), and which failed (B, f)."""
    triangle, failure = torch.linalg.cholesky_ex(fronts[..., :pivots, :pivots])
    identity = torch.eye(pivots, dtype=fronts.dtype, device=fronts.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=False)
    upper = inverse @ fronts[..., :pivots, pivots:]
    return _Block(inverse, upper.mT, upper, inverse.mT), _schur(fronts, upper.mT, upper), failure


def _lu(fronts: Tensor, pivots: int) -> tuple[_Block, Tensor, Tensor]:
    inverse, failure = torch.linalg.inv_ex(fronts[..., :pivots, :pivots])
    lower, upper = fronts[..., pivots:, :pivots].clone(), inverse @ fronts[..., :pivots, pivots:]
    return _Block(inverse, lower, upper, None), _schur(fronts, lower, upper), failure


def _schur(fronts: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    pivots = lower.shape[-1]
    return torch.baddbmm(*(x.flatten(0, 1) for x in (fronts[..., pivots:, pivots:], lower, upper)), alpha=-1)


@dataclass(frozen=True, eq=False)
class _Factors:
    maps: list[_Maps]
    order: Tensor
    blocks: list[_Block]
    samples: int

    @property
    def nbytes(self) -> int:
        is_symmetric = bool(self.blocks) and self.blocks[0].right is not None
        return sum(x.nbytes for block in self.blocks for x in block[: 2 if is_symmetric else 3] if x is not None)

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        count, samples = len(load), self.samples
        sides = pad(load.double().permute(2, 1, 0), (0, 0, 0, 1)).expand(samples, -1, -1)  # (B, n + 1, C)
        blocks = [block.transposed() if transposed else block for block in self.blocks]
        halfway, passed = [], None  # What the children pass up has the opposite sign.
        for own, block in zip(self.maps, blocks, strict=True):
            fronts, pivots, _ = own.shape
            side, rest = sides.index_select(1, own.pivots).view(samples, fronts, pivots, count), None
            if passed is not None:
                gathered = pad(passed.flatten(1, 2), (0, 0, 0, 1)).index_select(1, own.rows_below)
                rows = gathered.view(samples, CHILDREN, fronts, -1, count).sum(1)
                side, rest = side - rows[:, :, :pivots], rows[:, :, pivots:]
            halfway.append(side if block.left is None else block.left @ side)
            if own is not self.maps[-1]:
                passed = block.lower @ halfway[-1] if rest is None else rest + block.lower @ halfway[-1]
        solved, above = [sides[:, -1:]], None
        for own, block, x in zip(self.maps[::-1], blocks[::-1], halfway[::-1], strict=True):
            fronts, _, border = own.shape
            if above is None:  # The root's border is padding.
                known = sides[:, None, -1:].expand(-1, fronts, border, -1)
            else:
                known = above.index_select(1, own.from_above).view(samples, fronts, border, count)
                x = x - block.upper @ known
            x = x if block.right is None else block.right @ x
            if own is not self.maps[0]:
                above = torch.cat([x, known], 2).flatten(1, 2)
            solved.append(x.flatten(1, 2))
        solution = torch.cat(solved[::-1], 1).index_select(1, self.order)
        return solution.permute(2, 1, 0).to(load.dtype).contiguous()
