"""A lognormal random field as a layer."""

from typing import Any

import torch
from torch import Tensor

from ouu_torch.errors import InputError, check_choice, check_type
from ouu_torch.fem.data import nodal_values
from ouu_torch.fem.domain import Domain
from ouu_torch.fields.choice import PADDINGS, SAMPLERS, AdaptiveSampler, field_grid
from ouu_torch.fields.covariance import Field
from ouu_torch.layers.base import Layer, check_floating
from ouu_torch.model.coefficients import check_range
from ouu_torch.model.report import FORMAT_VERSION, check_format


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
        self.field, self._mesh = field, domain._meshes[-1]
        grid = field_grid(field, self._mesh.points, [cells << domain.levels - 1 for cells in domain._resolution])
        self._sampler = AdaptiveSampler(field, grid, sampler, padding)
        self._interpolation = grid.interpolation(self._mesh.points)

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
        return {"format_version": FORMAT_VERSION, "layout": self._sampler.sampler.layout}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_format(state["format_version"], "The state dict")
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
        scale = nodal_values("mean", self.field.mean, self._mesh).exp().to(normals)
        coefficient = self._interpolation(gaussian.exp()).T * scale
        check_range(coefficient)
        return coefficient.reshape(*normals.shape[:-1], -1)
