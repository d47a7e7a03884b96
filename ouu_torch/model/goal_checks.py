"""Try a loss, a constraint or an expectation's function at made-up states, and warn of what would mislead."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.errors import InputWarning
from ouu_torch.model.base import TRIAL_SAMPLES, Model
from ouu_torch.model.binding import COEFFICIENTS, TIME
from ouu_torch.model.checks import OFFSETS, depends_on_batch, has_jump, hides_slope
from ouu_torch.model.inputs import Variables
from ouu_torch.model.user_functional import UserFunctional

_SIZES = (1.0, 1e-4, 30.0, 500.0, 1e6)  # Of the made-up arguments.
_FIELD_SIZES = (1e4, -1e4)  # Of smooth fields, to pass any threshold.
_GROWTH = 1.3  # From each level to the next. A norm of nodal values in 1-D has √2.
_LEVELS = 4


def check_derivatives(name: str, evaluate: Callable[[Tensor, float], Tensor], variable: str) -> None:
    """Warn unless autograd sees how the values `evaluate(factor, size)` change, where both multiply the `variable`."""

    def values_and_slope(size: float) -> tuple[Tensor, Tensor | None]:
        """The slope is that of their sum by the factor, and leaves out any NaN."""
        with torch.enable_grad():
            factor = torch.ones((), dtype=torch.float64, device="cpu", requires_grad=True)
            values = evaluate(factor, size).double()
            total = values.nansum()
            slope = torch.autograd.grad(total, factor, allow_unused=True)[0] if total.requires_grad else None
        return values.detach().cpu(), slope

    def tangent(size: float) -> tuple[float, float]:
        values, slope = values_and_slope(size)
        if not values.isfinite().all():  # The end of a barrier's domain is no jump.
            return math.nan, math.nan
        return float(values.sum()), 0.0 if slope is None else float(slope) / size

    has_graph, is_hidden, values = False, False, []
    with torch.inference_mode(False), contextlib.suppress(Exception):  # The made-up arguments may not suit it.
        factors = [torch.tensor(1 + offset, dtype=torch.float64, device="cpu") for offset in OFFSETS]
        for size in _SIZES:
            with torch.no_grad():
                line = torch.stack([evaluate(factor, size).double().cpu().nansum() for factor in factors])
            centre, slope = values_and_slope(size)
            values += line.tolist()
            has_graph = has_graph or slope is not None
            is_hidden = is_hidden or hides_slope(line, 0 * centre.nansum() if slope is None else slope)
        is_hidden = is_hidden or (has_jump(tangent) if has_graph else len(set(values)) > 1)
    if is_hidden:
        warnings.warn(
            f"`{name}` changes with `{variable}` in a way that autograd does not see, so its gradient is wrong. Write "
            "it in torch operations, without .detach(), .item(), NumPy or torch.tensor(...). Smooth a count or a "
            "condition with a sigmoid, or constrain a `probability`.",
            InputWarning,
            stacklevel=2,
        )


def check_goal(functional: UserFunctional, model: Model, wants_gradient: bool) -> None:
    level = model.description.first_level
    if functional.depends_on_order or _depends_on_others(functional, model, level):
        warnings.warn(
            f"`{functional.name}` gives a sample another value in another batch, so results depend on the batch size. "
            "Take no mean, maximum or index along the samples' axis, and draw no random numbers. "
            "For a variance or a tail, use a `risk`.",
            InputWarning,
            stacklevel=2,
        )
        return
    for variable in sorted(variables_of(functional, model)) if wants_gradient else ():

        def evaluate(factor: Tensor, size: float, variable: str = variable) -> Tensor:
            def scale(given: dict[str, Any]) -> None:
                given[variable].mul_(size * factor.to(given[variable].device))

            return functional.tried(model, level, scale)

        check_derivatives(functional.name, evaluate, "coefficients" if variable == COEFFICIENTS else variable)


def variables_of(functional: UserFunctional, model: Model) -> frozenset[str]:
    """The states and controls that it takes."""
    return functional.depends - {"mesh", TIME, *model.description.inputs, *model.description.given}


def _depends_on_others(functional: UserFunctional, model: Model, level: int) -> bool:
    """Whether the first samples' values change when the last takes the batch's highest or lowest values."""

    def first_values(size: float, last: float) -> Tensor:
        def scale(given: dict[str, Any]) -> None:
            axis = functional.samples_axis
            for name in functional.depends & given.keys() - {"mesh"}:
                if isinstance(given[name], Tensor):
                    given[name].mul_(size if name in variables_of(functional, model) else 1.0).select(axis, -1).mul_(
                        last
                    )

        return functional.tried(model, level, scale)[:-1]

    with torch.inference_mode(False), torch.no_grad():
        for size in (1.0, 1e3, 1e6):
            with contextlib.suppress(Exception):  # The made-up arguments may not suit it.
                plain = first_values(size, 1.0)
                if any(depends_on_batch(plain, first_values(size, last), share=0.05) for last in (3.0, 0.1)):
                    return True
    return False


class _Trial(NamedTuple):
    """A goal at smooth fields, on one level."""

    values: Tensor  # (samples,)
    weights: dict[str, Tensor]  # By the field, how much each node counts: (nodes,).
    points: Tensor


def check_mesh_independence(functional: UserFunctional, model: Model, coefficients: Mapping[str, int]) -> None:
    """For a model on meshes. Its controls are fields, and some are made of that many `coefficients`."""
    if not (trials := _on_the_finest_levels(functional, model, 1.0)):
        return
    last = trials[-1]
    grows = _grows(trials) or any(_grows(_on_the_finest_levels(functional, model, size)) for size in _FIELD_SIZES)
    taken = [name for name in coefficients if name in last.weights]
    if name := next((x for x in taken if grows or _is_at_the_ends(last.weights[x], coefficients[x])), None):
        message = (
            f"In `{functional.name}`, `{name}` is the field at the mesh's nodes, and not the {coefficients[name]} "
            "numbers that it is made of. For those, name the parameter `coefficients`."
        )
    elif grows:
        message = (
            f"`{functional.name}` depends on the mesh, as a sum or a norm over nodes does, so its value has no limit "
            "and coarse levels save no work. Use mesh.integrate or mesh.squared_norm."
        )
    elif len(trials) > 1 and any(_is_by_number(trials[-2], last, name) for name in last.weights):
        message = (
            f"`{functional.name}` takes nodes by their numbers, which stand for other points on each level. "
            "Use mesh.probe(u, points)."
        )
    else:
        return
    warnings.warn(message, InputWarning, stacklevel=2)


def _on_the_finest_levels(functional: UserFunctional, model: Model, size: float) -> list[_Trial]:
    """As far as the made-up arguments suit it."""
    description, trials = model.description, []
    with torch.inference_mode(False), contextlib.suppress(Exception):
        for level in range(description.first_level, description.finest + 1)[-_LEVELS:]:
            trials.append(_at_smooth_fields(functional, model, level, size))
    return trials


def _at_smooth_fields(functional: UserFunctional, model: Model, level: int, size: float) -> _Trial:
    """Each sample has another wave, whose highest and lowest points lie inside the domain."""
    inputs, changes, points = model.description.inputs, dict[str, Tensor](), list[Tensor]()
    fields = {
        "u",
        *variables_of(functional, model),
        *(name for name, source in inputs.items() if not isinstance(source, Variables)),
    }

    def smooth(given: dict[str, Any]) -> None:
        points.append(x := given["mesh"].points)
        low, high = torch.aminmax(x, dim=0)
        shares = (x - low) / (high - low)
        wave = torch.sin(torch.pi * shares).prod(-1) * (0.45 - shares[:, 0]) + 0.02 * shares.sum(-1)
        heights = torch.arange(TRIAL_SAMPLES, device=x.device).to(x.dtype)[:, None] / 2 - 1.1
        data = {name for name in model.description.given.keys() & given.keys() if given[name].shape[-1] == len(x)}
        for name in fields & given.keys() | data:
            if name.startswith(COEFFICIENTS):
                continue
            field, values = (
                given[name],
                (1.0 if name in inputs else 0.5 if name in data else size) * (0.6 + heights * wave),
            )
            values = values if field.shape[-1] == len(x) else values[:, given["mesh"].cells].mean(-1)  # A density.
            changes[name] = torch.zeros_like(field, requires_grad=True)
            components = [1] * (field.ndim - functional.samples_axis - 2)
            field.copy_(values.reshape(TRIAL_SAMPLES, *components, -1) + changes[name])

    with torch.enable_grad():
        values = functional.tried(model, level, smooth).double().abs().reshape(TRIAL_SAMPLES, -1).sum(-1)
        slopes = torch.autograd.grad(values.sum(), list(changes.values()), allow_unused=True)
    weights = {
        name: x.abs().flatten(0, -2).sum(0).cpu()
        for name, x in zip(changes, slopes, strict=True)
        if x is not None and x.shape[-1] == len(points[0])
    }
    return _Trial(values.detach().cpu(), weights, points[0].cpu())


def _grows(trials: list[_Trial]) -> bool:
    """Or shrinks, from each level to the next and in all samples."""
    if len(trials) < 2:
        return False
    values = torch.stack([trial.values for trial in trials])
    ratios = values[1:] / values[:-1]
    is_regular = bool((ratios.isfinite() & (ratios > 0)).all())
    return is_regular and bool((ratios > _GROWTH).all() or ((ratios < 1 / 1.7) & (ratios > 1 / 4.5)).all())


def _is_at_the_ends(weights: Tensor, count: int) -> bool:
    """Whether none but the first or last `count` nodes have any."""
    return len(weights) > 4 * count and bool(weights.any()) and not weights[count:-count].any()


def _is_by_number(coarse: _Trial, fine: _Trial, name: str) -> bool:
    """Whether the same few nodes count on both levels, although they lie elsewhere."""
    nodes = fine.weights[name].nonzero()[:, 0]
    if name not in coarse.weights or not torch.equal(nodes, coarse.weights[name].nonzero()[:, 0]):
        return False
    return not torch.allclose(coarse.points[nodes], fine.points[nodes], rtol=1e-9, atol=0)
