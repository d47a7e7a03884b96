"""Boundary conditions: which nodes are fixed, and to what."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fem import parts
from ouu_torch.fem.assembly import stiffness_matrices
from ouu_torch.fem.data import evaluate, nodal_values
from ouu_torch.geometry.hierarchy import Hierarchy
from ouu_torch.geometry.transfer import Refinement, Transfer


class Boundary:
    """Dirichlet conditions on the boundary but for `no_flux`, and on any inner part that `dirichlet` names.

    Where parts meet, the later value holds.

    Attributes:
        values: on each level (n, 1), or None if all are zero.
        uses: the simplices under each condition.
    """

    def __init__(self, hierarchy: Hierarchy, dirichlet: Any, no_flux: parts.Part | None) -> None:
        self._hierarchy = hierarchy
        named = hierarchy.finest
        mesh = named.mesh
        self.uses: list[parts.Use] = []
        held = self._held_facets(no_flux)
        fixed = np.zeros(len(mesh.points), bool)
        fixed[mesh.facets[held]] = True
        values = torch.zeros(len(fixed), dtype=torch.float64, device="cpu")

        def assign(nodes: np.ndarray, data: Any) -> None:
            fixed[nodes] = True
            if callable(data):
                values[nodes] = evaluate("dirichlet", data, mesh.points[nodes]).cpu()
            else:
                values[nodes] = nodal_values("dirichlet", data, named).cpu()[nodes]

        rest = held.copy()
        if isinstance(dirichlet, Mapping):
            for part, data in dirichlet.items():
                blocks = []
                for member in parts.members(part):
                    facets, inner = parts.faces("dirichlet", member, named)
                    rest &= ~facets
                    own = [block for block in (mesh.facets[facets & held], *inner) if len(block)]
                    self.uses += [parts.Use("dirichlet", parts.label(member), block) for block in own]
                    blocks += own
                if not blocks:
                    raise InputError(f"`dirichlet` gives values on {part!r}, which `no_flux` covers. Drop one of them.")
                assign(np.unique(np.concatenate([block.ravel() for block in blocks])), data)
        elif held.any():
            assign(np.flatnonzero(fixed), dirichlet)
        if rest.any():
            what = "the rest of the boundary" if self.uses else "the boundary"
            zero = ", at 0" if isinstance(dirichlet, Mapping) else ""
            self.uses.append(parts.Use("dirichlet", what + zero, mesh.facets[rest]))
        if values.requires_grad:
            raise InputError("`dirichlet` values have no gradient. Detach them.")

        self.stiffness = stiffness_matrices(hierarchy, fixed)
        self._check_anchored()
        self.values = self._on_all_levels(values[:, None]) if values.any() else None

    def _held_facets(self, no_flux: parts.Part | None) -> np.ndarray:
        named = self._hierarchy.finest
        held = np.ones(len(named.mesh.facets), bool)
        for member in [] if no_flux is None else parts.members(no_flux):
            facets, _ = parts.faces("no_flux", member, named)
            if not facets.any():
                raise InputError(
                    f"`no_flux` names {member!r}, which has no facet on the boundary. To block the flow inside the "
                    "domain, cut a slit into the mesh, or give a thin zone a low `mean`."
                )
            held &= ~facets
            self.uses.append(parts.Use("no_flux", parts.label(member), named.mesh.facets[facets]))
        return held

    def _on_all_levels(self, values: Tensor) -> list[Tensor]:
        """A fixed coarse node takes the value at its place or, if the fine mesh is free there, that of its nearest."""
        levels = [values]
        for transfer, fine, coarse in reversed(
            list(zip(self._hierarchy.transfers, self.stiffness[1:], self.stiffness, strict=False))
        ):
            levels.append(_coarse_values(transfer, levels[-1], fine.fixed, coarse.fixed))
        return levels[::-1]

    def _check_anchored(self) -> None:
        refinements = sum(isinstance(transfer, Refinement) for transfer in self._hierarchy.transfers)
        for stiffness in self.stiffness[: len(self.stiffness) - refinements]:
            first, second = stiffness.mesh.edges.T
            graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (len(stiffness.fixed),) * 2)
            count, piece = scipy.sparse.csgraph.connected_components(graph, directed=False)
            if len(np.unique(piece[stiffness.fixed])) < count:
                what = "The domain" if count == 1 else "A piece of the domain"
                raise InputError(
                    f"{what} has no Dirichlet boundary, so the state is not unique. Leave a part out of `no_flux`."
                )


def _coarse_values(transfer: Transfer, values: Tensor, fine_fixed: np.ndarray, coarse_fixed: np.ndarray) -> Tensor:
    fixed = torch.from_numpy(fine_fixed[:, None]).double()
    at_place, nearby = transfer.injection(fixed), transfer.prolongation.T(fixed)
    means = torch.where(at_place > 0, transfer.injection(values) / at_place, transfer.prolongation.T(values) / nearby)
    return means.where(torch.from_numpy(coarse_fixed[:, None]), 0.0)
