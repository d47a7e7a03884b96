"""The data in which the items of a layer's batch differ: given data, or the short form's source and mean."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from types import MappingProxyType

import torch

from ouu_torch.errors import InputError, InputWarning, check_type
from ouu_torch.problems.short_form import SHORT_FORM_DATA, SHORT_FORM_FIELD
from ouu_torch.problems.statement import Statement
from ouu_torch.statement.data import Cellwise, Data, Nodal, as_data, kind_of
from ouu_torch.statement.distributions import RESERVED, check_name
from ouu_torch.statement.given import Defaults, Given, in_rows

Items = Mapping[str, Given | Data]
NO_ITEMS: Items = MappingProxyType({})
_OTHER_ARGUMENTS = ("target", "alpha", "tolerance", "mesh", "level", "grad_u", "self")


def checked_defaults(given: Mapping[str, object], random: Collection[str], is_short: bool) -> Defaults:
    check_type("given", given, Mapping, '{"load": torch.zeros(len(domain.points))}')
    of_short_form = (*SHORT_FORM_DATA, SHORT_FORM_FIELD) if is_short else ()
    for name in given:
        if name in random:
            raise InputError(f"The name {name!r} is in both `random` and `given`. Rename one.")
        check_name("given", name, (*RESERVED, *_OTHER_ARGUMENTS, *of_short_form))
    return Defaults(given)


def parse_items(statement: Statement, keywords: Mapping[str, object], is_short: bool) -> Items:
    """Of the `keywords` that a layer is called with. None stands for the default."""
    meshes, items = statement.forward.meshes, dict[str, Given | Data]()
    known = {name: source for name, source in statement.declared.items() if isinstance(source, Given)}
    for name, value in keywords.items():
        if name not in known and not (is_short and name in SHORT_FORM_DATA):
            names = [*known, *(SHORT_FORM_DATA if is_short else ())]
            offer = (
                f"It takes: {', '.join(names)}." if names else f"Declare it with Problem(given={{{name!r}: default}})."
            )
            raise InputError(f"The problem has no given data {name!r}. {offer}")
        if value is not None and name in known:
            items[name] = known[name].with_values(value, meshes.finest if meshes else None)
        elif value is not None and meshes is not None:
            items[name] = as_data(name, value, meshes.finest, batch=True, rest=None if name == "mean" else 0.0)
    return items


def batch_of(item: Given | Data | None) -> torch.Size:
    if isinstance(item, Nodal | Cellwise):
        return item.values.shape[:-1]
    return item.batch if isinstance(item, Given) else torch.Size()


def flattened(item: Given | Data, batch: torch.Size) -> Given | Data:
    """With one axis that runs over a `batch`, or with none if all share it."""
    if isinstance(item, Nodal | Cellwise):
        return replace(item, values=in_rows(item.values, batch, 1))
    return item.expanded(batch) if isinstance(item, Given) else item


def row_of(item: Given | Data, row: int) -> Given | Data:
    """Of one that is `flattened`."""
    if isinstance(item, Given):
        return replace(item, values=item.values[row]) if item.batch else item
    return replace(item, values=item.values[row]) if isinstance(item, Nodal | Cellwise) and batch_of(item) else item


def warn_of_numbers(statement: Statement, arguments: Mapping[str, object], batch: torch.Size) -> None:
    """As many numbers as the `batch` has items were likely meant for those, but may fit the blocks of a box."""
    if (meshes := statement.forward.meshes) is None or not batch or batch[-1] == 1:
        return
    for name in ("target", *SHORT_FORM_DATA):
        is_data = name in arguments and name not in statement.declared
        if is_data and getattr(arguments[name], "shape", None) == batch[-1:] and not kind_of(batch[-1], meshes.finest):
            message = (
                f"`{name}` is taken as one field of {batch[-1]} blocks. For a number for each item of the batch, "
                f"give {name}[:, None]. If blocks are meant, give {name}[None]."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
