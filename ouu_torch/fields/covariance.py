"""The law of Z = log a: a mean and a stationary covariance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_integer, check_number

Periodize = Callable[[int, Tensor], Tensor]
"""A linear map along the last dimension, for the given axis."""


class Field(nn.Module, ABC):
    """Cov(Z(x), Z(y)) = variance · ρ((x − y) / correlation_length).

    Args:
        variance: σ², a number or a scalar tensor.
        correlation_length: one for all axes or one an axis, as numbers or a tensor.
        mean: a number, a scalar tensor, nodal values, or a function of points (n, d).
        cells: the finest field grid's cells along each axis. Coarser meshes use coarser grids. By default 64,
            or as many more as the correlation length needs.
        max_correlation_length: pad embeddings for this length, so that a learnt one can grow up to it
            without changing the samples. By default twice the initial length, if that is a tensor.
        clip_eigenvalues: if no exact embedding fits, drop negative eigenvalues and report the error.

    `variance`, `correlation_length` and `mean` may be `nn.Parameter`s.
    """

    _separable = False  # Whether ρ is a sum of products of even functions, one an axis.

    def __init__(
        self,
        variance: float | Tensor = 0.1,
        correlation_length: float | Sequence[float] | Tensor = 1.0,
        mean: Any = 0.0,
        *,
        cells: int | Sequence[int] | None = None,
        max_correlation_length: float | Sequence[float] | None = None,
        clip_eigenvalues: bool = False,
    ) -> None:
        super().__init__()
        for name, value in {
            "variance": variance,
            "correlation_length": correlation_length,
            "mean": mean,
        }.items():
            register(self, name, value)
        self._cells_are_given = cells is not None
        self._cells = [check_integer("cells", count, 1) for count in np.ravel(64 if cells is None else cells).tolist()]
        self.max_correlation_length = max_correlation_length
        self.clip_eigenvalues = clip_eigenvalues
        for length in [] if max_correlation_length is None else np.ravel(max_correlation_length).tolist():
            check_number("max_correlation_length", length, 0)
        self._values()

    variance: float | Tensor
    correlation_length: float | Sequence[float] | Tensor
    mean: Any

    @property
    def cells(self) -> list[int]:
        return list(self._cells)

    @abstractmethod
    def _correlation(self, lags: Sequence[Tensor]) -> Tensor:
        """ρ on the tensor product of one vector of scaled lags an axis: (n₁, ..., n_d), float64."""

    def _spectrum(self, lags: Sequence[Tensor], periodize: Periodize) -> Tensor:
        """The DFT of ρ on `lags`, made periodic along each axis."""
        table = self._correlation(lags)
        for axis in range(len(lags)):
            table = periodize(axis, table.movedim(axis, -1)).movedim(-1, axis)
        return _CosineTransform.apply(table, tuple(range(len(lags))))

    def _values(self) -> tuple[float, ...]:
        """The variance and the lengths as they are now, checked: an optimizer may have moved them."""
        variance, lengths = (
            value.squeeze().tolist() if isinstance(value, Tensor) else value
            for value in (self.variance, self.correlation_length)
        )
        # At zero the standard deviation has no derivative.
        variance = check_number("variance", variance, 0, or_equal=not isinstance(self.variance, Tensor))
        return variance, *(check_number("correlation_length", x, 0) for x in np.ravel(lengths).tolist())

    def _lengths(self, dim: int) -> Tensor:
        """(d,) on the CPU in float64, with its graph."""
        lengths = torch.as_tensor(self.correlation_length, dtype=torch.float64, device="cpu").flatten()
        per_axis("correlation_length", lengths.tolist(), dim)
        return lengths.expand(dim)


class Matern(Field):
    """ρ(r) = 2^(1−ν) / Γ(ν) · (√(2ν) r)^ν K_ν(√(2ν) r), and exp(−r²/2) for ν = ∞. See `Field` for the rest."""

    def __init__(
        self,
        nu: float = 0.5,
        variance: float | Tensor = 0.1,
        correlation_length: float | Sequence[float] | Tensor = 1.0,
        mean: Any = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(variance, correlation_length, mean, **options)
        self.nu = nu
        self._values()

    nu: float = 0.5
    _separable = True

    def extra_repr(self) -> str:
        variance, *lengths, nu = self._values()
        return f"nu={nu:g}, variance={variance:g}, correlation_length={', '.join(f'{x:g}' for x in lengths)}"

    def _values(self) -> tuple[float, ...]:
        return *super()._values(), math.inf if self.nu == math.inf else check_number("nu", self.nu, 0)

    def _correlation(self, lags: Sequence[Tensor]) -> Tensor:
        return self._mixture(lags, lambda _, factor: factor)

    def _spectrum(self, lags: Sequence[Tensor], periodize: Periodize) -> Tensor:
        return self._mixture(lags, lambda axis, factor: _CosineTransform.apply(periodize(axis, factor), (-1,)))

    def _mixture(self, lags: Sequence[Tensor], transform: Periodize) -> Tensor:
        """ρ(r) = E exp(−r² / 2G) for G ~ Gamma(ν, 1/ν), under a `transform` along each axis.

        Unlike K_ν, this cannot overflow, has a derivative in torch, and splits into one factor an axis.
        """
        scales, weights = (torch.tensor(x, device="cpu") for x in _gamma_quadrature(self.nu))
        gaussians = (torch.exp((-0.5 * lag**2 / scales[:, None]).clamp(min=-200)) for lag in lags)
        *leading, last = (transform(axis, gaussian) for axis, gaussian in enumerate(gaussians))
        table = weights
        for factor in leading:
            table = table[..., None, :] * factor.T
        return table @ last


class Stationary(Field):
    """A user's ρ: `correlation` maps lags (..., d), in units of the correlation length, to values (...).

    It must be positive definite, with ρ(0) = 1, and never change. See `Field` for the other arguments.
    """

    def __init__(self, correlation: Callable[[Tensor], Tensor], *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        if not callable(correlation):
            raise InputError(f"`correlation` must be a function of lags (..., d), not {correlation!r}.")
        self._function = correlation

    @property
    def correlation(self) -> Callable[[Tensor], Tensor]:
        return self._function

    def _correlation(self, lags: Sequence[Tensor]) -> Tensor:
        grid = torch.stack(torch.meshgrid(*lags, indexing="ij"), dim=-1)
        at_zero = (grid == 0).all(-1)
        # ρ(0) is constant, and a norm's derivative there is 0/0.
        table = torch.as_tensor(self.correlation(torch.where(at_zero[..., None], 0.0, grid)), device="cpu")
        if table.shape != grid.shape[:-1] or not table.isfinite().all():
            raise InputError("`correlation` must map lags (..., d) to finite values (...), also at lag 0.")
        if (table[at_zero] - 1).abs().sum() > 1e-6:  # A term such as 0.3 * (r == 0) is rounded to float32.
            raise InputError("`correlation` must be 1 at lag 0. Give its scale as `variance`.")
        if table.requires_grad and not grid.requires_grad:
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
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return _CosineTransform.apply(cotangent, ctx.axes), None


def register(module: nn.Module, name: str, value: object) -> None:
    """Make `value` a parameter, a buffer, a submodule or a plain attribute, as its type suggests."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def per_axis(name: str, values: Sequence[Any], dim: int) -> list[Any]:
    if len(values) not in (1, dim):
        raise InputError(f"`{name}` must be one value, or one for each of the {dim} axes, not {len(values)}.")
    return list(values) * (dim // len(values))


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
