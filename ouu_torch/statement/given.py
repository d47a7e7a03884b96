"""Given data: what terms and goals take as they take random inputs, but a caller chooses, item by item."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.model.base import trial_pattern
from ouu_torch.statement.covariance import register
from ouu_torch.statement.data import Cellwise, Data, EarlierResult, Nodal, as_data, as_field, kind_of, real_tensor

_TRIAL_SPREAD = 0.01  # Of made-up values about the default. Equal ones would hide a function that mixes its points.


class Defaults(nn.Module):
    """A problem's `given` data by name. Tensors are parameters or buffers."""

    def __init__(self, defaults: Mapping[str, object]) -> None:
        super().__init__()
        self._names = list(defaults)
        for name, value in defaults.items():
            register(self, name, value)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __getitem__(self, name: str) -> object:
        if name not in self._names:
            raise KeyError(name)
        return getattr(self, name)

    def __setitem__(self, name: str, value: object) -> None:
        if name not in self._names:
            raise InputError(f"`given` has no {name!r}. Its names are fixed when a Problem is made.")
        delattr(self, name)
        register(self, name, value)


@dataclass(frozen=True, eq=False)
class Given:
    """The `values` (..., *components) of a batch of items, or if it is a field (..., *components, nodes or cells).

    Attributes:
        kind: the data that a field's values make. None if they hold everywhere.
    """

    name: str
    values: Tensor
    components: tuple[int, ...]
    kind: type[Nodal | Cellwise] | None

    @classmethod
    def parse(cls, name: str, default: object, named: NamedMesh | None) -> "Given":
        """A tensor whose first axis runs over the mesh's nodes or cells is a field, as is any other data."""
        if _is_data(default):
            if named is None:
                raise InputError(f"The given {name!r} must be a number or a tensor. For a field, give a `domain`.")
            return _sampled(as_data(name, default, named), named)
        shape = tuple(real_tensor(name, default).shape)
        kind = None if named is None or not shape else kind_of(shape[0], named)
        return cls(name, torch.empty(0, device="cpu"), shape[kind is not None :], kind).with_values(default, named)

    @property
    def is_field(self) -> bool:
        return self.kind is not None

    @property
    def batch(self) -> torch.Size:
        return self.values.shape[: self.values.ndim - len(self.components) - self.is_field]

    @property
    def rows(self) -> Tensor:
        """The `values` with one batch axis."""
        return self.values.reshape(-1, *self.values.shape[len(self.batch) :])

    def with_values(self, given: object, named: NamedMesh | None) -> "Given":
        """Those that a caller gives, with any batch axes first. A number stands for one item that is constant."""
        if self.is_field and not self.components and named is not None and _is_data(given):
            return _sampled(as_data(self.name, given, named), named)
        values, kind, count = real_tensor(self.name, given), self.kind, len(self.components)
        if not values.detach().isfinite().all():
            raise InputError(f"The given `{self.name}` must be finite.")
        if not values.numel():
            raise InputError(f"The given `{self.name}` is empty: it has the shape {tuple(values.shape)}.")
        item = self.components
        if kind is not None and named is not None:
            if not count and values.shape[-2:] == (len(named.mesh.points), 1):  # As a network returns them.
                values = values[..., 0]
            kind = (kind_of(values.shape[-count - 1], named) if values.ndim > count else None) or kind
            item = (len(named.mesh.points if kind is Nodal else named.mesh.cells), *item)
        values = values.expand(item) if values.ndim == 0 else values
        if values.ndim < len(item) or values.shape[values.ndim - len(item) :] != item:
            raise InputError(
                f"The given `{self.name}` has the shape {tuple(values.shape)}, which must end in that of its default, "
                f"{item}. Put batch axes first."
            )
        return replace(self, values=values if kind is None else values.movedim(-count - 1, -1), kind=kind)

    def expanded(self, batch: torch.Size) -> "Given":
        """With one axis that runs over the items of a `batch`, unless they share its values."""
        item = self.values.shape[len(self.batch) :]
        return replace(self, values=in_rows(self.values, batch, len(item)))

    def at(self, sites: Sites) -> Tensor:
        """A field's values (C, *components, sites)."""
        assert self.kind is not None
        return self.kind(self.name, self.rows).unchecked(sites)

    def made_up(self, phase: int, points: int, samples: int) -> Tensor:
        """Near its first item's, as (points, samples, *components) on the host."""
        first = self.rows[0].detach().cpu()
        if self.is_field:
            first = first[..., np.linspace(0, first.shape[-1] - 1, points).astype(int)].movedim(-1, 0)[:, None]
        spread = _TRIAL_SPREAD * (float(first.abs().max()) or 1.0)
        return first + spread * trial_pattern(phase, points, samples, *self.components)

    def refined(self, transfer: Transfer) -> "Given":
        if self.kind is None:
            return self
        finer = self.kind(self.name, self.values).refined(transfer)
        assert isinstance(finer, Nodal | Cellwise)
        return replace(self, values=finer.values)


def in_rows(values: Tensor, batch: torch.Size, item_axes: int) -> Tensor:
    """(..., *item) ↦ (C, *item) for the C items of a `batch`, or the one item if there is no more."""
    leading, item = values.shape[: values.ndim - item_axes], values.shape[values.ndim - item_axes :]
    return values.reshape(item) if leading.numel() == 1 else values.expand((*batch, *item)).reshape(-1, *item)


def batched(inputs: Mapping[str, object]) -> frozenset[str]:
    """The names of those that differ from item to item."""
    return frozenset(name for name, source in inputs.items() if isinstance(source, Given) and source.batch)


def given_names(inputs: Mapping[str, object]) -> dict[str, bool]:
    """Those of the given data, and whether each is one number."""
    return {name: not (x.is_field or x.components) for name, x in inputs.items() if isinstance(x, Given)}


def _is_data(given: object) -> bool:
    return (
        callable(given)
        or isinstance(given, Mapping)
        or (not isinstance(given, Tensor) and isinstance(given, EarlierResult))
    )


def _sampled(data: Data, named: NamedMesh) -> Given:
    field = as_field(data, named)
    return Given(data.name, field.values, (), type(field))
