"""Stationary correlations ρ, as the samplers need them: on a grid of lags, and transformed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.fft
import scipy.special
import torch
from torch import Tensor

from ouu_torch.derivatives import one_by_one
from ouu_torch.errors import InputError
from ouu_torch.fields.grid import full_weighting

AlongAxis = Callable[[int, Tensor], Tensor]
"""A linear map along the last dimension, for the given axis."""

_PAIRS = 512  # Lags whose mixture is summed at one time, in the cache.


class Correlation(ABC):
    """Lags are in units of the correlation length."""

    separable: ClassVar[bool] = False  # Whether ρ is a sum of products of even functions, one an axis.

    @abstractmethod
    def of(self, lags: Tensor) -> Tensor:
        """ρ at any `lags` (..., d) on the CPU: (...), float64."""

    def table(self, lags: Sequence[Tensor]) -> Tensor:
        """ρ on the tensor product of one vector of lags an axis: (n₁, ..., n_d), float64."""
        return self.of(torch.stack(torch.meshgrid(*lags, indexing="ij"), dim=-1))

    def table_to_point(self, lags: Sequence[Tensor]) -> Tensor:
        """The same between a grid's values and the field at one point, from which these are the nodes' lags."""
        return self.table(lags)

    def spectrum(self, lags: Sequence[Tensor], periodize: AlongAxis) -> Tensor:
        """The DFT of that table, made periodic along each axis."""
        table = self.table(lags)
        for axis in range(len(lags)):
            table = periodize(axis, table.movedim(axis, -1)).movedim(-1, axis)
        return _CosineTransform.apply(table, tuple(range(len(lags))))


@dataclass(frozen=True)
class MaternCorrelation(Correlation):
    """ρ(r) = E exp(−r² / 2G) for G ~ Gamma(ν, 1/ν).

    Unlike K_ν, this cannot overflow, has a derivative in torch, and splits into one factor an axis.
    """

    nu: float
    separable = True

    def of(self, lags: Tensor) -> Tensor:
        """Without a graph. The usual ν have closed forms, which are far cheaper than the mixture."""
        squares = torch.einsum("...i,...i", lags.detach(), lags.detach())
        if self.nu == math.inf:
            return torch.exp(-squares / 2)
        x = (2 * self.nu * squares).sqrt()
        if self.nu == 0.5:
            return torch.exp(-x)
        if self.nu == 1:
            return torch.where(x > 0, x * torch.from_numpy(scipy.special.k1(x.numpy())), 1.0)
        if self.nu == 1.5:
            return (1 + x) * torch.exp(-x)
        if self.nu == 2.5:
            return (1 + x + x**2 / 3) * torch.exp(-x)
        scales, weights = (torch.from_numpy(array) for array in _gamma_quadrature(self.nu))
        exponents = (torch.outer(block, -0.5 / scales) for block in squares.flatten().split(_PAIRS))
        return torch.cat([block.clamp_(min=-200).exp_() @ weights for block in exponents]).view_as(squares)

    def table(self, lags: Sequence[Tensor]) -> Tensor:
        return self._mixture(lags, lambda _, factor: factor)

    def spectrum(self, lags: Sequence[Tensor], periodize: AlongAxis) -> Tensor:
        return self._mixture(lags, lambda axis, factor: _CosineTransform.apply(periodize(axis, factor), (-1,)))

    def at(self, squared_distances: Tensor) -> Tensor:
        """ρ at r² (...)."""
        scales, weights = (torch.tensor(x).to(squared_distances) for x in _gamma_quadrature(self.nu))
        return torch.exp(-0.5 * squared_distances[..., None] / scales) @ weights

    def _mixture(self, lags: Sequence[Tensor], transform: AlongAxis) -> Tensor:
        scales, weights = (torch.tensor(x, device="cpu") for x in _gamma_quadrature(self.nu))
        gaussians = (torch.exp((-0.5 * lag**2 / scales[:, None]).clamp(min=-200)) for lag in lags)
        *leading, last = (transform(axis, gaussian) for axis, gaussian in enumerate(gaussians))
        table = weights
        for factor in leading:
            table = table[..., None, :] * factor.T
        return table @ last


@dataclass(frozen=True)
class AveragedMatern(MaternCorrelation):
    """The covariance of local means, at the evenly spaced lags of their grid.

    Each mean is over a grid that is `ratios` times finer along the axes, by a `full_weighting` of these `widths`.
    """

    ratios: tuple[int, ...]
    widths: tuple[int, ...]

    def table_to_point(self, lags: Sequence[Tensor]) -> Tensor:
        return self._averaged(lags, lambda _, factor: factor, list(map(full_weighting, self.widths)))

    def _mixture(self, lags: Sequence[Tensor], transform: AlongAxis) -> Tensor:
        return self._averaged(lags, transform, [np.convolve(hat, hat) for hat in map(full_weighting, self.widths)])

    def _averaged(self, lags: Sequence[Tensor], transform: AlongAxis, weights: list[np.ndarray]) -> Tensor:
        kernels, finer = list(map(torch.from_numpy, weights)), []
        for lag, ratio, kernel in zip(lags, self.ratios, kernels, strict=True):
            steps = torch.arange((len(lag) - 1) * ratio + len(kernel), dtype=torch.float64, device="cpu")
            spacing = (lag[-1] - lag[0]) / ((len(lag) - 1) * ratio)
            finer.append((lag[0] + lag[-1]) / 2 + (steps - steps[-1] / 2) * spacing)

        def averaged(axis: int, factor: Tensor) -> Tensor:
            return transform(axis, factor.unfold(-1, len(kernels[axis]), self.ratios[axis]) @ kernels[axis])

        return super()._mixture(finer, averaged)


@dataclass(frozen=True)
class GivenCorrelation(Correlation):
    """A user's `function` of lags (..., d)."""

    function: Callable[[Tensor], Tensor]

    def of(self, lags: Tensor) -> Tensor:
        at_zero = (lags == 0).all(-1)
        # ρ(0) is constant, and a norm's derivative there is 0/0.
        table = torch.as_tensor(self.function(torch.where(at_zero[..., None], 0.0, lags)), device="cpu")
        if table.shape != lags.shape[:-1] or not table.isfinite().all():
            raise InputError("`correlation` must map lags (..., d) to finite values (...), also at lag 0.")
        if (table[at_zero] - 1).abs().sum() > 1e-6:  # A term such as 0.3 * (r == 0) is rounded to float32.
            raise InputError("`correlation` must be 1 at lag 0. Give its scale as `variance`.")
        if table.requires_grad and not lags.requires_grad:
            raise InputError("`correlation` cannot have parameters of its own. Learn `correlation_length`.")
        return table.double()


class _CosineTransform(torch.autograd.Function):
    """The real part of a DFT, which is its own transpose.

    By SciPy: at sizes with medium prime factors, MKL's error of 1e-14 would decide eigenvalues' signs.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        ctx.axes = axes
        return torch.from_numpy(scipy.fft.fftn(values.detach().numpy(), axes=axes).real.copy())

    @staticmethod
    @one_by_one
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return _CosineTransform.apply(cotangent, ctx.axes), None


def _gamma_quadrature(nu: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for G ~ Gamma(ν, 1/ν): the trapezoidal rule in log G, exact to rounding."""
    if nu > 1e15:
        return np.ones(1), np.ones(1)
    step = 0.2 / math.sqrt(max(1.0, nu / 4))
    logs = step * np.arange(-400, 200)
    weights = np.exp(nu * (logs - np.expm1(logs)))
    weights[0] /= -math.expm1(-nu * step)  # The geometric tail, which for tiny ν is a nugget.
    weights /= weights.sum()
    kept = weights > 1e-20
    return np.exp(logs[kept]), weights[kept]
