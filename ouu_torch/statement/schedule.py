"""A control that changes from one period to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.model.calling import call
from ouu_torch.statement.actuation import Actuation, Combination, MeshActuation
from ouu_torch.statement.data import Data, EarlierResult, real_tensor, time_keywords


@dataclass(frozen=True, eq=False)
class Scheduled(Actuation):
    """P controls of the `spatial` kind, one for each period. The method sees them in a row, as P·m numbers.

    Its data is that of the spatial kind. If it varies in time, its last batch axis runs over the periods.
    """

    spatial: MeshActuation
    periods: np.ndarray  # Their ends, from 0 on: (P + 1,).

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.spatial.kind

    @property
    def points(self) -> np.ndarray:
        return self.spatial.points

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.periods) - 1, len(self.points)

    @property
    def places(self) -> dict[str, np.ndarray]:
        return super().places | {"t": self.middles[:, None]}

    @property
    def has_coefficients(self) -> bool:
        return self.spatial.has_coefficients

    @cached_property
    def middles(self) -> np.ndarray:
        """Of the periods, (P,)."""
        return (self.periods[:-1] + self.periods[1:]) / 2

    @cached_property
    def controlled(self) -> Tensor:
        with torch.inference_mode(False):
            return self.spatial.controlled.repeat(self.shape[0])

    def data(self, name: str, given: object, *, batch: bool = False, rest: float = 0.0) -> Data:
        if isinstance(given, EarlierResult) and not isinstance(given, Tensor) and given.control.ndim == 2:
            given = self._from_result(given)
        elif callable(given) and (keywords := time_keywords(given)):
            given = self._from_function(name, given, keywords)
        if isinstance(given, Tensor | np.ndarray | list | tuple):
            values = real_tensor(name, given)
            if (by_period := self._by_period(name, values, batch)) is not None:
                return self.spatial.data(name, by_period, batch=True, rest=rest)
        return self.spatial.data(name, given, rest=rest)

    def at(self, data: Data, finite: bool = True) -> Tensor:
        return self._in_a_row(self.spatial.at(data, finite))

    def bound(self, data: Data, is_upper: bool) -> Tensor:
        return self._in_a_row(self.spatial.bound(data, is_upper))

    def where(self, index: int) -> str:
        period, number = divmod(index, self.shape[1])
        return f"{self.spatial.where(number)} in period {period}"

    def _in_a_row(self, values: Tensor) -> Tensor:
        """(m,) or (..., P, m) ↦ (..., P·m)."""
        return values.expand(*values.shape[:-2], *self.shape).flatten(-2)

    def _by_period(self, name: str, values: Tensor, batch: bool) -> Tensor | None:
        """As (..., P, m), or None for values that hold in every period."""
        periods, count = self.shape
        if values.shape[-2:] in (self.shape, (periods, 1)) and (batch or values.ndim == 2):
            return values.expand(*values.shape[:-1], count)
        if values.shape[-1:] == (periods * count,) and (batch or values.ndim == 1):
            return values.unflatten(-1, self.shape)
        if values.ndim > 1 or (values.shape == (periods,) and periods != count):
            raise InputError(
                f"`{name}` must have the shape {self.shape} of the schedule's periods and numbers, not "
                f"{tuple(values.shape)}. The shape ({count},) holds in all periods, and ({periods}, 1) for all numbers."
            )
        return None

    def _from_function(self, name: str, function: Callable[..., object], keywords: dict[str, str]) -> Tensor:
        """Its values in the middle of each period, (P, m)."""
        rows, count = [], self.shape[1]
        for middle in self.middles:
            given = {"x": torch.tensor(self.points), "t": torch.tensor(middle, device="cpu")}
            row = real_tensor(name, call(name, function, {}, {key: given[own] for key, own in keywords.items()}))
            if row.numel() not in (1, count):
                raise InputError(
                    f"`{name}` must give one value or {count} at a time, not the shape {tuple(row.shape)}."
                )
            rows.append(row.cpu().flatten().expand(count))
        return torch.stack(rows)

    def _from_result(self, result: EarlierResult) -> Tensor:
        """Its control in the middle of each period, (P, m). It may have other periods, and another mesh."""
        theirs = np.searchsorted(result.periods.cpu().numpy()[1:-1], self.middles).tolist()
        if isinstance(self.spatial, Combination):
            return result.control.cpu()[theirs]
        points = torch.tensor(self.points)
        fields = {period: result.interpolate("control", period)(points) for period in set(theirs)}
        return torch.stack([fields[period] for period in theirs])
