"""A Numba type for eight doubles in one vector register: the same scalar in eight samples.

Numba's auto-vectorizer does not keep accumulators in registers across a sparse kernel, so the few
operations that kernels need are spelt out in LLVM. Arrays are flat, and offsets count doubles.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from torch import Tensor

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(64), WIDTH)
_ALIGNMENT = 8


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


_LANES = _LanesType()
_WORTH_ALIGNING = 2**13  # Numbers.


def empty(count: int) -> np.ndarray:
    """Memory for `count` vectors, each in one cache line."""
    raw = np.empty((count + 1) * WIDTH)
    skip = -raw.__array_interface__["data"][0] % (8 * WIDTH) // 8
    return raw[skip : skip + count * WIDTH]


def empty_array(*shape: int) -> np.ndarray:
    """For a kernel to fill. NumPy asks for huge pages and torch does not, which spares most of the page faults."""
    size = math.prod(shape)
    return np.empty(shape) if size < _WORTH_ALIGNING else empty(-(-size // WIDTH))[:size].reshape(shape)


def empty_tensor(*shape: int) -> Tensor:
    return torch.from_numpy(empty_array(*shape))


def flat(tensor: Tensor) -> np.ndarray:
    """A CPU tensor as kernels take it. Each call of torch hands Python's lock to another worker, so it makes few."""
    if tensor.dtype != torch.float64 or not tensor.is_contiguous():
        tensor = tensor.double().contiguous()
    return tensor.numpy(force=True).ravel()


def like(array: np.ndarray, other: Tensor) -> Tensor:
    """A kernel's result, in the dtype of the `other`."""
    result = torch.from_numpy(array)
    return result if other.dtype == torch.float64 else result.to(other.dtype)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


def _splat(builder: Any, scalar: Any, vector_type: Any) -> Any:
    first = builder.insert_element(vector_type(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _INDICES(list(range(WIDTH))), _splat(builder, count, _INDICES))


def _call(builder: Any, name: str, result: Any, args: Any) -> Any:
    function_type = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


@intrinsic
def _full(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, args: _splat(builder, args[0], _VECTOR)


@intrinsic
def _load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=_ALIGNMENT, typ=_VECTOR)

    return _LANES(array, types.int64), emit


@intrinsic
def _store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=_ALIGNMENT)

    return types.void(array, types.int64, _LANES), emit


@intrinsic
def _load_first(_: Any, array: Any, offset: Any, count: Any, rest: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, mask = _address(context, builder, signature, args), _first(builder, args[2])
        operands = [address, ir.IntType(32)(_ALIGNMENT), mask, args[3]]
        return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, operands)

    return _LANES(array, types.int64, types.int64, _LANES), emit


@intrinsic
def _store_first(_: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, mask = _address(context, builder, signature, args), _first(builder, args[2])
        operands = [args[3], address, ir.IntType(32)(_ALIGNMENT), mask]
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), operands)

    return types.void(array, types.int64, types.int64, _LANES), emit


@intrinsic
def _prefetch(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        read, into_second_level, data = (ir.IntType(32)(flag) for flag in (0, 2, 1))
        operands = [_address(context, builder, signature, args), read, into_second_level, data]
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), operands)

    return types.void(array, types.int64), emit


@intrinsic
def _sqrt(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.sqrt.v8f64", _VECTOR, args)

    return _LANES(_LANES), emit


@intrinsic
def _absolute(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fabs.v8f64", _VECTOR, args)

    return _LANES(_LANES), emit


def _define(operators: tuple[Callable[..., Any], ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return _LANES(_LANES, _LANES), emit

    for symbol in operators:
        overload(symbol)(
            lambda left, right: (lambda left, right: apply(left, right)) if left == right == _LANES else None
        )


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")

# As kernels call them, without Numba's typing context.
full: Callable[[float], Any] = _full
load: Callable[[np.ndarray, int], Any] = _load
store: Callable[[np.ndarray, int, Any], None] = _store
load_first: Callable[[np.ndarray, int, int, Any], Any] = _load_first
store_first: Callable[[np.ndarray, int, int, Any], None] = _store_first
prefetch: Callable[[np.ndarray, int], None] = _prefetch  # Any offset is safe.
sqrt: Callable[[Any], Any] = _sqrt
absolute: Callable[[Any], Any] = _absolute
