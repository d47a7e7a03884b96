"""Boundary conditions: which nodes of the finest mesh are fixed, and to what."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.errors import InputError, InputWarning, format_point
from ouu_torch.geometry.mesh import Mesh, among, measures, sub_simplices
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.statement.data import Data, as_data
from ouu_torch.statement.parts import (
    GivenPart,
    Member,
    Part,
    Use,
    as_part,
    cell_mask,
    faces,
    held_cells,
    holds_on_boundary,
    is_zone,
    joined,
    label,
    simplices_of,
    zone_uses,
)


@dataclass(frozen=True, eq=False)
class Boundary:
    """The conditions on one mesh.

    Attributes:
        fixed: the Dirichlet nodes, (n,).
        values: those that are fixed data, and zero elsewhere, (n,).
        varying: at each node the Dirichlet part, counted from 1, whose values are not fixed data; else 0.
        insets: (n, d), from each node of a fixed zone to a point just within that zone; else 0.
        flux_facets: for each flux part, its simplices (m, k): facets, or those of an inner line.
        uses: the simplices under each condition.
    """

    fixed: np.ndarray
    values: Tensor
    varying: np.ndarray
    insets: np.ndarray
    dirichlet_parts: int
    flux_facets: list[np.ndarray]
    uses: list[Use]


class FluxPart(NamedTuple):
    """Faces on which the argument `name` gives an inflow. A `flux` replaces any other there; a source adds."""

    name: str
    part: Part
    is_zero: bool


class Prescribed(NamedTuple):
    """Values of u on a `part`, which is None for the whole boundary. The `data` is None if they vary or are learnt.

    A zone means the boundary along it if the argument's `name` is dirichlet, and all of it if that is fixed.
    """

    name: str
    part: Part | None
    data: Data | None


@dataclass(frozen=True, eq=False)
class Conditions:
    """Dirichlet conditions on the boundary but for the `fluxes`, and on any inner part or fixed zone.

    Where parts meet or overlap, the later holds.

    Attributes:
        fluxes: the parts of `flux`, and then the lines of sources and reactions.
        flux_name: the argument that gave the first.
        needs_dirichlet: whether nothing else makes the state unique.
    """

    dirichlet: tuple[Prescribed, ...]
    fluxes: tuple[FluxPart, ...]
    flux_name: str
    needs_dirichlet: bool = True

    @classmethod
    def parse(cls, dirichlet: object, no_flux: GivenPart | None, named: NamedMesh) -> "Conditions":
        """From the arguments of the short form."""
        by_part = dirichlet.items() if isinstance(dirichlet, Mapping) else [(None, dirichlet)]
        values = tuple(
            Prescribed("dirichlet", None if part is None else as_part(part), as_data("dirichlet", x, named))
            for part, x in by_part
        )
        return cls(values, () if no_flux is None else (FluxPart("no_flux", as_part(no_flux), True),), "no_flux")

    def refined(self, transfer: Transfer) -> "Conditions":
        values = tuple(own._replace(data=own.data and own.data.refined(transfer)) for own in self.dirichlet)
        return replace(self, dirichlet=values)

    def fixed_cells(self, named: NamedMesh) -> np.ndarray:
        """(E,): whether each lies in a fixed zone."""
        members = [member for own in self.dirichlet if own.name == "fixed" for member in own.part or ()]
        return np.any([np.zeros(len(named.mesh.cells), bool), *(held_cells(x, named) for x in members)], axis=0)

    def on(self, named: NamedMesh) -> Boundary:
        mesh = named.mesh
        flux_part, flux_facets, uses = self._flux_parts(named)
        is_dirichlet = flux_part < 0
        fixed, varying = np.zeros(len(mesh.points), bool), np.zeros(len(mesh.points), int)
        fixed[mesh.facets[is_dirichlet]] = True
        values = torch.zeros(len(fixed), dtype=torch.float64, device="cpu")
        unnamed, remark, insets = is_dirichlet.copy(), ", at 0", np.zeros_like(mesh.points)
        for number, (name, part, data) in enumerate(self.dirichlet, 1):
            zone = None
            if part is None:
                blocks, remark = [mesh.facets[is_dirichlet]], ""
            else:
                if name == "fixed" and is_zone(name, part, named):
                    own, zone = zone_uses(name, part, named), cell_mask(name, part, named)
                    for use in own:
                        unnamed &= ~among(mesh.facets, sub_simplices(use.simplices, mesh.dim))
                else:
                    own = self._dirichlet_uses(name, part, named, is_dirichlet, unnamed)
                blocks, uses = [use.simplices for use in own], uses + own
            nodes = np.unique(np.concatenate([block.ravel() for block in blocks]))
            fixed[nodes], varying[nodes] = True, number if data is None else 0
            values[nodes], insets[nodes] = 0.0, 0.0
            if zone is not None:
                values[nodes], insets[nodes] = _from_within(data, Sites.corners(named, zone))
            elif len(nodes) and data is not None:
                values[nodes] = data.at(Sites.nodes(named, nodes)).cpu()
        if unnamed.any():
            what = "the rest of the boundary" if uses else "the boundary"
            uses.append(Use("dirichlet", what + remark, mesh.facets[unnamed]))
        if values.requires_grad:
            raise InputError("`dirichlet` values have no gradient. Detach them, or give an Equation a module for them.")
        if self.needs_dirichlet and (pieces := _floating_pieces(mesh, fixed)):
            what, remedy = "The domain", f"Leave a part out of `{self.flux_name}`."
            if len(pieces[0]) < len(fixed):
                what = "A piece of the domain"
                remedy += f" Or remove the piece, which lies at {format_point(mesh.points[pieces[0][0]])}."
            raise InputError(f"{what} has no Dirichlet boundary, so the state is not unique. {remedy}")
        for (name, part, is_zero), simplices in zip(self.fluxes, flux_facets, strict=True):
            is_flux = name == self.flux_name and simplices.shape[1] == mesh.dim and among(simplices, mesh.facets).any()
            if not is_zero and not is_flux and fixed[simplices].all():
                raise InputError(
                    f"`{name}` has no effect on {label(part[0])!r}, since u is fixed there. Drop it from `dirichlet`, "
                    "or on the boundary give the term as a `flux`."
                )
        return Boundary(fixed, values, varying, insets, len(self.dirichlet), flux_facets, uses)

    def _flux_parts(self, named: NamedMesh) -> tuple[np.ndarray, list[np.ndarray], list[Use]]:
        """For each boundary facet the number of its flux part, or −1; each part's simplices; and their uses."""
        mesh, uses = named.mesh, []
        numbers, others = np.full(len(mesh.facets), -1), [list[np.ndarray]() for _ in self.fluxes]
        for number, (name, part, is_zero) in enumerate(self.fluxes):
            for member in part:
                facets, inner = faces(name, member, named)
                if is_zero and not facets.any():
                    raise InputError(
                        f"`{name}` names {member!r}, which has no facet on the boundary. To block the flow "
                        "inside the domain, cut a slit into the mesh, or give a thin zone a low `mean`."
                    )
                own = mesh.facets[facets]
                if not is_zero and (inner or name != self.flux_name or not facets.any()):
                    own = simplices_of(name, (member,), named)
                uses.append(Use("no_flux" if is_zero else "flux", label(member), own))
                if name != self.flux_name:
                    others[number].append(own)
                    continue
                numbers[facets] = number
                lines = _without(own, mesh.facets)
                others[:number] = [[_without(block, lines) for block in blocks] for blocks in others[:number]]
                others[number].append(lines)
        simplices = []
        for number, (name, part, is_zero) in enumerate(self.fluxes):
            facets, blocks = mesh.facets[numbers == number], [block for block in others[number] if len(block)]
            if not is_zero and not len(facets) and not blocks:
                raise InputError(f"Later parts of `flux` cover all of {label(part[0])!r}. Put it after them.")
            simplices.append(joined(name, [facets] * bool(len(facets)) + blocks) if blocks else facets)
        return numbers, simplices, uses

    def _dirichlet_uses(
        self, name: str, part: Part, named: NamedMesh, is_dirichlet: np.ndarray, unnamed: np.ndarray
    ) -> list[Use]:
        """The part's simplices that no flux covers. Its facets are taken out of `unnamed`."""
        uses = []
        for member in part:
            _check_reaches_boundary(member, named)
            facets, inner = faces(name, member, named)
            unnamed &= ~facets
            blocks = (named.mesh.facets[facets & is_dirichlet], *inner)
            uses += [Use("dirichlet", label(member), block) for block in blocks if len(block)]
        if not uses:
            names = ", ".join(repr(label(member)) for member in part)
            raise InputError(f"`{name}` gives values on {names}, which `{self.flux_name}` covers. Drop one of them.")
        return uses


