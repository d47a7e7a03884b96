"""Call a user's function, whatever device or dtype the constants have that it captures."""

import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ouu_torch.errors import Error, InputError
from ouu_torch.internals import version_of
from ouu_torch.native.workers import one_at_a_time
from ouu_torch.nests import mapped, tensors_in

_IN_PLACE = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__", "__iand__", "__ior__")

_FOR_ONE_NUMBER = (
    "is written for one number, but gets whole tensors. Use torch's functions: torch.exp for math.exp, torch.where for "
    "an if, and clamp for max and min."
)
_KNOWN_FAILURES = {  # By torch's words.
    "can be converted to Python scalars": _FOR_ONE_NUMBER,
    "cannot be converted to Scalar": _FOR_ONE_NUMBER,
    "Boolean value of Tensor with more than one": _FOR_ONE_NUMBER,
    "Can't call numpy() on Tensor that requires grad": (
        "hands a tensor to NumPy, where autograd cannot follow. Write it in torch operations."
    ),
}
_module_locks = weakref.WeakKeyDictionary[nn.Module, AbstractContextManager[object]]()


def call(
    name: str,
    function: Callable[..., Any],
    positional: Mapping[str, object],
    keywords: Mapping[str, object],
    tensors: dict[str, Tensor] | None = None,
    advice: str = "",
) -> Any:
    """A module gets the `tensors` in place of its own. An error is told the shapes, since most are in broadcasting."""
    given = {key: x for key, x in {**positional, **keywords}.items() if isinstance(x, Tensor)}

    def plain() -> Any:
        if isinstance(function, nn.Module) and tensors is not None:
            with lock_of(function):
                return torch.func.functional_call(function, tensors, tuple(positional.values()), dict(keywords))
        return function(*positional.values(), **keywords)

    try:
        with one_at_a_time():
            return _with_constants_placed(plain, list(given.values()))
    except (RuntimeError, IndexError, ValueError) as error:
        if given and not isinstance(error, Error):
            for words, cause in _KNOWN_FAILURES.items():
                if words in str(error):
                    raise InputError(f"`{name}` {cause}") from error
            shapes = ", ".join(f"{key} {tuple(x.shape)}" for key, x in given.items())
            error.add_note(f"`{name}` was called with the shapes {shapes}. {advice}".strip())
        raise


def lock_of(module: nn.Module) -> AbstractContextManager[object]:
    """A call swaps the module's tensors for a while. Another thread would swap the wrong ones back."""
    return _module_locks.setdefault(module, threading.RLock())


def _with_constants_placed(function: Callable[[], Any], arguments: Sequence[Tensor]) -> Any:
    """Watching each operation is slow, so it is done only for a function that fails without."""
    like = next((x for x in arguments if x.is_floating_point()), None)
    versions = [version_of(x) for x in arguments]
    try:
        return function()
    except (RuntimeError, TypeError, AssertionError) as error:
        is_changed = versions != [version_of(x) for x in arguments]
        if like is None or is_changed or isinstance(error, Error | torch.OutOfMemoryError):
            raise
        first = error
    mode = _Placing(like)
    try:
        with mode:
            return function()
    except Exception:
        if mode.has_placed:
            raise
    raise first


class _Placing(TorchFunctionMode):
    """Gives the operands of an operation the device and the dtype of `like`, if theirs differ from each other."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self._like, self.has_placed = like, False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name in ("numpy", "__array__"):
            return function(args[0].cpu(), *args[1:], **kwargs)
        operands = tensors_in([args, kwargs])
        if len({x.device for x in operands}) > 1 or len({x.dtype for x in operands if x.is_floating_point()}) > 1:
            is_in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
            like = kwargs.get("out", args[0] if is_in_place else self._like)  # What is written to must stay.
            dtype = like.dtype if like.is_floating_point() else self._like.dtype
            args, kwargs = mapped(
                lambda x: x.to(like.device, dtype if x.is_floating_point() else x.dtype), (args, kwargs)
            )
            self.has_placed = True
        return function(*args, **kwargs)
