"""The equation as users write it, and its translation."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ouu_torch.errors import InputError, check_type
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.boundary import Conditions
from ouu_torch.statement.data import Constant, Data, Function, as_data
from ouu_torch.statement.distributions import GaussianField, RandomInput
from ouu_torch.statement.parts import as_part
from ouu_torch.statement.probe import Probe
from ouu_torch.statement.residual import CELLS, Density, Terms
from ouu_torch.statement.terms import DataTerm, Lognormal, Pointwise, Term, as_term
from ouu_torch.statement.tracing import Symbol, trace


def the_control(control: Tensor) -> Tensor:
    return control


class Equation(nn.Module):
    """−∇·(diffusion ∇u) + velocity·∇u + reaction = source, with diffusion ∇u·n = flux on the parts that `flux` names.

    On the rest of the boundary u = `dirichlet`, which may be a mapping from parts too; other parts then get 0.

    A term is data, or a pointwise function whose parameter names say what it gets: `x`, `u`, `control`, or a
    random input. These broadcast against each other; `x` and a random vector have their components last.
    `velocity` is a tuple with one entry an axis, and `diffusion` may be one. Dirichlet values cannot take `u`.
    Terms that are modules or parameters get gradients in the layers.
    """

    def __init__(
        self,
        diffusion: object = 1.0,
        velocity: object = None,
        reaction: object = None,
        source: object = the_control,
        dirichlet: object = 0.0,
        flux: Mapping[object, object] | None = None,
    ) -> None:
        super().__init__()
        check_type("flux", flux, Mapping | None, '{"top": 0.0, "right": lambda u: 3 * (0.5 - u)}')
        self._given = _Given(diffusion, velocity, reaction, source, dirichlet, dict(flux or {}))
        for name, value in self._given._asdict().items():
            self._adopt(name, value)

    def _adopt(self, name: str, value: object) -> None:
        """Register the modules and parameters within a term, so that optimizers and state dicts find them."""
        if isinstance(value, nn.Module | nn.Parameter):
            super().__setattr__(name, value)
        elif isinstance(value, Mapping | tuple):
            for count, item in enumerate(value.values() if isinstance(value, Mapping) else value):
                self._adopt(f"{name}_{count}", item)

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


def parse(
    equation: Equation, named: NamedMesh, inputs: dict[str, RandomInput], on_boundary: bool = False
) -> tuple[Terms, Conditions]:
    """The equation as it is now, on the finest mesh `named`. A control `on_boundary` is not the default source."""
    check_type("equation", equation, Equation, "Equation(diffusion=lambda k: k.exp())")
    given = equation._given  # noqa: SLF001
    if on_boundary and given.source is the_control:
        given = given._replace(source=0.0)
    return _Parser(named, inputs).parse(given)


class _Parser:
    def __init__(self, named: NamedMesh, inputs: dict[str, RandomInput]) -> None:
        self._named, self._inputs = named, inputs
        self._known = ["x", "u", "control", *inputs]
        self._probe = Probe(named.mesh.centroids[np.arange(7) % len(named.mesh.cells)], inputs)

    def parse(self, given: _Given) -> tuple[Terms, Conditions]:
        diffusion, axes = self._by_axis("diffusion", given.diffusion, None)
        velocity, speeds = ((), 0) if given.velocity is None else self._by_axis("velocity", given.velocity, 0.0)
        dim = self._named.mesh.dim
        if axes not in (1, dim) or (velocity and speeds != dim):
            name, count = ("diffusion", axes) if axes not in (1, dim) else ("velocity", speeds)
            raise InputError(f"`{name}` must be a tuple with one entry for each of the {dim} axes, not {count}.")
        if len(diffusion) == 1:
            diffusion = (self._lognormal(diffusion[0]),)

        gain, source = self._split_gain(self._scalar("source", given.source))
        densities = [Density(source, CELLS, -1.0), Density(self._scalar("reaction", given.reaction), CELLS, 1.0)]
        densities += [Density(self._scalar("flux", x), place, -1.0) for place, x in enumerate(given.flux.values(), 1)]
        densities = [density for density in densities if not _is_zero(density.term)]
        flux_places = {density.place for density in densities}
        fluxes = tuple((as_part(part), place not in flux_places) for place, part in enumerate(given.flux, 1))  # type: ignore[arg-type]

        values, varying = [], []
        by_part = given.dirichlet.items() if isinstance(given.dirichlet, Mapping) else [(None, given.dirichlet)]
        for place, (part, value) in enumerate(by_part, 1 + len(fluxes)):
            term = self._scalar("dirichlet", value, [name for name in self._known if name != "u"])
            is_fixed = isinstance(term, DataTerm) and not _may_be_learnt(value)
            values.append((None if part is None else as_part(part), term.data if is_fixed else None))  # type: ignore[attr-defined]
            if not is_fixed:
                varying.append((place, term))

        of_state = [density for density in densities if "u" in density.term.depends]
        is_linear = not any("u" in term.depends for term in diffusion + velocity)
        is_linear = is_linear and all(self._is_affine_in_state(density.term) for density in of_state)
        terms = Terms(diffusion, velocity, tuple(densities), gain, tuple(varying), axes > 1, is_linear)
        return terms, Conditions(tuple(values), fluxes, "flux", needs_dirichlet=not of_state)

    def _scalar(self, name: str, given: object, known: list[str] | None = None) -> Term:
        term = as_term(name, 0.0 if given is None else given, self._named, known or self._known)
        if self._count(term) != 1:
            raise InputError(f"`{name}` must be one value, not a tuple.")
        return term

    def _by_axis(self, name: str, given: object, rest: float | None) -> tuple[tuple[Term, ...], int]:
        """The terms, and how many components they give in all."""
        named, dim = self._named, self._named.mesh.dim
        is_vector = isinstance(given, list | Tensor | np.ndarray) and np.shape(given)[:1] == (dim,)
        entries = list(given) if isinstance(given, tuple) or is_vector else [given]  # type: ignore[call-overload]
        terms = [as_term(name, entry, named, self._known, rest) for entry in entries]
        if len(terms) == 1 and isinstance(terms[0], DataTerm) and isinstance(terms[0].data, Function):
            terms = [DataTerm(name, component) for component in terms[0].data.components(named)]
        return tuple(terms), sum(map(self._count, terms))

    def _count(self, term: Term) -> int:
        """Of its components. Trying it shows a faulty function where it is given, not in the first run."""
        counts = [1]
        for member in term.members():
            if isinstance(member, Pointwise):
                with torch.no_grad():
                    values = member.values(self._probe)
                for value in values:
                    self._check_pointwise(term.name, value.shape)
                counts.append(len(values))
        return max(counts)

    def _check_pointwise(self, name: str, shape: torch.Size) -> None:
        expected = self._probe.shape
        if len(shape) > 2 or any(a not in (1, b) for a, b in zip(shape[::-1], expected[::-1], strict=False)):
            raise InputError(
                f"`{name}` must be pointwise, but made the shape {tuple(shape)} of arguments that broadcast to "
                f"{expected}. Take components as x[..., 0], and return axes as a tuple."
            )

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
        if not isinstance(source, Pointwise) or isinstance(source.function, nn.Module) or "control" not in source.names:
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
        return float(gain), Pointwise(source.name, rest, tuple(name for name in source.names if name != "control"))

    def _is_affine_in_state(self, term: Term) -> bool:
        others = {name: self._probe[name] for name in self._known}
        for member in term.members():
            if isinstance(member, Pointwise) and "u" in member.depends:
                symbol = trace(member.with_symbol("u", others))
                if symbol is None or symbol.is_exponential:
                    return False
        return True


def _is_zero(term: Term) -> bool:
    if not isinstance(term, DataTerm) or not isinstance(term.data, Constant):
        return False
    return not term.data.value.requires_grad and float(term.data.value) == 0


def _may_be_learnt(given: object) -> bool:
    return isinstance(given, nn.Module) or (isinstance(given, Tensor) and given.requires_grad)
