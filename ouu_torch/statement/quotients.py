"""Give a pointwise function the derivatives of its difference quotients, where autograd's are wrong."""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from ouu_torch.derivatives import exact_to_order

Evaluate = Callable[[dict[str, Tensor]], list[Tensor]]
"""A pointwise function, from its arguments by name to its components."""


def with_quotients(evaluate: Evaluate, given: dict[str, Tensor], variables: Mapping[str, bool]) -> list[Tensor]:
    """Its values, whose graph to each of the `variables` is that of the parabola through three nearby values.

    `variables` says of each whether its last axis holds components.
    """
    tracked = [name for name, x in given.items() if name in variables and x.requires_grad and torch.is_grad_enabled()]
    fixed = {name: x.detach() if name in variables else x for name, x in given.items()}
    values = totals = evaluate(fixed)
    for name in tracked:
        values = [x.to(fixed[name].device) for x in values]
        eps = max(torch.finfo(x.dtype).eps for x in (fixed[name], *values) if x.is_floating_point())
        for x, direction in _components(given[name], variables[name]):
            step, change = _step(x.detach(), eps), x - x.detach()
            shift = step if direction is None else step[..., None] * direction
            sides = (evaluate(fixed | {name: fixed[name] + sign * shift}) for sign in (-1, 1))
            totals = [
                total.to(x) + _parabola(below.to(x), value.to(x), above.to(x), change / step)
                for total, value, below, above in zip(totals, values, *sides, strict=True)
            ]
    if sum(given[name].shape[-1] if variables[name] else 1 for name in tracked) > 1:  # Parabolas have no mixed terms.
        return [exact_to_order(1, total, "a term that autograd cannot differentiate") for total in totals]
    return totals


def _components(variable: Tensor, has_components: bool) -> Iterator[tuple[Tensor, Tensor | None]]:
    if not has_components:
        yield variable, None
        return
    axes = torch.eye(variable.shape[-1], device=variable.device, dtype=variable.dtype)
    yield from zip(variable.unbind(-1), axes, strict=True)


def _step(x: Tensor, eps: float) -> Tensor:
    """Relative to each value, so in any units. Near 0 it follows the largest."""
    size = x.abs().max()
    return eps ** (1 / 3) * torch.maximum(x.abs(), eps**0.25 * size.where(size > 0, 1.0))


def _parabola(below: Tensor, value: Tensor, above: Tensor, steps: Tensor) -> Tensor:
    """Its change after some `steps`. At the end of the function's domain it is the line on the other side."""
    backward, forward = value - below, above - value
    backward, forward = backward.where(backward.isfinite(), forward), forward.where(forward.isfinite(), backward)
    backward, forward = (x.where(x.isfinite(), 0.0) for x in (backward, forward))
    return steps * (forward + backward + steps * (forward - backward)) / 2
