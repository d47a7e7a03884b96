"""Several actuators under their names, and data by the names of states or actuators."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_number
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.statement.actuation import Actuation
from ouu_torch.statement.data import Data, real_tensor
from ouu_torch.text import listed


@dataclass(frozen=True, eq=False)
class ByName(Data):
    parts: dict[Any, Data]

    def unchecked(self, sites: Sites) -> Tensor:
        raise TypeError

    def refined(self, transfer: Transfer) -> Data:
        return replace(self, parts={key: data.refined(transfer) for key, data in self.parts.items()})


@dataclass(frozen=True, eq=False)
class Several(Actuation):
    """The method sees the numbers of all `parts` in a row."""

    kind = "several"

    parts: dict[str, Actuation]

    @cached_property
    def sizes(self) -> list[int]:
        return [len(part.controlled) for part in self.parts.values()]

    @property
    def points(self) -> np.ndarray:
        return np.empty((sum(self.sizes), 0))

    @property
    def has_coefficients(self) -> bool:
        return any(part.has_coefficients for part in self.parts.values())

    @cached_property
    def controlled(self) -> Tensor:
        with torch.inference_mode(False):
            return torch.cat([part.controlled for part in self.parts.values()])

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """(..., m) ↦ each one's, in its own shape."""
        pairs = zip(self.parts.items(), values.split(self.sizes, -1), strict=True)
        return {name: own.unflatten(-1, part.shape) for (name, part), own in pairs}

    @property
    def cost_parameters(self) -> tuple[tuple[str, ...], list[str]]:
        return (), [
            *self.parts,
            *dict.fromkeys(name for part in self.parts.values() for name in part.places),
            "weights",
        ]

    def cost_arguments(self, control: Tensor, weights: Tensor) -> dict[str, object]:
        """Each actuator by its name. What else a cost may take is a mapping from those names."""
        controls, all_weights = self.split(control), self.split(weights)
        given = {name: part.cost_arguments(controls[name], all_weights[name]) for name, part in self.parts.items()}
        by_name = {
            key: _ByActuator({name: own[key] for name, own in given.items() if key in own})
            for key in ("weights", "x", "t")
        }
        return {**by_name, **controls}

    def data(self, name: str, given: object, *, batch: bool = False, rest: float = 0.0) -> Data:
        given = getattr(given, "_each_actuator", None) or given
        if isinstance(given, Tensor | np.ndarray | list) and (values := real_tensor(name, given)).ndim:
            if values.shape[-1] != sum(self.sizes):
                raise InputError(
                    f"`{name}` must map the actuators {listed(self.parts)} to their controls, or have all their "
                    f"{sum(self.sizes)} numbers in a row, not the shape {tuple(values.shape)}."
                )
            given = self.split(values)
        by_name = given if isinstance(given, Mapping) else dict.fromkeys(self.parts, given)
        check_known(name, by_name, self.parts, "actuator")
        own = {key: rest if by_name.get(key) is None else by_name[key] for key in self.parts}
        return ByName(
            name, {key: part.data(name, own[key], batch=batch, rest=rest) for key, part in self.parts.items()}
        )

    def at(self, data: Data, finite: bool = True) -> Tensor:
        assert isinstance(data, ByName)
        values = [part.at(data.parts[name], finite) for name, part in self.parts.items()]
        batch, widest = np.broadcast_shapes(*(x.shape[:-1] for x in values)), max(values, key=lambda x: not x.is_cpu)
        return torch.cat([own.to(widest.device).expand(*batch, -1) for own in values], -1)

    def bound(self, data: Data, is_upper: bool) -> Tensor:
        assert isinstance(data, ByName)
        return torch.cat([part.bound(data.parts[name], is_upper).cpu() for name, part in self.parts.items()])

    def where(self, index: int) -> str:
        starts = np.cumsum([0, *self.sizes])
        number = int(np.searchsorted(starts, index, "right")) - 1
        name, part = list(self.parts.items())[number]
        return f"{part.where(index - starts[number])} of {name!r}"


class _ByActuator(dict[str, Any]):
    """What a function gets in the place of one actuator's tensor."""

    def __getattr__(self, name: str) -> Any:
        first = next(iter(self), "name")
        raise AttributeError(f"With several actuators, this is a mapping. Take one first, as in [{first!r}].{name}.")


def by_actuator(values: dict[str, Any]) -> Any:
    """The only actuator has no name, and its value stands alone."""
    return values["control"] if list(values) == ["control"] else _ByActuator(values)


def in_a_row(controls: Mapping[str, Tensor], actuation: Actuation) -> Tensor:
    """(..., m), of a tensor for each actuator."""
    names = list(actuation.parts) if isinstance(actuation, Several) else ["control"]
    check_known("control", controls, names, "actuator")
    if missing := [name for name in names if not isinstance(controls.get(name), Tensor)]:
        raise InputError(f"`control` has no tensor for {listed(missing)}. Give one for each actuator.")
    if not isinstance(actuation, Several):
        return controls["control"]
    return actuation.at(actuation.data("control", controls, batch=True)).to(controls[names[0]].dtype)


def alphas_by_name(alpha: object, actuation: Actuation) -> dict[str, float] | None:
    """None unless `alpha` is a mapping."""
    if not isinstance(alpha, Mapping):
        return None
    names = list(actuation.parts) if isinstance(actuation, Several) else ["control"]
    check_known("alpha", alpha, names, "actuator")
    if missing := [name for name in names if name not in alpha]:
        raise InputError(f"`alpha` has no value for {listed(missing)}. Give one for each actuator, even if it is 0.")
    return {name: check_number("alpha", alpha[name], 0, or_equal=True) for name in names}


def check_known(argument: str, given: Collection[object], known: Collection[str], kind: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"`{argument}` names {name!r}, which is no {kind}. The {kind}s are: {listed(known)}.")
