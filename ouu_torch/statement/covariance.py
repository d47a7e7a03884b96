"""Gaussian fields: a mean and a stationary covariance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_integer, check_number, check_type
from ouu_torch.fields.correlation import Correlation, GivenCorrelation, MaternCorrelation
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.fields.kriging import Kriging
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.nests import as_float64, tensors_in
from ouu_torch.statement.data import Data, as_data
from ouu_torch.statement.measurements import GivenMeasurements

_Item = TypeVar("_Item")


class Covariance(nn.Module, ABC):
    r"""The base class of Gaussian random fields. For a covariance of your own, subclass it and give `correlation`.

    .. math:: \operatorname{Cov}(Z(x), Z(y)) = \sigma^2 \, \rho\left(\frac{x - y}{\lambda}\right)

    The field is sampled exactly on a regular grid, and interpolated from there to the mesh. `variance`,
    `correlation_length` and `mean` may be learnt as an `nn.Parameter`. With measurements only `mean` may, and
    `variance` if they are exact.

    Args:
        variance: σ², a number or a tensor of shape ().
        correlation_length: λ, one for all axes or one for each.
        mean: any data: a number, a function of points, nodal values, or a mapping from zones to those.
        cells: the finest grid's cells along each axis. By default 64, or as many more as λ needs.
        max_correlation_length: up to which a learnt λ can grow without changing the samples. By default it is twice
            the first λ, if that is a tensor.
        clip_eigenvalues: if no exact sampler fits in memory, use an approximate one and report its error.
        measurements: values of Z on which the field is conditioned, by simple kriging: (points (m, d), values (m,)),
            or a table's "path" or "path:column". The other arguments then describe the field before the measurements.
        measurement_std: the standard deviation of their errors, one for all or (m,). By default they are exact.

    Raises:
        InputError: if a length is not positive, or the variance is negative.

    Example:
        >>> class Cauchy(ouu.Covariance):
        ...     def correlation(self, lags):
        ...         return 1 / (1 + lags.square().sum(-1))
        >>> Cauchy(variance=0.5).correlation(torch.ones(1))
        tensor(0.5000)
    """

    variance: float | Tensor
    correlation_length: float | Sequence[float] | Tensor
    mean: object

    def __init__(
        self,
        variance: float | Tensor = 0.1,
        correlation_length: float | Sequence[float] | Tensor = 1.0,
        mean: object = 0.0,
        *,
        cells: int | Sequence[int] | None = None,
        max_correlation_length: float | Sequence[float] | None = None,
        clip_eigenvalues: bool = False,
        measurements: object = None,
        measurement_std: object = None,
    ) -> None:
        super().__init__()
        register(self, "variance", variance)
        register(self, "correlation_length", correlation_length)
        register(self, "mean", mean)
        self._cells = None if cells is None else [check_integer("cells", n, 1) for n in np.ravel(cells).tolist()]
        self.max_correlation_length = max_correlation_length
        self.clip_eigenvalues = clip_eigenvalues
        self._measure(measurements, measurement_std)
        self._checked_variance()
        _positive_numbers("correlation_length", correlation_length)
        if max_correlation_length is not None:
            _positive_numbers("max_correlation_length", max_correlation_length)

    @property
    def cells(self) -> list[int]:
        """Those given, or else the least that the default takes."""
        return list(self._cells or [64])

    @property
    def measurements(self) -> object:
        """As given. Assign to replace them; changes in place, or to the file, are not seen."""
        return None if self._measured is None else self._measured.given

    @measurements.setter
    def measurements(self, given: object) -> None:
        self._measure(given, None if given is None else self.measurement_std)

    @property
    def measurement_std(self) -> object:
        return None if self._measured is None else self._measured.std

    @measurement_std.setter
    def measurement_std(self, std: object) -> None:
        self._measure(self.measurements, std)

    @abstractmethod
    def correlation(self, lags: Tensor) -> Tensor:
        """ρ: lags (..., d), in units of the correlation length, ↦ values (...).

        It must be positive definite, with ρ(0) = 1, and never change.
        """

    def _tabulated(self) -> Correlation:
        return GivenCorrelation(self.correlation)

    def _checked_variance(self) -> float:
        if isinstance(self.variance, Tensor):  # At zero the standard deviation has no derivative.
            return check_number("variance", self.variance.squeeze().tolist(), 0)
        return check_number("variance", self.variance, 0, or_equal=True)

    def _measure(self, given: object, std: object) -> None:
        if given is None and std is not None:
            raise InputError("`measurement_std` has no use without `measurements`. Give both or neither.")
        self._measured = None if given is None else GivenMeasurements(given, std)

    def _kriging(self, axes: tuple[int, ...], lengths: list[float]) -> Kriging | None:
        if self._measured is None:
            return None
        variance = self._checked_variance()
        if not variance:
            raise InputError("A field with `measurements` needs a `variance` above 0.")
        if _is_learnt(self.correlation_length):
            raise InputError("`correlation_length` cannot be learnt in a field with `measurements`. Give numbers.")
        kriging = self._measured.kriging(axes, self._tabulated(), lengths, variance)
        if _is_learnt(self.variance) and kriging.measurements.std.any():
            raise InputError("`variance` cannot be learnt in a field with a `measurement_std`. Give a number.")
        return kriging

    def _mean(self, named: NamedMesh, other: Data | None) -> Data:
        prior = other or as_data("mean", self.mean, named, rest=None)
        return prior if self._measured is None else self._measured.mean(prior, distribution_of(self, named), named)

    def _distribution(self, axes: tuple[int, ...]) -> FieldDistribution:
        dim = len(axes)
        learns_lengths = isinstance(self.correlation_length, Tensor) or _is_learnt(self.correlation_length)
        lengths = _per_axis("correlation_length", _positive_numbers("correlation_length", self.correlation_length), dim)
        padded = [2 * length if learns_lengths else length for length in lengths]
        if self.max_correlation_length is not None:
            longest = _positive_numbers("max_correlation_length", self.max_correlation_length)
            padded = list(map(max, lengths, _per_axis("max_correlation_length", longest, dim)))
        return FieldDistribution(
            correlation=self._tabulated(),
            variance=self._checked_variance(),
            std=torch.as_tensor(self.variance, dtype=torch.float64).sqrt().reshape(()),
            lengths=as_float64(self.correlation_length).flatten().expand(dim),
            padded_lengths=padded,
            learns_variance=isinstance(self.variance, Tensor),
            learns_lengths=learns_lengths,
            cells=_per_axis("cells", self.cells, dim),
            cells_are_given=self._cells is not None,
            clip_eigenvalues=bool(self.clip_eigenvalues),
            kriging=self._kriging(axes, lengths),
        )


class Matern(Covariance):
    r"""A Gaussian random field with the Matérn covariance, the usual model of a material's logarithm.

    .. math::
        \operatorname{Cov}(Z(x), Z(y)) = \sigma^2 \frac{2^{1-\nu}}{\Gamma(\nu)} s^\nu K_\nu(s),
        \qquad s = \sqrt{2\nu} \, \frac{|x - y|}{\lambda}

    Args:
        nu: the smoothness ν. 0.5 gives the rough exponential covariance, 2.5 a smooth field, and `math.inf` the
            Gaussian covariance.
        variance: σ². A coefficient exp(Z) is then uncertain by a factor of exp(σ).
        correlation_length: λ, in the mesh's units: one for all axes, or one for each.
        mean: any data: a number, a function of points, nodal values, or a mapping from zones to those.
        **options: `cells`, `measurements` and the other keywords of `Covariance`.

    Raises:
        InputError: if ν or a length is not positive, or the variance is negative.

    Example:
        >>> field = ouu.Matern(nu=0.5, variance=1.0, correlation_length=0.3)
        >>> round(float(field.correlation(torch.ones(1).double())), 4)  # exp(−1), one length apart
        0.3679
    """

    def __init__(
        self,
        nu: float = 0.5,
        variance: float | Tensor = 0.1,
        correlation_length: float | Sequence[float] | Tensor = 1.0,
        mean: object = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(variance, correlation_length, mean, **options)
        if isinstance(nu, nn.Parameter):
            raise InputError("`nu` cannot be learnt. Give a number.")
        self.nu = nu
        self._tabulated()

    nu: float = 0.5

    def correlation(self, lags: Tensor) -> Tensor:
        """ρ at `lags` (..., d) in units of the correlation length, as (...)."""
        return self._tabulated().at(lags.square().sum(-1))

    def extra_repr(self) -> str:
        lengths = ", ".join(f"{x:g}" for x in _positive_numbers("correlation_length", self.correlation_length))
        return f"nu={self.nu:g}, variance={self._checked_variance():g}, correlation_length={lengths}"

    def _tabulated(self) -> MaternCorrelation:
        return MaternCorrelation(math.inf if self.nu == math.inf else check_number("nu", self.nu, 0))


class Stationary(Covariance):
    """A Gaussian random field whose correlation is a function of your own.

    Args:
        correlation: maps lags (..., d), in units of the correlation length, to values (...). It must be positive
            definite, and 1 at lag 0.
        *args: `variance`, `correlation_length` and `mean`, as for `Covariance`.
        **options: any keyword of `Covariance`.

    Raises:
        InputError: if `correlation` is no function or, on first use, not positive definite.

    Example:
        >>> field = ouu.Stationary(lambda lags: torch.exp(-lags.abs().sum(-1)), variance=0.2)
        >>> sample = ouu.RandomField(ouu.unit_box(2, 2), field)
        >>> sample(torch.randn(sample.dimension)).shape
        torch.Size([81])
    """

    def __init__(self, correlation: Callable[[Tensor], Tensor], *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        if not callable(correlation):
            raise InputError(f"`correlation` must be a function of lags (..., d), not {correlation!r}.")
        self._function = correlation

    @property
    def correlation(self) -> Callable[[Tensor], Tensor]:
        return self._function


def distribution_of(field: Covariance, where: NamedMesh | int) -> FieldDistribution:
    """The field as it is now, checked: an optimizer may have moved its parameters. `where` is a mesh or a dimension."""
    check_type("field", field, Covariance, "Matern()")
    axes = tuple(range(where)) if isinstance(where, int) else where.coordinates
    return field._distribution(axes)  # noqa: SLF001


def mean_of(field: Covariance, named: NamedMesh, prior: Data | None = None) -> Data:
    """The field's mean as it is now, given its measurements, on the mesh `named`. A `prior` replaces its own."""
    return field._mean(named, prior)  # noqa: SLF001


def register(module: nn.Module, name: str, value: object) -> None:
    """Make `value` a parameter, a buffer, a submodule or a plain attribute, as its type suggests."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def _is_learnt(value: object) -> bool:
    return any(tensor.requires_grad for tensor in tensors_in(value))


def _positive_numbers(name: str, given: float | Sequence[float] | Tensor) -> list[float]:
    numbers = as_float64(given).flatten().tolist() if tensors_in(given) else np.ravel(given).tolist()
    return [check_number(name, number, 0) for number in numbers]


def _per_axis(name: str, values: list[_Item], dim: int) -> list[_Item]:
    if len(values) not in (1, dim):
        raise InputError(f"`{name}` must be one value, or one for each of the {dim} axes, not {len(values)}.")
    return values * (dim // len(values))
