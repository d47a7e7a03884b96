"""The flow out through a part of the boundary or into an inner line, from the equation's residual.

Where u is fixed, the residual R_i is ∫ a ∇u·n φ_i, so the outflow is −R. Elsewhere it is what the flux terms take out.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.calculus import Faces
from ouu_torch.discretization.levels import Discretization
from ouu_torch.errors import InputError, format_point
from ouu_torch.geometry.mesh import among, distinct
from ouu_torch.sparse import SparseMap
from ouu_torch.statement.residual import CELLS
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.residual import Residual


class Outlet:
    """Knows which share of each node's residual, and of each flux term, belongs to some `faces`."""

    def __init__(self, discretization: Discretization, faces: Faces) -> None:
        self._discretization, hierarchy, boundary = discretization, discretization.hierarchy, discretization.boundary
        fixed_blocks = [use.simplices for use in boundary.uses if use.role in ("dirichlet", "fixed")]
        dirichlet = [
            distinct(np.concatenate([block for block in fixed_blocks if block.shape[1] == vertices]))
            for vertices in sorted({block.shape[1] for block in fixed_blocks})
        ]
        has_condition = np.any([_among(faces.simplices, own) for own in dirichlet + boundary.flux_facets], axis=0)
        if not has_condition.all():
            where = hierarchy.finest.mesh.points[faces.simplices[has_condition.argmin()]].mean(axis=0)
            raise InputError(
                f"outflow() takes a part of the boundary, or an inner line with a Dirichlet value, a flux or a source. "
                f"There is none at {format_point(where)}. For a flow across a line, integrate mesh.gradient(u) over it."
            )
        self._all_fixed = [Faces(hierarchy, block) for block in dirichlet]
        self._fixed = [Faces(hierarchy, own) for x in dirichlet if len(own := x[_among(x, faces.simplices)])]
        self._fluxes = {
            place: ([Faces(hierarchy, own)], [Faces(hierarchy, block)])
            for place, block in enumerate(boundary.flux_facets, 1)
            if len(own := block[_among(block, faces.simplices)])
        }
        self._corners: dict[int, SparseMap | None] = {}

    def nodal(self, equation: BatchEquation, u: Tensor) -> Tensor:
        """∫ q φ_i (C, n, B) over the faces, for the outflow's density q."""
        level, total = equation.level.number, torch.zeros_like(u)
        for place, (own, whole) in self._fluxes.items():
            densities = [x for x in equation.terms.densities if x.place == place and x.term.depends]
            taken = sum(equation.integral(density, u) for density in densities) - equation.forcing.face_loads.get(
                place, 0
            )
            total = total + upload(_share(own, whole, level)[:, None], u.device, u.dtype) * taken
        if self._fixed:
            total = total - upload(self._fixed_share(level)[:, None], u.device, u.dtype) * Residual(equation)(u)
            if (corners := self._corner_correction(level)) is not None:
                gradient = equation.gradient(u, CELLS).unbind(-1)
                flux = equation.coefficients(equation.on_cells(u)).flux(list(gradient))
                total = total + corners(torch.cat(torch.broadcast_tensors(*flux), dim=-2))
        return total

    def _fixed_share(self, level: int) -> np.ndarray:
        return _share(self._fixed, self._all_fixed, level) * self._discretization.levels[level].stiffness.fixed

    def _corner_correction(self, level: int) -> SparseMap | None:
        """a ∇u on the cells, axis after axis ↦ what the faces gain at the nodes that they share with other fixed ones.

        The residual there holds the flow through both. Each side gets what its own cells' gradients say, and only the
        rest is shared by measure. So the flows still add up, and each is exact for a linear u.
        """
        if level not in self._corners:
            share = self._fixed_share(level)
            is_shared = (share > 1e-9) & (share < 1 - 1e-9)
            self._corners[level] = None
            if is_shared.any() and self._boundaries is not None:
                own, whole = (_by_gradients(faces, level) for faces in self._boundaries)
                self._corners[level] = SparseMap(
                    scipy.sparse.diags_array(1.0 * is_shared) @ own
                    - scipy.sparse.diags_array(is_shared * share) @ whole
                )
        return self._corners[level]

    @cached_property
    def _boundaries(self) -> tuple[Faces, Faces] | None:
        """The fixed facets on the boundary: those among the faces, and all. None if there is none at all."""
        hierarchy = self._discretization.hierarchy
        facets = hierarchy.finest.mesh.facets
        own, whole = (
            facets[np.any([_among(facets, x.simplices) for x in group], axis=0)]
            for group in (self._fixed, self._all_fixed)
        )
        return (Faces(hierarchy, own), Faces(hierarchy, whole)) if len(whole) else None


def _by_gradients(faces: Faces, level: int) -> scipy.sparse.csr_array:
    """a ∇u on the cells, axis after axis ↦ −∫ a ∇u·n φ_i over some facets on the boundary."""
    mesh = faces.hierarchy.meshes[level]
    if not len(faces.simplices):
        return scipy.sparse.csr_array((len(mesh.points), mesh.dim * len(mesh.cells)))
    place = faces.places[level]
    by_axis = [scipy.sparse.diags_array(-normal) @ place.from_cells.matrix for normal in place.normals.T]
    return scipy.sparse.csr_array(place.midpoint_rule.matrix @ scipy.sparse.hstack(by_axis))


def _share(own: list[Faces], whole: list[Faces], level: int) -> np.ndarray:
    """At each node, (n,): of the measure of the `whole` faces around it."""
    part, total = (np.sum([faces.nodal_weights[level] for faces in group], axis=0) for group in (own, whole))
    return part / np.where(total > 0, total, 1.0)


def _among(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Like `among`, for simplices that may differ in their dimension."""
    return among(simplices, others) if simplices.shape[1] == others.shape[1] else np.zeros(len(simplices), bool)
