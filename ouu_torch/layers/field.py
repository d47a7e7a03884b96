"""A lognormal random field as a layer."""

from collections.abc import Collection

import torch
from torch import Tensor

from ouu_torch.devices import warn_of_short_products
from ouu_torch.discretization.inputs import level_grids
from ouu_torch.discretization.options import MeshOptions
from ouu_torch.errors import InputError, builtin, check_choice
from ouu_torch.fields.base import Factor
from ouu_torch.fields.choice import PADDINGS, SAMPLERS, AdaptiveSampler
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.overflow import check_range
from ouu_torch.fields.resolution import warn_if_unresolved
from ouu_torch.internals import outside_transforms
from ouu_torch.layers.base import Arguments, Layer, check_floating
from ouu_torch.runs import stored
from ouu_torch.statement.covariance import Covariance, distribution_of, mean_of
from ouu_torch.statement.domain import Domain, meshes_of


class RandomField(Layer):
    r"""A layer that turns standard normals into samples of a lognormal field at the finest mesh's nodes.

    .. math:: a = \exp(Z), \qquad Z = \text{mean} + \sigma B y, \qquad B B^\top = \text{correlation}

    Z is exact on the field's grid, and is interpolated in between. Gradients reach the normals y and the field's
    parameters.

    Args:
        domain: on whose finest mesh to sample.
        field: the distribution of Z, such as a `Matern`.
        sampler: "auto", "dense", "guided" or "circulant". All are exact.
        padding: of a circulant embedding: "smooth", or the paper's "minimal".

    Raises:
        InputError: if the normals have another length than `dimension`, or no exact sampler fits in memory.

    Example:
        >>> sample = ouu.RandomField(ouu.unit_box(2, 3), ouu.Matern(nu=1.5))
        >>> sample(torch.randn(32, sample.dimension)).shape
        torch.Size([32, 289])
    """

    _interpolates_coefficient = True  # The default is for one that an earlier release has pickled.

    @outside_transforms()
    def __init__(self, domain: Domain, field: Covariance, *, sampler: str = "auto", padding: str = "smooth") -> None:
        super().__init__()
        check_choice("sampler", sampler, SAMPLERS)
        check_choice("padding", padding, PADDINGS)
        self._meshes, self.field = meshes_of(domain), field
        grid = level_grids(self._meshes, self._meshes.hierarchy, self._distribution, MeshOptions())[-1]
        warn_if_unresolved(self._distribution, grid, self._meshes.hierarchy.cell_extents)
        self._use(AdaptiveSampler(grid, str(sampler), str(padding)))
        self._interpolates_coefficient = False

    @property
    def dimension(self) -> int:
        """The normals in one sample. It changes only if a learnt correlation length outgrows its maximum."""
        if torch.compiler.is_compiling():
            from ouu_torch.layers.compiled import constant

            return constant(self._handle, "_dimension")
        return self._dimension()

    @property
    def covariance_error(self) -> float:
        """The largest error of a covariance on the grid: zero or rounding, unless the field clips eigenvalues."""
        return self._distribution.variance * self._factor().error

    def forward(self, normals: Tensor) -> Tensor:
        """Map `normals` (..., dimension) to a (..., nodes), on their device and in their dtype."""
        return self._run({"normals": normals})

    def get_extra_state(self) -> stored.State:
        layout = self._sampler.sampler(self._distribution).layout
        state = {
            "format_version": stored.FORMAT_VERSION,
            "cells": list(self._sampler.grid.cells),
            "layout": layout,
            "interpolate_coefficient": self._interpolates_coefficient,
        }
        return builtin(state)

    def set_extra_state(self, state: stored.State) -> None:
        state = stored.reopen_field(state, self._meshes, self._distribution)
        grid = Grid.around(self._meshes.finest.mesh.points, state["cells"])
        self._use(AdaptiveSampler(grid, self._sampler.kind, self._sampler.padding, state["layout"]))
        self._interpolates_coefficient = state["interpolate_coefficient"]

    @property
    def _distribution(self) -> FieldDistribution:
        return distribution_of(self.field, self._meshes.finest)

    def _use(self, sampler: AdaptiveSampler) -> None:
        self._sampler = sampler
        self._interpolation = sampler.grid.interpolation(self._meshes.finest.mesh.points)

    @torch.no_grad()
    def _factor(self) -> Factor:
        return self._sampler.factor(self._distribution, torch.device("cpu"), torch.float64)

    @outside_transforms()
    def _dimension(self) -> int:
        self._factor()
        return self._sampler.sampler(self._distribution).dimension

    def _takes_a_batch(self, arguments: Arguments, names: Collection[str]) -> bool:
        return arguments["normals"].ndim > 0

    def _batch_shape(self, arguments: Arguments) -> torch.Size | None:
        return arguments["normals"].shape[:-1] if isinstance(arguments["normals"], Tensor) else None

    def _forward(self, arguments: Arguments) -> Tensor:
        normals = arguments["normals"]
        check_floating("normals", normals)
        warn_of_short_products(normals.device, normals.dtype)
        distribution, named = self._distribution, self._meshes.finest
        factor, sampler = (
            self._sampler.factor(distribution, normals.device, normals.dtype),
            self._sampler.sampler(distribution),
        )
        if normals.shape[-1:] != (sampler.dimension,):
            raise InputError(
                f"`normals` must have the shape (..., {sampler.dimension}), not {tuple(normals.shape)}. If the "
                "correlation length has outgrown the padding, draw them anew or raise `max_correlation_length`."
            )
        gaussian = distribution.std.to(normals) * sampler.sample(factor.values, normals.reshape(-1, sampler.dimension))
        scale = mean_of(self.field, named).at_nodes(named).exp().to(normals)
        if self._interpolates_coefficient:
            coefficient = self._interpolation(gaussian.exp()).T * scale
        else:
            coefficient = self._interpolation(gaussian).exp().T * scale
        check_range(coefficient)
        return coefficient.reshape(*normals.shape[:-1], -1)
