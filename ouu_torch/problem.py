"""The optimal control problem, and its discretization on all levels."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_number, check_type, format_point
from ouu_torch.fem import parts
from ouu_torch.fem.assembly import mass_matrices
from ouu_torch.fem.boundary import Boundary
from ouu_torch.fem.data import check_covered, integrate, nodal_values
from ouu_torch.fem.domain import Domain
from ouu_torch.fem.parts import Part
from ouu_torch.fields.covariance import Field, register
from ouu_torch.geometry.interpolate import Interpolant
from ouu_torch.results import Result
from ouu_torch.risk import Entropic, Risk


class Problem(nn.Module):
    """Minimize J(z) = ρ(½‖u − g‖²) + (α/2)‖z‖², where −∇·(a ∇u) = z + f and a = exp(Z).

    Data is a number, a function of points (n, d), nodal values on the finest mesh, an earlier result, or a
    mapping from zones to data. A part is a name, a predicate on points, or a list of those.

    Args:
        domain: the meshes.
        field: the law of Z.
        target: the data g. It may be an `nn.Parameter` or a module.
        alpha: α, which may be an `nn.Parameter`.
        source: the data f.
        dirichlet: the data u takes on the boundary, or a mapping from parts to data. Other parts get 0.
        no_flux: the part of the boundary where a ∇u·n = 0 instead.
        control_region: the part of the domain where z acts. By default all.
        observed_region: the part where u − g counts. By default all.
        bounds: data (lower, upper) between which z must stay; None for no bound.
        risk: ρ. By default the mean.
        coefficient_bounds: numbers (lower, upper) to which a is clamped.
    """

    def __init__(
        self,
        domain: Domain,
        field: Field,
        target: Any,
        alpha: float | Tensor = 1e-4,
        *,
        source: Any = None,
        dirichlet: Any = 0.0,
        no_flux: Part | None = None,
        control_region: Part | None = None,
        observed_region: Part | None = None,
        bounds: Sequence[Any] = (None, None),
        risk: Risk | None = None,
        coefficient_bounds: Sequence[float | None] = (None, None),
    ) -> None:
        super().__init__()
        check_type("domain", domain, Domain, "unit_box()")
        check_type("field", field, Field, "Matern()")
        self.field, self.risk = field, risk
        register(self, "target", as_data(target, "mean_state"))
        register(self, "source", as_data(source, "control"))
        register(self, "alpha", alpha)
        self._domain = domain
        self.register_buffer("points", domain.points, persistent=False)
        self._fixed_arguments: dict[str, Any] = {
            "dirichlet": dirichlet,
            "no_flux": no_flux,
            "control_region": control_region,
            "observed_region": observed_region,
            "bounds": bounds,
            "coefficient_bounds": coefficient_bounds,
        }
        self._memo: dict[str, tuple[Any, Any]] = {}
        self._coefficient_bounds = _coefficient_bounds(coefficient_bounds)
        self._check()

        hierarchy = domain._hierarchy
        self._boundary = Boundary(hierarchy, dirichlet, no_flux)
        self._masses = mass_matrices(hierarchy)
        controlled, self._observed = (
            None if region is None else parts.cell_mask(name, region, domain._finest)
            for name, region in {"control_region": control_region, "observed_region": observed_region}.items()
        )
        self._control_masses = self._masses if controlled is None else mass_matrices(hierarchy, controlled)
        self._observed_masses = self._masses if self._observed is None else mass_matrices(hierarchy, self._observed)
        self._controlled = torch.from_numpy(self._control_masses[-1].matrix.diagonal() > 0)
        self._bounds = self._nodal_bounds(bounds)
        self._target_load(self.target)
        self._source_load()

    points: Tensor  # The nodes (n, d) at which a control is given. They follow `.to()`.
    target: Any
    source: Any
    alpha: float | Tensor

    @property
    def domain(self) -> Domain:
        return self._domain

    @property
    def _alpha_value(self) -> float:
        return float(torch.as_tensor(self.alpha, dtype=torch.float64).detach())

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_fixed_arguments", ()):
            raise InputError(f"`{name}` is fixed when a Problem is made. Make a new one.")
        super().__setattr__(name, value)

    def _check(self) -> None:
        """What may have changed since construction."""
        check_number("alpha", self.alpha.squeeze().tolist() if isinstance(self.alpha, Tensor) else self.alpha, 0)
        check_type("risk", self.risk, Risk | None, "CVaR(), or None for the mean")
        if isinstance(self.risk, Entropic) and not self._coefficient_bounds[0]:
            raise InputError(
                "The entropic risk of this problem is infinite: with a lognormal coefficient the tracking "
                "error has no exponential moment. Give a lower bound in `coefficient_bounds`."
            )

    def _target_load(self, target: Any) -> tuple[Tensor, Tensor]:
        """∫ g φ_i and ∫ g² over the observed region, on the finest mesh."""
        mesh, mass = self._domain._finest, self._observed_masses[-1]
        check_covered("target", target, mesh, self._observed)
        return self._remember("target", target, lambda: integrate("target", target, mesh, mass, self._observed))

    def _source_load(self) -> Tensor | None:
        if self.source is None:
            return None
        mesh, mass = self._domain._finest, self._masses[-1]
        load = self._remember("source", self.source, lambda: integrate("source", self.source, mesh, mass))[0]
        if load.ndim > 1:
            raise InputError(f"`source` must be one field, not a batch of shape {tuple(load.shape)}.")
        return load

    def _forget(self) -> None:
        """Begin a user's call: a function may have changed since the last, through whatever it captures."""
        for name, (data, _) in list(self._memo.items()):
            if not isinstance(data, int | float | Interpolant):
                self._memo.pop(name, None)

    def _remember(self, name: str, data: Any, compute: Callable[[], Sequence[Tensor]]) -> Any:
        """Discretize a number or a plain function once a call. Whatever can be learnt is read anew each time."""
        if isinstance(data, Tensor | np.ndarray | nn.Module):
            return compute()
        if name not in self._memo or self._memo[name][0] is not data:
            with torch.inference_mode(False), torch.enable_grad():
                result = compute()
            if any(tensor.requires_grad for tensor in result):
                return result
            self._memo[name] = data, result
        return self._memo[name][1]

    def _nodal_bounds(self, bounds: Sequence[Any]) -> tuple[Tensor, Tensor] | None:
        named, given = self._domain._finest, _pair("bounds", bounds)
        if all(bound is None for bound in given):
            return None
        lower, upper = (
            nodal_values("bounds", default if bound is None else bound, named, finite=False, rest=default)
            .detach()
            .cpu()
            for bound, default in zip(given, (-math.inf, math.inf), strict=True)
        )
        empty = self._controlled & ((lower > upper) | (lower == math.inf) | (upper == -math.inf))
        if empty.any():
            where = format_point(named.mesh.points[int(empty.nonzero()[0])])
            raise InputError(f"`bounds` leave no control at {where}. They must be (lower, upper), lower <= upper.")
        return lower.where(self._controlled, 0.0), upper.where(self._controlled, 0.0)

    def _uses(self) -> list[parts.Use]:
        """Every part that an argument names, with its simplices on the finest mesh."""
        named, fixed = self._domain._finest, self._fixed_arguments
        regions = [(name, fixed[name]) for name in ("control_region", "observed_region") if fixed[name] is not None]
        data = [("mean", self.field.mean), ("target", self.target), ("source", self.source)]
        data += [("bounds", bound) for bound in _pair("bounds", fixed["bounds"])]
        regions += [(name, list(values)) for name, values in data if isinstance(values, Mapping)]
        return self._boundary.uses + [
            parts.Use(name, parts.label(member), named.mesh.cells[parts.cell_mask(name, member, named)])
            for name, region in regions
            for member in parts.members(region)
        ]

    def _replace(self, **changes: Any) -> "Problem":
        arguments = {name: getattr(self, name) for name in ("domain", "field", "target", "alpha", "source", "risk")}
        return Problem(**{**arguments, **self._fixed_arguments, **changes})

    def _refined(self) -> "Problem":
        """The same problem with one more level."""
        domain, field, fixed = self._domain._refined(), self.field, self._fixed_arguments
        if (mean := refine_data(field.mean, domain)) is not field.mean:
            field = copy.deepcopy(field)
            del field.mean
            register(field, "mean", mean)
        data = {"target": self.target, "source": self.source, "dirichlet": fixed["dirichlet"]}
        bounds = [refine_data(bound, domain) for bound in _pair("bounds", fixed["bounds"])]
        return self._replace(domain=domain, field=field, bounds=bounds, **refine_data(data, domain))


