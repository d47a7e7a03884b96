"""A lognormal random field as a layer."""

from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputError, builtin, check_choice, check_type
from ouu_torch.fem.data import check_covered, nodal_values
from ouu_torch.fem.domain import Domain
from ouu_torch.fields.choice import PADDINGS, SAMPLERS, AdaptiveSampler
from ouu_torch.fields.covariance import Field
from ouu_torch.fields.resolution import warn_if_unresolved
from ouu_torch.layers.base import Layer, check_floating
from ouu_torch.model.coefficients import check_range, level_grids
from ouu_torch.model.report import check_format
from ouu_torch.options import FORMAT_VERSION


class RandomField(Layer):
    """Standard normals (..., dimension) ↦ a = exp(Z) at the domain's nodes (..., nodes).

    Z is exact on the field's grid, and a is interpolated multilinearly in between. The result has the
    normals' device and dtype, and gradients reach them and the field's parameters.
    """

    def __init__(self, domain: Domain, field: Field, *, sampler: str = "auto", padding: str = "smooth") -> None:
        super().__init__()
        check_type("domain", domain, Domain, "unit_box()")
        check_type("field", field, Field, "Matern()")
        check_choice("sampler", sampler, SAMPLERS)
        check_choice("padding", padding, PADDINGS)
        self.field, self._domain = field, domain
        grid = level_grids(domain, field, 1, FORMAT_VERSION)[-1]
        warn_if_unresolved(field, grid, domain._hierarchy.cell_extents)
        self._sampler = AdaptiveSampler(field, grid, sampler, padding)
        self._interpolation = grid.interpolation(domain._finest.mesh.points)

    @property
    def dimension(self) -> int:
        """Normals a sample. It changes only if a learnt correlation length outgrows the padding."""
        self._sampler.factor(torch.device("cpu"), torch.float64)
        return self._sampler.sampler.dimension

    @property
    def covariance_error(self) -> float:
        """The largest error of a covariance on the grid: zero, unless the field clips eigenvalues."""
        return self.field._values()[0] * self._sampler.factor(torch.device("cpu"), torch.float64).error

    def forward(self, normals: Tensor) -> Tensor:
        return self._run(normals)

    def get_extra_state(self) -> dict[str, Any]:
        cells = list(self._sampler.grid.cells)
        return builtin({"format_version": FORMAT_VERSION, "cells": cells, "layout": self._sampler.sampler.layout})

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_format(state["format_version"], "The state dict")
        cells = [state["cells"]] if "cells" in state else None
        self._sampler.grid = level_grids(self._domain, self.field, 1, state["format_version"], cells)[-1]
        self._interpolation = self._sampler.grid.interpolation(self._domain._finest.mesh.points)
        self._sampler.restore(state["layout"])

    def _forward(self, normals: Tensor) -> Tensor:
        check_floating("normals", normals)
        factor, sampler = self._sampler.factor(normals.device, normals.dtype), self._sampler.sampler
        if normals.shape[-1:] != (sampler.dimension,):
            raise InputError(
                f"`normals` must have the shape (..., {sampler.dimension}), not {tuple(normals.shape)}. If the "
                "correlation length has outgrown the padding, draw them anew or raise `max_correlation_length`."
            )
        deviation = torch.as_tensor(self.field.variance, dtype=torch.float64).sqrt().to(normals)
        gaussian = deviation.reshape(()) * sampler.sample(factor.values, normals.reshape(-1, sampler.dimension))
        check_covered("mean", self.field.mean, self._domain._finest)
        scale = nodal_values("mean", self.field.mean, self._domain._finest).exp().to(normals)
        coefficient = self._interpolation(gaussian.exp()).T * scale
        check_range(coefficient)
        return coefficient.reshape(*normals.shape[:-1], -1)
