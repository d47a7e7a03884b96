"""Find the cells, facets and nodes that a user's names and predicates mean."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.geometry.mesh import among, distinct, measures, sub_simplices
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import degree_two_rule
from ouu_torch.model.calling import call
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
    """The names and predicates in a name, a predicate, or a list of those. A whole number is a name."""
    if isinstance(given, Sequence) and not isinstance(given, str):
        return tuple(member for item in given for member in as_part(item))
    return (str(given),) if isinstance(given, int | np.integer) else (given,)


def label(member: Member) -> str:
    """A name, or what a predicate calls itself."""
    return getattr(member, "__name__", str(member))


def cell_mask(name: str, part: Part, named: NamedMesh) -> np.ndarray:
    """The cells in `part`, (E,). Predicates see their centroids."""
    mask = np.zeros(len(named.mesh.cells), bool)
    for member in part:
        if not isinstance(member, str):
            if not (own := _mask(name, member, named.mesh.centroids)).any():
                raise _holds_nowhere(name, "cell")
            _warn_if_thin(name, member, named)
            mask |= own
        elif member in named.zones:
            mask |= named.zones[member]
        else:
            raise _unknown(name, member, named, list(named.zones))
    return mask


def held_cells(member: Member, named: NamedMesh) -> np.ndarray:
    """The cells (E,) of a zone, or of a predicate that holds in them. None of them for a part or a line."""
    none = np.zeros(len(named.mesh.cells), bool)
    if isinstance(member, str):
        return none if member in named.parts else named.zones.get(member, none)
    return _mask("dirichlet", member, named.mesh.centroids)


def holds_on_boundary(predicate: Predicate, named: NamedMesh) -> bool:
    return bool(_mask("dirichlet", predicate, named.mesh.points[named.mesh.facets].mean(axis=1)).any())


def zone_uses(name: str, part: Part, named: NamedMesh) -> list[Use]:
    return [Use(name, label(member), named.mesh.cells[cell_mask(name, (member,), named)]) for member in part]


def faces(name: str, member: Member, named: NamedMesh) -> tuple[np.ndarray, list[np.ndarray]]:
    """The boundary facets (F,) of one name or predicate, and its other simplices: inner lines, and points.

    A predicate sees the facets' midpoints, or else picks an inner line that it holds on but not beside.
    A zone stands for the boundary along it.
    """
    mesh = named.mesh
    if not isinstance(member, str):
        on_boundary = _mask(name, member, mesh.points[mesh.facets].mean(axis=1))
        lines = [] if on_boundary.any() else _thin_faces(name, member, named)
        if not on_boundary.any() and not lines:
            raise _holds_nowhere(name, "boundary facet")
        return on_boundary, lines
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


def simplices_of(name: str, part: Part, named: NamedMesh) -> np.ndarray:
    """The faces (m, k) in `part`, on the boundary or inside. Of a name, only those of its highest dimension count."""
    blocks = []
    for member in part:
        on_boundary, inner = _faces_or_line(name, member, named)
        own = [block for block in (named.mesh.facets[on_boundary], *inner) if len(block)]
        if not own:
            raise InputError(f"`{name}` names {label(member)!r}, which has no facet on the boundary.")
        blocks += [block for block in own if block.shape[1] == max(other.shape[1] for other in own)]
    return joined(name, blocks)


def support_simplices(member: Member, named: NamedMesh) -> list[np.ndarray]:
    """Blocks (m, k) of those in which a body is held. A predicate may hold at single nodes, too."""
    if not isinstance(member, str) and not holds_on_boundary(member, named):
        at_nodes = _mask("dirichlet", member, named.mesh.points)
        if at_nodes.any():
            return [np.flatnonzero(at_nodes)[:, None]]
    on_boundary, inner = faces("dirichlet", member, named)
    return [block for block in (named.mesh.facets[on_boundary], *inner) if len(block)]


def joined(name: str, blocks: list[np.ndarray]) -> np.ndarray:
    """Blocks of simplices (m, k) as one, without repeats."""
    if len({block.shape[1] for block in blocks}) != 1:
        raise InputError(f"`{name}` needs parts of one dimension, such as lines alone. Give the others on their own.")
    return distinct(np.concatenate(blocks))


def is_zone(name: str, part: Part, named: NamedMesh) -> bool:
    """Whether `part` means cells, where it could mean faces too."""

    def means_cells(member: Member) -> bool:
        if isinstance(member, str):
            if member not in named.zones and member not in named.parts:
                raise _unknown(name, member, named, [*named.zones, *named.parts])
            return member in named.zones
        return bool(_mask(name, member, named.mesh.centroids).any()) or not _thin_faces(name, member, named)

    kinds = set(map(means_cells, part))
    if len(kinds) > 1:
        raise InputError(f"`{name}` has a zone and a line or a part of the boundary in one list. Give each on its own.")
    return kinds != {False}


def _faces_or_line(name: str, member: Member, named: NamedMesh) -> tuple[np.ndarray, list[np.ndarray]]:
    """Like `faces`, but a predicate keeps its inner lines even if it holds on the boundary too."""
    on_boundary, inner = faces(name, member, named)
    if isinstance(member, str) or inner or _mask(name, member, named.mesh.centroids).any():
        return on_boundary, inner
    return on_boundary, _thin_faces(name, member, named)


def _thin_faces(name: str, predicate: Predicate, named: NamedMesh) -> list[np.ndarray]:
    """Any faces all along which it holds, but not on both sides. So no thin zone passes for a line."""
    mesh = named.mesh
    found = mesh.faces[_mask(name, predicate, mesh.face_midpoints)]
    if not len(found):
        return []
    origins = mesh.points[found[:, 0]]
    sides = mesh.points[found] - origins[:, None]
    normals = np.linalg.svd(sides)[2][:, -1]
    nudge = 1e-4 * mesh.volumes.min() ** (1 / mesh.dim) * normals
    along = [_mask(name, predicate, origins + weights @ sides) for weights in degree_two_rule(mesh.dim)]
    beside = [_mask(name, predicate, origins + sides.mean(axis=1) + side * nudge) for side in (-1, 1)]
    found = found[np.all(along, axis=0) & ~np.all(beside, axis=0)]
    return [found] if len(found) else []


def _warn_if_thin(name: str, predicate: Predicate, named: NamedMesh) -> None:
    """A line that misses the mesh's edges may still pass through centroids."""
    mesh = named.mesh
    nudge = 1e-3 * mesh.volumes.min() ** (1 / mesh.dim) * np.array([1, 2**0.5, 5**0.5])[: mesh.dim]
    if not any(_mask(name, predicate, mesh.centroids + side * nudge).any() for side in (1, -1)):
        message = (
            f"`{name}` holds at the centres of some cells but not beside them, and is taken for a zone of those cells. "
            "If it means a line, give a mesh whose edges follow that."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _mask(name: str, predicate: Predicate, points: np.ndarray) -> np.ndarray:
    result = call(name, predicate, {"x": torch.tensor(points, device="cpu")}, {}) if callable(predicate) else None
    mask = None if result is None else np.asarray(result.cpu() if isinstance(result, torch.Tensor) else result)
    if mask is None or mask.dtype != bool or mask.shape != points.shape[:1]:
        raise InputError(f"`{name}` must be a name, or a predicate that maps points (n, d) to n booleans.")
    return mask


def _holds_nowhere(name: str, item: str) -> InputError:
    return InputError(
        f"`{name}` holds at the centre of no {item}. Widen it, or raise `levels`. A line must follow the mesh's edges."
    )


def _unknown(name: str, member: str, named: NamedMesh, known: list[str]) -> InputError:
    if member in named.unusable:
        return InputError(f"`{name}` cannot use the part {member!r}. {named.unusable[member]}")
    other_kind = " That one is of another dimension." if member in named.zones or member in named.parts else ""
    return InputError(
        f"`{name}` names the part {member!r}, but this mesh's names are: {listed(known) or 'none'}.{other_kind}"
    )
