"""Try a loss, a constraint or an expectation's function at made-up states, and warn of what would mislead."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ouu_torch.errors import InputWarning
from ouu_torch.model.base import TRIAL_SAMPLES, Model
from ouu_torch.model.binding import COEFFICIENTS
from ouu_torch.model.checks import OFFSETS, hides_slope
from ouu_torch.model.inputs import Variables
from ouu_torch.model.user_functional import UserFunctional

_SIZES = (1.0, 1e-4, 30.0, 500.0, 1e6)  # Of the made-up arguments.
_GROWTH = 1.3  # From each level to the next. A norm of nodal values in 1-D has √2.
_LEVELS = 4


def check_derivatives(name: str, evaluate: Callable[[Tensor, float], Tensor], variable: str) -> None:
    """Warn unless autograd sees how the values `evaluate(factor, size)` change, where both multiply the `variable`."""
    has_graph, has_slope, is_constant = False, False, True
    with torch.inference_mode(False), contextlib.suppress(Exception):  # The made-up arguments may not suit it.
        factors = [torch.tensor(1 + offset, dtype=torch.float64, device="cpu") for offset in OFFSETS]
        first = None
        for size in _SIZES:
            with torch.no_grad():
                line = torch.stack([evaluate(factor, size).double().cpu().nansum() for factor in factors])
            with torch.enable_grad():
                factor = torch.ones((), dtype=torch.float64, device="cpu", requires_grad=True)
                total = evaluate(factor, size).double().nansum()
                slope = torch.autograd.grad(total, factor, allow_unused=True)[0] if total.requires_grad else None
            first = line[0] if first is None else first
            has_graph, is_constant = has_graph or slope is not None, is_constant and bool((line == first).all())
            has_slope = has_slope or hides_slope(line, 0 * first if slope is None else slope)
        if not has_slope and (has_graph or is_constant):
            return
        has_slope = True
    if has_slope:
        warnings.warn(
            f"`{name}` changes with `{variable}` in a way that autograd does not see, so its gradient is wrong. Write "
            "it in torch operations, without .detach(), .item(), NumPy or torch.tensor(...). Smooth a count or a "
            "condition with a sigmoid, or constrain a `probability`.",
            InputWarning,
            stacklevel=2,
        )


def check_goal(functional: UserFunctional, model: Model, wants_gradient: bool) -> None:
    level = model.description.first_level
    for variable in sorted(functional.depends & {"u", "control", COEFFICIENTS}) if wants_gradient else ():

        def evaluate(factor: Tensor, size: float, variable: str = variable) -> Tensor:
            def scale(given: dict[str, Any]) -> None:
                given[variable].mul_(size * factor.to(given[variable].device))

            return functional.tried(model, level, scale)

        check_derivatives(functional.name, evaluate, "coefficients" if variable == COEFFICIENTS else variable)


class _Trial(NamedTuple):
    """A goal at smooth fields, on one level."""

    values: Tensor  # (samples,)
    weights: dict[str, Tensor]  # By the field, how much each node counts: (nodes,).
    points: Tensor


def check_mesh_independence(functional: UserFunctional, model: Model, coefficients: int | None) -> None:
    """For a model on meshes, whose control is a field, perhaps of that many `coefficients`."""
    description, trials = model.description, []
    with torch.inference_mode(False), contextlib.suppress(Exception):
        for level in range(description.first_level, description.finest + 1)[-_LEVELS:]:
            trials.append(_at_smooth_fields(functional, model, level))
    if not trials:
        return
    grows, last = _grows(trials), trials[-1]
    if coefficients and "control" in last.weights and (grows or _is_at_the_ends(last.weights["control"], coefficients)):
        message = (
            f"In `{functional.name}`, `control` is the field at the mesh's nodes, and not the {coefficients} numbers "
            "that it is made of. For those, name the parameter `coefficients`."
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


def _at_smooth_fields(functional: UserFunctional, model: Model, level: int) -> _Trial:
    """Each sample has another wave, whose highest and lowest points lie inside the domain."""
    inputs, changes, points = model.description.inputs, dict[str, Tensor](), list[Tensor]()
    fields = {"u", "control", *(name for name, source in inputs.items() if not isinstance(source, Variables))}

    def smooth(given: dict[str, Any]) -> None:
        points.append(x := given["mesh"].points)
        low, high = torch.aminmax(x, dim=0)
        shares = (x - low) / (high - low)
        wave = torch.sin(torch.pi * shares).prod(-1) * (0.45 - shares[:, 0]) + 0.02 * shares.sum(-1)
        heights = torch.arange(TRIAL_SAMPLES, device=x.device).to(x.dtype)[:, None] / 2 - 1.1
        for name in fields & given.keys():
            changes[name] = torch.zeros_like(given[name], requires_grad=True)
            given[name].copy_(0.6 + heights * wave + changes[name])

    with torch.enable_grad():
        values = functional.tried(model, level, smooth).double().abs().reshape(TRIAL_SAMPLES, -1).sum(-1)
        slopes = torch.autograd.grad(values.sum(), list(changes.values()), allow_unused=True)
    weights = {
        name: x.abs().flatten(0, -2).sum(0).cpu() for name, x in zip(changes, slopes, strict=True) if x is not None
    }
    return _Trial(values.detach().cpu(), weights, points[0].cpu())


def _grows(trials: list[_Trial]) -> bool:
    """Or shrinks, from each level to the next and in all samples."""
    values = torch.stack([trial.values for trial in trials])
    ratios = values[1:] / values[:-1]
    is_regular = len(ratios) > 0 and bool((ratios.isfinite() & (ratios > 0)).all())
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
