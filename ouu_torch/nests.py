"""Tensors within tuples, lists, dicts and dataclasses, which autograd does not look into."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

_Nest = TypeVar("_Nest")
_SEQUENCES = (tuple, list)


def tensors_in(nest: object) -> list[Tensor]:
    """Those within dataclasses, tuples, lists and dicts, in their order."""
    if isinstance(nest, Tensor):
        return [nest]
    if hasattr(type(nest), "__dataclass_fields__"):
        nest = vars(nest)
    items = nest.values() if isinstance(nest, dict) else nest if isinstance(nest, _SEQUENCES) else ()
    return [tensor for item in items for tensor in tensors_in(item)]


def with_tensors(nest: _Nest, tensors: Iterable[Tensor | None]) -> _Nest:
    """A copy of `nest` in which each tensor is replaced by the next of `tensors`."""
    remaining = iter(tensors)
    return mapped(lambda _: next(remaining), nest)


def mapped(function: Callable[[Tensor], object], nest: Any) -> Any:
    """A copy of `nest` with `function` applied to each tensor."""
    if isinstance(nest, Tensor):
        return function(nest)
    if isinstance(nest, dict):
        return {key: mapped(function, item) for key, item in nest.items()}
    if isinstance(nest, _SEQUENCES):
        items = [mapped(function, item) for item in nest]
        return type(nest)(*items) if hasattr(nest, "_fields") else type(nest)(items)
    if hasattr(type(nest), "__dataclass_fields__"):
        return dataclasses.replace(nest, **mapped(function, vars(nest)))
    return nest


def as_float64(numbers: Any) -> Tensor:
    """Nested lists as one tensor on the host. Unlike `torch.as_tensor`, it keeps the graph of the tensors in them."""
    if isinstance(numbers, tuple | list) and tensors_in(numbers):
        return torch.stack([as_float64(item) for item in numbers])
    return torch.as_tensor(numbers, dtype=torch.float64, device="cpu")