def begin_run(problem: Problem, callback: object = None) -> None:
    """Check what every run on one control needs."""
    check_type("problem", problem, Problem, "Problem(domain, field, target)")
    if callback is not None and not callable(callback):
        raise InputError(f"`callback` must be a function of a Progress, not {callback!r:.60}.")
    problem._forget()
    problem._check()
    if problem._target_load(problem.target)[0].ndim > 1:
        raise InputError("`target` must be one field here. For a batch of targets, use ExpectedLoss.")


def as_data(data: Any, name: str) -> Any:
    """An earlier result stands for its nodal values `name`."""
    if isinstance(data, Mapping):
        return {part: as_data(value, name) for part, value in data.items()}
    return data.interpolate(name) if isinstance(data, Result) else data


def refine_data(data: Any, domain: Domain) -> Any:
    """Carry nodal values from the last level but one of `domain` to its last."""
    if isinstance(data, Mapping):
        return {part: refine_data(value, domain) for part, value in data.items()}
    if isinstance(data, list | tuple) or (isinstance(data, Tensor | np.ndarray) and data.ndim):
        return domain._hierarchy.transfers[-1].prolongation.vector(
            torch.as_tensor(data, dtype=torch.float64).detach().flatten()
        )
    return data


def _pair(name: str, pair: Any) -> tuple[Any, Any]:
    if pair is None:
        return None, None
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError(f"`{name}` must be a pair (lower, upper), not {pair!r:.60}.")
    return pair[0], pair[1]


def _coefficient_bounds(pair: Sequence[float | None]) -> tuple[float | None, float | None]:
    name = "coefficient_bounds"
    lower, upper = (
        None if bound in (None, unbounded) else check_number(name, bound, 0)
        for bound, unbounded in zip(_pair(name, pair), (0, math.inf), strict=True)
    )
    if lower and upper and lower > upper:
        raise InputError(f"`{name}` must be (lower, upper) with lower <= upper, not {pair!r}.")
    return lower, upper


def as_control(problem: Problem, name: str, data: Any, device: torch.device) -> Tensor:
    """One control as nodal values (1, nodes), zero outside the control region."""
    values = nodal_values(name, as_data(data, "control"), problem.domain._finest).detach()
    return (values.cpu() * problem._controlled).to(device)[None]
