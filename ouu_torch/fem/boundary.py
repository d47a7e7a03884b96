"""Boundary conditions: which nodes are fixed, and to what."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fem.assembly import stiffness_matrices
from ouu_torch.fem.data import evaluate, nodal_values
from ouu_torch.fem.domain import Domain, Part


class Boundary:
    """Dirichlet conditions everywhere but on `no_flux`. Where parts meet, the later value holds."""

    def __init__(self, domain: Domain, dirichlet: Any, no_flux: Part | None) -> None:
        mesh = domain._meshes[-1]
        held = np.ones(len(mesh.facets), bool) if no_flux is None else ~domain._facet_mask("no_flux", no_flux)
        fixed = np.zeros(len(mesh.points), bool)
        fixed[mesh.facets[held]] = True
        self.stiffness = stiffness_matrices(domain, fixed)
        self._check_anchored()

        values = torch.zeros(len(fixed), dtype=torch.float64, device="cpu")
        for part, data in dirichlet.items() if isinstance(dirichlet, Mapping) else [(None, dirichlet)]:
            facets = held if part is None else held & domain._facet_mask("dirichlet", part)
            if not facets.any():
                raise InputError(f"`dirichlet` gives values on {part!r}, which `no_flux` covers. Drop one of them.")
            nodes = np.unique(mesh.facets[facets])
            if callable(data):
                values[nodes] = evaluate("dirichlet", data, mesh.points[nodes]).cpu()
            else:
                values[nodes] = nodal_values("dirichlet", data, mesh).cpu()[nodes]
        if values.requires_grad:
            raise InputError("`dirichlet` values have no gradient. Detach them.")
        self.values: list[Tensor] | None = domain._inject(values[:, None]) if values.any() else None

    def _check_anchored(self) -> None:
        coarsest = self.stiffness[0]
        first, second = coarsest.mesh.edges.T
        graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (len(coarsest.fixed),) * 2)
        count, piece = scipy.sparse.csgraph.connected_components(graph, directed=False)
        if len(np.unique(piece[coarsest.fixed])) < count:
            what = "The domain" if count == 1 else "A piece of the domain"
            raise InputError(
                f"{what} has no Dirichlet boundary, so the state is not unique. Leave a part out of `no_flux`."
            )
