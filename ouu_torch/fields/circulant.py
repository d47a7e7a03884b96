"""Circulant embedding: exact samples on a grid by one FFT of a larger, periodic grid."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.fields.base import Factor, FieldSampler, Layout
from ouu_torch.fields.correlation import Correlation
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.grid import Grid

MAX_DIMENSION = 2**24
_ROUNDING = 2 * np.finfo(float).eps  # Of an FFT, relative to the largest eigenvalue.
_TAPER_STEEPNESS = 1.5  # Needs the least padding, or nearly, for ν from 0.5 to 6.


class NoEmbedding(InputError):
    """No periodic grid within the size limit has a positive semidefinite covariance."""


class Circulant(FieldSampler):
    """Z = H √(Λ/s) y, cut to the grid, with H the Hartley transform and y in the order of falling Λ.

    `padding` "minimal" takes the smallest even sides at which the plain periodic extension has no
    negative eigenvalue. "smooth" first tapers the covariance beyond the domain (Bachmayr, Graham, Nguyen
    and Scheichl, 2020), which is just as exact on it and needs far less padding.
    """

    kind = "circulant"

    def __init__(
        self,
        distribution: FieldDistribution,
        grid: Grid,
        lengths: list[float],
        padding: str,
        sides: list[int] | None = None,
    ) -> None:
        super().__init__(distribution, grid, lengths)
        self._padding = padding
        self.sides = sides or self._search(distribution)
        self.dimension = math.prod(self.sides)
        self._ranks: dict[torch.device, Tensor] = {}

    @property
    def layout(self) -> Layout:
        return {**super().layout, "padding": self._padding, "sides": self.sides}

    def factor(self, distribution: FieldDistribution, split_constant: bool = False) -> Factor | None:
        spectrum = self._spectrum(distribution.correlation, self.sides, distribution.lengths).flatten()
        error = 0.0
        if not _is_semidefinite(spectrum):
            if not distribution.clip_eigenvalues:
                return None
            error = float(-spectrum.detach().clamp(max=0).mean())
        kept = spectrum > _ROUNDING * spectrum.max()
        kept[0] &= not split_constant
        # The inner where keeps the infinite slope of √0 out of the gradient.
        amplitudes = torch.where(kept, (torch.where(kept, spectrum, 1.0) / len(spectrum)).sqrt(), 0.0)
        return Factor(amplitudes, max(0.0, float(spectrum[0])) / len(spectrum) if split_constant else 0.0, error)

    def sample(self, factor: Tensor, normals: Tensor) -> Tensor:
        if normals.device not in self._ranks:
            self._ranks[normals.device] = torch.as_tensor(self._mode_ranks(), device=normals.device)
        return self._transform(factor * normals.gather(1, self._ranks[normals.device].expand_as(normals)))

    def _mode_ranks(self) -> np.ndarray:
        with torch.no_grad():
            spectrum = self._spectrum(self._correlation, self.sides, self.lengths).numpy().ravel()
        # Rounded, so that modes which are equal by symmetry keep their order on every machine.
        keys = np.round(np.log(spectrum.clip(1e-11 * spectrum.max())) * -64).astype(np.int16)
        ranks = np.empty(len(keys), np.int64)
        ranks[np.argsort(keys, kind="stable")] = np.arange(len(keys))
        return ranks

    def _transform(self, modes: Tensor) -> Tensor:
        """(B, s) ↦ (grid nodes, B)."""
        # Cutting to the grid after each axis spares the transforms of rows that nobody reads.
        values = torch.fft.rfft(modes.reshape(-1, *self.sides))[..., : self.grid.shape[-1]]
        for axis, count in enumerate(self.grid.shape[:-1], start=1):
            values = torch.fft.fft(values, dim=axis).narrow(axis, 0, count)
        return (values.real + values.imag).flatten(1).T

    def _spectrum(self, correlation: Correlation, sides: Sequence[int], lengths: Tensor | Sequence[float]) -> Tensor:
        """The eigenvalues of the circulant correlation matrix, in the shape `sides`."""
        lags, windows = [], []
        for side, count, step, length in zip(sides, self.grid.cells, self.grid.spacing, lengths, strict=True):
            reach = side - count if self._padding == "smooth" else side // 2
            lag = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")
            lags.append(lag * step / length)
            if reach > side // 2:
                fall = ((lag.abs() - count) / (reach - count)).clamp(0, 1)
                windows.append(torch.sigmoid(_TAPER_STEEPNESS * (1 / fall - 1 / (1 - fall))))
            else:
                windows.append(torch.where(lag.abs() == reach, 0.5, 1.0))

        def periodize(axis: int, values: Tensor) -> Tensor:
            tapered, reach, side = values * windows[axis], len(windows[axis]) // 2, sides[axis]
            ahead = torch.nn.functional.pad(tapered[..., reach:], (0, side - reach - 1))
            return ahead + torch.nn.functional.pad(tapered[..., :reach], (side - reach, 0))

        return correlation.spectrum(lags, periodize)

    def _search(self, distribution: FieldDistribution) -> list[int]:
        """Pad in proportion to the correlation length along each axis, until no eigenvalue is negative."""
        present = distribution.lengths.tolist()
        reach = np.array(self.lengths) / self.grid.spacing

        def sides(padding: int) -> list[int]:
            halves = [m + math.ceil(padding * r / reach.max()) for m, r in zip(self.grid.cells, reach, strict=True)]
            smooth = self._padding == "smooth"
            return [2 * (scipy.fft.next_fast_len(half, real=True) if smooth else half) for half in halves]

        def works(candidate: list[int]) -> bool:
            wanted = {tuple(self.lengths), tuple(present)}
            return all(
                _is_semidefinite(self._spectrum(distribution.correlation, candidate, lengths)) for lengths in wanted
            )

        limit = (
            MAX_DIMENSION if distribution.correlation.separable else MAX_DIMENSION // 4
        )  # Else it takes a table of lags.
        if distribution.clip_eigenvalues:  # Someone who accepts that wants a cheap sampler, not the largest.
            limit = min(limit, 16 * math.prod(sides(0)))
        # Without padding the lags ±cells fall together, so their values must agree.
        failed, padding = (-1, 0) if distribution.correlation.separable else (0, 1)
        while (fits := math.prod(sides(padding)) <= limit) and not works(sides(padding)):
            growth = (1.25 if math.prod(sides(padding)) < 2**19 else 2) ** (1 / len(reach))
            half = sides(padding)[reach.argmax()] // 2
            failed, padding = padding, math.ceil(half * growth) - self.grid.cells[reach.argmax()]
        if not fits:
            if distribution.clip_eigenvalues and padding > 1:
                return sides(failed)
            raise NoEmbedding(_no_embedding(self.grid, math.prod(sides(padding)), limit))
        while self._padding == "minimal" and padding - failed > 1:
            middle = (failed + padding) // 2
            failed, padding = (failed, middle) if works(sides(middle)) else (middle, padding)
        return sides(padding)


def _is_semidefinite(spectrum: Tensor) -> bool:
    return bool(spectrum.min() >= -_ROUNDING * spectrum.max())


def _no_embedding(grid: Grid, dimension: int, limit: int) -> str:
    return (
        f"An exact embedding of the field grid of {' × '.join(map(str, grid.cells))} cells needs at least "
        f"{dimension:.3g} normals ({40 * dimension / 1e9:.2g} GB) a sample; the limit is {limit:.3g}. "
        "Lower `cells`, `correlation_length` or `nu`, or accept an error with `clip_eigenvalues`."
    )
