"""Compile a function with Numba once, cache it on disk, and run it on torch's thread pool."""

import contextlib
import ctypes
import functools
import hashlib
import inspect
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numba
import numba.extending
import torch
from numba.core import caching, event

from ouu_torch.internals import replace_cache
from ouu_torch.native import lanes

_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_Task = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
_thread = threading.local()

helper = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_FLAGS)
"""Decorator for functions that only kernels call. They allocate nothing, and so need not count references."""

subroutine = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_FLAGS)
"""The same for long functions: inlining them would only lengthen compilation."""


class Kernel:
    """Decorator: a function over NumPy arrays that is compiled on its first call."""

    _all: ClassVar[list["Kernel"]] = []

    @classmethod
    def loaded(cls) -> int:
        """How many have been compiled or read from the cache so far, either of which spoils a timing."""
        return sum(kernel.versions for kernel in cls._all)

    @property
    def versions(self) -> int:
        return len(self._compiled.overloads)

    def __init__(self, function: Callable[..., Any]) -> None:
        self._all.append(self)
        self._compiled = numba.njit(**_FLAGS)(function)
        with contextlib.suppress(RuntimeError):  # If neither the package nor the user's cache folder is writable.
            replace_cache(self._compiled, _LenientCache(function))

    def __call__(self, *args: Any) -> Any:
        if self.versions:
            return self._compiled(*args)
        with event.install_listener("numba:compile", _Notice()):
            return self._compiled(*args)

    def parallel(self, count: int, *args: Any, grain: int = 1) -> None:
        """Run `function(begin, end, *args)` over a partition of `range(count)` into parts of >= `grain`.

        A pool of our own would compete with torch's workers, which spin between operations. Borrowing
        them also makes kernels follow `torch.get_num_threads()`, and as safe under forks as torch is.
        """
        if count <= grain or threads_at_hand() == 1:
            self(0, count, *args)
            return
        if not self.versions:
            self(0, 0, *args)  # Compile here, not in the workers.
        parallel_for(count, grain, lambda begin, end: self._compiled(begin, end, *args))


def threads_at_hand() -> int:
    """For a kernel: torch's, unless this thread is already one of them at work."""
    return 1 if _parallel_for() is None or getattr(_thread, "is_in_pool", False) else torch.get_num_threads()


def parallel_for(count: int, grain: int, function: Callable[[int, int], object]) -> None:
    """Call `function(begin, end)` on torch's threads, of which several must be at hand."""
    done: list[int] = []
    failures: list[BaseException] = []

    def task(begin: int, end: int, _: object) -> None:
        try:
            _thread.is_in_pool = True
            function(begin, end)
            done.append(end - begin)
        except BaseException as failure:  # ctypes would print it and carry on.
            failures.append(failure)
        finally:
            _thread.is_in_pool = False

    _parallel_for()(0, count, grain, _Task(task), None)
    if failures or sum(done) != count:
        raise failures[0] if failures else KeyboardInterrupt


class _LenientCache(caching.FunctionCache):
    """A full disk, or a file that is damaged or another user's, costs a compilation and nothing more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Numba notices changes to the kernel's own file, but not to those of the helpers that it imports."""
        helpers = filter(numba.extending.is_jitted, self._py_func.__globals__.values())
        files = sorted({inspect.getfile(lanes), *(inspect.getfile(own.py_func) for own in helpers)})
        digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
        return *super()._index_key(signature, codegen), digest


@functools.cache
def _parallel_for() -> Any:
    """`torch_parallel_for` of torch's stable C interface, or None if this build hides it."""
    for path in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        try:
            function = ctypes.CDLL(str(path)).torch_parallel_for
        except (OSError, AttributeError):
            continue
        function.argtypes = [ctypes.c_int64] * 3 + [_Task, ctypes.c_void_p]
        return function
    return None


class _Notice(event.Listener):
    def on_start(self, _: object) -> None:
        _announce()

    def on_end(self, _: object) -> None:
        pass


@functools.cache
def _announce() -> None:
    logging.getLogger("ouu_torch").warning(
        "Compiling CPU kernels. This takes a few seconds, once; later runs load them from a cache."
    )
