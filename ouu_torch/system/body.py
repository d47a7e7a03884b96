"""The equation of an elastic body for one batch of samples. Its states are (C, d·n, B), axis after axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ouu_torch.devices import upload
from ouu_torch.discretization.elastic import ElasticLevel
from ouu_torch.discretization.matrices import Matrices
from ouu_torch.errors import format_point
from ouu_torch.model.solution import SolveCache
from ouu_torch.solvers.base import Solver, Unsolvable
from ouu_torch.statement.elasticity import ElasticTerms, Vector
from ouu_torch.statement.residual import CELLS, NODES, PlaceKey
from ouu_torch.statement.terms import is_zero
from ouu_torch.steady.equation import BatchEquation
from ouu_torch.steady.factored import Factored


@dataclass(frozen=True, eq=False)
class BodyEquation:
    """K u = load. The scalar `equation` evaluates its `terms`."""

    equation: BatchEquation
    terms: ElasticTerms
    level: ElasticLevel

    def solve(self, solver: Solver, cache: SolveCache) -> Tensor:
        factored = cache.factors
        try:
            if not isinstance(factored, Factored):
                factored = Factored.of(self.matrices(), self.equation, solver)
                cache.factors = factored if self.equation.terms.has_fixed_operator else None
            return factored.solve(self.load(), self.boundary())
        except Unsolvable as error:
            remedy = "Lower the contrast of `young`, or hold any part that hangs by one node. Try `solver`=auto."
            raise self.equation.failure("The body's stiffness is singular to rounding", error.sample, remedy) from None

    def __call__(self, u: Tensor, checked: bool = True) -> Tensor:
        """The residual."""
        return self.matrices().multiply(self.level.graph, u) - self.load()

    def matrices(self) -> Matrices:
        (young, poisson), (of_lambda, of_mu) = self._material(), self.level.weights
        if (ratio := self.terms.uniform_poisson) is not None:
            return Matrices(self.level.weights_for(*self._lame(ratio))(young), positive=True)
        first, second = self._lame(poisson)
        return Matrices(of_lambda(young * first) + of_mu(young * second), positive=True)

    def load(self) -> Tensor:
        """(C, d·n, 1 or B)."""
        load, equation = self.forces(), self.equation
        if self.terms.thermal_strain is not None:
            amounts = self._thermal_stress() * self._volumes()
            dim, nodes = self.level.mesh.dim, len(self.level.mesh.points)
            pushes = [own.T(amounts) for own in self.level.slopes]
            load = load + torch.stack(pushes, -3).reshape(*amounts.shape[:-2], dim * nodes, -1)
        return load.expand(max(len(load), len(equation.forcing.load)), -1, -1)

    def forces(self) -> Tensor:
        """∫ f φ_i of all that act on it, (C or 1, d·n, 1 or B)."""
        equation, mesh = self.equation, self.level.mesh
        total = equation.forcing.load.new_zeros(1, mesh.dim * len(mesh.points), 1)
        spread: list[tuple[PlaceKey, Vector]] = [
            *([(CELLS, self.terms.force)] if self.terms.force else []),
            *self.terms.tractions,
        ]
        for place, vector in spread:
            total = total + _stacked([equation.place(place).midpoint_rule(own) for own in self._values(vector, place)])
        for point, vector in self.terms.point_forces:
            at = equation.problem.calculus.probe(
                equation.level.number, torch.tensor([point], device="cpu").double(), False
            )
            total = total + _stacked(
                [at.T(own[..., :1, :] if own.stride(-2) == 0 else at(own)) for own in self._values(vector, NODES)]
            )
        return total

    def boundary(self) -> Tensor | None:
        """The supports' values, which are zero elsewhere; None if all are."""
        total, like = None, self.equation.forcing.load
        for support, held in zip(self.terms.supports, self.level.held, strict=True):
            if not all(map(is_zero, support.values)):
                values = dict(zip(support.axes, self._values(support.values, NODES), strict=True))
                masks = upload(held[..., None], like.device, like.dtype)
                own = _stacked([mask * values.get(axis, 0.0) for axis, mask in enumerate(masks)])
                total = own if total is None else total + own
        return total

    def stress(self, u: Tensor) -> Tensor:
        """σ (C, d, d, E, B). In a plane, it leaves out any stress across it."""
        (young, poisson), dim = self._material(), self.level.mesh.dim
        slopes = self.equation.level.gradient(u.unflatten(-2, (dim, -1))).unflatten(-2, (dim, -1))
        first, second = (young * own for own in self._lame(poisson))
        pressure = first * slopes.diagonal(dim1=1, dim2=2).sum(-1)
        if self.terms.thermal_strain is not None:
            pressure = pressure - self._thermal_stress()
        identity = torch.eye(dim, device=u.device, dtype=u.dtype)[..., None, None]
        return second[..., None, None, :, :] * (slopes + slopes.transpose(1, 2)) + identity * pressure[:, None, None]

    def compliance(self, u: Tensor) -> Tensor:
        """f·u, (C, B)."""
        return (self.forces() * u).sum(-2)

    def _material(self) -> tuple[Tensor, Tensor]:
        """Young's modulus and Poisson's ratio on the cells.

        It is no cached_property, whose lock would deadlock with that of the user's functions in Python 3.11.
        """
        (young,), (poisson,), _ = self.equation.coefficients({})
        lowest = self.terms.uniform_poisson
        is_bad = None if lowest is not None and -1 < lowest < 0.5 else (poisson <= -1) | (poisson >= 0.5)
        if is_bad is not None and is_bad.any():
            *_, cell, sample = index = is_bad.nonzero()[0].tolist()
            where = format_point(self.level.mesh.centroids[cell])
            what = f"`poisson` is {float(poisson.detach()[tuple(index)]):.3g} at {where}"
            raise self.equation.failure(what, sample, "It must lie between −1 and 0.5.")
        return young, poisson

    def _lame(self, poisson: Any) -> tuple[Any, Any]:
        """λ and μ for a modulus of 1."""
        across = 1 - poisson if self.terms.is_plane_stress else 1 - 2 * poisson
        return poisson / ((1 + poisson) * across), 0.5 / (1 + poisson)

    def _thermal_stress(self) -> Tensor:
        """That with which a clamped body would push along each axis."""
        assert self.terms.thermal_strain is not None
        (young, poisson), (strain,) = self._material(), self._values((self.terms.thermal_strain,), CELLS)
        return young * strain / (1 - poisson if self.terms.is_plane_stress else 1 - 2 * poisson)

    def _volumes(self) -> Tensor:
        like = self.equation.forcing.load
        return upload(self.level.mesh.volumes[:, None].copy(), like.device, like.dtype)

    def _values(self, vector: Vector, place: PlaceKey) -> list[Tensor]:
        return [own for term in vector for own in self.equation.values(term, place, {}, checked=True)]


def _stacked(components: Sequence[Tensor]) -> Tensor:
    """d of (..., n, 1 or B) ↦ (..., d·n, 1 or B)."""
    return torch.cat(torch.broadcast_tensors(*components), dim=-2)
