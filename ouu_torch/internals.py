"""All that the package asks of PyTorch and Numba beyond their public interfaces."""

# ruff: noqa: SLF001

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad


class BatchAxis(NamedTuple):
    """The axis that a vmap hides. `outside` suspends that vmap."""

    reveal: Callable[[Tensor], Tensor]  # As the first axis.
    hide: Callable[[Tensor], Tensor]
    outside: Callable[[], contextlib.AbstractContextManager[object]]


def replace_cache(compiled: Any, cache: object) -> None:
    """Of a function that Numba has compiled."""
    compiled._cache = cache


def is_in_func_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


def version_of(tensor: Tensor) -> int:
    """It counts the changes in place."""
    return 0 if tensor.is_inference() else tensor._version


def is_in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() >= 0


def is_wanted(node: Any) -> bool:
    """Whether the running backward pass needs the gradient that goes to a `node` of the graph."""
    try:
        return node is not None and torch._C._will_engine_execute_node(node)
    except RuntimeError:  # It is a leaf that autograd.grad asks for.
        return True


def is_transforming() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is under way, and not suspended."""
    is_forward_mode = forward_ad._current_level >= 0 and forward_ad._is_fwd_grad_enabled()
    return is_forward_mode or is_in_func_transform()


def without_forward_mode() -> contextlib.AbstractContextManager[None]:
    return forward_ad._set_fwd_grad_enabled(False)


def is_transformed(tensor: Tensor) -> bool:
    """Whether one of those follows the `tensor`."""
    if _functorch.is_functorch_wrapped_tensor(tensor):
        return not _functorch.is_dead_tensor_wrapper(tensor)  # type: ignore[attr-defined]
    if forward_ad._current_level < 0:
        return False
    if torch._C._dispatch_tls_is_dispatch_key_excluded(torch._C.DispatchKey.AutogradFunctionality):
        return False  # Beneath autograd, as in a dispatch mode, tangents cannot be read.
    with forward_ad._set_fwd_grad_enabled(True):
        return forward_ad.unpack_dual(tensor).tangent is not None


@contextlib.contextmanager
def outside_transforms() -> Iterator[None]:
    """For set-up work, whose tensors must be ordinary ones."""
    with pyfunctorch.temporarily_clear_interpreter_stack():
        yield


@contextlib.contextmanager
def with_autograd() -> Iterator[None]:
    """Within a custom operator, which runs beneath autograd and its tracking of views. Gradients start disabled."""
    with (
        torch.inference_mode(False),
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False),
        torch.no_grad(),
    ):
        yield


def batch_axis(tensor: Tensor) -> BatchAxis | None:
    """Of a cotangent in a vectorized Jacobian, or under `torch.func.vmap` of `torch.autograd.grad`."""
    if _functorch.is_legacy_batchedtensor(tensor):
        return BatchAxis(
            lambda x: torch._remove_batch_dim(x, 1, 1, 0),
            lambda x: torch._add_batch_dim(x, 0, 1),
            contextlib.nullcontext,
        )
    if not is_in_func_transform():
        return None
    vmap = pyfunctorch.retrieve_current_functorch_interpreter()
    if not isinstance(vmap, pyfunctorch.VmapInterpreter):
        return None
    level, size = vmap.level(), vmap.batch_size()
    return BatchAxis(
        lambda x: _functorch._remove_batch_dim(x, level, size, 0),
        lambda x: _functorch._add_batch_dim(x, 0, level),
        vmap.lower,
    )
