"""Find the cells, facets and nodes that a user's names and predicates mean."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.geometry.mesh import among, measures, sub_simplices
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.text import listed

Predicate = Callable[[Tensor], object]
"""Points (n, d) ↦ booleans (n)."""

Member = str | Predicate
Part = tuple[Member, ...]
GivenPart = Member | Sequence[Member]


class Use(NamedTuple):
    """The `simplices` (m, k) that the argument `role` applies to under the name `label`."""

    role: str
    label: str
    simplices: np.ndarray

    def measure(self, points: np.ndarray) -> float:
        """A length, area or volume, or a number of points."""
        return float(measures(points, self.simplices).sum())


def as_part(given: GivenPart) -> Part:
    """The names and predicates in a name, a predicate, or a list of those."""
    if isinstance(given, Sequence) and not isinstance(given, str):
        return tuple(member for item in given for member in as_part(item))
    return (given,)


def label(member: Member) -> str:
    """A name, or what a predicate calls itself."""
    return getattr(member, "__name__", str(member))


def cell_mask(name: str, part: Part, named: NamedMesh) -> np.ndarray:
    """The cells in `part`, (E,). Predicates see their centroids."""
    mask = np.zeros(len(named.mesh.cells), bool)
    for member in part:
        if not isinstance(member, str):
            mask |= _holds(name, member, named.mesh.centroids, "cell")
        elif member in named.zones:
            mask |= named.zones[member]
        else:
            raise _unknown(name, member, named, list(named.zones))
    return mask


def zone_uses(name: str, part: Part, named: NamedMesh) -> list[Use]:
    return [Use(name, label(member), named.mesh.cells[cell_mask(name, (member,), named)]) for member in part]


def faces(name: str, member: Member, named: NamedMesh) -> tuple[np.ndarray, list[np.ndarray]]:
    """The boundary facets (F,) of one name or predicate, and its other simplices: inner lines, and points.

    A predicate sees the facets' midpoints. A zone stands for the boundary along it.
    """
    mesh = named.mesh
    if not isinstance(member, str):
        return _holds(name, member, mesh.points[mesh.facets].mean(axis=1), "boundary facet"), []
    if member in named.parts:
        on_boundary, others = np.zeros(len(mesh.facets), bool), []
        for block in named.parts[member]:
            if block.shape[1] == mesh.dim:
                on_boundary |= among(mesh.facets, block)
                block = block[~among(block, mesh.facets)]
            if len(block):
                others.append(block)
        return on_boundary, others
    ambiguous = member in named.unusable or member.lstrip("-").isdigit()  # Numbers repeat in each dimension.
    if member in named.zones and not ambiguous:
        return among(mesh.facets, sub_simplices(mesh.cells[named.zones[member]], mesh.dim)), []
    raise _unknown(name, member, named, list(named.parts))


def _holds(name: str, predicate: Predicate, centres: np.ndarray, item: str) -> np.ndarray:
    mask = np.asarray(predicate(torch.tensor(centres))) if callable(predicate) else None
    if mask is None or mask.dtype != bool or mask.shape != centres.shape[:1]:
        raise InputError(f"`{name}` must be a name, or a predicate that maps points (n, d) to n booleans.")
    if not mask.any():
        raise InputError(f"`{name}` holds at the centre of no {item}. Widen it, or raise `levels`.")
    return mask


def _unknown(name: str, member: str, named: NamedMesh, known: list[str]) -> InputError:
    if member in named.unusable:
        return InputError(f"`{name}` cannot use the part {member!r}. {named.unusable[member]}")
    other_kind = " That one is of another dimension." if member in named.zones or member in named.parts else ""
    return InputError(
        f"`{name}` names the part {member!r}, but this mesh's names are: {listed(known) or 'none'}.{other_kind}"
    )