def _from_within(data: Data | None, corners: Sites) -> tuple[Tensor, np.ndarray]:
    """The values (m,) and insets (m, d) of a zone's nodes. On its shore, data by cell has other values just outside."""
    nodes, first, owners = np.unique(corners.simplices.T, return_index=True, return_inverse=True)
    values = torch.zeros(len(nodes), dtype=torch.float64, device="cpu")
    if data is not None:
        index = torch.from_numpy(owners.ravel())
        values = values.scatter_reduce(0, index, data.at(corners).cpu(), "mean", include_self=False)
    return values, corners.points[first] - corners.named.mesh.points[nodes]


def _check_reaches_boundary(member: Member, named: NamedMesh) -> None:
    """A zone in `dirichlet` means the boundary along it. If little of its rim is boundary, all of it may be meant."""
    mesh, cells = named.mesh, held_cells(member, named)
    if not cells.any():
        return
    rim = Mesh.from_cells(mesh.points, mesh.cells[cells]).facets
    sizes = measures(mesh.points, rim)
    share = sizes[among(rim, mesh.facets)].sum() / sizes.sum()
    remedy = "To hold u throughout it, name it in the equation's `fixed`."
    if share == 0 and not (callable(member) and holds_on_boundary(member, named)):
        raise InputError(f"`dirichlet` names the zone {label(member)!r}, which does not touch the boundary. {remedy}")
    if share < (0.2 if isinstance(member, str) else 0.1):  # A predicate often leaves the other coordinate free.
        message = (
            f"`dirichlet` holds u only where the zone {label(member)!r} meets the boundary, which is {share:.0%} of "
            f"its rim. {remedy} If the boundary is meant, name just that."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _without(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    return simplices[~among(simplices, others)] if simplices.shape[1] == others.shape[1] else simplices


def _floating_pieces(mesh: Mesh, fixed: np.ndarray) -> list[np.ndarray]:
    """The nodes of each connected piece of the mesh that has no fixed one."""
    first, second = mesh.edges.T
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (len(fixed),) * 2)
    count, piece = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return [np.flatnonzero(piece == number) for number in np.setdiff1d(np.arange(count), piece[fixed])]
