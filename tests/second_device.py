"""Make `meta` a second device that behaves as CUDA does, for machines without a GPU.

Mixing it with CPU tensors is an error. Each meta storage has a hidden twin on the CPU that holds its
values, so whole optimizations run, and transfers to the host can be counted.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
META, CPU = torch.device("meta"), torch.device("cpu")
# As on CUDA, these may mix devices: copies, and indexing with indices on the host.
_MIXING = {aten.copy_.default, aten.index.Tensor}


def _view(storage, like, device):
    view = torch.empty(0, dtype=like.dtype, device=device)
    view.set_(storage, like.storage_offset(), like.shape, like.stride())
    torch._C._set_conj(view, like.is_conj())
    return view


class _Constructors(TorchFunctionMode):
    """These skip the dispatcher for meta tensors, which would lose their values."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") in (META, "meta"):
            return function(*args, **{**kwargs, "device": CPU}).to(META)
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], dtype=args[0].dtype).to(META)
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        return function(*args, **kwargs)


class SecondDevice(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.to_host = 0
        self._twins, self._metas = {}, {}
        self._constructors = _Constructors()

    def __enter__(self):
        self._constructors.__enter__()
        return super().__enter__()

    def __exit__(self, *failure):
        super().__exit__(*failure)
        self._constructors.__exit__(*failure)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        reads_meta = any(x.is_meta for x in tensors)
        if not reads_meta and kwargs.get("device") != META:
            return function(*args, **kwargs)
        mixed = reads_meta and any(x.is_cpu and x.ndim for x in tensors)
        if mixed and (function not in _MIXING or (function == aten.index.Tensor and args[0].is_cpu)):
            raise AssertionError(f"{function} mixes devices")
        originals = {}

        def twin(x):
            if isinstance(x, torch.Tensor) and x.is_meta:
                view = _view(self._twins[x.untyped_storage()._cdata], x, CPU)
                originals[id(view)] = view, x
                return view
            return CPU if isinstance(x, torch.device) else x

        def hide(x):
            if not isinstance(x, torch.Tensor):
                return x
            if id(x) in originals:
                return originals[id(x)][1]
            storage = x.untyped_storage()
            if storage._cdata not in self._metas:
                self._metas[storage._cdata] = meta = torch.UntypedStorage(storage.nbytes(), device=META)
                self._twins[meta._cdata] = storage
            return _view(self._metas[storage._cdata], x, META)

        result = function(*tree_map(twin, args), **tree_map(twin, kwargs))
        leaves = kwargs.get("device") == CPU or (function == aten.copy_.default and args[0].is_cpu)
        self.to_host += leaves or isinstance(result, int | float)
        return result if leaves else tree_map(hide, result)
