"""A random field that is one of some stored realizations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.model.inputs import Affine, Variables
from ouu_torch.statement import cell_values
from ouu_torch.statement.covariance import register
from ouu_torch.statement.data import Cellwise, Nodal, as_data, as_field
from ouu_torch.statement.distributions import FieldOfVariables, ParametricField


class Ensemble(ParametricField):
    """A random field that takes each of M stored realizations with equal probability.

    A result's error bar is then the distance to the mean over these M members. It does not say how well they
    represent reality.

    Args:
        members: a tensor or array (M, nodes or cells) on the finest mesh, or a list of data, such as
            `read_data` gives for each of M files. A tensor may be learnt.

    Raises:
        InputError: if a member has another size than the mesh, or is not finite.

    Example:
        >>> equation = ouu.Equation(diffusion=lambda a: a)
        >>> problem = ouu.Problem(ouu.unit_box(1, 2), random={"a": ouu.Ensemble([1.0, 4.0])}, equation=equation)
        >>> ouu.ExpectedState(problem)(torch.full((9,), 8.0)).max()  # (1/1 + 1/4) / 2
        tensor(0.6250)
    """

    members: Tensor | np.ndarray | list[object]

    def __init__(self, members: Tensor | np.ndarray | Sequence[object]) -> None:
        super().__init__()
        is_array = isinstance(members, Tensor | np.ndarray)
        if isinstance(members, str | Path) or not (is_array or isinstance(members, Sequence)):
            raise InputError(f"`members` must be a tensor or a list, not {members!r:.60}. {_FROM_FILES}")
        if isinstance(members, Tensor | np.ndarray) and members.ndim != 2:
            raise InputError(
                f"`members` must have the shape (M, nodes or cells), not {tuple(members.shape)}. For values on a box's "
                "grid, indexed [member, x, y], use members.reshape(M, -1)."
            )
        if not len(members):
            raise InputError("`members` is empty. Give at least one realization.")
        if not is_array and any(isinstance(own, str | Path) for own in members):
            raise InputError(f"`members` must be data, not the names of files. {_FROM_FILES}")
        register(self, "members", members if is_array else list(members))
        self._known: tuple[NamedMesh, list[object], Nodal | Cellwise] | None = None

    def extra_repr(self) -> str:
        return f"{len(self.members)} members"

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_known": None}

    def _on(self, name: str, named: NamedMesh) -> "Realizations":
        members = self._listed(name, named) if isinstance(self.members, list) else _stacked(name, self.members, named)
        if not members.values.detach().sum().isfinite():
            member = int((~members.values.isfinite()).nonzero()[0, 0])
            raise InputError(f"Member {member} of the ensemble {name!r} is not finite. Fill its gaps, or leave it out.")
        # Like members then lie side by side, so that a few quasi-random points spread over all kinds.
        order = members.values.detach().mean(-1).argsort(stable=True)
        values = torch.cat([members.values.mean(0, keepdim=True), members.values[order]])
        choice = _Choice(len(order), intervals=2 ** math.ceil(math.log2(len(order))))
        return Realizations(name, choice.variables(), replace(members, values=values))

    def _listed(self, name: str, named: NamedMesh) -> Nodal | Cellwise:
        """Numbers and files cannot change, so later calls reuse their values."""
        data = [as_data(f"{name}[{k}]", own, named, rest=None) for k, own in enumerate(self.members)]
        identities = [own.identity for own in data]
        if self._known is not None and self._known[0] is named and self._known[1] == identities:
            return self._known[2]
        with torch.inference_mode(False):
            fields = [as_field(own, named) for own in data]
            if all(isinstance(own, Nodal) for own in fields):
                members: Nodal | Cellwise = Nodal(name, torch.stack([own.values for own in fields]))
            else:
                members = Cellwise(name, torch.stack([own.at(Sites.centroids(named)) for own in data]))
        self._known = None if any(own is None for own in identities) else (named, identities, members)
        return members


_FROM_FILES = "For files, give [read_data(path, domain) for path in paths]."


@dataclass(frozen=True, eq=False)
class Realizations(FieldOfVariables):
    """Its one variable is a row of the `members` (1 + M, nodes or cells). Row 0 is their mean, and is never drawn."""

    members: Nodal | Cellwise

    def summary(self, named: NamedMesh) -> Tensor:
        return self.members.values

    def refined(self, transfer: Transfer) -> "Realizations":
        finer = self.members.refined(transfer)
        assert isinstance(finer, Nodal | Cellwise)
        return replace(self, members=finer)

    def unweighted(self) -> "Realizations":
        """All members are then drawn equally often, for statistics that take no weights."""
        count = len(self.members.values) - 1
        return replace(self, variables=_Choice(count, intervals=count).variables())


@dataclass(frozen=True)
class _Choice:
    """Turns a standard normal into a number from 1 to `count`.

    2ᵏ quasi-random points put one into each of 2ᵏ equal `intervals`. So the first members get two intervals each and
    half the weight, to fill a power of two. With that many points, the mean over the members is exact.
    """

    count: int
    intervals: int

    def __call__(self, normals: Tensor) -> Tensor:
        interval, doubled = self._interval(normals), self.intervals - self.count
        return 1 + torch.where(interval < 2 * doubled, (interval / 2).floor(), interval - doubled)

    def weights(self, normals: Tensor) -> Tensor:
        is_doubled = self._interval(normals) < 2 * (self.intervals - self.count)
        return self.intervals / self.count / (1 + is_doubled.to(normals.dtype))

    def variables(self) -> Variables:
        zero = torch.zeros(1, dtype=torch.float64, device="cpu")
        return Variables(Affine(zero, zero + 1), self, is_vector=False, weights=self.weights)

    def _interval(self, normals: Tensor) -> Tensor:
        return (torch.special.ndtr(normals) * self.intervals).floor().clamp(max=self.intervals - 1)


def _stacked(name: str, members: Tensor | np.ndarray, named: NamedMesh) -> Nodal | Cellwise:
    try:
        data = as_data(name, members, named, batch=True)
    except InputError:
        data = None
    if not isinstance(data, Nodal | Cellwise) or data.values.ndim != 2:
        raise InputError(
            f"Each member of the ensemble {name!r} must have a real value for each of {cell_values.counts(named)}, "
            f"but they have the shape {tuple(members.shape)}."
        )
    return data
