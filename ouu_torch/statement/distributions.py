"""Random inputs other than Gaussian fields, and the one form in which the package sees all of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_integer, check_number, check_type
from ouu_torch.fields.distribution import FieldDistribution
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.memory import check_memory
from ouu_torch.model.binding import TIME
from ouu_torch.model.calling import call
from ouu_torch.model.inputs import Affine, Variables
from ouu_torch.nests import as_float64
from ouu_torch.statement.coupling import Coupled
from ouu_torch.statement.covariance import Covariance, distribution_of, mean_of, register
from ouu_torch.statement.data import Data
from ouu_torch.statement.given import Given

Numbers = float | Sequence[float] | Tensor
RESERVED = ("x", "u", "control")
_BYTES_PER_VARIABLE = 1000  # Its parameters, and its points under all shifts.


@dataclass(frozen=True, eq=False)
class FieldOfVariables(ABC):
    """A random field that is a function of some random numbers, its `variables`."""

    name: str
    variables: Variables

    @abstractmethod
    def summary(self, named: NamedMesh) -> Tensor:
        """Some values that tell it from another field of the same variables."""

    def refined(self, transfer: Transfer) -> "FieldOfVariables":
        return self


@dataclass(frozen=True, eq=False)
class Expansion(FieldOfVariables):
    """Σ ξ_j ψ_j(x)."""

    modes: Callable[[Tensor], Tensor]
    is_learnt: bool

    def summary(self, named: NamedMesh) -> Tensor:
        centroids = named.mesh.centroids
        return self.modes_at(centroids[:: 1 + len(centroids) // 1000])

    def modes_at(self, points: np.ndarray) -> Tensor:
        """ψ, (n, m)."""
        return _modes_at(self.name, self.modes, points)


@dataclass(frozen=True, eq=False)
class GaussianField:
    distribution: FieldDistribution
    mean: Data


class CallersField:
    """Values that the caller of `Solve` gives in place of a random field."""


RandomInput = GaussianField | Variables | FieldOfVariables | Given | CallersField | Coupled


class Distribution(nn.Module, ABC):
    """Of one random number, or of `size` independent ones. Its parameters may be one for each, and be learnt."""

    size: int | None

    def __init__(self, size: int | None, **parameters: Numbers) -> None:
        super().__init__()
        self.size = None if size is None else check_integer("size", size, 1)
        check_memory(_BYTES_PER_VARIABLE * (self.size or 1), "A random vector of this `size`", "Lower `size`.")
        for name, value in parameters.items():
            register(self, name, value)

    @abstractmethod
    def _variables(self, size: int | None) -> Variables: ...

    def _numbers(self, size: int | None, *names: str) -> tuple[list[Tensor], bool]:
        """The named parameters, each (m,) in float64, and whether they make a vector."""
        try:
            values = [as_float64(getattr(self, name)) for name in names]
            shape = np.broadcast_shapes(*(x.shape for x in values), () if size is None else (size,))
        except (TypeError, ValueError, RuntimeError):
            values, shape = [], (0, 0)
        if len(shape) > 1 or (size is not None and shape != (size,)) or not all(x.isfinite().all() for x in values):
            count = "lists of one length" if size is None else f"lists of {size}"
            raise InputError(f"`{names[0]}` and `{names[1]}` must be finite numbers, or {count}.")
        return [x.expand(shape or (1,)) for x in values], bool(shape)


class Normal(Distribution):
    """A normally distributed number, or a vector of independent ones.

    Args:
        mean: one number, or one for each component. It may be learnt.
        std: the standard deviation, likewise.
        size: the number of components. By default it is one number, unless `mean` or `std` is a list.
        cut: if given, only values within that many standard deviations of the mean are drawn. Their spread is then a
            little less than `std`.

    Raises:
        InputError: if `std` is negative, or the lengths disagree.

    Example:
        >>> equation = ouu.Equation(source=lambda control, load: control + load)
        >>> problem = ouu.Problem(ouu.unit_box(1, 2), random={"load": ouu.Normal(8.0, 1.0)}, equation=equation)
        >>> round(float(ouu.ExpectedState(problem, samples=256)(torch.zeros(9)).max()), 2)  # 8 x (1 − x) / 2
        1.0
    """

    def __init__(
        self, mean: Numbers = 0.0, std: Numbers = 1.0, size: int | None = None, cut: float | None = None
    ) -> None:
        super().__init__(size, mean=mean, std=std)
        self.cut = None if cut is None else check_number("cut", cut, 0)
        self._variables(self.size)

    def _variables(self, size: int | None) -> Variables:
        (mean, std), is_vector = self._numbers(size, "mean", "std")
        if (std < 0).any():
            raise InputError("`std` must not be negative.")
        return Variables(Affine(mean, std), _CutNormal(self.cut), is_vector)


class Uniform(Distribution):
    """A uniformly distributed number, or a vector of independent ones.

    Args:
        low: the least value: one number, or one for each component. It may be learnt.
        high: the greatest, likewise.
        size: the number of components. By default it is one number, unless `low` or `high` is a list.

    Raises:
        InputError: if `low` is above `high`, or the lengths disagree.

    Example:
        >>> simulator = ouu.Simulator(lambda control, rate: rate**2 + control[:, 0], control_size=1)
        >>> problem = ouu.Problem(simulator, random={"rate": ouu.Uniform(0, 3)})
        >>> round(float(ouu.ExpectedState(problem, samples=256)(torch.zeros(1))), 2)
        3.0
    """

    def __init__(self, low: Numbers, high: Numbers, size: int | None = None) -> None:
        super().__init__(size, low=low, high=high)
        self._variables(self.size)

    def _variables(self, size: int | None) -> Variables:
        (low, high), is_vector = self._numbers(size, "low", "high")
        if (low > high).any():
            raise InputError("`low` must not be above `high`.")
        return Variables(Affine((low + high) / 2, (high - low) / 2), _symmetric_uniform, is_vector)


class ParametricField(nn.Module, ABC):
    """What users give for a `FieldOfVariables`."""

    @abstractmethod
    def _on(self, name: str, named: NamedMesh) -> FieldOfVariables:
        """As it is now, on the finest mesh `named`."""


class Series(ParametricField):
    r"""A random field that is a sum of fixed modes with random weights, such as a Karhunen–Loève expansion.

    .. math:: Z(x) = \sum_{j=1}^m \xi_j \, \psi_j(x)

    Args:
        modes: maps points (n, d) to the values of ψ there, (n, m).
        law: the distribution of the independent ξ_j, a `Normal` or a `Uniform`.

    Raises:
        InputError: if the modes have another shape, or their number is not the law's `size`.

    Example:
        >>> j = torch.arange(1, 11)
        >>> field = ouu.Series(lambda x: torch.sin(torch.pi * j * x) / j**2, ouu.Uniform(-0.5, 0.5))
        >>> equation = ouu.Equation(diffusion=lambda k: 1 + k)
        >>> ouu.minimize(ouu.Problem(ouu.unit_box(1, 3), random={"k": field}, equation=equation, target=0.1)).converged
        True
    """

    def __init__(self, modes: Callable[[Tensor], Tensor], law: Distribution) -> None:
        super().__init__()
        if not callable(modes):
            raise InputError(f"`modes` must be a function that maps points (n, d) to (n, m), not {modes!r:.60}.")
        check_type("law", law, Distribution, "Normal() or Uniform(-1, 1)")
        self.modes, self.law = modes, law

    def _on(self, name: str, named: NamedMesh) -> Expansion:
        count = _modes_at(name, self.modes, named.mesh.centroids[:2]).shape[1]
        if self.law.size not in (None, count):
            raise InputError(f"The series {name!r} has {count} modes, but its `law` has the `size` {self.law.size}.")
        return Expansion(name, variables_of(self.law, count), self.modes, any(True for _ in self.parameters()))


def as_inputs(random: Mapping[str, object], named: NamedMesh | None) -> dict[str, RandomInput]:
    return {name: _as_input(name, given, named) for name, given in random.items()}


def is_uniform(source: RandomInput | None) -> bool:
    """Whether it is the same at all points."""
    return isinstance(source, Variables) or (isinstance(source, Given) and not source.is_field)


def variables_like(values: Tensor) -> Variables:
    """Ones that always have these `values`, () or (m,)."""
    return variables_of(Normal(values.cpu(), 0.0), None)


def with_time(inputs: dict[str, RandomInput], end: float) -> dict[str, RandomInput]:
    """Terms and goals get the time as they get a random number. Its made-up values lie between 0 and `end`."""
    return inputs | {TIME: variables_of(Normal(0.0, end), None)}


def check_names(random: object) -> None:
    check_type("random", random, Mapping, '{"k": Matern(), "wind": Uniform(5, 10)}')
    assert isinstance(random, Mapping)
    for name, given in random.items():
        check_name("random", name, RESERVED)
        if not isinstance(given, Covariance | Distribution | ParametricField):
            raise InputError(
                f"`random` must give {name!r} a Matern, Normal, Uniform, Series, Ensemble or Generated, not "
                f"{given!r:.60}. Data that is not random belongs in `given`."
            )


def check_name(argument: str, name: object, taken: Collection[str]) -> None:
    refusal = f"`{argument}` cannot have the name {name!r}."
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"{refusal} Choose another that a function's parameter can have.")
    if name in taken:
        raise InputError(f"{refusal} These are reserved: {', '.join(sorted(set(taken)))}. Choose another.")
    if hasattr(nn.ModuleDict(), name):
        raise InputError(f"{refusal} torch's modules reserve it. Choose another.")


def _as_input(name: str, given: object, named: NamedMesh | None) -> RandomInput:
    if isinstance(given, Distribution):
        return variables_of(given, given.size)
    if named is None:
        raise InputError(f"The random field {name!r} needs a region. Give the simulator a `domain`.")
    if isinstance(given, ParametricField):
        return given._on(name, named)  # noqa: SLF001
    check_type("field", given, Covariance, "Matern()")
    assert isinstance(given, Covariance)
    return GaussianField(distribution_of(given, named), mean_of(given, named))


def variables_of(distribution: Distribution, size: int | None) -> Variables:
    return distribution._variables(size)  # noqa: SLF001


def _modes_at(name: str, modes: Callable[[Tensor], Tensor], points: np.ndarray) -> Tensor:
    arguments = torch.tensor(points, device="cpu")
    if isinstance(modes, nn.Module):
        arguments = arguments.to(next(modes.parameters(), arguments))
    values = torch.as_tensor(call("modes", modes, {"x": arguments}, {})).double()
    if values.ndim != 2 or len(values) != len(points) or not values.isfinite().all():
        raise InputError(
            f"The `modes` of {name!r} must map points {points.shape} to finite values ({len(points)}, m), "
            f"not to a shape of {tuple(values.shape)}."
        )
    return values


def _symmetric_uniform(normals: Tensor) -> Tensor:
    """On (−1, 1)."""
    return torch.erf(normals / math.sqrt(2))


@dataclass(frozen=True)
class _CutNormal:
    cut: float | None

    def __call__(self, normals: Tensor) -> Tensor:
        if self.cut is None:
            return normals
        return math.sqrt(2) * torch.erfinv(math.erf(self.cut / math.sqrt(2)) * _symmetric_uniform(normals))
