"""Circulant embedding whose smooth part is driven by a few leading normals."""

import math

import numpy as np
import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.fields.base import Factor
from ouu_torch.fields.circulant import Circulant
from ouu_torch.fields.cosines import Cosines, cholesky
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid

_COSINES_AN_AXIS = {1: 32, 2: 8, 3: 4}  # In 2-D, 16 gain nothing more.


class Guided(Circulant):
    """Z = Z₀ + ΣC (CᵀΣC)⁻¹ (L t − CᵀZ₀), for a circulant sample Z₀, a few cosines C and L Lᵀ = CᵀΣC.

    This redraws Z₀'s components along C from the normals t, and so has the distribution of Z₀. An embedding spreads
    the smooth part of a field over thousands of Fourier modes; t holds it in the few dimensions that QMC
    integrates well. The modes of Z₀ then need no sorting.
    """

    kind = "guided"

    def __init__(
        self,
        distribution: FieldDistribution,
        grid: Grid,
        lengths: list[float],
        padding: str,
        sides: list[int] | None = None,
    ) -> None:
        super().__init__(distribution, grid, lengths, padding, sides)
        most = _COSINES_AN_AXIS[len(self.sides)]
        self._cosines = Cosines(self.grid, self.lengths, [min(most, nodes) for nodes in self.grid.shape])
        self._modes = self.dimension
        self.dimension += self._cosines.count
        self._places: dict[torch.device, Tensor] = {}

    def factor(self, distribution: FieldDistribution, split_constant: bool = False) -> Factor | None:
        """The amplitudes, L and ΣC (CᵀΣC)⁻¹, flat and end to end."""
        if (factor := super().factor(distribution, split_constant)) is None:
            return None
        covariances = self._cosines.covariances(self._table(factor.values))
        lower = cholesky(self._cosines.analyse(covariances), self.grid.size)
        gains = torch.cholesky_solve(covariances.T, lower).T
        return Factor(torch.cat([factor.values, lower.flatten(), gains.flatten()]), factor.constant, factor.error)

    def sample(self, factor: Tensor, normals: Tensor) -> Tensor:
        leading, modes = normals.split([self.leading, self._modes], dim=1)
        return self.guided(factor, self._transform(factor[: self._modes] * modes).contiguous(), leading)

    def guided(self, factor: Tensor, field: Tensor, leading: Tensor) -> Tensor:
        """Z for circulant samples Z₀ (grid nodes, B), and the `leading` normals (B, leading)."""
        count = self._cosines.count
        _, lower, gains = factor.split([self._modes, count**2, self.grid.size * count])
        wanted = lower.view(count, count) @ leading.T
        return field.addmm(gains.view(-1, count), wanted - self._cosines.analyse(field))

    @property
    def leading(self) -> int:
        """How many of the normals come before those of the embedding."""
        return self.dimension - self._modes

    @property
    def windows(self) -> int:
        """How many copies of the grid fit in the embedding, with little overlap. It is a power of two."""
        return math.prod(self._windows_an_axis)

    def windowed(self, factor: Tensor, modes: Tensor) -> Tensor:
        """Z₀ in every window of B embeddings: normals (B, modes) ↦ (grid nodes, windows, B).

        The periodic field is stationary, so each has the exact distribution. They share mostly their smooth part.
        """
        axes = tuple(range(1, 1 + len(self.sides)))
        half = torch.fft.rfftn((factor[: self._modes] * modes).reshape(-1, *self.sides), dim=axes).flatten(1).T
        if modes.device not in self._places:
            self._places[modes.device] = upload(self._window_places(), modes.device)
        hartley = torch.cat([half.real + half.imag, half.real - half.imag])
        return hartley.index_select(0, self._places[modes.device]).view(self.grid.size, self.windows, -1)

    @property
    def _windows_an_axis(self) -> list[int]:
        return [
            2 ** int(math.log2(1.2 * side / cells)) for side, cells in zip(self.sides, self.grid.cells, strict=True)
        ]

    def _window_places(self) -> np.ndarray:
        """Of each node in each window, within the half spectrum and then its mirror image."""
        dim, along = len(self.sides), []
        for axis, (side, nodes, count) in enumerate(
            zip(self.sides, self.grid.shape, self._windows_an_axis, strict=True)
        ):
            positions = (np.arange(nodes)[:, None] + np.arange(count) * side // count) % side
            along.append(np.expand_dims(positions, [k for k in range(2 * dim) if k % dim != axis]))
        shape = (*self.sides[:-1], self.sides[-1] // 2 + 1)
        is_mirrored = along[-1] >= shape[-1]
        places = 1 * is_mirrored
        for positions, side, count in zip(along, self.sides, shape, strict=True):
            places = places * count + np.where(is_mirrored, -positions % side, positions)
        return places.ravel()

    def _table(self, amplitudes: Tensor) -> Tensor:
        """Σ at the lags −cells ... cells. Read back from the amplitudes, it lacks whatever was split off or clipped."""
        table: Tensor = torch.fft.fftn(amplitudes.square().reshape(self.sides)).real
        for axis, (cells, side) in enumerate(zip(self.grid.cells, self.sides, strict=True)):
            table = table.index_select(axis, torch.arange(-cells, cells + 1, device="cpu") % side)
        return table
