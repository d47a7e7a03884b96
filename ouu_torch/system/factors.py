"""Spare the factorizations of matrices that are equal: between two equations, or among all samples."""

import threading
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from ouu_torch.discretization.matrices import Matrices
from ouu_torch.native.lanes import WIDTH
from ouu_torch.solvers.base import Prepared, Solver

_REMEMBERED = 3


class SharingSolver(Solver):
    """For one batch of the linear equations on one graph. It asks the `solver` only for what it has not just seen."""

    def __init__(self, solver: Solver, common: "CommonFactor | None") -> None:
        super().__init__(solver.stiffness)
        self._solver, self._common = solver, common
        self._seen: deque[tuple[Matrices, Prepared]] = deque(maxlen=_REMEMBERED)

    def prepare(self, matrices: Matrices) -> Prepared:
        for earlier, prepared in self._seen:
            if _are_equal(earlier, matrices):
                return prepared
        samples = matrices.weights.shape[-1]
        if self._common is not None and samples > 1 and all(map(_has_equal_columns, matrices.tensors)):
            prepared = _OneForAll(*self._common.of(matrices.apply(lambda x: x[..., :1].clone())), samples)
        else:
            prepared = self._solver.prepare(matrices)
        self._seen.append((matrices, prepared))
        return prepared


class CommonFactor:
    """Keeps the factor of the last matrix that all samples of a batch had, for the batches to come."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._factoring = solver, threading.Lock()
        self._last: tuple[Matrices, Prepared] | None = None

    def of(self, matrix: Matrices) -> tuple[Prepared, int]:
        """For one column. It is prepared in as many as a kernel works on at once, which it returns too."""
        width = WIDTH if matrix.weights.is_cpu else 1
        with self._factoring:
            if self._last is None or not _are_equal(self._last[0], matrix):
                self._last = matrix, self._solver.prepare(matrix.apply(lambda x: x.repeat(1, width)))
            return self._last[1], width


@dataclass(frozen=True, eq=False)
class _OneForAll:
    """One matrix, in the `width` columns that a kernel works on at once, serves any number of `samples`."""

    prepared: Prepared
    width: int
    samples: int

    @property
    def nbytes(self) -> int:
        return 0  # It is the level's, and no batch's.

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        if load.shape[-1] == 1:
            return self.prepared.solve(load, transposed)[..., :1].repeat(1, 1, self.samples)
        groups = torch.nn.functional.pad(load, (0, -self.samples % self.width)).unflatten(-1, (-1, self.width))
        solved = self.prepared.solve(groups.transpose(1, 2).flatten(0, 1), transposed)
        return solved.unflatten(0, (len(load), -1)).transpose(1, 2).flatten(2)[..., : self.samples]


def _are_equal(first: Matrices, second: Matrices) -> bool:
    pairs = zip(first[:3], second[:3], strict=True)
    return all(
        a is b if a is None or b is None else (a.shape, a.dtype) == (b.shape, b.dtype) and torch.equal(a, b)
        for a, b in pairs
    )


def _has_equal_columns(values: Tensor) -> bool:
    """The first rows mostly tell at once if it has not."""
    return values.stride(-1) == 0 or all(torch.equal(x, x[..., :1].expand_as(x)) for x in (values[:64], values))
