"""Try a term once: check it, and find what it needs beyond a plain call."""

import contextlib
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.internals import version_of
from ouu_torch.model.checks import OFFSETS, hides_slope
from ouu_torch.model.inputs import Variables
from ouu_torch.statement.coupling import Coupled
from ouu_torch.statement.distributions import RandomInput
from ouu_torch.statement.given import Given
from ouu_torch.statement.probe import Probe, check_pointwise, total_of, wide_probes
from ouu_torch.statement.terms import GRADIENT, Pointwise, Quirks

_HALVINGS = 60
_MAX_JUMPS = 50


def examined(term: Pointwise, points: np.ndarray, inputs: dict[str, RandomInput]) -> Pointwise:
    """With its shape and its quirks, from trials at 7 `points` of the domain."""
    with torch.inference_mode(False), torch.no_grad(), np.errstate(all="ignore"):
        probe, dim = Probe(points, inputs), points.shape[1]
        copies = {name: probe[name].clone() for name in term.depends}
        first, *others = term.values(probe.replaced(copies))
        # No pointwise value has the shape (..., d, d) under the probe.
        is_matrix = term.name == "diffusion" and not others and first.shape[-2:] == (dim, dim)
        quirks = Quirks(changes_arguments=any(map(version_of, copies.values())))
        term = replace(term, returns_matrix=is_matrix and (dim > 1 or first.ndim > 2), quirks=quirks)
        values = term.values(probe)
        check_pointwise(term, values, probe)
        return replace(term, components=len(values), quirks=_quirks(term, points, inputs))


def _quirks(term: Pointwise, points: np.ndarray, inputs: dict[str, RandomInput]) -> Quirks:
    differenced, quirks = set[str](), term.quirks
    probes = wide_probes(term.depends & {"u", GRADIENT, "control"}, points, inputs)
    for varied, probe in [(None, Probe(points, inputs)), *probes.items()]:
        with contextlib.suppress(Exception):  # The made-up arguments may not suit it. Real ones will say why they fail.
            differenced |= {name for name in term.depends - {"x"} if _needs_quotients(term, probe, name)}
            if varied == "u":
                quirks = _with_course(quirks._replace(jumps=_jumps(term, probe)), term, probe)
    with_components = {GRADIENT, *(name for name, x in inputs.items() if isinstance(x, Variables) and x.is_vector)}
    with_components |= {name for name, x in inputs.items() if isinstance(x, Coupled | Given) and x.components}
    return quirks._replace(differenced={x: x in with_components for x in sorted(differenced)})


def _needs_quotients(term: Pointwise, probe: Probe, name: str) -> bool:
    """Whether autograd's derivative by `name` cannot be had, is wrong, or in a nonlinear term is not finite."""
    x = probe[name]
    line = torch.stack([total_of(term, probe.replaced({name: x * (1 + offset)})) for offset in OFFSETS])
    with torch.enable_grad():
        factors = torch.ones_like(x, requires_grad=True)
        try:
            total = total_of(term, probe.replaced({name: x * factors}))
        except (InputError, RuntimeError):  # As .numpy() does.
            return True
        slopes = torch.autograd.grad(total.sum(), factors, materialize_grads=True)[0] if total.requires_grad else 0 * x
    is_by_sample = x.shape[:2] != probe.shape
    if is_by_sample:
        line, slopes = line.sum(1), slopes.reshape(len(x), -1).sum(-1)
    else:
        slopes = slopes.reshape(*probe.shape, -1).sum(-1)
    is_singular = (line.abs().amax(0) < 1e100) & ~slopes.isfinite()
    return (term.takes_state and bool(is_singular.any())) or hides_slope(line, slopes)


def _with_course(quirks: Quirks, term: Pointwise, probe: Probe) -> Quirks:
    """With how it rises and falls at one point, as u takes all sizes."""
    sizes = probe["u"][:, :1]
    values = total_of(term, probe.part([len(sizes) // 2] * len(sizes), [0]).replaced({"u": sizes}))[:, 0]
    slopes = (values.diff() / sizes[:, 0].diff())[values.diff().abs() > 1e-6 * values[1:].abs()]
    bends = slopes.diff()[slopes.diff().abs() > 1e-3 * slopes[1:].abs()]
    has_humps = int(slopes.sign().diff().count_nonzero()) > 1
    return quirks._replace(has_humps=has_humps, has_inflection=bool(bends.sign().diff().any()))


def _jumps(term: Pointwise, probe: Probe) -> tuple[float, ...]:
    """The u at which it jumps. Halving an interval toward its greater change shrinks all changes but a jump."""
    sizes, samples = probe["u"], list(range(probe.shape[1]))
    probe = probe.part(list(range(len(sizes) - 1)), samples[:1])

    def at(u: Tensor) -> Tensor:
        return total_of(term, probe.replaced({"u": u}))

    low, high = sizes[:-1, :1], sizes[1:, :1]
    at_low, at_high = at(low), at(high)
    first_change = (at_high - at_low).abs()
    is_jump = first_change > 1e-4 * torch.maximum(at_low.abs(), at_high.abs())
    for halvings in range(_HALVINGS):
        middle = (low + high) / 2
        at_middle = at(middle)
        is_below = (at_middle - at_low).abs() > (at_high - at_middle).abs()
        low, at_low = low.where(is_below, middle), at_low.where(is_below, at_middle)
        high, at_high = middle.where(is_below, high), at_middle.where(is_below, at_high)
        change = (at_high - at_low).abs()
        is_jump = is_jump & (change > 0.05 * first_change) & (halvings < 20 or change < 1e3 * first_change)
        if not is_jump.any():
            return ()
    places = high[is_jump]
    places = places.where(places.abs() > 1e-20, 0.0).unique()
    return tuple(places[places.abs() < 1e12][:_MAX_JUMPS].tolist())
