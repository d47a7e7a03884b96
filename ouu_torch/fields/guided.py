"""Circulant embedding whose smooth part is driven by a few leading normals."""

import torch
from torch import Tensor

from ouu_torch.fields.base import Factor
from ouu_torch.fields.circulant import Circulant
from ouu_torch.fields.cosines import Cosines, cholesky
from ouu_torch.fields.grid import Grid
from ouu_torch.fields.law import FieldLaw

_COSINES_AN_AXIS = {1: 32, 2: 8, 3: 4}  # In 2-D, 16 gain nothing more.


class Guided(Circulant):
    """Z = Z₀ + ΣC (CᵀΣC)⁻¹ (L t − CᵀZ₀), for a circulant sample Z₀, a few cosines C and L Lᵀ = CᵀΣC.

    This redraws Z₀'s components along C from the normals t, and so has the law of Z₀. An embedding spreads
    the smooth part of a field over thousands of Fourier modes; t holds it in the few dimensions that QMC
    integrates well. The modes of Z₀ then need no sorting.
    """

    kind = "guided"

    def __init__(
        self, law: FieldLaw, grid: Grid, lengths: list[float], padding: str, sides: list[int] | None = None
    ) -> None:
        super().__init__(law, grid, lengths, padding, sides)
        most = _COSINES_AN_AXIS[len(self.sides)]
        self._cosines = Cosines(self.grid, self.lengths, [min(most, nodes) for nodes in self.grid.shape])
        self._modes = self.dimension
        self.dimension += self._cosines.count

    def factor(self, law: FieldLaw, split_constant: bool = False) -> Factor | None:
        """The amplitudes, L and ΣC (CᵀΣC)⁻¹, flat and end to end."""
        if (factor := super().factor(law, split_constant)) is None:
            return None
        covariances = self._cosines.covariances(self._table(factor.values))
        lower = cholesky(self._cosines.analyse(covariances), self.grid.size)
        gains = torch.cholesky_solve(covariances.T, lower).T
        return Factor(torch.cat([factor.values, lower.flatten(), gains.flatten()]), factor.constant, factor.error)

    def sample(self, factor: Tensor, normals: Tensor) -> Tensor:
        count = self._cosines.count
        amplitudes, lower, gains = factor.split([self._modes, count**2, self.grid.size * count])
        field = self._transform(amplitudes * normals[:, count:]).contiguous()
        wanted = lower.view(count, count) @ normals[:, :count].T
        return field.addmm(gains.view(-1, count), wanted - self._cosines.analyse(field))

    def _table(self, amplitudes: Tensor) -> Tensor:
        """Σ at the lags −cells ... cells. Read back from the amplitudes, it lacks whatever was split off or clipped."""
        table: Tensor = torch.fft.fftn(amplitudes.square().reshape(self.sides)).real
        for axis, (cells, side) in enumerate(zip(self.grid.cells, self.sides, strict=True)):
            table = table.index_select(axis, torch.arange(-cells, cells + 1, device="cpu") % side)
        return table
