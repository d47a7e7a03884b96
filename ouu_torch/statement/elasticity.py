"""Linear elasticity as users write it, and its translation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_choice, check_type, format_point
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.geometry.walls import interpolation
from ouu_torch.statement.data import Constant
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.parser import TermParser, adopt, terms_of
from ouu_torch.statement.parts import Part, Use, as_part, label, simplices_of, support_simplices
from ouu_torch.statement.residual import CELLS, NODES, Density, Terms, refined_term
from ouu_torch.statement.terms import Term

Point = tuple[float, ...]
Vector = tuple[Term, ...]
"""Terms that give d components in all."""


class Elasticity(nn.Module):
    r"""A linear elastic body in 2-D or 3-D, whose state is its displacement u. It stands wherever an `Equation` can.

    .. math::
        -\nabla \cdot \sigma = \text{force},
        \qquad \sigma = \lambda \operatorname{tr}(\varepsilon) I + 2 \mu \varepsilon,
        \qquad \varepsilon = \frac{\nabla u + \nabla u^\top}{2} - \varepsilon_0 I

    Its terms are like those of an equation, but do not take its own state. A vector is a tuple with one term for each
    axis, or one function that returns such a tuple. Boundaries that you do not name are free.

    Args:
        young: Young's modulus, which must be positive.
        poisson: Poisson's ratio, between −1 and 0.5.
        force: a vector, per volume. By default there is none.
        dirichlet: maps parts, or points such as (60, 0), to their displacement. None leaves a component free.
        traction: maps parts to a vector, per area.
        point_forces: maps points to a vector.
        plane: "stress" for a thin plate of thickness 1, or "strain" for a long body. It has no meaning in 3-D.
        thermal_strain: ε₀, the strain along every axis at which the body has no stress, such as 1e-5 · T.

    Raises:
        InputError: where it is used, if the supports let it move freely.

    Example:
        >>> supports = {"left": (0.0, None), "bottom": (None, 0.0)}
        >>> bar = ouu.Elasticity(100.0, 0.3, dirichlet=supports, traction={"right": (1.0, 0.0)})
        >>> u = ouu.Solve(ouu.unit_box(2, 1), equation=bar)()  # (2, nodes)
        >>> round(float(u[0].max()), 6)
        0.01
    """

    def __init__(
        self,
        young: object,
        poisson: object,
        *,
        force: object = None,
        dirichlet: Mapping[Any, object] | None = None,
        traction: Mapping[Any, object] | None = None,
        point_forces: Mapping[Any, object] | Sequence[tuple[object, object]] | None = None,
        plane: str = "stress",
        thermal_strain: object = None,
    ) -> None:
        super().__init__()
        check_choice("plane", plane, ("stress", "strain"))
        check_type("dirichlet", dirichlet, Mapping | None, '{"left": (0.0, 0.0), "bottom": (None, 0.0)}')
        check_type("traction", traction, Mapping | None, '{"top": (0.0, -1.0)}')
        if isinstance(point_forces, Sequence) and all(isinstance(x, Sequence) and len(x) == 2 for x in point_forces):
            point_forces = {tuple(np.ravel(point).tolist()): vector for point, vector in point_forces}  # type: ignore[call-overload]
        check_type("point_forces", point_forces, Mapping | None, "{(60, 10): (0.0, -1.0)}")
        mappings = (dict(own or {}) for own in (dirichlet, traction, point_forces))
        self.plane, self._given = plane, GivenElasticity(young, poisson, force, *mappings, thermal_strain)  # type: ignore[call-arg]
        for name, value in self._given._asdict().items():
            adopt(self, name, value)

    def __setattr__(self, name: str, value: object) -> None:
        if name in GivenElasticity._fields:
            raise InputError(f"`{name}` is fixed when an Elasticity is made. Make a new one.")
        super().__setattr__(name, value)  # type: ignore[arg-type]


class GivenElasticity(NamedTuple):
    young: object
    poisson: object
    force: object
    dirichlet: dict[Any, object]
    traction: dict[Any, object]
    point_forces: dict[Any, object]
    thermal_strain: object


class Support(NamedTuple):
    """At a part or a point, the displacement along some `axes` has these `values`, one component for each."""

    where: Part | Point
    axes: tuple[int, ...]
    values: Vector


@dataclass(frozen=True, eq=False)
class ElasticTerms:
    young: Term
    poisson: Term
    force: Vector
    supports: tuple[Support, ...]
    tractions: tuple[tuple[Part, Vector], ...]
    point_forces: tuple[tuple[Point, Vector], ...]
    thermal_strain: Term | None
    is_plane_stress: bool

    @property
    def terms(self) -> Terms:
        """As a scalar equation's, so that each is evaluated, checked and differentiated as those are."""
        placed: list[tuple[Any, Term]] = [(CELLS, x) for x in (*self.force, *filter(None, [self.thermal_strain]))]
        placed += [(part, term) for part, vector in self.tractions for term in vector]
        placed += [(NODES, term) for support in self.supports for term in support.values]
        placed += [(NODES, term) for _, vector in self.point_forces for term in vector]
        loads = tuple(Density(term, place, -1.0) for place, term in placed)
        return Terms(diffusion=(self.young,), velocity=(self.poisson,), gain=0.0, others=loads)

    @property
    def uniform_poisson(self) -> float | None:
        """The ratio, if it is one fixed number."""
        data = getattr(self.poisson, "data", None)
        return float(data.value) if isinstance(data, Constant) and not data.value.requires_grad else None

    def refined(self, transfer: Transfer) -> "ElasticTerms":
        def vector(terms: Vector) -> Vector:
            return tuple(refined_term(term, transfer) for term in terms)

        return replace(
            self,
            young=refined_term(self.young, transfer),
            poisson=refined_term(self.poisson, transfer),
            force=vector(self.force),
            supports=tuple(own._replace(values=vector(own.values)) for own in self.supports),
            tractions=tuple((part, vector(own)) for part, own in self.tractions),
            point_forces=tuple((point, vector(own)) for point, own in self.point_forces),
            thermal_strain=self.thermal_strain and refined_term(self.thermal_strain, transfer),
        )

    def uses(self, named: NamedMesh) -> list[Use]:
        """Its supports, and then its tractions and point forces."""
        uses = [Use("dirichlet", _label(x.where), own) for x in self.supports for own in held_simplices(x.where, named)]
        uses += [Use("load", _label(part), simplices_of("traction", part, named)) for part, _ in self.tractions]
        return uses + [Use("load", _label(point), *held_simplices(point, named)) for point, _ in self.point_forces]


