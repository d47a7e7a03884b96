"""Fixed sparse linear maps, applied to batches of columns on any device."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.devices import upload
from ouu_torch.native import lanes
from ouu_torch.native.kernel import Kernel

_AHEAD = 48  # How many entries ahead a product fetches its rows of x.
_GRAIN = 2**16  # Of the result's entries. Fewer are not worth waking a thread for.
_SCALAR = 2  # So few samples are faster one by one.
_NARROW = 16  # The processor follows rows of more samples by itself.


class SparseMap:
    """x (..., n, B) ↦ A x (..., m, B) for a constant A, on x's device and differentiable to any order.

    Samples lie along the last axis throughout the package, so that one matrix entry meets a
    contiguous run of them.
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.csr_array(matrix, dtype=np.float64)
        self._copies: dict[tuple[torch.device, torch.dtype], tuple[Tensor, ...]] = {}

    @classmethod
    def from_rows(cls, columns: np.ndarray, values: np.ndarray | float, width: int) -> "SparseMap":
        """The map whose row i has `values[i]` at `columns[i]`, both (m, k). Repeated columns add up."""
        rows, per_row = columns.shape
        entries = np.broadcast_to(values, columns.shape).flatten()
        starts = np.arange(rows + 1, dtype=np.int32) * per_row
        matrix = scipy.sparse.csr_array((entries, columns.astype(np.int32).ravel(), starts), (rows, width))
        matrix.eliminate_zeros()
        return cls(matrix)

    @cached_property
    def T(self) -> "SparseMap":
        return SparseMap(self.matrix.T)

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape[-2] != self.matrix.shape[1]:  # The kernel does not check its bounds.
            raise ValueError(f"Expected {self.matrix.shape[1]} rows, not a shape of {tuple(x.shape)}.")
        return _Product.apply(x, self) if x.requires_grad and torch.is_grad_enabled() else self.multiply(x)

    def multiply(self, x: Tensor) -> Tensor:
        """Without a graph."""
        return self.multiply_compiled(x) if x.is_cpu else self.multiply_torch(x)

    def vector(self, x: Tensor) -> Tensor:
        """The same map along the last axis: (..., n) ↦ (..., m)."""
        columns = x.reshape(-1, x.shape[-1]).T
        image = self(columns).T
        return image.reshape(*x.shape[:-1], image.shape[-1])

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "_copies": {}}

    def multiply_compiled(self, x: Tensor) -> Tensor:
        a, source = self.matrix, lanes.flat(x)
        (*leading, width, samples), height = x.shape, a.shape[0]
        blocks, result = math.prod(leading), lanes.empty_array(*leading, height, samples)
        grain = 1 + _GRAIN // max(1, blocks * samples)
        _multiply_rows.parallel(
            height, *self._pattern, a.data, source, result.ravel(), blocks, width, samples, grain=grain
        )
        return lanes.like(result, x)

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Unsigned, since Numba tests each signed index for being negative."""
        starts, columns = self.matrix.indptr, self.matrix.indices
        return (
            (starts.view(np.uint32), columns.view(np.uint32))
            if starts.itemsize == columns.itemsize == 4
            else (starts, columns)
        )

    def multiply_torch(self, x: Tensor) -> Tensor:
        a, key = self.matrix, (x.device, x.dtype)
        if key not in self._copies:
            self._copies[key] = (
                upload(a.indices, x.device),
                upload(a.indptr[:-1], x.device),
                upload(a.data, x.device, x.dtype),
            )
        columns, starts, values = self._copies[key]
        rows = x.movedim(-2, 0)
        # A bag of weighted embeddings is a CSR product, and exists on more devices than torch.sparse.
        product = torch.nn.functional.embedding_bag(
            columns, rows.flatten(1), starts, mode="sum", per_sample_weights=values
        )
        return product.reshape(a.shape[0], *rows.shape[1:]).movedim(0, -2).contiguous()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, operator: SparseMap) -> Tensor:
        ctx.operator = operator
        ctx.set_materialize_grads(False)
        return operator.multiply(x)

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, None]:
        return None if cotangent is None else ctx.operator.T(cotangent), None


@Kernel
def _multiply_rows(
    begin: int,
    end: int,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    result: np.ndarray,
    blocks: int,
    width: int,
    samples: int,
) -> None:
    zero, height, entries = lanes.full(0.0), len(starts) - 1, len(columns)
    for block in range(blocks):
        source, target = x[block * width * samples :], result[block * height * samples :]
        for row in range(begin, end):
            if samples <= _SCALAR:
                for sample in range(samples):
                    number = 0.0
                    for k in range(starts[row], starts[row + 1]):
                        number += values[k] * source[np.uint64(columns[k] * samples + sample)]
                    target[row * samples + sample] = number
                continue
            if samples <= _NARROW:
                for k in range(min(starts[row] + _AHEAD, entries), min(starts[row + 1] + _AHEAD, entries)):
                    for sample in range(0, samples, lanes.WIDTH):
                        lanes.prefetch(source, columns[k] * samples + sample)
            for sample in range(0, samples, lanes.WIDTH):
                total = zero
                for k in range(starts[row], starts[row + 1]):
                    offset = columns[k] * samples + sample
                    total += lanes.full(values[k]) * lanes.load_first(source, offset, samples - sample, zero)
                lanes.store_first(target, row * samples + sample, samples - sample, total)
