"""Boundary conditions: which nodes of the finest mesh are fixed, and to what."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.geometry.mesh import Mesh
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.statement.data import Data, as_data
from ouu_torch.statement.parts import GivenPart, Part, Use, as_part, faces, label


@dataclass(frozen=True, eq=False)
class Boundary:
    """The `fixed` nodes (n,), their `values` (n,), and the simplices under each condition."""

    fixed: np.ndarray
    values: Tensor
    uses: list[Use]


@dataclass(frozen=True, eq=False)
class Conditions:
    """Dirichlet conditions on the boundary but for `no_flux`, and on any inner part that `dirichlet` names.

    The part None is the whole boundary. Where parts meet, the later value holds.
    """

    dirichlet: tuple[tuple[Part | None, Data], ...]
    no_flux: Part

    @classmethod
    def parse(cls, dirichlet: object, no_flux: GivenPart | None, named: NamedMesh) -> "Conditions":
        by_part = dirichlet.items() if isinstance(dirichlet, Mapping) else [(None, dirichlet)]
        values = tuple((None if part is None else as_part(part), as_data("dirichlet", x, named)) for part, x in by_part)
        return cls(values, () if no_flux is None else as_part(no_flux))

    def refined(self, transfer: Transfer) -> "Conditions":
        return Conditions(tuple((part, data.refined(transfer)) for part, data in self.dirichlet), self.no_flux)

    def on(self, named: NamedMesh) -> Boundary:
        mesh = named.mesh
        held, uses = self._held_facets(named)
        fixed = np.zeros(len(mesh.points), bool)
        fixed[mesh.facets[held]] = True
        values = torch.zeros(len(fixed), dtype=torch.float64, device="cpu")
        unnamed, remark = held.copy(), ", at 0"
        for part, data in self.dirichlet:
            blocks = [mesh.facets[held]] if part is None else []
            remark = "" if part is None else remark
            for member in part or ():
                facets, inner = faces("dirichlet", member, named)
                unnamed &= ~facets
                own = [block for block in (mesh.facets[facets & held], *inner) if len(block)]
                uses += [Use("dirichlet", label(member), block) for block in own]
                blocks += own
            if not blocks:
                names = ", ".join(repr(label(member)) for member in part or ())
                raise InputError(f"`dirichlet` gives values on {names}, which `no_flux` covers. Drop one of them.")
            nodes = np.unique(np.concatenate([block.ravel() for block in blocks]))
            fixed[nodes] = True
            if len(nodes):
                values[nodes] = data.at(Sites.nodes(named, nodes)).cpu()
        if unnamed.any():
            what = "the rest of the boundary" if uses else "the boundary"
            uses.append(Use("dirichlet", what + remark, mesh.facets[unnamed]))
        if values.requires_grad:
            raise InputError("`dirichlet` values have no gradient. Detach them.")
        _check_anchored(mesh, fixed)
        return Boundary(fixed, values, uses)

    def _held_facets(self, named: NamedMesh) -> tuple[np.ndarray, list[Use]]:
        held, uses = np.ones(len(named.mesh.facets), bool), []
        for member in self.no_flux:
            facets, _ = faces("no_flux", member, named)
            if not facets.any():
                raise InputError(
                    f"`no_flux` names {member!r}, which has no facet on the boundary. To block the flow inside the "
                    "domain, cut a slit into the mesh, or give a thin zone a low `mean`."
                )
            held &= ~facets
            uses.append(Use("no_flux", label(member), named.mesh.facets[facets]))
        return held, uses


def _check_anchored(mesh: Mesh, fixed: np.ndarray) -> None:
    first, second = mesh.edges.T
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (len(fixed),) * 2)
    count, piece = scipy.sparse.csgraph.connected_components(graph, directed=False)
    if len(np.unique(piece[fixed])) < count:
        what = "The domain" if count == 1 else "A piece of the domain"
        raise InputError(
            f"{what} has no Dirichlet boundary, so the state is not unique. Leave a part out of `no_flux`."
        )