def parse_elasticity(body: Elasticity, named: NamedMesh, inputs: dict[str, RandomInput]) -> ElasticTerms:
    """The body as it is now, on the finest mesh `named`."""
    dim, given = named.mesh.dim, terms_of(body)
    if dim == 1:
        raise InputError("Elasticity needs a 2-D or 3-D domain. For a bar, give an Equation whose `diffusion` is EA.")
    parser = TermParser(body, named, inputs)

    def vector(name: str, value: object, count: int = dim) -> Vector:
        is_listed = isinstance(value, tuple | list) or (
            isinstance(value, Tensor | np.ndarray) and value.shape == (dim,)
        )
        terms, components = parser.several(name, list(value) if is_listed else [value])  # type: ignore[call-overload]
        if components != count:
            raise InputError(f"`{name}` must be a vector: a tuple with one entry for each of the {dim} axes.")
        return terms

    def support(where: object, value: object) -> Support:
        value = (value,) * dim if isinstance(value, Real) and value == 0 else value
        is_listed = isinstance(value, tuple | list) and len(value) == dim
        axes = tuple(axis for axis in range(dim) if not is_listed or value[axis] is not None)  # type: ignore[index]
        values = [value[axis] for axis in axes] if is_listed else value  # type: ignore[index]
        place = _point("dirichlet", where, named) if _is_point(where) else as_part(where)  # type: ignore[arg-type]
        return Support(place, axes, vector("dirichlet", values, len(axes)))

    if any(map(_is_point, given.traction)):
        raise InputError("A `traction` acts on a part of the boundary. Give a force at a point in `point_forces`.")
    return ElasticTerms(
        young=parser.scalar("young", given.young, rest=None),
        poisson=parser.scalar("poisson", given.poisson, rest=None),
        force=() if given.force is None else vector("force", given.force),
        supports=tuple(support(*item) for item in given.dirichlet.items()),
        tractions=tuple((as_part(part), vector("traction", x)) for part, x in given.traction.items()),
        point_forces=tuple(
            (_point("point_forces", point, named), vector("point_forces", x)) for point, x in given.point_forces.items()
        ),
        thermal_strain=None if given.thermal_strain is None else parser.scalar("thermal_strain", given.thermal_strain),
        is_plane_stress=dim == 2 and body.plane == "stress",
    )


def held_simplices(where: Part | Point, named: NamedMesh) -> list[np.ndarray]:
    """Of a support. A point holds the nearest node."""
    if _is_point(where):
        return [np.array([[np.linalg.norm(named.mesh.points - np.array(where), axis=1).argmin()]])]
    members: Sequence[str | Callable[..., object]] = where  # type: ignore[assignment]
    return [block for member in members for block in support_simplices(member, named)]


def _is_point(given: object) -> bool:
    return isinstance(given, tuple) and len(given) > 1 and all(isinstance(x, Real) for x in given)


def _point(name: str, given: Any, named: NamedMesh) -> Point:
    if not _is_point(given):
        raise InputError(f"The keys of `{name}` must be points, such as (60, 10), not {given!r:.60}.")
    interpolation(named, torch.tensor([given], dtype=torch.float64, device="cpu"), f"The domain of `{name}`")
    return tuple(map(float, given))


def _label(where: Part | Point) -> str:
    return format_point(where) if _is_point(where) else ", ".join(map(label, where))  # type: ignore[arg-type]
