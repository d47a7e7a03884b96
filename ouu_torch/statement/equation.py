"""The equation as users write it, and its translation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_type, format_point
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.sites import Sites
from ouu_torch.model.binding import TIME
from ouu_torch.statement.boundary import Conditions, FluxPart, Prescribed
from ouu_torch.statement.components import components
from ouu_torch.statement.data import Data, as_data
from ouu_torch.statement.distributions import GaussianField, RandomInput
from ouu_torch.statement.given import batched
from ouu_torch.statement.parser import TermParser, adopt, terms_of
from ouu_torch.statement.parts import as_part, is_zone
from ouu_torch.statement.residual import CELLS, Density, Terms
from ouu_torch.statement.terms import GRADIENT, DataTerm, Lognormal, Pointwise, Term, is_zero
from ouu_torch.statement.time import needs_time
from ouu_torch.statement.tracing import Symbol, trace


def the_control(control: Tensor) -> Tensor:
    return control


class Equation(nn.Module):
    r"""A scalar PDE for the state u, given term by term.

    .. math::
        \text{storage} \, \partial_t u - \nabla \cdot (\text{diffusion} \, \nabla u) + \text{velocity} \cdot \nabla u
        + \text{reaction} = \text{source}

    A term is data, or a pointwise function whose parameter names say what it gets: `x`, `u`, `grad_u`, `control`, a
    random input, given data, or under a `Time` also `t`. These broadcast against each other. Vectors have their
    components last, as in `x[..., 0]`. In the layers, terms that are modules or parameters get gradients.

    Args:
        diffusion: positive. It may be a tuple with one entry for each axis, or a symmetric tensor, as a tuple of rows
            or an array (d, d).
        velocity: a tuple with one entry for each axis. By default there is none.
        reaction: the whole term, such as `lambda u: u**3`. It may map zones or inner lines to terms.
        source: by default the control, or in a system 0. It may map zones or inner lines to terms.
        dirichlet: u on all of the boundary that `flux` does not name. In a mapping from parts to values, any other
            part gets 0. It cannot take the state.
        flux: maps parts of the boundary, or inner lines, to the inflow diffusion ∇u·n. 0 is an insulated wall.
        initial_state: with `storage`, u at t = 0, by default 0. Without, a nonlinear equation has the stable solution
            that it would reach from there, by default from the mean of the Dirichlet values.
        fixed: maps zones to a value that u has throughout them, such as a lake's level.
        storage: the factor of ∂u/∂t. It needs a `Time`, and must not be negative.

    Raises:
        InputError: where it is used, if a function has an unknown parameter or is not pointwise.

    Example:
        >>> equation = ouu.Equation(diffusion=2.0, source=4.0, flux={"right": 0.0})
        >>> ouu.Solve(ouu.unit_box(1, 1), equation=equation)()  # u = 2 x − x²
        tensor([0.0000, 0.4375, 0.7500, 0.9375, 1.0000], dtype=torch.float64)
    """

    def __init__(
        self,
        diffusion: object = 1.0,
        velocity: object = None,
        reaction: object = None,
        source: object = the_control,
        dirichlet: object = 0.0,
        flux: Mapping[object, object] | None = None,
        initial_state: object = None,
        fixed: Mapping[object, object] | None = None,
        storage: object = None,
    ) -> None:
        super().__init__()
        check_type("flux", flux, Mapping | None, '{"top": 0.0, "right": lambda u: 3 * (0.5 - u)}')
        check_type("fixed", fixed, Mapping | None, '{"lake": 10.0}')
        flux, fixed = dict(flux or {}), dict(fixed or {})
        self._given = _Given(diffusion, velocity, reaction, source, dirichlet, flux, initial_state, fixed, storage)
        for name, value in self._given._asdict().items():
            adopt(self, name, value)

    def __setattr__(self, name: str, value: object) -> None:
        if name in _Given._fields:
            raise InputError(f"`{name}` is fixed when an Equation is made. Make a new one.")
        super().__setattr__(name, value)  # type: ignore[arg-type]


class _Given(NamedTuple):
    diffusion: object
    velocity: object
    reaction: object
    source: object
    dirichlet: object
    flux: dict[object, object]
    initial_state: object = None
    fixed: Mapping[object, object] = {}
    storage: object = None


def parse(
    equation: Equation,
    named: NamedMesh,
    inputs: dict[str, RandomInput],
    on_boundary: bool = False,
    own_name: str | None = None,
) -> tuple[Terms, Conditions]:
    """The equation as it is now, on the finest mesh `named`. A control `on_boundary` is not the default source.

    Under a `Time`, the `inputs` include the time. In a system, the state has its `own_name`, and the actuators are
    among the `inputs`.
    """
    check_type("equation", equation, Equation, "Equation(diffusion=lambda k: k.exp())")
    given = terms_of(equation)
    if (on_boundary or own_name) and has_default_source(equation):
        given = given._replace(source=0.0)
    known = ["u", GRADIENT, *["control"] * (own_name is None)]
    aliases = {} if own_name is None else {own_name: "u", f"grad_{own_name}": GRADIENT}
    parser = _Parser(equation, named, inputs, known, aliases, on_boundary)
    terms, conditions = parser.parse(given, terms_of(equation, as_first_given=True))
    return replace(terms, by_control=terms.by_control | batched(inputs)), conditions


def has_default_source(equation: Equation) -> bool:
    return terms_of(equation, as_first_given=True).source is the_control


class _Parser(TermParser):
    def parse(self, given: _Given, first: _Given) -> tuple[Terms, Conditions]:
        """The terms as they were `first` given say which may be learnt, since that decides the problem's setting."""
        diffusion, axes = self._by_axis("diffusion", given.diffusion, None)
        velocity, speeds = ((), 0) if given.velocity is None else self._by_axis("velocity", given.velocity, 0.0)
        dim = self._named.mesh.dim
        by_axis = f"a tuple with one entry for each of the {dim} axes"
        if axes not in (1, dim, dim**2):
            raise InputError(f"`diffusion` must be one value, {by_axis}, or {dim} such rows. It has {axes} entries.")
        if velocity and speeds != dim:
            raise InputError(f"`velocity` must be {by_axis}, not {speeds}.")
        if len(diffusion) == 1:
            diffusion = (self._lognormal(diffusion[0]),)

        source, source_lines = self._split_lines("source", given.source)
        reaction, reaction_lines = self._split_lines("reaction", given.reaction)
        gain, source = self._split_gain(self.scalar("source", source))
        densities = [Density(source, CELLS, -1.0), Density(self.scalar("reaction", reaction), CELLS, 1.0)]
        fluxes: list[FluxPart] = []
        for name, by_faces in {"flux": given.flux, "source": source_lines, "reaction": reaction_lines}.items():
            for part, value in by_faces.items():
                term = self.scalar(name, value)
                if name == "flux" or not is_zero(term):
                    fluxes.append(FluxPart(name, as_part(part), is_zero(term)))  # type: ignore[arg-type]
                    densities.append(Density(term, len(fluxes), 1.0 if name == "reaction" else -1.0))
        densities = [density for density in densities if not is_zero(density.term)]

        values, varying = [], []
        prescribed = zip(_prescribed(given), _prescribed(first), strict=True)
        for place, ((name, part, value), (*_, first_value)) in enumerate(prescribed, 1 + len(fluxes)):
            term = self.scalar(name, value, [key for key in self._known if key not in ("u", GRADIENT)])
            is_fixed = isinstance(term, DataTerm) and not _may_be_learnt(first_value)
            data = term.data if is_fixed else None  # type: ignore[attr-defined]
            values.append(Prescribed(name, None if part is None else as_part(part), data))
            if not is_fixed:
                varying.append((place, term))

        of_state = [density for density in densities if density.term.takes_state]
        is_linear = not any(term.takes_state for term in diffusion + velocity)
        is_linear = is_linear and all(self._is_affine_in_state(density.term) for density in of_state)
        storage = self._storage(given.storage)
        is_linear = is_linear and not (storage and storage.takes_state)
        start = self._initial_state(given.initial_state, storage, is_linear)
        terms = Terms(diffusion, velocity, tuple(densities), gain, tuple(varying), axes, is_linear, start, storage)
        is_unique = storage is not None or any("u" in own.term.depends for own in of_state)
        return terms, Conditions(tuple(values), tuple(fluxes), "flux", needs_dirichlet=not is_unique)

    def _storage(self, given: object) -> Term | None:
        if given is None:
            return None
        if TIME not in self._inputs:
            raise needs_time("`storage`")
        term = self.scalar("storage", given, [key for key in self._known if key != GRADIENT], rest=None)
        if isinstance(term, DataTerm):
            sites = Sites.centroids(self._named)
            values = term.data.at(sites).detach()
            if values.min() < 0:
                where = format_point(sites.points[int(values.argmin())])
                raise InputError(f"`storage` is {float(values.min()):.3g} at {where}. It must not be negative.")
        return None if is_zero(term) else term

    def _initial_state(self, given: object, storage: Term | None, is_linear: bool) -> Term | None:
        if given is None:
            return None
        inputs = [name for name in self._inputs if name != TIME]
        term = self.scalar(
            "initial_state", given, ["x", *["control"] * (storage is not None and "control" in self._known), *inputs]
        )
        return None if is_linear and storage is None else term

    def _split_lines(self, name: str, given: object) -> tuple[object, dict[object, object]]:
        """A term's values in the cells, and those on lines by their parts."""
        if not isinstance(given, Mapping):
            return given, {}
        lines = {part: value for part, value in given.items() if not is_zone(name, as_part(part), self._named)}
        zones = {part: value for part, value in given.items() if part not in lines}
        return zones or None, lines

    def _by_axis(self, name: str, given: object, rest: float | None) -> tuple[tuple[Term, ...], int]:
        """The terms, and how many components they give in all."""
        return self.several(name, components(name, given, self._named), rest)

    def _symbolic(self, term: Term, name: str) -> Callable[[Tensor], Symbol | None] | None:
        """Points (n, d) ↦ the term's form in `name`, if it is a plain function of no more than that and x."""
        if not isinstance(term, Pointwise) or isinstance(term.function, nn.Module) or term.depends - {"x"} != {name}:
            return None
        return lambda points: trace(term.with_symbol(name, {"x": points[:, None]}))

    def _coefficient(self, term: Term, form: Callable[[Tensor], Symbol | None], which: str) -> Data:
        """The `slope` or the `offset` of a form, as data."""

        def at(points: Tensor) -> Tensor:
            return torch.as_tensor(getattr(form(points), which), dtype=torch.float64).reshape(-1).expand(len(points))

        return as_data(term.name, at if "x" in term.depends else at(self._probe["x"][:1, 0])[0], self._named)

    def _lognormal(self, term: Term) -> Term:
        for name, source in self._inputs.items():
            form = self._symbolic(term, name) if isinstance(source, GaussianField) else None
            if form and (symbol := form(self._probe["x"][:, 0])) is not None and symbol.is_exponential:
                return Lognormal(term.name, name, self._coefficient(term, form, "slope"))
        return term

    def _split_gain(self, source: Term) -> tuple[float, Term]:
        """gain · control + the rest, if the source is that with a constant gain."""
        if (
            not isinstance(source, Pointwise)
            or isinstance(source.function, nn.Module)
            or "control" not in source.depends
        ):
            return 0.0, source
        symbol = trace(source.with_symbol("control", {name: self._probe[name] for name in self._known}))
        if symbol is None or symbol.is_exponential:
            return 0.0, source
        gain = torch.as_tensor(symbol.slope, dtype=torch.float64)
        if gain.ndim or gain.requires_grad:
            return 0.0, source
        if form := self._symbolic(source, "control"):
            return float(gain), DataTerm(source.name, self._coefficient(source, form, "offset"))
        rest = partial(source.function, control=torch.zeros((), dtype=torch.float64, device="cpu"))
        keywords = {key: name for key, name in source.keywords.items() if name != "control"}
        return float(gain), replace(source, function=rest, keywords=keywords)

    def _is_affine_in_state(self, term: Term) -> bool:
        if GRADIENT in term.depends:
            return False
        others = {name: self._probe[name] for name in self._known}
        for member in term.members():
            if isinstance(member, Pointwise) and "u" in member.depends:
                symbol = trace(member.with_symbol("u", others))
                if symbol is None or symbol.is_exponential:
                    return False
        return True


def _prescribed(given: _Given) -> list[tuple[str, Any, object]]:
    """The argument, the part and the value of each condition on u itself."""
    by_part = given.dirichlet.items() if isinstance(given.dirichlet, Mapping) else [(None, given.dirichlet)]
    by_argument = {"dirichlet": by_part, "fixed": given.fixed.items()}
    return [(name, part, value) for name, own in by_argument.items() for part, value in own]


def _may_be_learnt(given: object) -> bool:
    return isinstance(given, nn.Module | nn.Parameter) or (isinstance(given, Tensor) and given.requires_grad)
