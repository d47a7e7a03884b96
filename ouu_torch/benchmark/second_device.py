"""Make `meta` a second device that behaves as CUDA does, for machines without a GPU.

Mixing it with CPU tensors is an error. Each meta storage has a hidden twin on the CPU that holds its values, so whole
optimizations run, and what they would ask of a GPU can be counted.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_META, _HOST = torch.device("meta"), torch.device("cpu")
_MIXING = {"copy_", "index", "index_put_", "index_put"}  # As on CUDA: copies, and indices that are on the host.
_NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "detach_"}
# The shape of their result depends on values, or they check an error code.
_WAITING = {"nonzero", "masked_select", "_unique2", "unique_consecutive", "bincount", "_linalg_check_errors"}


class SecondDevice(TorchDispatchMode):
    """A context manager.

    Attributes:
        launches: the calls that compute or copy on the device. A library may split one into several kernels.
        waits: the times that the host has to wait for it: reads, blocking uploads, and shapes that depend on values.
        held: the bytes in use on the device, of which `peak` is the most so far, and `capacity` the most allowed.
    """

    def __init__(self, capacity: float = float("inf")) -> None:
        super().__init__()
        self.launches = self.waits = self.held = self.peak = 0
        self.capacity = capacity
        self._constructors = _Constructors()

    def __enter__(self) -> "SecondDevice":
        self._constructors.__enter__()
        return super().__enter__()

    def __exit__(self, *failure: Any) -> None:
        super().__exit__(*failure)
        self._constructors.__exit__(*failure)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function.overloadpacket.__name__ == "_efficientzerotensor":
            function = torch.ops.aten.zeros.default  # The first has no storage, which a mode cannot pass on.
        tensors = list(_tensors((args, tuple(kwargs.values()))))
        reads_device = any(x.is_meta for x in tensors)
        if not reads_device and kwargs.get("device") != _META:
            return function(*args, **kwargs)
        name = function.overloadpacket.__name__
        is_mixed = reads_device and any(x.is_cpu and x.ndim for x in tensors)
        if is_mixed and (name not in _MIXING or (name != "copy_" and args[0].is_cpu)):
            raise AssertionError(f"{function} mixes devices")
        originals: dict[int, tuple[Tensor, Tensor]] = {}
        storages: dict[int, Any] = {}

        def twin(x: Any) -> Any:
            if isinstance(x, Tensor) and x.is_meta:
                storage: Any = x.untyped_storage()
                view = _view(storage.twin, x, _HOST)
                originals[id(view)], storages[id(storage.twin)] = (view, x), storage
                return view
            return _HOST if isinstance(x, torch.device) else x

        def hide(x: Any) -> Any:
            if not isinstance(x, Tensor):
                return x
            if id(x) in originals:
                return originals[id(x)][1]
            storage = x.untyped_storage()
            return _view(storages[id(storage)] if id(storage) in storages else self._allocated(storage), x, _META)

        result = function(*_mapped(twin, args), **{key: _mapped(twin, x) for key, x in kwargs.items()})
        is_read = kwargs.get("device") == _HOST or (name == "copy_" and args[0].is_cpu)
        is_upload = name in ("_to_copy", "copy_") and not is_read and any(x.is_cpu for x in tensors)
        is_queued = kwargs.get("non_blocking") or (name == "copy_" and args[2:] == (True,))
        by_index = name.startswith("index") and any(x.is_cpu or x.dtype == torch.bool for x in _tensors(args[1:2]))
        is_scalar = isinstance(result, int | float)
        self.waits += is_read or is_scalar or by_index or name in _WAITING or (is_upload and not is_queued)
        self.launches += not (function.is_view or name in _NO_KERNEL)
        return result if is_read else _mapped(hide, result)

    def _allocated(self, twin: torch.UntypedStorage) -> torch.UntypedStorage:
        size = twin.nbytes()
        if self.held + size > self.capacity:
            raise torch.OutOfMemoryError(f"The second device has no room for {size} bytes.")
        storage: Any = torch.UntypedStorage(size, device=_META)
        storage.twin = twin
        self.held += size
        self.peak = max(self.peak, self.held)
        weakref.finalize(storage, self._freed, size)
        return storage

    def _freed(self, size: int) -> None:
        self.held -= size


class _Constructors(TorchFunctionMode):
    """These skip the dispatcher for meta tensors, which would lose their values."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") in (_META, "meta"):
            return function(*args, **{**kwargs, "device": _HOST}).to(_META)
        if function is Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], dtype=args[0].dtype).to(_META)
        if function is Tensor.tolist:
            return args[0].cpu().tolist()
        return function(*args, **kwargs)


def _view(storage: torch.UntypedStorage, like: Tensor, device: torch.device) -> Tensor:
    view = torch.empty(0, dtype=like.dtype, device=device)
    view.set_(storage, like.storage_offset(), like.shape, like.stride())
    return view.conj() if like.is_conj() else view


def _tensors(nest: Any) -> Iterator[Tensor]:
    for item in nest:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from _tensors(item)


def _mapped(function: Callable[[Any], Any], nest: Any) -> Any:
    if isinstance(nest, list | tuple):
        return (list if isinstance(nest, list) else tuple)(_mapped(function, item) for item in nest)
    return function(nest)
